import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles

from boldscout import FunctionalSystems
from boldscout.evaluation.axes import name_axes
from boldscout.simulate.systems import simulate_systems
from tests.systems.conftest import SMALL


def fit(subjects):
    return FunctionalSystems("graded", n_restarts=1).fit(subjects)


def test_planted_systems_are_distinct(graded_fit):
    assert graded_fit.structure_ == "distinct"


@pytest.mark.parametrize("strength", ["weak", "strong", 3])
def test_a_planted_continuum_is_tiled_and_named(strength):
    model = fit(simulate_systems("graded", strength, continuum=True, **SMALL).subjects)
    assert model.structure_ == "continuum"
    assert model.n_systems_ > 1


def test_a_few_stray_voxels_do_not_join_distinct_systems():
    generator = np.random.default_rng(0)
    active = np.repeat(np.eye(3), 2, axis=1)[generator.integers(3, size=(2, 100))]
    flipped = np.abs(active - (generator.random(active.shape) < 0.05))
    assert fit(flipped + generator.normal(0, 0.08, active.shape)).structure_ == "distinct"


def test_a_curve_is_a_continuum_though_it_is_far_from_gaussian():
    generator = np.random.default_rng(0)
    tuning = np.exp(-((np.linspace(0, 1, 12) - generator.random((3, 600, 1))) ** 2) / 0.04)
    assert fit(tuning + generator.normal(0, 0.15, tuning.shape)).structure_ == "continuum"


@pytest.mark.parametrize("n_subjects", [1, 4])
@pytest.mark.parametrize("n_repeats", [1, 3])
def test_the_axes_their_reliability_and_their_maps_are_recovered(n_subjects, n_repeats):
    generator = np.random.default_rng(0)
    axes = np.linalg.qr(np.c_[np.ones(10), generator.normal(size=(10, 3))])[0].T[1:]
    scores = generator.normal(0, [3, 1], (n_subjects, 3000 // n_subjects, 2))
    noise = generator.normal(size=(n_subjects, n_repeats, scores.shape[1], 10))
    if n_repeats > 1:  # Only repeats can tell this third axis from signal.
        noise += 3 * generator.normal(size=(*noise.shape[:3], 1)) * axes[2]
    model = fit((scores @ axes[:2])[:, None] + np.sqrt(n_repeats) * noise)
    assert_allclose(model.axis_reliability_, [0.9, 0.5], atol=0.05)
    assert np.degrees(subspace_angles(model.axes_.T, axes[:2].T)).max() < 12
    assert abs(np.corrcoef(model.axis_scores_[0][:, 0], scores[0, :, 0])[0, 1]) > 0.9


def test_an_axis_is_named_by_the_categories_at_its_ends():
    axes = np.array([[2, 2, 0, 0, -3, -1], [-1, -1, 1.5, 0.5, 0.9, 0.9]])
    assert name_axes(axes, list("aabbcc")) == ["a vs c", "b, c vs a"]
