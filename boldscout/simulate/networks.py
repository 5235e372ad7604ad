"""Time courses with planted networks."""

import numpy as np
from scipy.signal import lfilter

from boldscout.arrays import Floats, Integers

#: Voxels drawn at once, which bounds the temporary arrays.
_BLOCK = 4096
#: The networks' time courses are AR(1), about as slow as BOLD sampled every 2 s.
_AUTOCORRELATION = 0.6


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
    """Simulate one recording in scanner-like units, with planted networks.

    Voxels differ in baseline, gain and signal strength.

    Parameters
    ----------
    n_voxels, n_volumes, n_networks : int
        The size of the recording, and the number of networks in it.
    within : float, default=0.3
        The typical correlation of two voxels of one network.
    between : float, default=0.2
        The correlation of two networks' time courses.
    imbalance : float, default=4.0
        The size of the largest network over that of the smallest.
    labels : ndarray of shape (voxels,), optional
        Networks to plant, in place of random ones.
    seed : int, default=0
        The seed of the random numbers.

    Returns
    -------
    series : float32 ndarray of shape (voxels, time)
    labels : ndarray of shape (voxels,)

    Examples
    --------
    >>> series, labels = simulate_networks(200, 50, 4)
    >>> series.shape, int(labels.max())
    ((200, 50), 3)
    """
    rng = np.random.default_rng(seed)
    if labels is None:
        sizes = np.geomspace(imbalance, 1, n_networks)
        labels = rng.choice(n_networks, n_voxels, p=sizes / sizes.sum())
    slow = lfilter([1], [1, -_AUTOCORRELATION], rng.standard_normal((n_networks + 1, n_volumes)))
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
