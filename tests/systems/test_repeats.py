import numpy as np
import pytest
from numpy.testing import assert_allclose

from boldscout import FunctionalSystems, StudyWarning
from boldscout.glm.statistics import summarise
from boldscout.models.systems.repeats import mean_of_repeats, noise_of_repeats, noise_of_runs
from boldscout.simulate.systems import simulate_systems
from tests.systems.conftest import SMALL, agreement


def test_the_noise_of_the_mean_is_measured_whatever_the_signal_and_the_gaps():
    generator = np.random.default_rng(0)
    signal, scales = generator.normal(0, 9, (8000, 4)), generator.lognormal(0, 0.5, (8000, 1))
    errors = generator.normal(size=(5, 8000, 4)) @ np.triu(np.ones((4, 4)))
    repeats = signal + scales * errors
    repeats[0, :, 1] = repeats[1:3, :, 2] = np.nan
    noise = noise_of_repeats(repeats)
    actual = (mean_of_repeats(repeats) - signal) / scales
    measured = np.mean(noise.variance / scales[:, 0] ** 2) * noise.covariance
    assert_allclose(measured, np.cov(actual.T), rtol=0.1, atol=0.02)
    assert np.corrcoef(np.log(noise.variance), np.log(scales[:, 0]))[0, 1] > 0.85


def test_one_repeat_or_copies_measure_no_noise():
    effects = np.random.default_rng(0).normal(size=(50, 4))
    assert noise_of_repeats(effects[None]) is noise_of_repeats(np.array([effects] * 3)) is None


@pytest.mark.parametrize("n_runs", [1, 3, 4])
def test_runs_give_the_noise_of_their_effects(n_runs):
    size = {"n_subjects": 1, "n_voxels": 3000, "n_conditions": 8, "correlation": 0.4}
    statistics = summarise(simulate_systems(strength=0, as_runs=True, **size).subjects[0][:n_runs])
    effects = statistics.effects()
    noise, actual = noise_of_runs(statistics, effects), np.cov(effects.values.T)
    assert_allclose(noise.variance.mean() * noise.covariance, actual, atol=0.2 * actual.max())


def test_repeats_may_lack_conditions_and_voxels():
    truth = simulate_systems("graded", n_repeats=3, **SMALL)
    first, second, third = (own.copy() for own in truth.subjects)
    first[0, :, :10] = first[:, :, -1] = second[1, 7, 3] = np.nan
    with pytest.warns(StudyWarning, match=r"subjects\[1\]: 1 of 300 voxels"):
        model = FunctionalSystems("graded", n_restarts=1).fit([first, second, third.mean(axis=0)])
    assert model.noise_sources_ == ["repeats", "repeats", "none"]
    assert model.labels_[1][7] == -1
    assert agreement(truth.labels, model.labels_) > 0.95
    assert np.mean(model.predict(first) == model.labels_[0]) > 0.98
