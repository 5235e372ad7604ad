import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import zscore
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import boldscout
from boldscout import InputError, SpectralNetworks, StudyWarning, TimecourseMixture
from boldscout.evaluation.matching import align_labels
from boldscout.models.mixture.em import run_em
from boldscout.models.networks.gaussians import FAMILIES
from boldscout.models.networks.series import prepare
from boldscout.simulate.networks import simulate_networks
from tests.networks.reference import normalised_cut

METHODS = ["spherical", "diagonal", "kmeans", "spectral"]


def make(method, n_networks, **options):
    if method == "spectral":
        return SpectralNetworks(n_networks, n_samples=500, **options)
    return TimecourseMixture(n_networks, method, **options)


@pytest.mark.parametrize("method", METHODS)
def test_recovers_planted_networks_largest_first(method):
    series, truth = simulate_networks(3000, 150, 7, imbalance=8)
    model = make(method, 7).fit(series)
    assert adjusted_rand_score(truth, model.labels_) >= 0.95
    assert (np.diff(model.probabilities_.sum(axis=0)) <= 0).all()
    np.testing.assert_allclose(model.probabilities_.sum(axis=1), 1, atol=1e-5)
    own = zscore(series[model.labels_ == 2].astype(float), axis=1).mean(axis=0)
    np.testing.assert_allclose(model.means_[2], own, atol=0.02)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["spherical", "diag"])
def test_iterations_are_those_of_scikit_learn(kind):
    prepared = prepare(simulate_networks(500, 20, 3, within=0.15)[0], True, 1)
    family, data = FAMILIES[kind](prepared), prepared.courses.astype(float)
    start = family.start(4, np.random.default_rng(0), 1)
    ours = run_em(family, start, max_iter=2, tol=0, n_threads=1)
    initial = {"weights_init": start.weights, "precisions_init": 1 / start.spread}
    theirs = GaussianMixture(
        4, covariance_type=kind, max_iter=2, tol=0, reg_covar=0, means_init=start.means, **initial
    ).fit(data)
    np.testing.assert_allclose(ours.components.means, theirs.means_, atol=1e-5)
    np.testing.assert_allclose(ours.components.spread, theirs.covariances_, atol=1e-5)
    np.testing.assert_allclose(ours.components.weights, theirs.weights_, atol=1e-5)
    assert ours.trace[-1] == pytest.approx(theirs.score(data), abs=1e-4)


def test_the_hard_limit_is_a_fixed_point_of_k_means():
    series = zscore(simulate_networks(600, 30, 4, within=0.15)[0].astype(float), axis=1)
    model = TimecourseMixture(4, "kmeans", tol=1e-9).fit(series)
    np.testing.assert_array_equal(KMeans(4, init=model.means_).fit_predict(series), model.labels_)


@given(st.integers(0, 999), st.sampled_from(METHODS[:3]), st.integers(1, 5), st.booleans())
def test_likelihood_never_falls(seed, method, n_networks, standardize):
    rng = np.random.default_rng(seed)
    family = FAMILIES[method](prepare(rng.normal(size=(200, 6)), standardize, 1))
    assert np.diff(run_em(family, family.start(n_networks, rng, 1), 25, 0, 1).trace).min() > -1e-4


def test_unstandardised_series_keep_their_precision_and_units():
    rng = np.random.default_rng(0)
    truth, means = rng.integers(3, size=900), 1e5 + rng.normal(size=(3, 40))
    series = means[truth] + rng.normal(size=(900, 40)) * (0.5 + truth[:, None] / 2)
    model = TimecourseMixture(3, standardize=False).fit(series)
    np.testing.assert_allclose(np.sort(model.covariances_), [0.25, 1, 2.25], rtol=0.05)
    np.testing.assert_array_equal(model.predict(series[:9]), model.labels_[:9])
    assert model.score(series) == pytest.approx(model.log_likelihood_, abs=1e-4)


@pytest.mark.parametrize(("n_samples", "tolerance"), [(300, 0.03), (2000, 1e-4)])
def test_nystrom_agrees_with_the_exact_cut(n_samples, tolerance):
    series = simulate_networks(1000, 120, 5)[0]
    model = SpectralNetworks(5, n_samples).fit(series)
    labels, eigenvalues = normalised_cut(series, 5, model.kernel_width_)
    assert adjusted_rand_score(labels, model.labels_) > 0.99
    np.testing.assert_allclose(model.eigenvalues_[:5], eigenvalues, atol=tolerance)


def test_few_labels_change_between_draws():
    series = simulate_networks(8000, 150, 5)[0]
    first, second = (SpectralNetworks(5, random_state=at).fit_predict(series) for at in range(2))
    assert (align_labels(first, second) != first).mean() < 0.01


@pytest.mark.parametrize("method", METHODS)
def test_constant_voxels_belong_to_no_network(method):
    series = simulate_networks(300, 50, 3)[0].astype(float)
    series[:4] = [[0], [0.1], [1e9], [-3]]
    with pytest.warns(StudyWarning, match="4 voxels are constant"):
        model = make(method, 3).fit(series)
    assert (model.labels_[:4] == -1).all()
    assert not model.probabilities_[:4].any()
    np.testing.assert_array_equal(model.labels_[4:], make(method, 3).fit_predict(series[4:]))


@pytest.mark.parametrize("method", METHODS)
def test_surplus_networks_stay_empty(method):
    series = np.repeat(np.random.default_rng(0).normal(size=(2, 30)), 50, axis=0)
    with pytest.warns(StudyWarning, match="Only 2 of the 4"):
        model = make(method, 4).fit(series)
    assert adjusted_rand_score(np.arange(100) < 50, model.labels_) == 1
    assert np.isfinite(model.means_).all()


@pytest.mark.parametrize("method", METHODS)
def test_one_network_and_one_for_each_voxel(method):
    series = np.random.default_rng(0).normal(size=(5, 30))
    assert not make(method, 1).fit_predict(series).any()
    assert sorted(make(method, 5).fit_predict(series)) == list(range(5))


@pytest.mark.parametrize("method", METHODS)
def test_same_bytes_on_any_number_of_threads(method, tmp_path):
    series, model = simulate_networks(9000, 30, 4)[0], make(method, 4, n_init=2, n_jobs=1)
    model.fit(series).save(tmp_path / "one.npz")
    clone(model).set_params(n_jobs=2).fit(np.asfortranarray(series)).save(tmp_path / "two.npz")
    assert (tmp_path / "one.npz").read_bytes() == (tmp_path / "two.npz").read_bytes()
    loaded = boldscout.load(tmp_path / "one.npz")
    np.testing.assert_array_equal(loaded.probabilities_, model.probabilities_)
    assert len(loaded.plot().axes[0].lines) == 4


def test_restarts_can_be_run_apart():
    series, model = simulate_networks(500, 30, 4)[0], TimecourseMixture(6, n_init=3)
    apart = clone(model).fit(series, restarts=[model.run_restart(series, at) for at in range(3)])
    np.testing.assert_array_equal(apart.means_, model.fit(series).means_)


def test_stopping_early_is_reported():
    with pytest.warns(StudyWarning, match="still improving after 1 iterations"):
        TimecourseMixture(5, max_iter=1).fit(np.random.default_rng(0).normal(size=(2000, 20)))


@pytest.mark.parametrize("method", ["spherical", "spectral"])
@pytest.mark.parametrize(
    ("series", "message"),
    [
        (np.eye(2, 9), "only 2 usable voxels"),
        (np.ones((9, 9)), "Every voxel is constant"),
        (np.ones(9), r"\(voxels, time\)"),
        (np.diag([1, np.nan, np.inf, 1]), "infinite values in 2 voxels"),
    ],
)
def test_bad_series_are_refused(method, series, message):
    with pytest.raises(InputError, match=message):
        make(method, 3).fit(series)


@pytest.mark.parametrize(
    "model",
    [
        TimecourseMixture(2, "full"),
        TimecourseMixture(2.5),
        TimecourseMixture(2, n_init=0),
        SpectralNetworks(3, n_samples=2),
        SpectralNetworks(2, kernel_width=0),
    ],
)
def test_bad_parameters_are_refused(model):
    with pytest.raises(InputError):
        model.fit(np.eye(9))
