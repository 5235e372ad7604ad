"""Trilinear interpolation at (..., 3) points, which a matrix takes to a volume's indices."""

import numpy as np

from boldscout.arrays import Array, Floats
from boldscout.preprocess import _trilinear


def values_at(data: Array, to_indices: Floats, points: Floats, fades: bool = False) -> Floats:
    """Beyond the edge, they fall to zero within a voxel if `fades`, or else carry on unchanged."""
    values = np.empty(points.shape[:-1])
    _trilinear.sample(*_arguments(data, to_indices, points), fades, values.ravel())
    return values


def values_and_slopes(data: Array, to_indices: Floats, points: Floats) -> tuple[Floats, Floats]:
    """For (n, 3) points. The slopes are by index, and the edges carry on unchanged."""
    values, slopes = np.empty(len(points)), np.empty(points.shape)
    _trilinear.sample(*_arguments(data, to_indices, points), False, values, slopes)
    return values, slopes


def _arguments(data: Array, to_indices: Floats, points: Floats) -> tuple[Floats, Floats, Floats]:
    return (
        np.require(data, np.float32 if data.dtype == np.float32 else float, "A"),
        np.ascontiguousarray(to_indices, float),
        np.ascontiguousarray(points, float).reshape(-1, 3),
    )
