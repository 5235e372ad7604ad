"""`FunctionalSystems(published=True)`, and categories of stimuli in both models."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

import boldscout
from boldscout import FunctionalSystems, InputError, StudyWarning
from boldscout.simulate.systems import simulate_systems

SMALL = {"n_subjects": 3, "n_voxels": 300, "n_conditions": 64, "n_systems": 4}


def published(**settings):
    return FunctionalSystems(**{"published": True, "n_restarts": 4} | settings)


def agreement(study, labels):
    return adjusted_rand_score(np.concatenate(study.labels[: len(labels)]), np.concatenate(labels))


@pytest.fixture(scope="module")
def study():
    return simulate_systems(**SMALL)


def test_12_systems_and_9_categories_of_69_stimuli_are_recovered():
    study = simulate_systems()
    model = FunctionalSystems(published=True, stimulus_clusters=True).fit(study.subjects)
    assert agreement(study, model.labels_) >= 0.8
    assert adjusted_rand_score(study.categories, model.stimulus_labels_) >= 0.8
    assert_allclose(model.stimulus_probabilities_.sum(axis=1), 1)
    assert_allclose(model.profiles_[:, 0], model.profiles_[:, 1], atol=1e-6)
    assert model.converged_
    assert np.diff(model.free_energy_history_).max() < 0


@pytest.mark.parametrize("response", ["binary", "graded"])
def test_the_default_model_infers_categories_with_its_systems(response):
    study = simulate_systems(response, **SMALL | {"n_systems": 6})
    free, joint = (
        FunctionalSystems(response, clusters, n_restarts=2).fit(study.subjects)
        for clusters in (False, True)
    )
    assert free.stimulus_probabilities_ is free.activations_ is None
    assert joint.converged_
    assert adjusted_rand_score(study.categories, joint.stimulus_labels_) >= 0.8
    assert_allclose(joint.stimulus_probabilities_.sum(axis=1), 1)

    def spread_within_categories(model):
        return model.profiles_.reshape(model.n_systems_, -1, 8).std(axis=2).mean()

    assert spread_within_categories(joint) < spread_within_categories(free)


def test_runs_give_the_hrf_and_each_voxels_activations_and_amplitude(tmp_path):
    study = simulate_systems(as_runs=True, **SMALL)
    model = published().fit(study.subjects[:2])
    assert agreement(study, model.labels_) > 0.8
    assert_allclose(model.hrf_times_[model.hrf_.argmax(axis=1)], study.hrf_peaks[:2], atol=1.0)
    truth = study.responses[0]
    assert np.mean((model.activations_[0] > 0.5) == (truth > 0)) > 0.9
    assert np.corrcoef(model.amplitudes_[0], truth.max(axis=1))[0, 1] > 0.9
    assert_allclose(model.responses_[0], model.activations_[0] * model.amplitudes_[0][:, None])

    model.save(tmp_path / "model.npz")
    loaded = boldscout.load(tmp_path / "model.npz")
    labels = loaded.predict(study.subjects[2])
    assert_array_equal(labels, model.predict(study.subjects[2]))
    assert agreement(study, [*model.labels_, labels]) > 0.8
    assert loaded.plot().axes


def test_onsets_that_are_too_late_for_a_causal_hrf_are_named():
    (runs,) = simulate_systems(as_runs=True, n_subjects=1, n_voxels=100, n_conditions=8).subjects
    late = [replace(run, events=run.events.assign(onset=run.events.onset + 6)) for run in runs]
    with pytest.warns(StudyWarning, match="onsets are too late"):
        published(n_restarts=1).fit([late])


def test_results_are_in_the_units_of_the_input(study):
    model, scaled = (published().fit([k * one for one in study.subjects]) for k in (1, 1024))
    assert_allclose(scaled.amplitudes_[0], 1024 * model.amplitudes_[0], rtol=1e-4)
    assert np.median(model.amplitudes_[0] / study.responses[0].max(axis=1)) == pytest.approx(1, 0.1)


def test_the_beta_prior_adds_its_counts_to_the_profiles(study):
    model = published(beta_prior=(2, 30), n_systems=1).fit(study.subjects)
    active = np.concatenate(model.activations_)
    assert_allclose(model.profiles_[0], (2 + active.sum(axis=0)) / (32 + len(active)), rtol=1e-4)


def test_threads_and_separate_restarts_give_the_same_bytes(study):
    alone, threaded = (published(n_jobs=n).fit(study.subjects) for n in (1, 3))
    restarts = [published().run_restart(study.subjects, index) for index in range(4)]
    for other in (threaded, published().fit(study.subjects, restarts=restarts)):
        assert_array_equal(other.probabilities_[0], alone.probabilities_[0])
    assert alone.free_energy_ == alone.restart_free_energies_.min()
    with pytest.raises(InputError, match="same settings"):
        published(beta_prior=(1, 2)).fit(study.subjects, restarts=restarts)


def test_missing_conditions_voxels_and_repeats(study):
    first, second, third = (one.copy() for one in study.subjects)
    first[:, 5], second[7] = np.nan, np.nan
    noise = 0.3 * np.random.default_rng(0).normal(size=third.shape)
    repeats = np.array([third + noise, third - noise])
    repeats[0, :, 2] = repeats[1, 4, 9] = np.nan
    with pytest.warns(StudyWarning, match="left out"):
        model = published().fit([first, second, repeats])
    assert agreement(study, model.labels_) > 0.8
    assert_allclose(model.activations_[0][:, 5], model.probabilities_[0] @ model.profiles_[:, 5])
    assert model.labels_[1][7] == -1
    assert np.isnan(model.amplitudes_[1][7])
    assert np.mean((model.activations_[2] > 0.5) == (study.responses[2] > 0)) > 0.9


def test_the_number_can_be_fixed_and_positions_are_not_used(study):
    positions = [np.random.default_rng(0).normal(size=(300, 3))] * 3
    with pytest.warns(StudyWarning, match="no spatial prior"):
        model = published(n_systems=2).fit(study.subjects, positions=positions)
    assert model.profiles_.shape == (2, 64)
    assert model.spatial_weights_ is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"response": "graded"}, "is binary"),
        ({"beta_prior": (1, 0)}, "two positive"),
        ({"beta_prior": 2}, "two positive"),
        ({"beta_prior": (1, 2), "published": False}, "published=True"),
    ],
)
def test_settings_that_do_not_fit_are_refused(study, settings, message):
    with pytest.raises(InputError, match=message):
        published(**settings).fit(study.subjects)
