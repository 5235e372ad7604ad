import numpy as np
import pytest

from boldscout.evaluation import individual_profiles, match_profiles
from boldscout.evaluation.uncertainty import direction_errors, membership


@pytest.mark.parametrize("n_subjects", [1, 12])
def test_standard_errors_match_the_spread_over_repeated_studies(n_subjects):
    rng = np.random.default_rng(0)
    truth, estimates, errors = np.array([3.0, 1, 0, -1, 2]), [], []
    for _ in range(300):
        personal = rng.normal(size=(n_subjects, 1, 5)) * (n_subjects > 1)
        effects = truth + personal + rng.normal(size=(n_subjects, 40, 5))
        weights = rng.random((n_subjects, 40, 1))
        total = (weights * effects).sum(axis=(0, 1))
        estimates.append(total / np.linalg.norm(total))
        errors.append(direction_errors(estimates[-1][None], weights, effects)[0])
    np.testing.assert_allclose(np.mean(errors, axis=0), np.std(estimates, axis=0), rtol=0.15)


def test_membership_is_calibrated_under_its_model():
    rng = np.random.default_rng(0)
    truth = rng.integers(4, size=4000)
    maps = 3 * (truth == np.arange(4)[:, None]) + rng.normal(size=(4, 4000))
    maps[:, 0] = 0
    probabilities = membership(maps)
    np.testing.assert_allclose(probabilities.sum(axis=1), np.arange(4000) > 0)
    accuracy = np.mean(probabilities.argmax(axis=1) == truth)
    assert probabilities.max(axis=1).mean() == pytest.approx(accuracy, abs=0.03)


@pytest.mark.parametrize("independent", [False, True])
def test_a_subject_is_fitted_on_the_conditions_and_voxels_it_has(independent):
    rng = np.random.default_rng(0)
    planted = rng.normal(size=(3, 10))
    maps = rng.random((900, 3)) < 0.15 if independent else rng.choice(np.eye(3), 900)
    effects = maps @ planted + rng.normal(0, 0.05, (900, 10))
    effects[:, 0] = np.nan
    found = individual_profiles(effects, 3, independent=independent)
    assert np.isnan(found[:, 0]).all()
    assert match_profiles(planted[:, 1:], found[:, 1:], signed=not independent).score > 0.9
    counts = [len(individual_profiles(effects[:n], 3, independent=independent)) for n in (0, 1, 4)]
    assert counts == [0, 0, 2]
