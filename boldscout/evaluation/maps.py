"""Where systems lie: against the map of a contrast, and across people in a common space."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.errors import InputError

CONTRAST_P = 1e-4


@dataclass(frozen=True)
class Overlap:
    """Each system of one subject against the voxels where a contrast is significant."""

    n_voxels: Integers  #: (systems,)
    n_shared: Integers  #: (systems,), those that are significant
    n_significant: int  #: in the whole map
    mean_t: Floats  #: (systems,); 0 for a system without voxels

    @property
    def dice(self) -> Floats:
        return 2 * self.n_shared / np.maximum(self.n_voxels + self.n_significant, 1)


@dataclass(frozen=True)
class Peak:
    voxel: int  #: its position in the map
    value: float
    n_voxels: int  #: of the cluster that it tops


def contrast_overlap(
    labels: ArrayLike, t: ArrayLike, dof: float, n_systems: int, p: float = CONTRAST_P
) -> Overlap:
    """Compare (voxels,) labels, -1 outside every system, with a t map at one-sided `p`."""
    system, statistic = np.ravel(labels), np.nan_to_num(np.ravel(t))
    if system.shape != statistic.shape:
        raise InputError(
            f"{system.size} labels do not fit a t map of {statistic.size} voxels. "
            "Give both for the same voxels, with the label -1 outside the systems."
        )
    significant, inside = statistic > stats.t.isf(p, dof), system >= 0
    sizes = np.bincount(system[inside], minlength=n_systems)
    shared = np.bincount(system[inside & significant], minlength=n_systems)
    totals = np.bincount(system[inside], statistic[inside], minlength=n_systems)
    return Overlap(sizes, shared, int(significant.sum()), totals / np.maximum(sizes, 1))


def group_probability(subjects: Iterable[tuple[Booleans, Floats]]) -> tuple[Booleans, Floats]:
    """The expected share of subjects in whom each voxel belongs to each system.

    Each subject is a mask on the common grid and the (voxels, systems) probabilities inside it.
    Returns the union of the masks and the mean probabilities there; outside a mask they count as 0.
    """
    masks, probabilities = zip(*subjects, strict=True)
    if len({mask.shape for mask in masks}) > 1:
        raise InputError("The masks differ in shape. Resample all subjects to one grid.")
    union = np.logical_or.reduce(masks)
    total = np.zeros((np.count_nonzero(union), probabilities[0].shape[1]))
    for mask, values in zip(masks, probabilities, strict=True):
        total[mask[union]] += values
    return union, total / len(masks)


def find_peaks(values: ArrayLike, neighbours: Integers, threshold: float) -> list[Peak]:
    """The top of each connected cluster at or above `threshold`, the highest first.

    `neighbours` lists the (pairs, 2) voxels that touch. On a plateau, the peak is the voxel with
    the highest neighbours.
    """
    heights = np.ravel(values).astype(np.float64)
    above = heights >= threshold
    first, second = neighbours[above[neighbours].all(axis=1)].T
    links = sparse.coo_array((np.ones(len(first)), (first, second)), (len(heights),) * 2).tocsr()
    _, clusters = connected_components(links, directed=False)
    order = np.lexsort((-((links + links.T) @ heights), -heights))
    order = order[above[order]]
    _, tops, sizes = np.unique(clusters[order], return_index=True, return_counts=True)
    peaks = map(Peak, order[tops].tolist(), heights[order[tops]].tolist(), sizes.tolist())
    return sorted(peaks, key=lambda peak: (-peak.value, -peak.n_voxels, peak.voxel))
