"""The resampling kernel, against SciPy's cubic splines."""

import numpy as np
import pytest
from scipy import ndimage

from boldscout.preprocess.resampling import spline_values
from boldscout.preprocess.volume import rigid_matrix, transform


def reference(series, matrices, points, shifts):
    last, values = np.array(series.shape[:3])[:, None] - 1, []
    for volume, matrix in zip(np.moveaxis(series, -1, 0), matrices, strict=True):
        wanted = transform(matrix, points.T).T + shifts
        inside = np.clip(wanted, 0, last)
        spline = ndimage.map_coordinates(np.pad(volume, 2, "edge"), inside + 2, mode="mirror")
        values.append(np.where(np.abs(wanted - inside).max(axis=0) <= 2, spline, np.nan))
    return np.array(values)


@pytest.mark.parametrize("shape", [(19, 70, 9), (5, 4, 3), (8, 2, 1), (1, 1, 30)])
def test_the_kernel_agrees_with_scipy_on_any_number_of_threads(shape):
    rng = np.random.default_rng(0)
    series = rng.normal(100, 30, (*shape, 5))
    matrices = np.array([rigid_matrix(rng.normal(0, 0.05, 6), np.zeros(3)) for _ in range(5)])
    points = rng.uniform(-2.5, np.add(shape, 1.5), (1001, 3)).T
    shifts = rng.normal(0, 0.3, points.shape)
    found = spline_values(series, matrices, points, shifts)
    assert 0.02 < np.isnan(found).mean() < 0.9
    np.testing.assert_allclose(found, reference(series, matrices, points, shifts), atol=5e-3)
    np.testing.assert_array_equal(spline_values(series, matrices, points, shifts, n_jobs=3), found)


def test_a_point_that_is_not_a_number_reads_no_memory_outside_the_volume():
    points = np.array([[np.nan, 1e30, 1], [0, 0, 1], [0, -np.inf, 1]])
    found = spline_values(np.ones((3, 3, 3, 1)), np.eye(4)[None], points)
    np.testing.assert_allclose(found, [[np.nan, np.nan, 1]], atol=1e-5)
