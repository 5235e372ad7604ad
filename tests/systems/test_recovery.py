from dataclasses import replace

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from benchmarks.systems_accuracy import mean_correlation
from boldscout import FunctionalSystems, StudyWarning
from boldscout.evaluation.matching import match_profiles
from boldscout.geometry import Geometry
from boldscout.glm.statistics import summarise
from boldscout.simulate.systems import simulate_systems
from tests.systems.conftest import SMALL, agreement


def fit(subjects, response="auto", **keywords):
    return FunctionalSystems(response, n_restarts=2).fit(subjects, **keywords)


def test_graded_effects(graded, graded_fit):
    assert graded_fit.n_systems_ == 4
    effects = np.vstack(graded.subjects)
    told = KMeans(4, n_init=5, random_state=0).fit_predict(
        effects / np.linalg.norm(effects, axis=1)[:, None]
    )
    assert agreement(graded.labels, graded_fit.labels_) >= agreement(graded.labels, [told]) - 0.005
    assert match_profiles(graded.profiles, graded_fit.profiles_).similarity.min() > 0.98


def test_profile_sd_is_calibrated(graded, graded_fit):
    partner = match_profiles(graded.profiles, graded_fit.profiles_).partner
    found = graded_fit.profiles_[partner]
    scale = np.vecdot(found, graded.profiles) / np.vecdot(graded.profiles, graded.profiles)
    errors = (found - scale[:, None] * graded.profiles) / graded_fit.profile_sd_[partner]
    assert 0.75 < errors.std() < 1.3


def test_binary_runs(binary_runs):
    model = fit(binary_runs.subjects, "binary")
    assert model.response_ == "binary"
    assert model.conditions_ == binary_runs.conditions
    assert model.n_systems_ == 4
    assert agreement(binary_runs.labels, model.labels_) > 0.85
    peaks = model.hrf_times_[model.hrf_.argmax(axis=1)]
    assert np.abs(peaks - binary_runs.hrf_peaks).max() < 0.3
    assert agreement(model.labels_[:1], [model.predict(binary_runs.subjects[0])]) > 0.97


def test_the_default_is_the_graded_model_and_recovers_binary_systems_too(binary_runs):
    model = fit(binary_runs.subjects)
    assert (model.response_, model.n_systems_, model.structure_) == ("graded", 4, "distinct")
    assert agreement(binary_runs.labels, model.labels_) > 0.85
    assert np.array_equal(model.profiles_, fit(binary_runs.subjects, "graded").profiles_)


@pytest.mark.parametrize("response", ["binary", "graded"])
def test_conditions_absent_from_runs(binary_runs, response):
    unseen = binary_runs.conditions[::8]
    partial = [
        replace(run, events=run.events[~run.events.trial_type.isin(unseen)])
        for run in binary_runs.subjects[0]
    ]
    model = fit([partial, *binary_runs.subjects[1:]], response)
    assert model.conditions_ == binary_runs.conditions
    assert agreement(binary_runs.labels, model.labels_) > 0.75
    without = fit([partial], response)
    with pytest.warns(StudyWarning, match="not in the model: stimulus00"):
        mapped = without.predict(binary_runs.subjects[1])
    assert agreement(binary_runs.labels[1:2], [mapped]) > 0.5


def in_two_sessions(subjects, gain):
    return [
        [
            replace(run, bold=run.bold * gain ** (at // 2), session=str(at // 2))
            for at, run in enumerate(runs)
        ]
        for runs in subjects
    ]


def test_binary_amplitude_and_noise_belong_to_voxel_and_session(binary_runs):
    gains = np.random.default_rng(0).lognormal(0, 0.5, 300)
    model = fit(in_two_sessions(binary_runs.subjects, gains), "binary")
    assert agreement(binary_runs.labels, model.labels_) > 0.9


@pytest.mark.parametrize("response", ["binary", "graded"])
def test_sessions_may_differ_in_units(binary_runs, response):
    model = fit(in_two_sessions(binary_runs.subjects, 20), response)
    assert agreement(binary_runs.labels, model.labels_) > 0.9


@pytest.mark.parametrize("as_runs", [False, True])
def test_responses_beat_both_the_voxel_and_its_system(as_runs):
    truth = simulate_systems("graded", deviation=0.3, as_runs=as_runs, **SMALL)
    model = fit(truth.subjects, "graded")
    own = (
        [summarise(runs).effects().values for runs in truth.subjects] if as_runs else truth.subjects
    )
    systems = [probabilities @ model.profiles_ for probabilities in model.probabilities_]
    best_part = max(mean_correlation(part, truth.responses) for part in (own, systems))
    assert mean_correlation(model.responses_, truth.responses) > best_part


@pytest.mark.parametrize("smoothness", [0, 2, 5])
@pytest.mark.parametrize(("correlation", "n_repeats"), [(0, 1), (0.7, 2), (0.7, 4)])
def test_noise_has_no_systems(smoothness, correlation, n_repeats):
    noise = {"smoothness": smoothness, "correlation": correlation, "n_repeats": n_repeats}
    model = fit(simulate_systems(strength=0, n_subjects=3, n_conditions=16, **noise).subjects)
    assert (model.n_systems_, model.structure_, model.axes_.shape) == (1, "none", (0, 16))


@pytest.mark.slow
@pytest.mark.parametrize("n_runs", [1, 4])
def test_the_design_explains_noise_that_overlapping_events_share(n_runs):
    noise = simulate_systems(
        strength=0, as_runs=True, correlation=0.3, **SMALL | {"n_voxels": 1000}
    )
    model = fit([runs[:n_runs] for runs in noise.subjects])
    assert (model.n_systems_, model.structure_) == (1, "none")
    assert set(model.noise_sources_) == {"design" if n_runs == 1 else "repeats"}


def test_smoothness_is_seen_with_neighbours_and_in_any_order():
    noise = simulate_systems(strength=0, n_subjects=2, n_conditions=24, smoothness=3).subjects
    order = np.random.default_rng(0).permutation(1000)
    pairs = np.argsort(order)[Geometry(np.ones((10, 10, 10), bool)).neighbours()]
    shuffled = [own[order] for own in noise]
    for model in (fit(shuffled, neighbours=[pairs] * 2), fit(shuffled)):
        assert model.n_systems_ == 1
        assert model.effective_voxels_.max() < 200


@pytest.mark.parametrize(
    "change",
    [
        {"n_voxels": 6000},
        {"smoothness": 2},
        {"correlation": 0.7, "n_repeats": 2},
        {"n_conditions": 400},
        {"strength": 30},
    ],
    ids=str,
)
def test_the_number_of_systems_holds(change):
    truth = simulate_systems("graded", **SMALL | change)
    model = fit(truth.subjects)
    assert model.n_systems_ == 4
    assert match_profiles(truth.profiles, model.profiles_).similarity.min() > 0.9


def test_the_truncation_grows_or_warns():
    generator = np.random.default_rng(0)
    subjects = [
        np.repeat(generator.normal(0, 3, (36, 16)), 40, axis=0) + generator.normal(size=(1440, 16))
    ]
    assert fit(subjects).n_systems_ == 36
    with pytest.warns(StudyWarning, match="limit of 10 systems"):
        assert FunctionalSystems(n_restarts=1, max_systems=10).fit(subjects).n_systems_ == 10


@pytest.mark.parametrize("response", ["binary", "graded"])
def test_stimulus_clusters(response):
    truth = simulate_systems(response, n_subjects=3, n_voxels=500)
    model = FunctionalSystems(response, stimulus_clusters=True, n_restarts=2).fit(truth.subjects)
    assert adjusted_rand_score(truth.categories, model.stimulus_labels_) >= 0.9
    assert agreement(truth.labels, model.labels_) > 0.9


def test_a_subject_with_noise_of_its_own_is_mapped_as_it_was_fitted(graded):
    generator = np.random.default_rng(0)
    pattern = generator.normal(0, 0.5, (300, 2)) @ generator.normal(size=(2, 40))
    subjects = [graded.subjects[0] + pattern, *graded.subjects[1:]]
    model = fit(subjects)
    assert model.n_systems_ == 4
    assert agreement(graded.labels[:1], model.labels_[:1]) > 0.9
    assert np.mean(model.predict(subjects[0]) == model.labels_[0]) > 0.97


def test_new_people(graded):
    model = fit(graded.subjects[:2])
    assert agreement(graded.labels, [*model.labels_, model.predict(graded.subjects[2])]) > 0.9
    partial = 1e3 * graded.subjects[2][:, ::-2]
    mapped = model.predict_proba(partial, conditions=model.conditions_[::-2]).argmax(axis=1)
    assert agreement(graded.labels, [*model.labels_, mapped]) > 0.85


@pytest.mark.parametrize(("n_voxels", "n_conditions"), [(300, 69), (15_000, 24)])
def test_correlated_noise_has_no_systems_at_any_size(n_voxels, n_conditions):
    size = {"n_subjects": 4, "n_voxels": n_voxels, "n_conditions": n_conditions, "n_repeats": 2}
    assert fit(simulate_systems(strength=0, correlation=0.4, **size).subjects).n_systems_ == 1


def test_activated_and_deactivated_voxels_are_systems_of_their_own():
    generator = np.random.default_rng(0)
    profiles = np.array([[1] * 8, [-1] * 8, [1] * 2 + [0] * 6, [0] * 6 + [1] * 2])
    labels = generator.integers(4, size=(3, 400))
    amplitudes = generator.lognormal(0, 0.35, (3, 400, 1))
    model = fit(amplitudes * profiles[labels] + generator.normal(0, 0.3, (3, 400, 8)), "graded")
    assert model.n_systems_ == 4
    assert agreement(labels, model.labels_) > 0.95


@pytest.mark.parametrize("n_systems", [1, 3, 9, 40])
def test_the_number_can_be_fixed(graded, n_systems):
    model = FunctionalSystems("graded", n_restarts=2, n_systems=n_systems).fit(graded.subjects)
    assert len(model.profiles_) == model.predict_proba(graded.subjects[0]).shape[1] == n_systems
    assert len(np.unique(np.concatenate(model.labels_))) >= min(n_systems, 9)
    assert model.structure_ == "distinct"
