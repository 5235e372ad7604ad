"""Measurement noise, from repeated measurements or from the design."""

from dataclasses import dataclass

import numpy as np

from boldscout.arrays import Floats
from boldscout.glm.statistics import Effects, SufficientStatistics

#: Voxels that the covariance of the noise is estimated from, at most.
_MOST_VOXELS = 20_000
#: Fixed-point steps of Tyler's estimator, which is all but settled by then.
_TYLER_STEPS = 4


@dataclass(frozen=True, eq=False)
class Noise:
    """Voxel i's effects have errors of covariance `variance[i] * covariance`."""

    covariance: Floats  #: (conditions, conditions); 0 for a missing condition
    variance: Floats  #: (voxels,)
    dof: float  #: repeats less one that `covariance` rests on; infinite if it is the design's


def mean_of_repeats(repeats: Floats) -> Floats:
    """Each condition's mean over the repeats that have it. A stray NaN stays a NaN."""
    shown = ~np.isnan(repeats).all(axis=1, keepdims=True)
    total = np.where(shown, repeats, 0).sum(axis=0)
    mean: Floats = total / np.where(shown.any(axis=0), shown.sum(axis=0), np.nan)
    return mean


def noise_of_repeats(repeats: Floats) -> Noise | None:
    """The noise in the mean of (repeats, voxels, conditions); None if nothing is repeated."""
    shown = np.asarray(~np.isnan(repeats).all(axis=1), dtype=np.float64)
    pairs, counts = shown.T @ shown, np.maximum(shown.sum(axis=0), 1)
    errors = np.nan_to_num(repeats - mean_of_repeats(repeats))[..., counts > 1]
    if np.abs(errors).max(initial=0) < 1e-6:
        return None
    both, dof = np.ix_(counts > 1, counts > 1), float(np.mean(counts[counts > 1] - 1))
    # The expected sum of products of two conditions' errors, in units of their covariance.
    weights = pairs * (1 - 1 / counts - 1 / counts[:, None] + pairs / np.outer(counts, counts))
    single = np.eye(len(counts))
    single[both], variance = _tyler(errors, weights[both], dof)
    return Noise(single * pairs / np.outer(counts, counts), variance, dof)


def noise_of_runs(statistics: SufficientStatistics, fitted: Effects) -> Noise:
    """The design's noise, corrected by how the halves of the runs differ if both show everything.

    Noise that is slow or follows the task escapes the GLM's residuals, but not that difference.
    """
    covariance = np.nan_to_num(fitted.covariance)
    variance = np.maximum(fitted.noise_variance, 1e-6 * fitted.noise_variance.mean())
    halves = [statistics.half(half).effects() for half in (0, 1) if statistics.has_halves]
    if not halves or not all(np.array_equal(half.present, fitted.present) for half in halves):
        return Noise(covariance, variance, np.inf)
    both = np.ix_(fitted.present, fitted.present)
    whitener = matrix_power((halves[0].covariance + halves[1].covariance)[both], -0.5)
    errors = (halves[0].values - halves[1].values)[:, fitted.present] @ whitener
    correction, levels = _tyler(errors[None], np.ones_like(whitener), 1.0)
    root = matrix_power(covariance[both], 0.5)
    covariance[both] = root @ correction @ root
    return Noise(covariance, variance * max(np.mean(levels / variance), 1e-6), 1.0)


def matrix_power(matrix: Floats, power: float) -> Floats:
    """Of a covariance. Axes without variance stay without."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9 * values[-1]
    result: Floats = vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T
    return result


def _tyler(errors: Floats, weights: Floats, dof: float) -> tuple[Floats, Floats]:
    """The covariance of errors (repeats, voxels, conditions), and each voxel's own scale.

    A voxel's sums of products are expected to be its scale times `weights` times the covariance.
    This is Tyler's estimator, shrunk towards white by the share of its departure from white that
    sampling explains (Ledoit and Wolf).
    """
    size, sample = len(weights), errors[:, :: 1 + errors.shape[1] // _MOST_VOXELS]
    covariance, sampling = np.eye(size), size / (sample.shape[1] * dof)

    def scales(values: Floats) -> Floats:
        inverse = matrix_power(weights * covariance, -1).astype(values.dtype)
        squares: Floats = np.vecdot(values @ inverse, values).sum(axis=0, dtype=np.float64) / size
        return squares + (1e-6 * float(squares.mean()) + 1e-30)

    for _ in range(_TYLER_STEPS):
        scaled = (sample / np.sqrt(scales(sample))[:, None]).reshape(-1, size)
        scatter = scaled.T @ scaled / np.maximum(weights, 0.25) + 1e-30 * np.eye(size)
        scatter *= size / np.trace(scatter)
        departure = np.sum((scatter - np.eye(size)) ** 2) + 1e-12
        shrinkage = float(np.clip(size * sampling / departure, 1e-3, 1))
        # Repeats that lack different conditions can leave the scatter with negative eigenvalues.
        values, vectors = np.linalg.eigh(scatter)
        covariance = vectors * (shrinkage + (1 - shrinkage) * values.clip(0)) @ vectors.T
    # Errors look smaller under a covariance that was fitted to them than fresh ones would.
    return covariance, scales(errors) * (1 + (1 - shrinkage) * sampling)
