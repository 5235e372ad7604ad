"""What lets the chains agree, and what happens when they do not."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from boldscout import TopographicSources
from boldscout.models.sources.discrepancy import discrepancy_variance
from boldscout.models.sources.layout import Tiling
from boldscout.models.sources.noise import inflation, inflation_of_smoothing
from boldscout.models.sources.pooling import pool_voxels
from boldscout.models.sources.selection import Choice
from boldscout.models.sources.state import Sources
from boldscout.models.sources.statistics import Space, summarise
from boldscout.models.sources.subjects import read_subjects
from boldscout.simulate.sources import grid_coordinates, simulate_sources


@pytest.fixture(scope="module")
def planted():
    return simulate_sources((24, 24), 3)


def test_the_nugget_and_the_slope_are_recovered_and_noise_gets_neither():
    rng, coords = np.random.default_rng(0), grid_coordinates((80, 80, 1))
    fitted = np.tile(8 * np.exp(-np.sum((coords[:, :2] - 40) ** 2, axis=1) / 400), (2, 1))
    true = np.array([[1], [0]]) * (1.5 + 0.3 * fitted**2)
    residual = rng.normal(0, np.sqrt(1 + true))
    found = discrepancy_variance(fitted, residual, Tiling.of(coords).neighbours, 1)
    np.testing.assert_allclose(found, true, rtol=0.15)


def test_detail_is_predicted_without_sources_but_noise_of_a_run_is_not(planted):
    (subject,), rng = planted.subjects, np.random.default_rng(0)
    model, arrays = TopographicSources(3, inference="variational"), (subject.coords, subject.runs)
    detail = rng.normal(0, 0.3, subject.maps.shape[1])
    model.fit(subject.images + detail, subject.design, *arrays)
    assert cdist(planted.centers, model.centers_).min(axis=1).max() < 0.5
    assert np.mean((model.maps_ - subject.maps - detail) ** 2) < 0.1 * detail.var()
    alone = model.predict(np.eye(2), sources_only=True)
    np.testing.assert_allclose(alone, model.weights_ @ model.basis_images(), atol=0.01)

    shared = rng.normal(0, 0.4, (4, len(detail)))[subject.runs]
    model.fit(subject.images + shared, subject.design, *arrays)
    assert np.mean((model.maps_ - subject.maps) ** 2) < 0.15 * shared.mean(axis=0).var()


@pytest.mark.parametrize("seed", range(2))
def test_a_region_that_is_not_round_is_one_stable_source_of_a_group(seed):
    rng, coords = np.random.default_rng(seed), grid_coordinates((14, 14, 14))
    design, images = np.tile(np.eye(2), (10, 1)), []
    for _ in range(4):
        stretch = np.eye(3) + rng.normal(0, 0.15, (3, 3))
        region = np.sum(((coords - 6.5) @ stretch) ** 2, axis=1) < 3**2
        images.append(np.outer(design @ [2, 1], region) + rng.normal(size=(20, len(coords))))
    model = TopographicSources(8, n_iter=500).fit(images, [design] * 4, coords)
    assert max(model.r_hat_.values()) <= 1.1
    assert model.stable_.sum() == 1
    assert np.linalg.norm(model.centers_[model.stable_] - 6.5) < 0.5


def test_the_inflation_of_smoothed_noise_is_the_one_measured():
    noise = np.random.default_rng(0).normal(size=(200, 40, 40))
    smooth = gaussian_filter(noise, 0.7, axes=(1, 2), mode="wrap").reshape(200, -1)
    (probes,) = Space.of([grid_coordinates((40, 40))]).probes
    assert inflation(smooth, probes) == pytest.approx(inflation_of_smoothing(0.7, 2), rel=0.1)


def test_pooled_voxels_rank_fits_as_all_voxels_do():
    truth, rng = simulate_sources((32, 32), 2, widths=(3, 4)), np.random.default_rng(0)
    (subject,) = truth.subjects
    noise = gaussian_filter(rng.normal(0, 2, (40, 32, 32)), 1.5, axes=(1, 2)).reshape(40, -1)
    subjects = read_subjects(subject.design @ subject.maps + noise, subject.design, subject.coords)
    space = Space.of([subject.coords])
    statistics = summarise(subjects, space)
    geometry = np.c_[space.frame.inward(truth.centers), np.log(truth.widths)]
    weights = np.linalg.solve(statistics.mixing, truth.weights).T
    true = Sources(*(np.repeat(part[:, None], 2, axis=1) for part in (geometry, weights)), None)
    pooled = pool_voxels(statistics, space, true)
    assert len(pooled.targets) == len(statistics.targets) / 4
    whole, fewer = (
        [
            (s.scatter + s.misfit(s.residual(true.geometry + shift, true.weights)))[0]
            for shift in (0, 0.3)
        ]
        for s in (statistics, pooled)
    )
    assert fewer[0] == pytest.approx(whole[0])
    assert np.diff(fewer) == pytest.approx(np.diff(whole), rel=0.05)


def test_one_source_moves_between_two_equal_peaks():
    coords, rng = grid_coordinates((30, 10)), np.random.default_rng(0)
    half = np.exp(-np.sum((coords - [7, 5]) ** 2, axis=1) / 8) + rng.normal(0, 1, (20, 300))
    half = half.reshape(20, 30, 10)[:, :15]
    images = np.hstack([half, half[:, ::-1]]).reshape(20, -1)
    model = TopographicSources(1, n_iter=2000).fit(images, np.ones((20, 1)), coords)
    # Chains that only took small steps would each keep their peak, and disagree.
    assert max(model.r_hat_.values()) <= 1.1
    assert 0.3 < model.presence_[0] < 0.7 and not model.stable_[0]


def test_chains_run_on_until_they_agree_or_the_budget_ends(planted):
    def sweeps(n_iter, **options):
        return TopographicSources(3, n_iter=n_iter, **options).fit(*planted.data).n_iter_

    assert sweeps(2000) == 2000
    assert (sweeps(10), sweeps(10, max_iter=39), sweeps(10, max_iter=10)) == (80, 20, 10)
    assert 40 < sweeps(10, max_iter=10**5) < 10**4


def test_a_source_on_which_the_chains_disagree_is_not_stable(planted):
    model = TopographicSources(3, n_iter=2000, max_iter=2000, n_chains=2)
    chains = [model.run_chain(*planted.data, index, choices=[Choice(3)]) for index in range(2)]
    assert model.fit(*planted.data, chains=chains).stable_.all()
    (draws,) = chains[1]
    shifted = replace(draws, geometry=draws.geometry + np.c_[[0.5, 0, 0]][:, None] * [1, 0, 0, 0])
    model.fit(*planted.data, chains=[chains[0], [shifted]])
    assert model.presence_.min() == 1 and model.stable_.sum() == 2
    assert model.source_r_hat_[~model.stable_] > 1.5
