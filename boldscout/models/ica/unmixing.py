"""FastICA, in turn with reducing its mixing columns to the form subject loadings ⊗ profile."""

from dataclasses import dataclass

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.parallel import checkpoint

#: E log cosh(x) for a standard normal x.
_GAUSSIAN_CONTRAST = 0.374567207
#: The factor by which a round must raise the negentropy for another to follow.
_GAIN = 1.001


@dataclass(frozen=True)
class Unmixing:
    """Where one restart ended."""

    rotation: Floats  #: (components, components), from whitened maps to independent ones
    negentropy: float
    n_iter: int
    converged: bool


def rank_one(mixing: Floats, n_subjects: int) -> tuple[Floats, Floats]:
    """Split each row, of subjects × axes, into loadings and a profile of unit length."""
    left, sizes, right = np.linalg.svd(
        mixing.reshape(len(mixing), n_subjects, -1), full_matrices=False
    )
    return left[:, :, 0] * sizes[:, :1], right[:, 0]


def outer_rows(loadings: Floats, profiles: Floats) -> Floats:
    """The inverse of `rank_one`."""
    return (loadings[:, :, None] * profiles[:, None]).reshape(len(profiles), -1)


def unmix(
    whitened: Floats, dewhitening: Floats, rng: np.random.Generator, max_iter: int, tol: float
) -> Unmixing:
    """Rotate (components, voxels) maps. The data are about `dewhitening.T @ whitened`."""
    n_components = len(whitened)
    n_subjects, whitening = dewhitening.shape[1] // n_components, np.linalg.pinv(dewhitening)
    best = _fast_ica(whitened, rng.standard_normal((n_components, n_components)), max_iter, tol)
    # Projecting after every step instead has no objective, and on real data it wanders for ever.
    while True:
        factored = outer_rows(*rank_one(best.rotation @ dewhitening, n_subjects))
        again = _fast_ica(whitened, factored @ whitening, max_iter, tol)
        if (again.converged, again.negentropy) <= (best.converged, _GAIN * best.negentropy):
            return best
        best = again


def _fast_ica(whitened: Floats, start: Floats, max_iter: int, tol: float) -> Unmixing:
    """Symmetric fixed-point steps on the log cosh contrast."""
    rotation, n_voxels = _orthogonal(start), whitened.shape[1]
    n_iter, change = 0, np.inf
    while n_iter < max_iter and change >= tol:
        checkpoint()
        scores = np.tanh(rotation.astype(whitened.dtype) @ whitened)
        slopes = 1 - np.einsum("kv,kv->k", scores, scores) / n_voxels
        updated = _orthogonal(scores @ whitened.T / n_voxels - slopes[:, None] * rotation)
        cosines = np.einsum("ij,ij->i", updated, rotation)
        n_iter, change = n_iter + 1, 1 - np.abs(cosines).min()
        # Half steps damp the cycles that nearly Gaussian components fall into.
        is_late = n_iter > max_iter // 2
        rotation = _orthogonal(updated + is_late * np.sign(cosines)[:, None] * rotation)
    maps = rotation @ whitened
    contrast = np.logaddexp(maps, -maps).mean(axis=1) - np.log(2) - _GAUSSIAN_CONTRAST
    return Unmixing(rotation, float(contrast @ contrast), n_iter, bool(change < tol))


def _orthogonal(matrix: Floats) -> Floats:
    """The nearest orthogonal matrix."""
    left, _, right = np.linalg.svd(matrix)
    nearest: Floats = left @ right
    return nearest
