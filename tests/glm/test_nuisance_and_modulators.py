from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.glm_data import responses
from boldscout import InputError, Run
from boldscout.glm.statistics import summarise
from boldscout.glm.subject import fit_subject

TIMES = 2.0 * np.arange(200)


def cued_run(seed, shift=0.0):
    """Voxels 0-19 respond to the cue alone, and voxels 20-39 to the trials that follow it."""
    rng = np.random.default_rng(seed)
    onsets = 12 + 18.0 * np.arange(20) + rng.uniform(0, 4, 20)
    trials = pd.DataFrame({"onset": onsets, "duration": 2.0, "trial_type": ["a", "b"] * 10})
    cues = trials.assign(onset=onsets - rng.uniform(3, 6, 20), trial_type="cue")
    bold = rng.normal(0, 0.3, (len(TIMES), 40))
    for events, voxels, size in [(cues, slice(20), 9), (trials, slice(20, 40), 3)]:
        bold[:, voxels] += size * responses(events, ["a", "b", "cue"], TIMES, shift).sum(
            axis=1, keepdims=True
        )
    return Run(bold, trials, 2.0, nuisance_events=cues)


@pytest.mark.parametrize("shift", [0.0, -2.5])
def test_nuisance_events_follow_the_learned_hrf_and_stay_out_of_the_f_test(tmp_path, shift):
    runs = [cued_run(seed, shift) for seed in range(2)]
    fit = fit_subject(runs, tmp_path)
    assert fit.voxels.conditions == ("a", "b")
    assert fit.responsive.tolist() == [False] * 20 + [True] * 20
    for effects in (fit.voxels.effects, summarise(runs).effects().values):
        np.testing.assert_allclose(effects.reshape(2, -1).mean(axis=1), [0, 3], atol=0.2)


def test_each_trial_has_its_modulators_values():
    events = pd.DataFrame({"onset": [9.0, 1, 5], "duration": 1.0, "trial_type": "go"})
    gain = events[:2].assign(trial_type="gain", modulation=[2.0, -2.0])
    bold = np.random.default_rng(0).normal(size=(20, 3))
    values = Run(bold, events, 2.0, modulations=gain).modulator_values()
    assert values.to_dict("list") == {"gain": [-2, 0, 2]}
    assert Run(bold, events, 2.0).modulator_values().shape == (3, 0)
    with pytest.raises(InputError, match="modulation and trial_type"):
        Run(bold, events, 2.0, modulations=events)


def test_a_modulators_unit_changes_its_effect_but_not_the_profiles(tmp_path):
    run, gains = cued_run(0), np.random.default_rng(1).permutation([-2.0, 2.0] * 10)
    dollars, cents = (
        fit_subject(
            [replace(run, modulations=run.events.assign(trial_type="gain", modulation=values))],
            tmp_path,
            hrf_model="canonical",
        )
        for values in (gains, 100 * gains)
    )
    np.testing.assert_allclose(
        cents.voxels.effects * [1, 1, 100], dollars.voxels.effects, atol=1e-3
    )
    np.testing.assert_allclose(cents.profiles, dollars.voxels.effects * [1, 1, 2], atol=1e-3)
    values = [fit.statistics.effects().values for fit in (cents, dollars)]
    np.testing.assert_allclose(*values, atol=1e-3)
