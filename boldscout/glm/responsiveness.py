"""Which voxels respond, judged from repeated effect maps that come without standard errors."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

from boldscout.arrays import Booleans, Floats, Integers

#: What a response may multiply a voxel's F by. 1 is no response; then steps of two from √2.
_SCALES = np.r_[1, 2 ** np.arange(0.5, 8)]
#: EM steps for the shares of those scales. The mask settles long before the shares do.
_EM_STEPS = 200
#: A mask must hold this share of the estimated signal variance, or every voxel is kept.
SIGNAL_KEPT = 0.8
#: A mask of noise would hold the voxels whose repeats agree by chance, and pass them off as
#: reliable. So Simes' test must first show, at this level, that any voxel responds.
_GLOBAL_LEVEL = 0.01
#: The fewest voxels of a mask, so that a lone outlier does not become the whole of it.
_FEWEST_KEPT = 20
#: The noise covariance of the conditions is learned from at least this many residuals for each.
_RESIDUALS_PER_CONDITION = 10
#: It is learned from a sample of at least this many voxels, in this many fixed-point steps.
_SAMPLED_VOXELS, _TYLER_STEPS = 5000, 6
#: Directions with less than this share of the largest noise variance are rounding error, such as
#: the mean of effects that were centred in each voxel.
_NULL_VARIANCE = 1e-8


@dataclass(frozen=True)
class Responsiveness:
    """The responsive voxels, or all voxels and the reason why."""

    mask: Booleans  #: (voxels,)
    why_all: str | None = None
    signal_kept: float | None = None  #: by the voxels that more probably respond than not

    @property
    def share(self) -> float:
        return float(self.mask.mean())


def responsive_voxels(repeats: Floats, mask_p: float) -> Responsiveness:
    """Leave out the voxels that (repeats, voxels, conditions) effects show to be noise.

    A few repeats give an F test far too little power for a fixed level such as `mask_p`, which
    would discard most of a region that responds throughout. So the F values are modelled as a
    mixture of scaled F distributions (empirical Bayes), and a voxel is also
    kept if it more probably responds than not. Voxels that cannot be tested are kept.
    """
    everything = np.ones(repeats.shape[1], dtype=bool)
    if len(repeats) < 2:
        return Responsiveness(everything, "one map of each condition does not show the noise")
    tested, f, dof = omnibus_f(repeats)
    if not tested.any():
        return Responsiveness(
            everything, "the repeats are too few, or too alike, to show the noise"
        )
    posterior = scale_posterior(f, *dof)
    p = stats.f.sf(f, *dof)
    responds = (posterior[:, 0] < 0.5) | (p <= mask_p)
    signal = posterior @ (_SCALES - 1)
    kept = float(signal[responds].sum() / signal.sum())
    any_responds = stats.false_discovery_control(p).min() <= _GLOBAL_LEVEL
    if not any_responds or kept < SIGNAL_KEPT or responds.sum() < min(_FEWEST_KEPT, len(f)):
        why = "the repeats agree too weakly to tell responsive voxels from noise"
        return Responsiveness(everything, why, kept)
    mask = ~tested
    mask[tested] = responds
    return Responsiveness(mask, signal_kept=kept)


def omnibus_f(repeats: Floats) -> tuple[Booleans, Floats, tuple[int, int]]:
    """The voxels that can be tested, their F of mean against scatter, and its degrees of freedom.

    Each voxel has its own noise variance, and all share one covariance of the conditions. The
    scatter is that of the repeats that every repeated condition has.
    """
    counts = _count_repeats(repeats)
    repeats, counts = repeats[:, :, counts > 1], counts[counts > 1]
    tested, residuals, covariance = _scatter(repeats[: counts.min()])
    if covariance is None:
        return np.zeros_like(tested), np.empty(0), (0, 0)
    variances, axes = np.linalg.eigh(covariance)
    noisy = variances > _NULL_VARIANCE * variances[-1]
    whitening = axes[:, noisy] / np.sqrt(variances[noisy])
    sums = np.nansum(repeats[:, tested], axis=0) / np.sqrt(counts)
    scatter = np.square(residuals @ whitening).sum(axis=(0, 2)) / len(residuals)
    rank = whitening.shape[1]
    return tested, np.square(sums @ whitening).sum(axis=1) / scatter, (rank, rank * len(residuals))


def scale_posterior(f: Floats, rank: int, dof: int) -> Floats:
    """(voxels, scales) probabilities that a voxel's F is an F variate times each of `_SCALES`."""
    ratios = rank / dof * f[:, None] / _SCALES
    log_likelihood = -rank / 2 * np.log(_SCALES) - (rank + dof) / 2 * np.log1p(ratios)
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    shares = np.full(len(_SCALES), 1 / len(_SCALES))
    for _ in range(_EM_STEPS):
        shares *= 1 / (likelihood @ shares) @ likelihood / len(f)
    posterior: Floats = likelihood * shares / (likelihood @ shares)[:, None]
    return posterior


def noise_covariance(repeats: Floats) -> Floats | None:
    """(conditions, conditions) covariance of the noise in the mean of the repeats, up to a factor.

    None if a condition has one map, or the repeats are too few or too alike to show it.
    """
    counts = _count_repeats(repeats)
    if counts.min() < 2 or (covariance := _scatter(repeats[: counts.min()])[2]) is None:
        return None
    # Two means share the repeats of the rarer condition.
    of_means: Floats = covariance / np.maximum.outer(counts, counts)
    return of_means


def _count_repeats(repeats: Floats) -> Integers:
    counts: Integers = np.isfinite(repeats).any(axis=1).sum(axis=0)
    return counts


def _scatter(repeats: Floats) -> tuple[Booleans, Floats, Floats | None]:
    """The voxels whose repeats differ, their orthonormal differences, and the covariance of those.

    That is Tyler's estimate, in which each voxel has a scale of its own. It is None if there are
    too few voxels.
    """
    residuals = np.tensordot(linalg.helmert(len(repeats)), repeats, axes=1)
    energy = np.square(residuals).sum(axis=(0, 2))
    varies = energy > _NULL_VARIANCE * np.square(repeats).sum(axis=(0, 2))
    residuals = residuals[:, varies]
    fewest = _RESIDUALS_PER_CONDITION * repeats.shape[2]
    if residuals[..., 0].size < fewest:
        return varies, residuals, None
    sample = residuals[:, :: max(1, residuals.shape[1] // max(_SAMPLED_VOXELS, fewest))]
    covariance = np.eye(repeats.shape[2])
    for _ in range(_TYLER_STEPS):
        precision = np.linalg.pinv(covariance, _NULL_VARIANCE, hermitian=True)
        sizes = np.maximum(np.vecdot(sample @ precision, sample).sum(axis=0), np.finfo(float).tiny)
        scaled = (sample / np.sqrt(sizes)[:, None]).reshape(-1, len(covariance))
        covariance = scaled.T @ scaled * (len(covariance) / np.vdot(scaled, scaled))
    return varies, residuals, covariance
