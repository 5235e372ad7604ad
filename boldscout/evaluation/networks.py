"""One person's networks: how stable they are, their parts, and the seed-correlation baseline."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from nibabel.affines import voxel_sizes
from sklearn.base import clone

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.errors import StudyWarning
from boldscout.evaluation.matching import match_labels, standardise
from boldscout.geometry import Geometry
from boldscout.glm.cleaning import join_runs
from boldscout.models.networks import SpectralNetworks, TimecourseMixture

NetworkModel: TypeAlias = TimecourseMixture | SpectralNetworks

#: The correlation above which a voxel belongs to a seed's network, as in Golland et al. (2008).
SEED_THRESHOLD = 0.4
#: The paper gives no size for its seeds. This is the usual one.
SEED_RADIUS_MM = 6.0
#: How far from the nearest vertex or parcel a seed may be: about the radius of a large parcel.
_CIFTI_REACH_MM = 20.0
#: How far below the best stability a number of networks may be, and still be chosen.
STABILITY_MARGIN = 0.05
#: A network is subdivided in two, as the paper's default system was.
N_PARTS = 2


@dataclass(frozen=True)
class Segmentation:
    labels: Integers  #: (voxels,), -1 for none
    probabilities: Floats  #: (voxels, networks)
    courses: Floats  #: (networks, time)

    def renumbered(self, order: Integers) -> "Segmentation":
        """With network `order[k]` as network k."""
        labels = np.append(np.argsort(order), -1)[self.labels]
        return Segmentation(labels, self.probabilities[:, order], self.courses[order])

    @classmethod
    def of(cls, model: NetworkModel) -> "Segmentation":
        return cls(model.labels_, model.probabilities_, model.means_)

    @classmethod
    def unlabelled(cls, n_voxels: int, n_networks: int, n_times: int) -> "Segmentation":
        probabilities = np.zeros((n_voxels, n_networks), dtype=np.float32)
        return cls(np.full(n_voxels, -1), probabilities, np.zeros((n_networks, n_times)))

    @property
    def sizes(self) -> Integers:
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self.courses))

    @property
    def coherence(self) -> Floats:
        """The mean correlation of a network's voxels with its time course.

        For a mean of standardised courses, that is its standard deviation.
        """
        deviations: Floats = self.courses.std(axis=1)
        return deviations

    @property
    def correlations(self) -> Floats:
        """(networks, networks) Pearson's r of the time courses."""
        unit = standardise(self.courses)
        values: Floats = np.clip(unit @ unit.T, -1, 1)
        return values


def kappas(reference: Integers, other: Integers, n_networks: int) -> Floats:
    """Cohen's κ of each network with the one of the same number: Dice, corrected for chance."""
    both = (reference >= 0) & (other >= 0)
    reference, other = reference[both], other[both]
    first, second, shared = (
        np.bincount(labels, minlength=n_networks) / max(len(other), 1)
        for labels in (reference, other, other[reference == other])
    )
    chance_disagreement = first + second - 2 * first * second
    values: Floats = 2 * (shared - first * second) / np.maximum(chance_disagreement, 1e-12)
    return values


def split_half_stability(model: NetworkModel, series: Floats) -> float:
    """Fit each half of the recording by itself, pair their networks, and return the mean κ."""
    with warnings.catch_warnings():
        # A half that fits badly shows in the score.
        warnings.simplefilter("ignore", StudyWarning)
        halves = [clone(model).fit(half) for half in np.array_split(series, 2, axis=1)]
    n_networks = len(halves[0].means_)
    halves[1].renumber(best_order(halves[0].labels_, halves[1].labels_, n_networks))
    return float(kappas(halves[0].labels_, halves[1].labels_, n_networks).mean())


def best_order(reference: Integers, other: Integers, n_networks: int) -> Integers:
    """For each network of `reference`, its partner in `other`. Empty ones take what is left."""
    order = np.full(n_networks, -1)
    partner = match_labels(reference, other).partner
    order[: len(partner)] = partner
    order[order < 0] = np.setdiff1d(np.arange(n_networks), partner)
    return order


def mean_stability(curves: Sequence[Mapping[int, float]]) -> dict[int, float]:
    """The mean over subjects at each number of networks."""
    return {number: float(np.mean([curve[number] for curve in curves])) for number in curves[0]}


def choose_number(stability: Mapping[int, float]) -> int:
    """The most networks that are about as stable as the most stable number."""
    least = max(stability.values()) - STABILITY_MARGIN
    return max(number for number, value in stability.items() if value >= least)


def subdivide(model: NetworkModel, series: Floats, members: Booleans) -> Segmentation:
    """Split the `members` of (voxels, time) in two with a model like `model`.

    The result covers only the members. Fewer than two stay unlabelled.
    """
    if (count := np.count_nonzero(members)) < N_PARTS:
        return Segmentation.unlabelled(int(count), N_PARTS, series.shape[1])
    size = "n_clusters" if isinstance(model, SpectralNetworks) else "n_components"
    parts = clone(model).set_params(**{size: N_PARTS}).fit(series[members])
    return Segmentation.of(parts)


def join_varying(runs: Sequence[Floats]) -> tuple[Floats, Booleans]:
    """Join cleaned (time, voxels) runs at the voxels that vary in all, and say which those are."""
    varies = np.logical_and.reduce([run.any(axis=0) for run in runs])
    return join_runs(runs if varies.all() else (run[:, varies] for run in runs)), varies


def seed_voxels(geometry: Geometry, seed: Sequence[float]) -> tuple[Booleans, float]:
    """The voxels of a seed at (x, y, z) mm, and the distance to the nearest voxel.

    They are those within the radius. A point may lie further than that from the centre of a coarse
    voxel or a parcel, which then serves alone. Outside the brain there are none.
    """
    positions = geometry.coordinates()
    assert positions is not None
    distances = np.linalg.norm(positions - seed, axis=1)
    reach = _CIFTI_REACH_MM
    if geometry.affine is not None:
        reach = float(np.linalg.norm(voxel_sizes(geometry.affine))) / 2
    return distances <= max(SEED_RADIUS_MM, min(distances.min(), reach)), float(distances.min())


def seed_correlation(series: Floats, seed: Booleans) -> Floats:
    """Each voxel's correlation with the mean time course of the `seed` voxels; 0 if constant."""
    course = standardise(series[seed].mean(axis=0))
    blocks = np.array_split(series, 1 + series.size // 2**20)
    return np.concatenate([standardise(block) @ course for block in blocks])


def seed_overlap(region: Booleans, labels: Integers, n_networks: int) -> tuple[int | None, float]:
    """The network that overlaps a region most, or None if that is empty, and their Dice."""
    sizes = np.bincount(labels[labels >= 0], minlength=n_networks)
    shared = np.bincount(labels[region & (labels >= 0)], minlength=n_networks)
    dice = 2 * shared / np.maximum(sizes + np.count_nonzero(region), 1)
    return int(dice.argmax()) if region.any() else None, float(dice.max())
