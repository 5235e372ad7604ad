"""Time courses with planted networks."""

import numpy as np
from scipy.signal import lfilter

from boldscout.arrays import Floats, Integers

_BLOCK = 4096


def simulate_networks(
    n_voxels: int,
    n_volumes: int,
    n_networks: int,
    *,
    within: float = 0.3,
    between: float = 0.2,
    imbalance: float = 4.0,
    labels: Integers | None = None,
    seed: int = 0,
) -> tuple[Floats, Integers]:
    """Return float32 (voxels, time) series in scanner-like units, and each voxel's network.

    `within` is the typical correlation of two voxels of one network, `between` that of two
    networks' time courses, and `imbalance` the size of the largest network over the smallest.
    Voxels differ in baseline, gain and signal strength. Give `labels` to plant known networks.
    """
    rng = np.random.default_rng(seed)
    if labels is None:
        sizes = np.geomspace(imbalance, 1, n_networks)
        labels = rng.choice(n_networks, n_voxels, p=sizes / sizes.sum())
    slow = lfilter([1], [1, -0.6], rng.standard_normal((n_networks + 1, n_volumes)))
    courses = np.sqrt(1 - between) * slow[1:] + np.sqrt(between) * slow[0]
    courses *= np.sqrt(within / (1 - within)) / courses.std(axis=1, keepdims=True)
    series = np.empty((n_voxels, n_volumes), dtype=np.float32)
    for start in range(0, n_voxels, _BLOCK):
        block = series[start : start + _BLOCK]
        strength, gain = rng.lognormal(0, 0.2, (2, len(block), 1))
        rng.standard_normal(dtype=np.float32, out=block)
        block += strength * courses[labels[start : start + _BLOCK]]
        block *= 10 * gain
        block += rng.uniform(500, 1500, (len(block), 1))
    return series, labels
