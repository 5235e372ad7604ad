from dataclasses import replace

import numpy as np
import pytest
from scipy.special import gammaln, logsumexp

from boldscout.models.systems.hierarchy import Hierarchy
from boldscout.models.systems.search import Search, seed
from boldscout.models.systems.selection import ModelSelection
from boldscout.simulate.systems import simulate_systems
from tests.systems.conftest import SMALL, family_of

RESPONSES = pytest.mark.parametrize("response", ["binary", "graded"])


def search_from(response, n_systems, tempering=1.0):
    family = family_of(response, simulate_systems(response, **SMALL).subjects, tempering)
    return Search(family, seed(family, n_systems, np.random.default_rng(0)))


@RESPONSES
@pytest.mark.parametrize("tempering", [1.0, 0.3])
def test_every_step_lowers_the_free_energy(response, tempering):
    search = search_from(response, 6, tempering)
    assert search.converge(1e-6, 500)
    assert np.diff(search.history).max() < 0.02
    assert search.history[0] - search.history[-1] > 10


@RESPONSES
def test_converged_profiles_are_a_minimum(response):
    search = search_from(response, 4)
    search.converge(1e-8, 300)
    family, state = search.family, search.state
    nudge = np.random.default_rng(0).normal(0, 0.05, state.means.shape)
    nudge *= np.minimum(state.means, 1 - state.means) if response == "binary" else 1
    for sign in (-1, 1):
        moved = family.step(replace(state, means=state.means + sign * nudge))
        assert moved.free_energy > state.free_energy + 0.5


@RESPONSES
def test_the_evidence_peaks_at_the_planted_number(response):
    family = search_from(response, 1).family
    selection = ModelSelection.run(family, seed(family, 15, np.random.default_rng(0)))
    assert [state.n_systems for state in selection.states] == list(range(1, 16))
    assert selection.chosen.n_systems == np.argmax(selection.evidence) + 1 == SMALL["n_systems"]


def test_hierarchy_bounds_the_probability_of_the_counts():
    """Against Monte Carlo over the sticks."""
    counts, alpha, gamma = np.array([[30.0, 12, 3], [22, 20, 0]]), 10.0, 2.0
    sticks = np.random.default_rng(0).beta(1, gamma, (200_000, 1, 3))
    prior = alpha * sticks * np.cumprod(1 - sticks, axis=2) / (1 - sticks)
    logs = np.sum(gammaln(prior + counts) - gammaln(prior), axis=(1, 2))
    exact = logsumexp(logs) - np.log(len(logs))
    exact += np.sum(gammaln(alpha) - gammaln(alpha + counts.sum(axis=1)))
    assert exact - 1 < Hierarchy(alpha, gamma).update(counts)[1] < exact
