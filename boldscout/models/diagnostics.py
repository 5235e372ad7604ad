"""Whether chains have mixed: rank-normalised split R-hat and effective sample size.

Both follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). They take draws of shape
(chains, draws, ...) and return one value for each trailing position: NaN where the quantity never
changes or is not finite, or where a chain has fewer than four draws.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri
from scipy.stats import rankdata

from boldscout.arrays import Floats

#: Above this R-hat, the chains are taken to disagree.
R_HAT_LIMIT = 1.1
_FEWEST_DRAWS = 4  # each half of a chain needs two for a variance


def r_hat(draws: ArrayLike) -> Floats:
    """Near 1 when all halves of all chains agree in both location and spread.

    Parameters
    ----------
    draws : array-like of shape (chains, draws, ...)

    Returns
    -------
    ndarray of shape (...)

    References
    ----------
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Bayesian Analysis 16, 667-718.

    Examples
    --------
    >>> draws = np.random.default_rng(0).normal(size=(4, 500))
    >>> bool(r_hat(draws) < 1.01), bool(r_hat(draws + np.arange(4)[:, None]) > 1.1)
    (True, True)
    """

    def worse_of_two(halves: Floats) -> Floats:
        folded = np.abs(halves - np.median(halves, axis=(0, 1)))
        return np.fmax(*(_scale_reduction(_normal_scores(part)) for part in (halves, folded)))

    return _of_halves(worse_of_two, draws)


def effective_sample_size(draws: ArrayLike) -> Floats:
    """How many independent draws would locate the bulk of the distribution as well.

    Parameters
    ----------
    draws : array-like of shape (chains, draws, ...)

    Returns
    -------
    ndarray of shape (...)

    References
    ----------
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Bayesian Analysis 16, 667-718.

    Examples
    --------
    >>> draws = np.random.default_rng(0).normal(size=(4, 500))
    >>> bool(effective_sample_size(draws) > 1500)
    True
    """
    return _of_halves(lambda halves: _effective_size(_normal_scores(halves)), draws)


def _of_halves(statistic: Callable[[Floats], Floats], draws: ArrayLike) -> Floats:
    """Apply `statistic` to (2 × chains, draws / 2, quantities that vary)."""
    values = np.asarray(draws, dtype=float)
    result = np.full(values.shape[2:], np.nan)
    if values.shape[1] < _FEWEST_DRAWS:
        return result
    half = values.shape[1] // 2
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    usable = np.isfinite(halves).all(axis=(0, 1)) & (halves != halves[0, 0]).any(axis=(0, 1))
    if usable.any():
        with np.errstate(divide="ignore", invalid="ignore"):
            result[usable] = statistic(halves[:, :, usable])
    return result


def _normal_scores(chains: Floats) -> Floats:
    pooled = chains.reshape(-1, chains.shape[2])
    scores: Floats = ndtri((rankdata(pooled, axis=0) - 3 / 8) / (len(pooled) + 1 / 4))
    return scores.reshape(chains.shape)


def _variances(chains: Floats) -> tuple[Floats, Floats]:
    """The variance within chains, and the estimate of the posterior's that adds their spread."""
    length = chains.shape[1]
    within = chains.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (length - 1) / length + chains.mean(axis=1).var(axis=0, ddof=1)


def _scale_reduction(chains: Floats) -> Floats:
    within, total = _variances(chains)
    return np.sqrt(total / within)


def _effective_size(chains: Floats) -> Floats:
    n_chains, length = chains.shape[:2]
    padded = next_fast_len(2 * length, real=True)
    spectrum = rfft(chains - chains.mean(axis=1, keepdims=True), padded, axis=1)
    covariance = irfft((np.abs(spectrum) ** 2).mean(axis=0), padded, axis=0)[:length] / length
    within, total = _variances(chains)
    correlation = 1 - (within - covariance) / total
    correlation[0] = 1
    # Geyer's rule: sums of adjacent lags are positive and fall, and whatever breaks that is noise.
    pairs = correlation[0 : length - 1 : 2] + correlation[1:length:2]
    time = 2 * np.minimum.accumulate(pairs.clip(min=0), axis=0).sum(axis=0) - 1
    count = n_chains * length
    size: Floats = count / np.maximum(time, 1 / np.log10(count))
    return size
