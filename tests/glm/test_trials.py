from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.glm_data import responses, simulate_noise
from boldscout import Run
from boldscout.glm.hrf import Hrf, hrf_basis
from boldscout.glm.trials import TrialImages, trial_images

EARLY = Hrf(hrf_basis(), hrf_basis().starting_weights()[2])


def simulate(onsets, duration, names, amplitudes):
    events = pd.DataFrame({"onset": onsets, "duration": duration, "trial_type": names})
    each = events.assign(trial_type=range(len(events)))
    design = responses(each, range(len(events)), 2.0 * np.arange(160), shift=-5)
    noise = simulate_noise(np.random.default_rng(0), "uniform", 160, amplitudes.shape[1])
    return Run(100 + design @ amplitudes + 0.1 * noise, events, 2.0)


def test_the_events_of_a_block_give_one_image():
    blocks = np.random.default_rng(1).normal(0, 5, (8, 400))
    onsets = np.add.outer(15 + 36 * np.arange(8), 2 * np.arange(10)).ravel()
    run = simulate(onsets, 0.4, np.repeat(list("aabbabab"), 10), blocks.repeat(10, axis=0))
    trials = trial_images(run, EARLY)
    assert trials.conditions == tuple("aabbabab")
    np.testing.assert_array_equal(trials.onsets, onsets[::10])
    mixing = np.linalg.lstsq(blocks.T, trials.images.T)[0]
    np.testing.assert_allclose(mixing, np.eye(8), atol=0.1)


def test_a_modulator_splits_a_block_and_becomes_a_covariate():
    onsets = np.add.outer(15 + 70 * np.arange(4), 2 * np.arange(20)).ravel()
    run, values = simulate(onsets, 0.4, "a", np.ones((80, 9))), np.tile([-1.0, 1.0], 4)
    modulations = run.events.assign(trial_type="rating", modulation=values.repeat(10))
    trials = trial_images(replace(run, modulations=modulations), EARLY)
    both = TrialImages.of_runs([trials, trial_images(run, EARLY)])
    assert both.covariates == ["a", "rating"]
    np.testing.assert_array_equal(both.design(both.covariates).T, [[1] * 12, [*values, 0, 0, 0, 0]])
    scored = both.z_scored().images
    np.testing.assert_allclose([scored[:8].std(axis=0), 1 + scored[8:].mean(axis=0)], 1, atol=1e-4)


def test_rapid_trials_are_estimated_without_their_labels():
    rng = np.random.default_rng(1)
    amplitudes = rng.normal(0, 5, (110, 40))
    run = simulate(10 + 2.5 * np.arange(110), 0.4, rng.choice(["a", "b"], 110), amplitudes)
    images = trial_images(run, EARLY).images
    assert np.corrcoef(images.ravel(), amplitudes.ravel())[0, 1] > 0.5
    relabelled = replace(run, events=run.events.assign(trial_type=rng.choice(["a", "b"], 110)))
    assert trial_images(relabelled, EARLY).images == pytest.approx(images)
