"""The trilinear kernel, and the volume operations built on it, against SciPy."""

import numpy as np
import pytest
from scipy import ndimage

from boldscout.geometry import FWHM_PER_SIGMA
from boldscout.preprocess.trilinear import values_and_slopes, values_at
from boldscout.preprocess.volume import Grid, Volume, rigid_matrix, transform

MATRIX = rigid_matrix(np.array([0.3, -0.2, 0.1, 0.1, 0.05, -0.1]), np.zeros(3))


@pytest.mark.parametrize("shape", [(5, 6, 7), (5, 6, 1), (1, 2, 4)])
@pytest.mark.parametrize("fades", [False, True])
@pytest.mark.parametrize(("dtype", "order"), [(float, "C"), (np.float32, "F")])
def test_values_agree_with_scipy(shape, fades, dtype, order):
    rng = np.random.default_rng(0)
    data = rng.normal(size=shape).astype(dtype, order=order)
    points = rng.uniform(-2, np.add(shape, 1), (500, 3))
    mode = "grid-constant" if fades else "nearest"
    expected = ndimage.map_coordinates(data, transform(MATRIX, points).T, order=1, mode=mode)
    np.testing.assert_allclose(values_at(data, MATRIX, points, fades), expected, atol=1e-6)


def test_slopes_are_those_of_the_values():
    rng = np.random.default_rng(0)
    data, points = rng.normal(size=(5, 6, 7)), rng.uniform(-1, 7, (200, 3))
    values, slopes = values_and_slopes(data, np.eye(4), points)
    nearby = values_at(data, np.eye(4), points[:, None] + 1e-7 * np.eye(3))
    np.testing.assert_allclose(slopes, (nearby - values[:, None]) / 1e-7, atol=1e-5)


def test_a_point_that_is_not_a_number_reads_no_memory_outside_the_volume():
    points = np.array([[np.nan, 0, 0], [1e300, 0, 0], [1, 1, 1]])
    np.testing.assert_array_equal(values_at(np.ones((3, 3, 3)), np.eye(4), points, True), [0, 0, 1])


@pytest.mark.parametrize("order", ["C", "F"])
def test_blurring_and_halving_agree_with_scipy(order):
    data = np.random.default_rng(0).normal(size=(9, 12, 5)).astype(np.float32, order=order)
    image = Volume(data, np.diag([1.0, 2, 3, 1]))
    blurred = ndimage.gaussian_filter(data, 6 / FWHM_PER_SIGMA / np.array([1, 2, 3]))
    np.testing.assert_allclose(image.blurred(6).data, blurred, atol=1e-6)
    weights = np.einsum("i,j,k", *[[0.25, 0.5, 0.25]] * 3)
    halved = ndimage.convolve(data, weights, mode="nearest")[::2, ::2, ::2]
    np.testing.assert_allclose(image.halved().data, halved, atol=1e-6)


def test_a_grid_lists_the_position_of_each_voxel():
    indices = np.moveaxis(np.indices((3, 4, 5)), 0, -1)
    np.testing.assert_allclose(Grid((3, 4, 5), MATRIX).positions(), transform(MATRIX, indices))
