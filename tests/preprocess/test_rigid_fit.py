"""Rigid least squares, on a head that SciPy has moved."""

import numpy as np
import pytest

from boldscout.preprocess.rigid_fit import fit_rigid
from boldscout.preprocess.template import template, template_grid
from boldscout.preprocess.volume import Volume, rigid_matrix, transform

HEAD = template().blurred(4)
REFERENCE = HEAD.on(template_grid(np.array([4.0, 4, 5])), order=3)
EVERYWHERE = np.ones(REFERENCE.data.shape, bool)
BRAIN = REFERENCE.grid.positions()[REFERENCE.data > 0.3]


def moved_by(matrix):
    return HEAD.on(REFERENCE.grid, np.linalg.inv(matrix), order=3).data


@pytest.mark.parametrize(("size", "gain"), [(0.1, 1), (2, 2.5), (10, 0.6)])
def test_a_movement_is_found_at_any_brightness(size, gain):
    true = rigid_matrix(size * np.array([1, -1, 0.8, 0.015, -0.01, 0.02]), REFERENCE.grid.centre)
    [found] = fit_rigid(REFERENCE, gain * moved_by(true)[..., None], EVERYWHERE)
    assert (
        np.linalg.norm(transform(found - true, BRAIN), axis=1).max()
        < 0.05 * REFERENCE.grid.voxel_size.min()
    )


def test_no_nearby_matrix_has_a_smaller_squared_error():
    centre = REFERENCE.grid.centre
    volume = moved_by(rigid_matrix(np.array([1.5, 1, -2, 0.02, 0, -0.03]), centre))
    volume += np.random.default_rng(0).normal(0, 0.02, volume.shape)
    [found] = fit_rigid(REFERENCE, volume[..., None], EVERYWHERE)

    def error(matrix):
        seen = Volume(volume, REFERENCE.affine).at(transform(matrix, BRAIN), order=3)
        return np.square(seen - REFERENCE.data[REFERENCE.data > 0.3]).sum()

    steps = np.diag([0.3] * 3 + [0.005] * 3)
    assert error(found) < min(map(error, found @ rigid_matrix(np.vstack([steps, -steps]), centre)))


def test_an_image_without_anatomy_stays_where_it_is():
    flat = Volume(np.ones((8, 8, 6), np.float32), np.eye(4))
    found = fit_rigid(flat, np.ones((8, 8, 6, 2)), np.ones((8, 8, 6), bool))
    np.testing.assert_allclose(found, [np.eye(4)] * 2, atol=1e-3)
