"""The probability that a voxel is active in a component (Beckmann and Smith, 2004).

The histogram of a map of z values is modelled as a Gaussian background, with a Gamma distribution
for activation on the positive side and a mirrored one for deactivation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from boldscout.arrays import Floats, Integers

#: The width of the histogram's bins, in robust standard deviations.
_BIN = 0.02
#: EM starts with the values beyond this many robust standard deviations in the Gamma classes.
_TAIL = 2.0
#: Below 1, a Gamma class peaks at zero and takes the background's place. Without the upper limit,
#: it can collapse on one bin.
_SHAPES = (1.0, 100.0)
_MAX_ITER, _TOLERANCE = 200, 1e-6
#: Newton's method for a Gamma shape is exact to rounding after this many steps.
_NEWTON_STEPS = 4


@dataclass(frozen=True)
class HistogramFit:
    responsibilities: Floats  #: (classes, bins), the background first
    trace: list[float]  #: the log likelihood after each iteration


def activation_probability(z: Floats) -> Floats:
    """For (voxels,) z values, the posterior probability of not being background.

    BIC chooses which of the two Gamma classes the map has. With neither, every probability is 0.
    """
    spread = stats.median_abs_deviation(z, scale="normal") or z.std() or 1.0
    bins = np.floor((z - np.median(z)) / spread / _BIN)
    edges, voxel_bin, counts = np.unique(bins, return_inverse=True, return_counts=True)
    values = (edges + 0.5) * _BIN
    candidates = [
        sides
        for sides in ((), (1,), (-1,), (1, -1))
        if all((side * values > _TAIL).any() for side in sides)
    ]
    fits = [fit_histogram(values, counts, sides) for sides in candidates]
    # Each class has a weight and two parameters.
    best = min(
        fits, key=lambda fit: 3 * len(fit.responsibilities) * np.log(len(z)) - 2 * fit.trace[-1]
    )
    probability: Floats = best.responsibilities[1:].sum(axis=0)[voxel_bin]
    return probability


def fit_histogram(values: Floats, counts: Integers, sides: tuple[int, ...]) -> HistogramFit:
    """EM for a Gaussian and a Gamma class on each of `sides`, 1 or -1, at bins that are not 0."""
    tails = np.array([side * values > _TAIL for side in sides], float).reshape(-1, len(values))
    responsibilities = np.vstack([1 - tails.sum(axis=0), tails])
    trace: list[float] = []
    while len(trace) < _MAX_ITER:
        weights = responsibilities * counts
        log_joint = np.array(
            [
                _gaussian_log_density(values, weights[0]),
                *map(_gamma_log_density, (side * values for side in sides), weights[1:]),
            ]
        )
        log_joint += np.log(weights.sum(axis=1, keepdims=True) / counts.sum())
        log_evidence = np.logaddexp.reduce(log_joint)
        responsibilities = np.exp(log_joint - log_evidence)
        trace.append(float(counts @ log_evidence))
        if len(trace) > 1 and trace[-1] - trace[-2] < _TOLERANCE * counts.sum():
            break
    return HistogramFit(responsibilities, trace)


def _gaussian_log_density(values: Floats, weights: Floats) -> Floats:
    """Under the Gaussian of greatest weighted likelihood that is at least one bin wide."""
    squares = np.square(values - np.average(values, weights=weights))
    variance = max(np.average(squares, weights=weights), _BIN**2)
    log_density: Floats = -(squares / variance + np.log(2 * np.pi * variance)) / 2
    return log_density


def _gamma_log_density(values: Floats, weights: Floats) -> Floats:
    """Under the Gamma distribution of greatest weighted likelihood; -inf at negative values."""
    logs = np.log(np.abs(values))
    mean = np.average(values, weights=weights)
    gap = max(np.log(mean) - np.average(logs, weights=weights), 0.1 / _SHAPES[1])
    shape = 0.5 / gap
    for _ in range(_NEWTON_STEPS):  # on log(shape) - digamma(shape) = gap, in 1 / shape
        error = np.log(shape) - special.digamma(shape) - gap
        shape = 1 / (1 / shape + error / (shape - shape**2 * special.zeta(2, shape)))
    shape = np.clip(shape, *_SHAPES)
    rate = shape / mean
    log_density = shape * np.log(rate) - special.gammaln(shape) + (shape - 1) * logs - rate * values
    return np.where(values > 0, log_density, -np.inf)
