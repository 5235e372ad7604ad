import numpy as np
import pytest

from boldscout.models.mixture.seeding import kmeans_plus_plus


@pytest.mark.parametrize("n_trials", [1, 3])
def test_each_distant_cluster_gets_one_seed(n_trials):
    rng = np.random.default_rng(0)
    rows = 100 * np.eye(6)[rng.integers(6, size=300)] + rng.normal(size=(300, 6))
    seeds = kmeans_plus_plus(rows, 6, rng, n_trials=n_trials)
    assert sorted(seeds.argmax(axis=1)) == list(range(6))
