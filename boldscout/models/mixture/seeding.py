"""Where a restart begins: too many k-means clusters on a sample, merged down by Ward's rule.

Started from as many voxels as components, EM often leaves two components in one cluster and one
across two. With spare seeds every cluster gets one, and the surplus is cheap to merge.
"""

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.mixture.expectation import expect, nearest

#: With three seeds for each component, even a small cluster is likely to get one.
_SEEDS_PER_COMPONENT = 3
#: k-means++ draws from this many rows for each seed.
_CANDIDATES_PER_SEED = 20
#: Lloyd's steps see this many rows for each component, which fixes a mean to 1/20 of the noise.
_SAMPLE_PER_COMPONENT = 400
#: Enough to average the noise out of the seeds. EM does the rest.
_LLOYD_STEPS = 4


def starting_centres(rows: Floats, n_components: int, rng: np.random.Generator) -> Floats:
    """Return (components, width) centres."""
    size = min(len(rows), _SAMPLE_PER_COMPONENT * max(n_components, 10))
    sample = np.ascontiguousarray(rows[rng.choice(len(rows), size, replace=False)])
    n_seeds = min(size, _SEEDS_PER_COMPONENT * n_components)
    centres = kmeans_plus_plus(sample[: _CANDIDATES_PER_SEED * n_seeds], n_seeds, rng)
    one_group = np.zeros(size, dtype=np.int32)
    for _ in range(_LLOYD_STEPS):
        sums = expect(sample, one_group, nearest(centres))
        sizes = sums.counts[0]
        np.divide(sums.moments[0], sizes[:, None], out=centres, where=sizes[:, None] > 0)
    return _ward_merge(centres, np.maximum(sizes, 1e-9), n_components)


def kmeans_plus_plus(
    rows: Floats, n_seeds: int, rng: np.random.Generator, *, n_trials: int = 1
) -> Floats:
    """Choose (seeds, width) of the shuffled `rows` by k-means++ (Arthur and Vassilvitskii 2007).

    The first row is the first seed. Each other is drawn in proportion to its squared distance from
    the nearest seed so far; of `n_trials` draws, the one that lowers those distances most is kept.
    scikit-learn's version would take as long as the rest of a restart.
    """
    half_norms = 0.5 * np.einsum("ij,ij->i", rows, rows)

    def distances_to(index: int) -> Floats:
        halved: Floats = np.abs(half_norms + half_norms[index] - rows @ rows[index])
        return halved.astype(np.float64)

    chosen, distances = [0], distances_to(0)
    for draws in rng.random((n_seeds - 1, n_trials)):
        cumulative = distances.cumsum()
        candidates = cumulative.searchsorted(draws * cumulative[-1])
        lowered = [np.minimum(distances, distances_to(index)) for index in candidates]
        best = int(np.argmin(np.sum(lowered, axis=1)))
        chosen.append(int(candidates[best]))
        distances = lowered[best]
    return rows[chosen].astype(np.float64)


def _ward_merge(centres: Floats, sizes: Floats, count: int) -> Floats:
    """Join the pair that adds least to the sum of squares, until `count` clusters are left."""
    products = centres @ centres.T
    norms = products.diagonal()
    costs = (norms[:, None] + norms - 2 * products) / (1 / sizes[:, None] + 1 / sizes)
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
