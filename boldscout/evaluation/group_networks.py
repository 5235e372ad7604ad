"""Networks across people: which voxels correspond, one numbering, and how far people agree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine

from boldscout.arrays import Array, Booleans, Floats, Integers
from boldscout.evaluation.matching import match
from boldscout.evaluation.networks import Segmentation, kappas
from boldscout.geometry import Geometry

#: How many subjects take a turn as the first template, in case one is atypical.
_N_STARTS = 5
#: Rematching settles in a few rounds; this only bounds it.
_MAX_ROUNDS = 20


@dataclass(frozen=True)
class Correspondence:
    geometry: Geometry  #: on the first person's grid, the voxels that at least half have
    positions: Integers  #: (people, voxels) of each among a person's own; -1 if they lack it

    @classmethod
    def onto(cls, geometry: Geometry, people: Sequence[Geometry]) -> "Correspondence":
        return cls(geometry, np.array([locate(geometry, person) for person in people]))

    def gather(self, values: Sequence[Array], lacking: int) -> Integers:
        """(people, voxels): each person's labels or flags at the shared voxels."""
        pairs = zip(values, self.positions, strict=True)
        return np.array([np.append(row, lacking).astype(np.int16)[index] for row, index in pairs])

    def share(self, regions: Sequence[Booleans]) -> Floats:
        """At each shared voxel, the share of people whose region holds it."""
        shares: Floats = self.gather(regions, 0).mean(axis=0)
        return shares


@dataclass(frozen=True)
class Consensus:
    orders: Integers  #: (people, networks): a person's own number for each network of the group
    shares: Floats  #: (voxels, networks) of the people who give a voxel to a network
    agreement: Floats  #: (people, networks) κ of a person's network with the others' majority

    @property
    def labels(self) -> Integers:
        return _majority(self.shares)

    def share_giving(self, labels: Integers) -> Floats:
        """(voxels,) of the people who give each voxel this label."""
        return self.shares[np.arange(len(labels)), labels]

    @property
    def most_typical(self) -> int:
        """The person who agrees most with the others."""
        return int(self.agreement.mean(axis=1).argmax())


class NetworkSummary:
    """Means over people of each network's size, coherence and correlations with the others."""

    def __init__(self) -> None:
        self._sizes: list[Integers] = []
        self._coherence: list[Floats] = []
        self._correlations: list[Floats] = []

    def add(self, found: Segmentation) -> None:
        self._sizes.append(found.sizes)
        self._coherence.append(found.coherence)
        self._correlations.append(found.correlations)

    def columns(self, consensus: Consensus | None) -> dict[str, Floats]:
        compared = consensus is not None and len(self._sizes) > 1
        unknown = np.full(np.shape(self._sizes), np.nan)
        return {
            "n_voxels": np.mean(self._sizes, axis=0),
            "coherence": np.mean(self._coherence, axis=0),
            "agreement": np.mean(
                consensus.agreement if consensus and compared else unknown, axis=0
            ),
        }

    @property
    def correlations(self) -> Floats:
        """Averaged as Fisher's z."""
        mean: Floats = np.tanh(fisher_z(np.array(self._correlations)).mean(axis=0))
        return mean


def fisher_z(correlations: Floats) -> Floats:
    """Finite even for a correlation of 1."""
    values: Floats = np.arctanh(correlations * (1 - 1e-12))
    return values


def correspond(geometries: Sequence[Geometry], *, aligned: bool) -> Correspondence | None:
    """Pair the voxels of several people, or return None for surfaces that share no vertices.

    Unless they are `aligned` to one template, volumes are shifted and stretched along each axis
    until the brains have the same centre and extent. That pairs large networks, not voxels.
    """
    first = geometries[0]
    if any(geometry.is_surface for geometry in geometries):
        if not aligned or not all(first.same_grid(geometry) for geometry in geometries):
            return None
        positions = np.array([_numbered(geometry) for geometry in geometries])
    else:
        points = apply_affine(first.affine, np.argwhere(np.ones_like(first.mask)))
        positions = np.array(
            [
                _look_up(geometry, points if aligned else _overlay(points, first, geometry))
                for geometry in geometries
            ]
        )
    shared = 2 * (positions >= 0).sum(axis=0) >= len(geometries)
    if not shared.any():
        return None
    geometry = replace(first, mask=shared.reshape(first.mask.shape))
    return Correspondence(geometry, positions[:, shared])


def locate(geometry: Geometry, within: Geometry) -> Integers:
    """For each voxel of `geometry`, its position in another of the same space; -1 if absent."""
    points = None if geometry.is_surface else geometry.coordinates()
    return _numbered(within)[geometry.mask] if points is None else _look_up(within, points)


def _numbered(geometry: Geometry) -> Integers:
    return geometry.unmask(np.arange(geometry.n_voxels, dtype=np.int32), fill=-1)


def _overlay(points: Floats, source: Geometry, target: Geometry) -> Floats:
    here, there = (
        apply_affine(brain.affine, np.argwhere(brain.mask)) for brain in (source, target)
    )
    # The added millimetre keeps the thickness of a single slice from being 0.
    stretch = (there.std(axis=0) + 1) / (here.std(axis=0) + 1)
    moved: Floats = (points - here.mean(axis=0)) * stretch + there.mean(axis=0)
    return moved


def _look_up(geometry: Geometry, points: Floats) -> Integers:
    assert geometry.affine is not None
    indices = np.rint(apply_affine(np.linalg.inv(geometry.affine), points)).astype(int)
    inside = ((indices >= 0) & (indices < geometry.mask.shape)).all(axis=1)
    positions = np.full(len(points), -1, dtype=np.int32)
    positions[inside] = _numbered(geometry)[tuple(indices[inside].T)]
    return positions


def find_consensus(labels: Integers, n_networks: int, *, greedy: bool = False) -> Consensus:
    """Renumber (people, voxels) labels so that as many pairs of people as possible agree.

    Each person in turn is matched to the votes of all others, which can only raise the number of
    agreeing pairs. Several people take a turn as the start. If `greedy`, each is instead matched
    to the first as in Golland et al. (2008). The largest network comes first.
    """
    if greedy:
        orders = np.array([_match_greedily(labels[0], subject, n_networks) for subject in labels])
    else:
        starts = np.unique(np.linspace(0, len(labels) - 1, _N_STARTS).astype(int))
        orders, _ = max(
            (_match_iteratively(labels, n_networks, start) for start in starts),
            key=lambda found: np.square(found[1]).sum(),
        )
    by_size = np.argsort(-_votes(labels, orders).sum(axis=0), kind="stable")
    return _tally(labels, orders[:, by_size])


def consensus_as_numbered(labels: Integers, n_networks: int) -> Consensus:
    """For (people, voxels) labels that already share one numbering."""
    return _tally(labels, np.tile(np.arange(n_networks), (len(labels), 1)))


def _tally(labels: Integers, orders: Integers) -> Consensus:
    votes, n_networks, agreement = _votes(labels, orders), orders.shape[1], []
    for subject, order in zip(labels, orders, strict=True):
        members = _one_hot(subject, n_networks)[:, order]
        agreement.append(kappas(_majority(votes - members), _majority(members), n_networks))
    return Consensus(orders, votes / len(labels), np.array(agreement))


def _votes(labels: Integers, orders: Integers) -> Floats:
    votes = np.zeros((labels.shape[1], orders.shape[1]))
    for subject, order in zip(labels, orders, strict=True):
        votes += _one_hot(subject, len(order))[:, order]
    return votes


def _match_greedily(reference: Integers, other: Integers, n_networks: int) -> Integers:
    """Pair the two networks that share most voxels, set them aside, and repeat."""
    shared = _one_hot(reference, n_networks).T @ _one_hot(other, n_networks)
    order = np.empty(n_networks, dtype=int)
    for _ in range(n_networks):
        row, column = divmod(int(shared.argmax()), n_networks)
        order[row] = column
        shared[row] = shared[:, column] = -1
    return order


def _match_iteratively(labels: Integers, n_networks: int, start: int) -> tuple[Integers, Floats]:
    def pair(votes: Floats, members: Floats) -> Integers:
        return match(votes.T @ members).partner

    template = _one_hot(labels[start], n_networks)
    orders = np.array([pair(template, _one_hot(subject, n_networks)) for subject in labels])
    votes = _votes(labels, orders)
    for _ in range(_MAX_ROUNDS):
        before = orders.copy()
        for subject, order in zip(labels, orders, strict=True):
            members = _one_hot(subject, n_networks)
            votes -= members[:, order]
            order[:] = pair(votes, members)
            votes += members[:, order]
        if np.array_equal(before, orders):
            break
    return orders, votes


def _one_hot(labels: Integers, n_networks: int) -> Floats:
    """(voxels, networks) with a 1 for each voxel's label. The last row of `eye` serves -1."""
    return np.eye(n_networks + 1, n_networks)[labels]


def _majority(votes: Floats) -> Integers:
    return np.where(votes.any(axis=1), votes.argmax(axis=1), -1)
