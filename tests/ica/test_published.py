import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from boldscout import TensorICA
from boldscout.evaluation import match_profiles
from boldscout.models.ica.activation import activation_probability, fit_histogram
from tests.ica import reference


def sparse_components():
    """Three components, each active in a tenth of the voxels, whose gains vary a hundredfold."""
    rng = np.random.default_rng(0)
    active, profiles = rng.random((3, 2000)) < 0.1, rng.normal(size=(3, 20))
    effects = active.T @ profiles + rng.normal(size=(4, 2000, 20))
    return effects * 10 ** rng.uniform(-1, 1, (2000, 1)), active, profiles


def test_z_maps_are_those_of_a_regression_on_normalised_effects():
    effects = sparse_components()[0]
    model = TensorICA(3, n_init=1, published=True).fit(effects)
    plain = TensorICA(3, n_init=1).fit(reference.normalise(effects))
    np.testing.assert_allclose(model.maps_, plain.maps_, atol=1e-5)
    expected = reference.z_maps(effects, model.loadings_, model.profiles_)
    np.testing.assert_allclose(model.z_maps_, expected, atol=1e-8)
    np.testing.assert_allclose(model.transform(3 * effects[0] + 1), model.transform(effects[0]))


def test_a_plain_refit_keeps_no_maps_of_the_published_fit():
    effects = sparse_components()[0]
    model = TensorICA(3, n_init=1, published=True).fit(effects)
    model.set_params(published=False).fit(effects)
    assert not {"z_maps_", "probability_maps_"} & set(vars(model))


def test_active_voxels_are_found_whatever_their_gain():
    effects, active, profiles = sparse_components()
    model = TensorICA(published=True).fit(effects)
    matched = match_profiles(profiles, model.profiles_)
    assert model.n_components_ == 3
    assert matched.similarity.min() > 0.98
    assert np.mean((model.probability_maps_[matched.partner] > 0.5) == active) > 0.97


def test_the_mixture_is_that_of_the_reference():
    rng = np.random.default_rng(0)
    z = np.r_[rng.normal(size=800), rng.gamma(9, 0.5, 120), -rng.gamma(12, 0.4, 80)].round(1) + 0.05
    values, bins, counts = np.unique(z, return_inverse=True, return_counts=True)
    fit = fit_histogram(values, counts, (1, -1))
    expected = reference.mixture_posterior(z, len(fit.trace))
    np.testing.assert_allclose(fit.responsibilities[:, bins], expected, atol=1e-5)


@given(st.integers(0, 999), st.sampled_from([(1,), (-1,), (1, -1)]))
def test_the_likelihood_never_falls(seed, sides):
    values = np.r_[np.random.default_rng(seed).standard_t(3, 100), -3, 3]
    assert np.diff(fit_histogram(values, np.ones(102), sides).trace).min() > -1e-8


def test_probabilities_are_calibrated_and_noise_has_no_activation():
    rng = np.random.default_rng(0)
    z = np.r_[rng.normal(size=18_000), rng.gamma(8, 0.5, 2000)]
    probability = activation_probability(z)
    doubtful = (probability > 0.2) & (probability < 0.8)
    truth = np.arange(20_000) >= 18_000
    assert probability[doubtful].mean() == pytest.approx(truth[doubtful].mean(), abs=0.08)
    assert not activation_probability(z[~truth]).any()


def test_a_subject_with_as_many_components_as_directions_gets_finite_maps():
    effects = np.random.default_rng(0).laplace(size=(300, 3))
    effects[0], effects[1] = 5, np.nan
    model = TensorICA(2, published=True).fit(effects)
    assert np.isfinite([model.z_maps_, model.probability_maps_]).all()
    assert model.labels_[:2].tolist() == [-1, -1]
