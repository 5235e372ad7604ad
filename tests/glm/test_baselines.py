import numpy as np
import pandas as pd
import pytest

from benchmarks.glm_data import responses
from boldscout import Run
from boldscout.glm.baselines import maps_without_baselines
from boldscout.glm.subject import fit_subject

RNG = np.random.default_rng(0)


def test_maps_are_the_same_whatever_the_baselines_were():
    conditions, tasks = list("abcbcdxyz"), [*"AAABBBCC", None]
    maps = RNG.normal(size=(9, 5))
    shifts = {task: 10 * RNG.normal(size=5) for task in "ABC"} | {None: np.zeros(5)}
    shifted = maps + [shifts[task] for task in tasks]
    levelled = maps_without_baselines(maps, conditions, tasks)
    np.testing.assert_allclose(
        maps_without_baselines(shifted, conditions, tasks), levelled, atol=1e-4
    )
    np.testing.assert_allclose(levelled[6:8], maps[6:8] - maps[6:8].mean(axis=0), atol=1e-5)
    np.testing.assert_array_equal(levelled[8], maps[8])


def test_shared_conditions_keep_the_difference_between_tasks():
    truth = dict(zip("abcdefgh", [4.0, 4, 0, 0, 0, 0, -4, -4], strict=True))
    conditions, tasks = list("abcdefcdefgh"), list("AAAAAABBBBBB")
    maps = np.array([[truth[name]] for name in conditions]) + np.repeat([[7], [-3]], 6, axis=0)
    levelled = maps_without_baselines(maps, conditions, tasks)[:, 0]
    np.testing.assert_allclose(levelled, [truth[name] for name in conditions], atol=0.2)


def test_a_missing_value_stays_missing_and_spoils_no_other():
    maps = np.array([[1.0], [np.nan], [3], [10], [20]])
    levelled = maps_without_baselines(maps, list("abcde"), list("AAABB"))
    np.testing.assert_allclose(levelled[:, 0], [-1, np.nan, 1, -5, 5], atol=1e-5)


def two_tasks(effects, n_voxels, second="cd"):
    """Two runs of each, at different TRs. Every effect of the second task is shifted by 5."""
    runs = []
    for names, t_r, shift in [("ab", 2.0, 0), (second, 1.5, 5)] * 2:
        onsets = 10 + 20.0 * np.arange(12)
        events = pd.DataFrame({"onset": onsets, "duration": 4.0, "trial_type": [*names] * 6})
        signal = responses(events, names, t_r * np.arange(int(270 / t_r))) @ np.add(effects, shift)
        runs.append(Run(signal[:, None] + RNG.normal(0, 0.5, (len(signal), n_voxels)), events, t_r))
    return runs


def test_runs_keep_their_effects_and_lose_their_baselines_in_the_profiles(tmp_path):
    runs = two_tasks([3, 1], 60)
    fit = fit_subject(runs, tmp_path, hrf_model="canonical", baselines=list("ABAB"))
    np.testing.assert_allclose(fit.voxels.effects.mean(axis=0), [3, 1, 8, 6], atol=0.15)
    halves = [fit.statistics.half(half).effects().values for half in (0, 1)]
    for profiles in (fit.profiles, *halves):
        np.testing.assert_allclose(profiles.mean(axis=0), [1, -1, 1, -1], atol=0.1)


@pytest.mark.parametrize("second", ["cd", "bc"])
def test_a_shift_alone_leaves_the_f_test_calibrated(tmp_path, second):
    runs = two_tasks([0, 0], 1000, second)
    fit = fit_subject(runs, tmp_path, hrf_model="canonical", baselines=list("ABAB"))
    assert fit.voxels.rank == 2
    assert np.mean(fit.voxels.p < 0.1) == pytest.approx(0.1, abs=0.04)
