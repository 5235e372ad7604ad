import nibabel as nib
import numpy as np
import pytest
from scipy.fft import dct
from sklearn.metrics import adjusted_rand_score, cohen_kappa_score

from boldscout import InputError, Run, TimecourseMixture
from boldscout.evaluation import networks
from boldscout.evaluation.group_networks import correspond, find_consensus
from boldscout.geometry import Geometry
from boldscout.glm.cleaning import clean_run
from boldscout.preprocess.series import events_table
from boldscout.simulate.networks import simulate_networks


def test_cleaning_removes_confounds_and_both_bands_at_once():
    rng = np.random.default_rng(0)
    confounds = rng.normal(size=(200, 3))
    bold = 100 + rng.normal(size=(200, 6)) + confounds @ rng.normal(size=(3, 6))
    bold[:, 0], bold[:, 1] = 100, 100 + confounds[:, 0]
    cleaned = clean_run(Run(bold.astype("f4"), events_table(()), 2.0, confounds), 0.011, 0.101)
    frequencies = np.arange(200) / 800
    outside = (frequencies < 0.011) | (frequencies > 0.101)
    spectrum = np.abs(dct(cleaned[:, 2:], axis=0, norm="ortho")).max(axis=1)
    assert spectrum[outside].max() < 1e-4 < spectrum[~outside].min()
    np.testing.assert_allclose(confounds.T @ cleaned, 0, atol=1e-3)
    np.testing.assert_allclose(cleaned.std(axis=0), [0, 0, 1, 1, 1, 1], atol=1e-5)


def test_cleaning_refuses_a_band_with_nothing_in_it():
    with pytest.raises(InputError, match="degrees of freedom"):
        clean_run(Run(np.eye(40), events_table(()), 2.0), 0.01, 0.012)


def test_kappa_is_that_of_scikit_learn():
    first, noise = np.random.default_rng(0).integers(3, size=(2, 200))
    second = np.where(np.arange(200) < 120, first, noise)
    expected = [cohen_kappa_score(first == k, second == k) for k in range(3)]
    np.testing.assert_allclose(networks.kappas(first, second, 3), expected)


def test_stability_points_to_the_planted_number_and_is_nil_on_noise():
    series = simulate_networks(1500, 200, 4)[0]
    curve = {k: networks.split_half_stability(TimecourseMixture(k), series) for k in range(2, 7)}
    assert networks.choose_number(curve) == 4
    noise = np.random.default_rng(0).normal(size=(1500, 100))
    assert abs(networks.split_half_stability(TimecourseMixture(4), noise)) < 0.06


def test_subdividing_finds_the_two_parts():
    series, truth = simulate_networks(900, 150, 3)
    parts = networks.subdivide(TimecourseMixture(7), series, truth > 0)
    assert adjusted_rand_score(truth[truth > 0], parts.labels) > 0.95
    assert networks.subdivide(TimecourseMixture(7), series, np.arange(900) < 1).labels == [-1]


def test_seed_correlation_is_pearsons():
    series = simulate_networks(40, 60, 2)[0].astype(float)
    expected = np.corrcoef(series, series[:3].mean(axis=0))[-1, :-1]
    np.testing.assert_allclose(networks.seed_correlation(series, np.arange(40) < 3), expected)


def test_consensus_undoes_shuffled_numbers_despite_an_odd_first_person():
    rng = np.random.default_rng(0)
    truth = np.repeat(np.arange(5), [500, 400, 300, 200, 100])
    noisy = np.where(rng.random((8, 1500)) < 0.7, truth, rng.integers(-1, 5, size=(8, 1500)))
    noisy[0] = rng.integers(4, size=1500)
    shuffles = np.array([rng.permutation(5) for _ in noisy])
    labels = np.array([np.append(new, -1)[own] for new, own in zip(shuffles, noisy, strict=True)])
    consensus = find_consensus(labels, 5)
    np.testing.assert_array_equal(consensus.orders[1:], shuffles[1:])
    assert (consensus.labels == truth).mean() > 0.97
    assert abs(consensus.agreement[0].mean()) < 0.05
    assert consensus.agreement[1:].min() > 0.5


def test_voxels_correspond_across_flipped_grids_and_roughly_across_shifted_ones():
    mask = np.ones((4, 3, 2), dtype=bool)
    flipped, shifted = np.diag([-1.0, 1, 1, 1]), np.eye(4)
    flipped[0, 3], shifted[:3, 3] = 3, 40
    plain = Geometry(mask, np.eye(4))
    mirror = correspond([plain, Geometry(mask, flipped)], aligned=True).positions
    np.testing.assert_array_equal(mirror[1], np.arange(24).reshape(4, 3, 2)[::-1].ravel())
    moved = correspond([plain, Geometry(mask, shifted)], aligned=False).positions
    np.testing.assert_array_equal(moved[0], moved[1])


def test_native_surfaces_do_not_correspond():
    axis = nib.cifti2.BrainModelAxis.from_surface(np.arange(9), 9, "CortexLeft")
    surfaces = [Geometry(np.ones(9, dtype=bool), brain_models=axis)] * 2
    assert correspond(surfaces, aligned=False) is None
    assert correspond(surfaces, aligned=True).geometry.n_voxels == 9
