import numpy as np
import pytest
from scipy import ndimage, stats

from boldscout import ProfileMixture
from boldscout.evaluation.held_out import held_out_runs_p, held_out_subjects_p

SHARED_DESIGN = 0.8 ** np.abs(np.subtract.outer(range(8), range(8)))


def smooth_noise(seed, count):
    noise = np.random.default_rng(seed).normal(size=(count, 12, 12, 8))
    noise = ndimage.gaussian_filter(noise, (0, 1, 1, 0), mode="wrap").reshape(count, -1, 8)
    return noise @ np.linalg.cholesky(SHARED_DESIGN).T


def fit(effects, count):
    return ProfileMixture(count, 1, n_jobs=1).fit(effects)


def runs_p(halves, count, covariance=None):
    main, *fits = (fit(effects, count) for effects in (sum(halves), *halves))
    profiles, maps = [half.profiles_ for half in fits], [half.probabilities_ for half in fits]
    return held_out_runs_p(main.profiles_, profiles, maps, halves, [covariance] * 2)


def subjects_p(subjects, count, covariance=None):
    main, *halves = (
        fit(part, count).profiles_ for part in (subjects, subjects[::2], subjects[1::2])
    )
    members = [(index % 2, effects, covariance) for index, effects in enumerate(subjects)]
    return held_out_subjects_p(main, halves, members)


@pytest.mark.parametrize(("test", "count"), [(runs_p, 2), (subjects_p, 4)])
def test_smooth_noise_of_a_known_design_passes_no_more_than_allowed(test, count):
    lowest = np.array(
        [test(smooth_noise(seed, count), 3, SHARED_DESIGN).min() for seed in range(80)]
    )
    assert 0 < np.sum(lowest <= 0.2) <= stats.binom.ppf(0.99, 80, 0.2)


def test_the_same_noise_passes_if_its_design_is_withheld():
    assert np.median([subjects_p(smooth_noise(seed, 6), 3).min() for seed in range(5)]) < 0.05


def test_noise_with_its_baselines_removed_is_no_evidence():
    lowest = []
    for seed in range(20):
        noise = np.random.default_rng(seed).normal(size=(6, 100, 4, 2))
        lowest.append(
            subjects_p((noise - noise.mean(3, keepdims=True)).reshape(6, 100, 8), 3).min()
        )
    assert np.sum(np.array(lowest) <= 0.05) <= 3


@pytest.mark.parametrize(("test", "count"), [(runs_p, 2), (subjects_p, 8)])
def test_systems_that_each_prefer_one_of_few_conditions_pass(test, count):
    noise = np.random.default_rng(0).normal(0, 0.3, (count, 600, 6))
    assert test(np.eye(6).repeat(100, axis=0) + noise, 6).max() < 0.05


def test_subjects_who_lack_conditions_or_voxels_count_for_what_they_have():
    rng = np.random.default_rng(0)
    profiles = rng.normal(size=(2, 10))
    lacking = profiles.repeat(50, axis=0) + rng.normal(0, 0.3, (100, 10))
    lacking[:, :3] = lacking[0] = np.nan
    members = [
        (0, lacking, None),
        (0, lacking[1:], None),
        (1, lacking[:0], None),
        (1, np.ones((9, 10)), None),
    ]
    assert held_out_subjects_p(profiles, [profiles, profiles], members).max() < 0.01


def test_errors_in_each_subjects_estimate_of_the_noise_do_not_add_up_to_evidence():
    rng = np.random.default_rng(0)
    profiles, noise = rng.normal(size=(4, 8)), rng.normal(size=(60, 2, 50, 8))
    members = [(index % 2, data, np.cov(other[:16].T)) for index, (data, other) in enumerate(noise)]
    assert held_out_subjects_p(profiles, [profiles, profiles], members).min() > 0.05
