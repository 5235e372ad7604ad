"""Where systems lie: against the map of a contrast, and across people in a common space."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.errors import InputError

#: The one-sided, uncorrected level at which both papers threshold a contrast.
CONTRAST_P = 1e-4
#: The share of subjects that a system needs at a voxel, to label it in the group's map.
GROUP_LEVEL = 0.25
#: A system's table of peaks stops at this many clusters.
_PEAKS_EACH = 5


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
    """Compare each system of one subject with the voxels where a contrast is significant.

    Parameters
    ----------
    labels : array of shape (voxels,)
        From 0, and -1 outside every system.
    t : array of shape (voxels,)
    dof : float
        The degrees of freedom of `t`.
    n_systems : int
    p : float
        The one-sided level.

    Returns
    -------
    Overlap
        Counts of voxels, `dice` and `mean_t` for each system.

    References
    ----------
    Golland, Lashkari and Venkataraman (2008). Spatial patterns and functional profiles for
    discovering structure in fMRI data. Figure 4.

    Examples
    --------
    >>> contrast_overlap([0, 0, 1, -1], [9, 8, 0, 1], dof=100, n_systems=2).dice
    array([1., 0.])
    """
    system, statistic = np.ravel(labels), np.nan_to_num(np.ravel(t))
    if system.shape != statistic.shape:
        raise InputError(
            f"{system.size} labels do not fit a t map of {statistic.size} voxels. "
            "Give both for the same voxels, with the label -1 outside the systems."
        )
    significant, inside = statistic > contrast_threshold(dof, p), system >= 0
    sizes = np.bincount(system[inside], minlength=n_systems)
    shared = np.bincount(system[inside & significant], minlength=n_systems)
    totals = np.bincount(system[inside], statistic[inside], minlength=n_systems)
    return Overlap(sizes, shared, int(significant.sum()), totals / np.maximum(sizes, 1))


def contrast_threshold(dof: float, p: float = CONTRAST_P) -> float:
    """The t above which a contrast is significant, one-sided."""
    return float(stats.t.isf(p, dof))


def pooled_overlap(rows: pd.DataFrame) -> pd.DataFrame:
    """Pool the subjects' `Overlap` with one contrast by "index" and "name"; the best Dice first."""
    grouped = rows.assign(t=rows["mean_t"] * rows["n_voxels"]).groupby(["index", "name"])
    sums = grouped[["n_voxels", "n_shared", "n_significant", "t"]].sum()
    voxels = sums["n_voxels"].clip(lower=1)
    pooled = sums.assign(
        dice=2 * sums["n_shared"] / (voxels + sums["n_significant"]),
        precision=sums["n_shared"] / voxels,
        mean_t=sums["t"] / voxels,
    )
    return pooled.sort_values(["dice", "mean_t"], ascending=False).reset_index()


def group_probability(subjects: Iterable[tuple[Booleans, Floats]]) -> tuple[Booleans, Floats]:
    """The expected share of subjects in whom each voxel belongs to each system.

    Parameters
    ----------
    subjects : iterable of (mask, probabilities)
        A mask on the common grid, and the (voxels, systems) probabilities inside it.

    Returns
    -------
    union : ndarray of bool
        Of the masks.
    probability : ndarray of shape (voxels of the union, systems)
        The mean over subjects. Outside a subject's mask, that subject counts as 0.

    References
    ----------
    Lashkari et al. (2012). Search for patterns of functional specificity in the brain. NeuroImage
    59, 1348–1368.

    Examples
    --------
    >>> first = np.array([True, True]), np.eye(2)
    >>> second = np.array([True, False]), np.eye(1, 2)
    >>> group_probability([first, second])[1].tolist()
    [[1.0, 0.0], [0.0, 0.5]]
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
    """The top of each connected cluster at or above a threshold.

    On a plateau, the peak is the voxel with the highest neighbours.

    Parameters
    ----------
    values : array of shape (voxels,)
    neighbours : ndarray of shape (pairs, 2)
        The voxels that touch.
    threshold : float

    Returns
    -------
    list of Peak
        The highest first.

    References
    ----------
    Lashkari et al. (2012). Search for patterns of functional specificity in the brain. NeuroImage
    59, 1348–1368. Figures 8 to 10 show the maps that this summarises.

    Examples
    --------
    >>> find_peaks([1, 3, 0, 2], np.array([[0, 1], [1, 2], [2, 3]]), threshold=1)
    [Peak(voxel=1, value=3.0, n_voxels=2), Peak(voxel=3, value=2.0, n_voxels=1)]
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


def group_labels(probability: Floats) -> Integers:
    """The commonest system at each voxel of a `group_probability`, or -1 below `GROUP_LEVEL`."""
    return np.where(probability.max(axis=1) >= GROUP_LEVEL, probability.argmax(axis=1), -1)


def system_peaks(probability: Floats, neighbours: Integers) -> list[list[Peak]]:
    """Each system's highest clusters in a `group_probability`, cut at half of its maximum."""
    return [
        find_peaks(values, neighbours, values.max() / 2)[:_PEAKS_EACH] if values.any() else []
        for values in probability.T
    ]
