"""Held-out prediction on public data, against the baselines of the accuracy benchmark."""

import numpy as np
import pytest

from benchmarks.mdtb import mdtb_positions
from benchmarks.real_effects import SPECIES, load_repeats
from benchmarks.systems_accuracy import mean_correlation
from boldscout import FunctionalSystems

pytestmark = pytest.mark.usefixtures("real_data")


def halves(name):
    subjects = load_repeats(name)
    return [own[::2] for own in subjects], [own[1::2].mean(axis=0) for own in subjects]


def profiles(model):
    return [probabilities @ model.profiles_ for probabilities in model.probabilities_]


@pytest.mark.parametrize(
    ("name", "of_profiles", "of_responses"),
    [
        ("animals", 0.46, 0.52),
        ("fingers", 0.16, 0.169),
        ("speeds", 0.38, 0.409),
    ],
)
def test_one_half_predicts_the_other(name, of_profiles, of_responses):
    first, second = halves(name)
    model = FunctionalSystems().fit(first)
    assert model.structure_ == "continuum"
    assert mean_correlation(profiles(model), second) >= of_profiles
    assert mean_correlation(model.responses_, second) >= of_responses


@pytest.mark.slow
def test_positions_improve_the_prediction():
    first, second = halves("mdtb")
    model = FunctionalSystems().fit(first, positions=mdtb_positions())
    alone = [probabilities @ model.profiles_ for probabilities in model.independent_probabilities_]
    assert mean_correlation(alone, second) >= 0.327
    assert mean_correlation(model.responses_, second) >= 0.385


def test_primates_and_insects_have_their_systems():
    model = FunctionalSystems(n_restarts=3).fit(load_repeats("animals"), conditions=SPECIES)
    primates, insects = model.profiles_[:, :2], model.profiles_[:, 4:]
    assert np.any(primates.min(axis=1) > insects.max(axis=1) + 1)
    assert np.any(insects.min(axis=1) > primates.max(axis=1) + 1)
