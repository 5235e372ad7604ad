"""Where a restart begins: too many k-means clusters on a sample, merged down by Ward's rule.

Started from as many voxels as components, EM often leaves two components in one cluster and one
across two. With spare seeds every cluster gets one, and the surplus is cheap to merge.
"""

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.mixture.expectation import expect, nearest

_SEEDS_PER_COMPONENT = 3
_CANDIDATES_PER_SEED = 20
_SAMPLE_PER_COMPONENT = 400
_LLOYD_STEPS = 4


def starting_centres(rows: Floats, n_components: int, rng: np.random.Generator) -> Floats:
    """Return (components, width) centres."""
    size = min(len(rows), _SAMPLE_PER_COMPONENT * max(n_components, 10))
    sample = np.ascontiguousarray(rows[rng.choice(len(rows), size, replace=False)])
    n_seeds = min(size, _SEEDS_PER_COMPONENT * n_components)
    centres = _spread_seeds(sample[: _CANDIDATES_PER_SEED * n_seeds], n_seeds, rng)
    one_group = np.zeros(size, dtype=np.int32)
    for _ in range(_LLOYD_STEPS):
        sums = expect(sample, one_group, nearest(centres))
        sizes = sums.counts[0]
        np.divide(sums.moments[0], sizes[:, None], out=centres, where=sizes[:, None] > 0)
    return _merge(centres, np.maximum(sizes, 1e-9), n_components)


def _spread_seeds(rows: Floats, count: int, rng: np.random.Generator) -> Floats:
    """k-means++: draw each row in proportion to its squared distance from those drawn before."""
    half_energy = 0.5 * np.einsum("ij,ij->i", rows, rows)
    distances = np.full(len(rows), np.inf)
    chosen = [0]
    for draw in rng.random(count - 1):
        last = chosen[-1]
        to_last = np.abs(half_energy + half_energy[last] - rows @ rows[last])
        cumulative = np.minimum(distances, to_last, out=distances).cumsum()
        chosen.append(int(cumulative.searchsorted(draw * cumulative[-1])))
    return rows[chosen].astype(np.float64)


def _merge(centres: Floats, sizes: Floats, count: int) -> Floats:
    """Join the pair that adds least to the sum of squares, until `count` clusters are left."""
    products = centres @ centres.T
    energy = products.diagonal()
    costs = (energy[:, None] + energy - 2 * products) / (1 / sizes[:, None] + 1 / sizes)
    np.fill_diagonal(costs, np.inf)
    kept = np.ones(len(centres), dtype=bool)
    for _ in range(len(centres) - count):
        a, b = divmod(int(costs.argmin()), len(centres))
        joint = sizes[a] + sizes[b]
        # The Lance-Williams update.
        costs[a] = costs[:, a] = (
            (sizes + sizes[a]) * costs[a] + (sizes + sizes[b]) * costs[b] - sizes * costs[a, b]
        ) / (sizes + joint)
        costs[b] = costs[:, b] = np.inf
        centres[a] = (sizes[a] * centres[a] + sizes[b] * centres[b]) / joint
        sizes[a], kept[b] = joint, False
    return centres[kept]
