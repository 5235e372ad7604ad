"""What round sources miss of a real map: a voxel-wise discrepancy (Kennedy and O'Hagan 2001).

A channel's map is its sources plus a Gaussian term whose variance, in units of the noise variance,
is `nugget + slope × local mean square of the sources`. The nugget stands for diffuse signal, and
the slope for shapes that are not round. Without the term, every such detail needs a source of its
own, and the many ways to arrange those keep Markov chains apart.
"""

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models.sources.subjects import Subject

_SCORING_STEPS = 6  # of Fisher scoring for the nugget and the slope
_SMOOTHING_PASSES = 2  # over the nearest neighbours: a kernel of about 0.75 voxel spacings


def discrepancy_variance(
    fitted: Floats, residual: Floats, neighbours: Integers, inflation: float
) -> Floats:
    """(channels, voxels) the variance of greatest likelihood; 0 in channels that need none.

    `fitted` and `residual` are (channels, voxels), in noise deviations. A channel gets a
    discrepancy only if the Bayesian information criterion favours its two parameters, with the
    voxels counted as `inflation` times fewer.
    """
    n_voxels, variance = residual.shape[1], np.zeros(residual.shape, np.float32)
    penalty = inflation * np.log(n_voxels)
    for channel, squares in enumerate(residual**2):
        energy = fitted[channel] ** 2
        for _ in range(_SMOOTHING_PASSES):
            energy = energy[neighbours].mean(axis=0)
        excess = _fit_excess_variance(squares, energy)
        if np.sum(squares * excess / (1 + excess) - np.log1p(excess)) / 2 > penalty:
            variance[channel] = excess
    return variance


def discrepancy_mean(
    subject: Subject, fitted: Floats, neighbours: Integers, inflation: float
) -> Floats:
    """(channels, voxels) the posterior mean, in a design whose estimates have unit noise.

    Noise that a run's images share passes for a discrepancy too. So, given several runs, each
    channel is scaled by the share of it that the variance between the runs leaves as signal.
    """
    estimators = np.linalg.pinv(subject.design).astype(subject.images.dtype)
    maps = estimators @ subject.images
    residual = maps - fitted
    variance = discrepancy_variance(fitted, residual, neighbours, inflation)
    gain, runs = variance / (1 + variance), np.unique(subject.runs)
    if len(runs) > 1 and gain.any():
        noise = np.zeros_like(maps)
        for rows in subject.runs == runs[:, None]:
            noise += (
                estimators[:, rows] @ (subject.images[rows] - subject.design[rows] @ maps)
            ) ** 2
        signal = np.sum(gain * (residual**2 - noise * len(runs) / (len(runs) - 1)), axis=1)
        gain *= np.clip(signal / np.sum((gain * residual) ** 2 + 1e-30, axis=1), 0, 1)[:, None]
    mean: Floats = gain * residual
    return mean


def _fit_excess_variance(squares: Floats, energy: Floats) -> Floats:
    """Gamma regression of `squares` - 1 on a constant and `energy`; no coefficient is negative."""
    predictors = np.stack([np.ones_like(energy), energy / max(energy.mean(), 1e-30)])
    excess: Floats = max(float(squares.mean()) - 1, 0) * predictors.mean(axis=0)
    for _ in range(_SCORING_STEPS):
        weighted = predictors / (1 + excess) ** 2
        coefficients = _nonnegative_solve(weighted @ predictors.T, weighted @ (squares - 1))
        excess = coefficients.astype(np.float32) @ predictors
    return excess


def _nonnegative_solve(gram: Floats, linear: Floats) -> Floats:
    """The two coefficients, neither negative, that minimise x·gram·x / 2 - linear·x."""
    both: Floats = np.linalg.lstsq(gram, linear)[0]
    if both.min() >= 0:
        return both
    alone = linear.clip(min=0) / np.diag(gram).clip(min=1e-30)
    return np.where(np.arange(2) == np.argmax(alone * linear), alone, 0)
