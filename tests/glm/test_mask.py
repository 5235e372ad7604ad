import tracemalloc

import numpy as np
import pytest

from benchmarks.glm_accuracy import agreement, fit, fit_with_known_noise, nilearn_fit, null_runs
from benchmarks.glm_data import simulate_run


def test_least_squares_agrees_with_nilearn():
    rng = np.random.default_rng(0)
    run = simulate_run(rng, rng.normal(size=(50, 3)), 200, blocks=True)
    ours = fit_with_known_noise([run], 0.0)
    effects, f, _ = nilearn_fit([run], "ols")
    np.testing.assert_allclose(ours.effects, effects, atol=0.02)
    np.testing.assert_allclose(ours.f, f, rtol=0.02, atol=0.05)


def test_the_autoregressive_fit_agrees_with_nilearn():
    effects_r, slope, f_r, _, over_exact, _ = agreement(n_runs=1, blocks=False, n_voxels=500)
    assert effects_r > 0.998
    assert slope == pytest.approx(1, abs=0.01)
    assert f_r > 0.98
    assert over_exact == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("design", "noise", "n_active"),
    [
        ("4 conditions in blocks, 1 run of 150", "uniform", 0),
        ("8 conditions in blocks, 4 runs of 160", "mixed", 300),
        ("69 conditions as events, 4 runs of 207", "graded", 300),
    ],
)
@pytest.mark.slow
def test_false_positives_are_near_nominal(design, noise, n_active):
    result = fit(null_runs(design, noise, 50_000, n_active))
    assert bool(result.n_hrf_voxels) == bool(n_active)
    assert 0.4e-3 < np.mean(result.voxels.p[:50_000] < 1e-3) <= 1.5e-3


def test_the_learned_shape_finds_what_the_canonical_one_misses():
    rng = np.random.default_rng(0)
    planted = np.r_[rng.uniform(2, 5, (50, 4)), np.zeros((250, 4))]
    runs = [simulate_run(rng, planted, 200, shift=-5) for _ in range(2)]
    learned = fit(runs)
    assert learned.responsive[:50].mean() > 0.9
    assert not learned.responsive[50:].any()
    assert learned.statistics.n_voxels == learned.responsive.sum()
    assert fit(runs, hrf_model="canonical").responsive.mean() < 0.02


@pytest.mark.slow
def test_memory_hardly_grows_with_the_runs():
    def peak(n_runs):
        rng = np.random.default_rng(0)
        runs = (simulate_run(rng, np.zeros((30_000, 2)), 100) for _ in range(n_runs))
        tracemalloc.start()
        fit(runs, hrf_model="canonical")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    one_run = 30_000 * 100 * 4
    assert peak(8) < peak(2) + one_run
