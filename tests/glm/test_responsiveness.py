import numpy as np
import pytest
from scipy import ndimage, stats

from benchmarks.mdtb import load_mdtb
from boldscout.glm.responsiveness import noise_covariance, omnibus_f, responsive_voxels

RESPONDS = np.arange(3000) < 600


def draw(n_repeats, amplitude, n_conditions=12, seed=0):
    """Noise that differs in size between voxels and is correlated across conditions."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(n_repeats, 3000, n_conditions)) + rng.normal(size=(n_repeats, 3000, 1))
    signal = amplitude * RESPONDS[:, None] * rng.normal(size=(3000, n_conditions))
    return (signal + noise) * rng.lognormal(size=(3000, 1))


def mask_of(repeats, mask_p=1e-6):
    return responsive_voxels(repeats, mask_p)


@pytest.mark.parametrize("kind", ["plain", "centred", "ragged"])
def test_f_is_calibrated_on_noise(kind):
    repeats = draw(3, 0)
    if kind == "centred":
        repeats = (repeats - repeats.mean(axis=2, keepdims=True)).astype(np.float32)
    if kind == "ragged":
        repeats[1:, :, 0] = repeats[2, :, 1] = np.nan
    _, f, dof = omnibus_f(repeats)
    assert dof == {"plain": (12, 24), "centred": (11, 22), "ragged": (11, 11)}[kind]
    assert stats.kstest(f, stats.f(*dof).cdf).pvalue > 0.01


@pytest.mark.parametrize(("n_repeats", "amplitude"), [(2, 2.5), (6, 1)])
def test_the_mask_separates_signal_from_noise(n_repeats, amplitude):
    mask = mask_of(draw(n_repeats, amplitude)).mask
    assert mask[RESPONDS].mean() > 0.9
    assert mask[~RESPONDS].mean() < 0.05


def test_a_weak_response_everywhere_is_kept():
    rng = np.random.default_rng(0)
    assert mask_of(0.7 * rng.normal(size=(400, 6)) + rng.normal(size=(2, 400, 6))).mask.all()


def test_smooth_noise_is_not_reduced_to_the_voxels_whose_repeats_happen_to_agree():
    for seed in range(10):
        noise = np.random.default_rng(seed).normal(size=(2, 12, 12, 12, 8))
        found = mask_of(ndimage.gaussian_filter(noise, (0, 1.5, 1.5, 1.5, 0)).reshape(2, -1, 8))
        assert found.mask.all()
        assert "too weakly" in found.why_all


def test_voxels_that_cannot_be_tested_are_kept_and_a_level_of_one_keeps_all():
    repeats = draw(6, 1)
    assert mask_of(repeats, mask_p=1).mask.all()
    repeats[0, -1, 0], repeats[:, -2] = np.nan, 1
    assert mask_of(repeats).mask[-2:].all()
    for useless in (repeats[:, :10], repeats[[0, 0]]):
        assert "too few, or too alike" in mask_of(useless).why_all


def test_the_covariance_is_that_of_the_means_whatever_the_signal():
    repeats = draw(4, 3)
    repeats[2:, :, 0] = np.nan
    found, expected = noise_covariance(repeats), (np.eye(12) + 1) / 2
    expected[0, 0] = 2
    np.testing.assert_allclose(found / found.diagonal()[1:].mean(), expected, atol=0.06)
    repeats[1, :, 0] = np.nan
    assert noise_covariance(repeats) is None


@pytest.mark.usefixtures("real_data")
def test_two_centred_halves_of_real_effects_keep_their_voxels():
    for halves in list(zip(*load_mdtb()[:2], strict=True))[:4]:
        assert mask_of(np.array(halves)).mask.mean() > 0.95
