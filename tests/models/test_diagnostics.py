import numpy as np
import pytest
from scipy.signal import lfilter

from boldscout.models.diagnostics import effective_sample_size, r_hat


@pytest.fixture
def draws():
    return np.random.default_rng(0).normal(size=(4, 2000, 3))


def test_independent_draws_have_mixed(draws):
    np.testing.assert_allclose(r_hat(draws), 1, atol=0.005)
    np.testing.assert_allclose(effective_sample_size(draws), 8000, rtol=0.1)


def test_effective_size_of_an_autoregression(draws):
    correlated = lfilter([1], [1, -0.8], draws, axis=1)
    np.testing.assert_allclose(effective_sample_size(correlated), 8000 * 0.2 / 1.8, rtol=0.2)


def test_a_shifted_wider_or_drifting_chain_is_caught(draws):
    draws[0, :, 0] += 2
    draws[0, :, 1] *= 5
    draws[:, :, 2] += np.linspace(0, 3, 2000)
    assert (r_hat(draws) > 1.1).all()
    assert effective_sample_size(draws)[0] < 50


def test_only_ranks_matter_for_the_effective_size(draws):
    np.testing.assert_allclose(effective_sample_size(np.exp(draws)), effective_sample_size(draws))


def test_quantities_that_cannot_be_judged_are_nan(draws):
    draws[:, :, 0] = 1
    draws[0, 0, 1] = np.nan
    assert np.isnan(r_hat(draws)).tolist() == [True, True, False]
    assert np.isnan(effective_sample_size(draws[:, :3])).all()


def test_chains_stuck_at_different_values_disagree():
    assert r_hat(np.repeat([[0.0], [1.0]], 10, axis=1)) > 10


def test_one_quantity_gives_one_number(draws):
    assert float(r_hat(draws[:, :, 2])) == pytest.approx(r_hat(draws)[2])
