import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from boldscout import FunctionalSystems
from boldscout.models.systems.spatial import Surroundings
from tests.systems.conftest import agreement

GRID = 3.0 * np.argwhere(np.ones((12, 12, 3)))


def study(labels):
    generator = np.random.default_rng(0)
    responses = generator.normal(size=(4, 10))[labels]
    return responses, responses + generator.normal(0, 1.5, responses.shape)


def fit(effects, positions=None):
    return FunctionalSystems("graded", n_restarts=1).fit(effects, positions=positions)


def test_surroundings_match_a_direct_sum():
    generator = np.random.default_rng(0)
    positions = [GRID[generator.random(len(GRID)) < 0.8] for _ in range(3)]
    values = [generator.random((len(own), 2)) for own in positions]
    group, neighbours = Surroundings.of(positions).means(values, [np.array([1, 2])] * 3)
    distances = np.linalg.norm(positions[0][:, None] - np.vstack(positions), axis=2) / 3
    weights = np.exp(-(distances**2) / 2) * (distances < 1.8)
    np.fill_diagonal(weights, 0)
    own = np.arange(weights.shape[1]) < len(weights)
    for found, chosen in ((group[0], ~own), (neighbours[0], own)):
        sums = weights[:, chosen] @ np.vstack(values)[chosen] + [1, 2]
        assert_allclose(found, sums / (weights[:, chosen].sum(axis=1)[:, None] + 1), rtol=1e-4)


@pytest.mark.parametrize("jitter", [0, 1])
def test_a_common_layout_sharpens_each_map_and_changes_no_profile(jitter):
    labels = np.tile((GRID[:, :2] > 17) @ [1, 2], (5, 1))
    responses, effects = study(labels)
    shifts = np.random.default_rng(0).uniform(-jitter, jitter, (5, 1, 3))
    plain, pooled = fit(effects), fit(effects, GRID + shifts)
    assert agreement(labels, pooled.labels_) > agreement(labels, plain.labels_) + 0.2
    errors = [np.mean((model.responses_ - responses) ** 2) for model in (pooled, plain)]
    assert errors[0] < 0.8 * errors[1]
    assert_array_equal(pooled.profiles_, plain.profiles_)
    assert_array_equal(pooled.independent_probabilities_, plain.probabilities_)


def test_positions_that_say_nothing_get_next_to_no_weight():
    labels = np.random.default_rng(1).integers(4, size=(5, len(GRID)))
    effects = study(labels)[1]
    plain, pooled = fit(effects), fit(effects, [GRID] * 5)
    assert max(w for use in pooled.spatial_weights_.values() for w in use.values()) < 0.25
    assert agreement(labels, pooled.labels_) > agreement(labels, plain.labels_) - 0.01
