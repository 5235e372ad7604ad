import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import gammaln, logsumexp
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

import boldscout
from boldscout import InputError, ProfileMixture, StudyWarning
from boldscout.derivatives.archive import read_archive, write_scratch
from boldscout.models.mixture.em import run_em
from boldscout.models.profiles._bessel import normalise, solve_concentration
from boldscout.models.profiles.von_mises_fisher import VonMisesFisher
from tests.profiles import reference


def draw(n_voxels=900, n_conditions=12, n_components=4, concentration=40.0, seed=0):
    rng = np.random.default_rng(seed)
    means = reference.unit(rng.normal(size=(n_components, n_conditions)))
    size = n_voxels // n_components
    profiles = np.vstack([stats.vonmises_fisher(m, concentration).rvs(size, rng) for m in means])
    amplitudes = rng.lognormal(size=(len(profiles), 1))
    return profiles * amplitudes, np.repeat(np.arange(n_components), size), means


def log_bessel_by_series(order, x):
    terms = np.arange(2000 + 2 * int(x))
    return logsumexp(
        (2 * terms + order) * np.log(x / 2) - gammaln([terms + 1, terms + order + 1]).sum(0)
    )


@pytest.mark.parametrize("dimensions", [2, 3, 8, 61, 69, 1000, 5000])
@pytest.mark.parametrize("concentration", [1e-3, 1.0, 30.0, 700.0, 5e4])
def test_normaliser_and_concentration_agree_with_the_power_series(dimensions, concentration):
    order, size, one = dimensions / 2 - 1, np.array([float(dimensions)]), np.ones((1, 1))
    log_bessel = log_bessel_by_series(order, concentration)
    expected = order * np.log(concentration) - dimensions / 2 * np.log(2 * np.pi) - log_bessel
    resultant = np.exp(log_bessel_by_series(order + 1, concentration) - log_bessel)
    found, ratio = np.empty((2, 1, 1))
    normalise(size, concentration * one, found, ratio)
    assert found[0, 0] == pytest.approx(expected, abs=1e-7)
    assert ratio[0, 0] * concentration == pytest.approx(resultant, rel=1e-8)
    for start in (1e-3, 1e6):
        solved = solve_concentration(size, one, one, resultant, start)
        assert solved == pytest.approx(concentration, rel=1e-4)


def test_an_iteration_is_that_of_the_reference():
    effects = draw(concentration=8)[0]
    family, profiles = VonMisesFisher(effects), reference.unit(effects)
    start = family.start(5, np.random.default_rng(0), 1)
    ours = run_em(family, start, max_iter=2, tol=0, n_threads=1)
    parameters = (start.weights, start.means, start.spread)
    (weights, means, concentration), likelihood, _ = reference.climb(profiles, parameters, 2, 0)
    np.testing.assert_allclose(ours.components.weights, weights, atol=1e-6)
    np.testing.assert_allclose(ours.components.means, means, atol=1e-6)
    assert ours.components.spread == pytest.approx(concentration, rel=1e-5)
    assert ours.trace[-1] == pytest.approx(likelihood, abs=1e-5)


def test_likelihood_is_no_lower_than_the_reference_reaches():
    effects = draw(n_components=9, concentration=15)[0]
    profiles, model = reference.unit(effects), ProfileMixture(9, n_init=5).fit(effects)
    theirs = [reference.restart(profiles, 9, rng)[1] for rng in np.random.default_rng(0).spawn(5)]
    probabilities, ours = reference.e_step(
        profiles, model.weights_, model.profiles_, model.concentration_
    )
    assert ours >= max(theirs) - model.tol
    assert model.score(effects) == pytest.approx(ours, abs=1e-5)
    np.testing.assert_allclose(model.probabilities_, probabilities, atol=1e-5)


@given(st.integers(0, 999), st.sampled_from([0, 0.2]), st.integers(1, 6))
def test_likelihood_never_falls(seed, share_missing, n_components):
    rng = np.random.default_rng(seed)
    effects = rng.normal(size=(60, 9)) + rng.normal(size=9)
    effects[:, 2:][rng.random((60, 7)) < share_missing] = np.nan
    family = VonMisesFisher(effects)
    trace = run_em(family, family.start(n_components, rng, 1), 25, 0, 1).trace
    assert np.diff(trace).min() > -1e-5


@pytest.mark.slow
@pytest.mark.parametrize(("n_conditions", "concentration"), [(3, 200), (69, 80), (1000, 400)])
def test_recovers_profiles_and_concentration(n_conditions, concentration):
    effects, truth, means = draw(1500, n_conditions, 3, concentration)
    model = ProfileMixture(3, n_init=2).fit(effects)
    assert adjusted_rand_score(truth, model.labels_) > 0.99
    assert (means @ model.profiles_.T).max(axis=1).min() > 0.99
    assert model.concentration_ == pytest.approx(concentration, rel=0.06)


def test_missing_conditions_are_not_zeros():
    effects, truth, means = draw(1800, 30, concentration=100)
    subjects = [effects[at::3].copy() for at in range(3)]
    for at, subject in enumerate(subjects):
        subject[:, 10 * at : 10 * at + 10] = np.nan
    model = ProfileMixture(4, n_init=2).fit(subjects)
    planted = np.concatenate([truth[at::3] for at in range(3)])
    assert adjusted_rand_score(planted, np.concatenate(model.labels_)) > 0.99
    assert (means @ model.profiles_.T).max(axis=1).min() > 0.995
    assert model.concentration_ == pytest.approx(100, rel=0.1)
    np.testing.assert_array_equal(model.predict(subjects[1]), model.labels_[1])


def test_voxels_without_a_direction_are_left_out():
    effects = draw()[0]
    effects[0], effects[1] = 0, np.nan
    with pytest.warns(StudyWarning, match="2 voxels"):
        model = ProfileMixture(4, n_init=1).fit(effects)
    assert model.labels_[:2].tolist() == [-1, -1]
    assert not model.probabilities_[:2].any()
    np.testing.assert_array_equal(model.profiles_, clone(model).fit(effects[2:]).profiles_)


def test_identical_profiles_leave_a_component_empty():
    with pytest.warns(StudyWarning, match="Only 2 of the 3"):
        model = ProfileMixture(3).fit(np.repeat(np.eye(2, 5), 20, axis=0))
    assert np.isfinite([*model.profiles_.ravel(), model.concentration_]).all()


def test_same_bytes_from_threads_separate_restarts_and_a_saved_file(tmp_path):
    effects = draw(concentration=10)[0]
    model = ProfileMixture(5, n_init=3, n_jobs=1)
    jobs = [
        write_scratch(tmp_path / f"{at}.npz", model.run_restart(effects, at)) for at in range(3)
    ]
    model.fit(effects).save(tmp_path / "one.npz")
    clone(model).set_params(n_jobs=2).fit(effects).save(tmp_path / "two.npz")
    clone(model).fit(effects, restarts=list(map(read_archive, jobs))).save(tmp_path / "jobs.npz")
    assert len({(tmp_path / f"{name}.npz").read_bytes() for name in ("one", "two", "jobs")}) == 1
    loaded = boldscout.load(tmp_path / "one.npz")
    np.testing.assert_array_equal(loaded.predict_proba(effects), model.probabilities_)


@pytest.mark.parametrize(
    ("n_components", "effects", "message"),
    [
        (5, np.eye(4), "only 4 usable voxels"),
        (0, np.eye(4), "whole number"),
        (2, np.ones(4), "shape"),
        (2, np.zeros((4, 3)), "No voxel has a profile"),
        (2, np.ones((4, 1)), "two conditions"),
        (2, [np.eye(4), np.eye(3)], "different numbers of conditions"),
        (2, np.full((4, 3), np.inf), "infinite"),
        (2, np.c_[np.eye(3), np.full(3, np.nan)], r"columns \[3\]"),
        (2, [["a", "b"]], "numbers"),
    ],
)
def test_bad_input_is_refused(n_components, effects, message):
    with pytest.raises(InputError, match=message):
        ProfileMixture(n_components).fit(effects)


def test_a_negative_restart_is_refused():
    with pytest.raises(InputError, match="index is -1"):
        ProfileMixture(2).run_restart(np.eye(4), -1)


def test_the_published_search_is_plain_em_from_random_voxels():
    effects = draw(concentration=8)[0]
    profiles = reference.unit(effects)
    stream = np.random.default_rng(0).spawn(1)[0]
    start = VonMisesFisher(effects, random_start=True).start(5, stream, 1)
    np.testing.assert_allclose((start.means @ profiles.T).max(axis=1), 1, atol=1e-6)
    model = ProfileMixture(5, n_init=1, max_iter=9, tol=0, published=True).fit(effects)
    parameters = (start.weights, start.means, start.spread)
    (weights, means, _), likelihood, _ = reference.climb(profiles, parameters, 9, 0)
    np.testing.assert_allclose(model.profiles_, means[np.argsort(-weights)], atol=1e-5)
    assert model.log_likelihood_ == pytest.approx(likelihood, abs=1e-5)
