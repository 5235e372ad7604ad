"""The t maps of made-up regressors."""

import numpy as np

from benchmarks.glm_accuracy import fit
from benchmarks.glm_data import simulate_run


def test_null_maps_are_t_values_whatever_the_effects():
    rng = np.random.default_rng(0)
    planted = np.r_[rng.uniform(5, 10, (500, 3)), np.zeros((500, 3))]
    maps = fit([simulate_run(rng, planted, 200, blocks=True)]).null_maps
    assert maps.shape == (16, 1000)
    np.testing.assert_allclose([maps[:, :500].std(), maps[:, 500:].std()], 1, atol=0.08)
    assert np.abs(maps[:, :500].mean(axis=1)).max() < 0.3
