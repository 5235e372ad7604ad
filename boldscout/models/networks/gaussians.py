"""Gaussian components: spherical, diagonal, and the limit in which EM becomes k-means."""

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models.mixture.em import EMPTY, Components
from boldscout.models.mixture.expectation import Scores, Sums, expect, nearest
from boldscout.models.mixture.seeding import starting_centres
from boldscout.models.networks.series import Series

#: The least variance, as a share of the data's. One voxel alone would have infinite likelihood.
VARIANCE_FLOOR = 1e-4


class Spherical:
    """A variance for each component. The rows' last column carries their squares."""

    def __init__(self, series: Series, random_start: bool = False) -> None:
        self._random_start = random_start
        self.rows, self.usable = series.rows, series.usable
        self.groups: Integers = np.zeros(len(self.rows), dtype=np.int32)
        self._floor = VARIANCE_FLOOR * (float(self.rows[:, -1].mean(dtype=float)) or 1.0)

    def start(self, n_components: int, rng: np.random.Generator, n_threads: int) -> Components:
        if self._random_start:
            chosen = rng.choice(len(self.rows), n_components, replace=False)
            means = self.rows[chosen, :-1].astype(float)
        else:
            means = starting_centres(self.rows[:, :-1], n_components, rng)
        scores = self._nearest(means)
        sums = expect(self.rows, self.groups, scores, n_threads)
        return self.maximise(sums, Components(np.ones(0), means, np.ones(0)))

    def scores(self, components: Components) -> Scores:
        means, precisions = components.means, 1 / components.spread
        n_times = means.shape[1]
        slopes = np.vstack([means.T * precisions, -n_times / 2 * precisions])
        offsets = n_times * np.log(precisions / (2 * np.pi)) - precisions * (means**2).sum(axis=1)
        return Scores(slopes[None], (np.log(components.weights) + offsets / 2)[None])

    def maximise(self, sums: Sums, previous: Components) -> Components:
        counts = sums.counts[0] + EMPTY
        means = (sums.moments[0, :, :-1] + EMPTY * previous.means) / counts[:, None]
        variances = np.maximum(self._variances(sums, counts, means), self._floor)
        return Components(self._weights(counts), means, variances)

    def _weights(self, counts: Floats) -> Floats:
        weights: Floats = counts / counts.sum()
        return weights

    def _variances(self, sums: Sums, counts: Floats, means: Floats) -> Floats:
        variances: Floats = sums.moments[0, :, -1] / counts - (means**2).mean(axis=1)
        return variances

    def _nearest(self, means: Floats) -> Scores:
        return nearest(np.pad(means, ((0, 0), (0, 1))))


class KMeans(Spherical):
    """Equal weights, one variance and hard assignments."""

    def scores(self, components: Components) -> Scores:
        return super().scores(components)._replace(hard=True)

    def _weights(self, counts: Floats) -> Floats:
        return np.full(len(counts), 1 / len(counts))

    def _variances(self, sums: Sums, counts: Floats, means: Floats) -> Floats:
        pooled = np.average(super()._variances(sums, counts, means), weights=counts)
        return np.full(len(counts), pooled)


class Diagonal(Spherical):
    """A variance for each component and time."""

    def scores(self, components: Components) -> Scores:
        means, precisions = components.means, 1 / components.spread
        slopes = np.stack([(means * precisions).T, -precisions.T / 2])
        offsets = (np.log(precisions / (2 * np.pi)) - precisions * means**2).sum(axis=1)
        return Scores(
            np.pad(slopes, ((0, 0), (0, 1), (0, 0))),
            (np.log(components.weights) + offsets / 2)[None],
        )

    def _variances(self, sums: Sums, counts: Floats, means: Floats) -> Floats:
        variances: Floats = sums.moments[1, :, :-1] / counts[:, None] - means**2
        return variances

    def _nearest(self, means: Floats) -> Scores:
        linear = super()._nearest(means)
        return linear._replace(slopes=np.concatenate([linear.slopes, 0 * linear.slopes]))


FAMILIES = {"spherical": Spherical, "diagonal": Diagonal, "diag": Diagonal, "kmeans": KMeans}
