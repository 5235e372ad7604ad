"""The group's networks: a partition of unit vectors under the constant Potts model.

It maximises the sum of cos(i, j) - γ over the pairs of voxels that share a network. Unlike k-means
it gains nothing by halving a large, even network, so it depends less on the sample of subjects.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from boldscout.arrays import Floats, Integers
from boldscout.errors import StudyWarning
from boldscout.models import parallel
from boldscout.models.networks.mixture import TimecourseMixture

#: The resolutions γ that are tried in turn, as shares of the mean cosine within the clusters of
#: k-means. Least squares would put γ near 0.5, where the smallest cortical networks are lost.
_RESOLUTIONS = (0.55, 0.65, 0.75)
#: A network counts as lost below this share of the smallest cluster of k-means.
_LOST = 0.25
#: Inverse temperatures, per voxel of an average network: from before the first split to frozen.
_SCHEDULE = np.geomspace(3, 180, 60)
#: The weight of the old memberships in an update. All voxels move at once, and would oscillate.
_DAMPING = 0.5


@dataclass(frozen=True)
class Partition:
    """A voxel's affinity to the networks is `direction @ slopes + offsets`; the highest wins."""

    slopes: Floats  #: (dimensions, networks)
    offsets: Floats  #: (networks,)
    resolution: float | None  #: γ, or None if the partition is that of k-means

    def affinities(self, directions: Floats) -> Floats:
        return directions @ self.slopes + self.offsets


def to_directions(
    scores: Floats, sample: Integers, n_networks: int, rng: np.random.Generator
) -> Floats:
    """Unit vectors from the middle of the networks, so that a voxel's signal strength drops out.

    The mean of all voxels would not serve: it may lie inside one large network.
    """
    centred = scores - _kmeans(scores[sample], n_networks, rng).means_.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    directions: Floats = (centred / np.where(lengths > 0, lengths, 1)).astype(np.float32)
    return directions


def _kmeans(points: Floats, n_networks: int, rng: np.random.Generator) -> TimecourseMixture:
    model = TimecourseMixture(n_networks, "kmeans", standardize=False, random_state=rng)
    with warnings.catch_warnings():
        # The caller reports the networks that stay empty in the end.
        warnings.simplefilter("ignore", StudyWarning)
        model.set_params(n_jobs=1, verbose=False)
        return model.fit(points)


def partition(
    directions: Floats, n_networks: int, n_init: int, rng: np.random.Generator
) -> Partition:
    """Divide (voxels, dimensions) unit vectors at the lowest resolution that loses no network.

    Where each loses one, as when two networks are much alike, k-means divides them.
    """
    kmeans = _kmeans(directions, n_networks, rng)
    sizes, sums = _totals(directions, kmeans.labels_, n_networks)
    n_pairs = max(np.square(sizes).sum() - len(directions), 1)
    within = (np.square(sums).sum() - len(directions)) / n_pairs
    for resolution in within * np.array(_RESOLUTIONS):
        starts = rng.standard_normal((n_init, n_networks, len(directions)), dtype=np.float32)
        candidates = [kmeans.labels_, *anneal(directions, starts, resolution)]
        found = _best(directions, candidates, n_networks, resolution)
        counts = np.bincount(found.affinities(directions).argmax(axis=1), minlength=n_networks)
        if counts.min() > _LOST * sizes.min():
            return found
    return Partition(kmeans.means_.T, -np.square(kmeans.means_).sum(axis=1) / 2, None)


def anneal(directions: Floats, starts: Floats, resolution: float) -> Integers:
    """Anneal the mean field from (restarts, networks, voxels) logits. Return each one's labels."""
    members, gamma = softmax(starts, axis=1), np.float32(resolution)
    _, n_networks, n_voxels = starts.shape
    for beta in (_SCHEDULE * n_networks / n_voxels).astype(np.float32):
        parallel.checkpoint()
        field = members @ directions @ directions.T - gamma * members.sum(axis=2, keepdims=True)
        field -= (1 - gamma) * members  # a voxel makes no pair with itself
        members = _DAMPING * members + (1 - _DAMPING) * softmax(beta * field, axis=1)
        members[members < np.finfo(np.float32).eps] = 0  # subnormal numbers are slow
    labels: Integers = members.argmax(axis=1)
    return labels


def quality(directions: Floats, labels: Integers, resolution: float) -> float:
    """The sum of cos - γ over the ordered pairs within a network, each voxel with itself too."""
    sizes, sums = _totals(directions, labels, labels.max() + 1)
    return float(np.square(sums).sum() - resolution * np.square(sizes).sum())


def _best(
    directions: Floats, candidates: list[Integers], n_networks: int, resolution: float
) -> Partition:
    best = max(candidates, key=lambda labels: quality(directions, labels, resolution))
    sizes, sums = _totals(directions, best, n_networks)
    mean_size = len(directions) / n_networks
    return Partition(sums.T / mean_size, -resolution * sizes / mean_size, float(resolution))


def _totals(directions: Floats, labels: Integers, n_networks: int) -> tuple[Floats, Floats]:
    members = np.eye(n_networks)[labels]
    return members.sum(axis=0), members.T @ directions
