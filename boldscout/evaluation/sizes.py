"""How large each system is in each subject, and how evenly it occurs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.evaluation.requirements import require
from boldscout.models.mixture.em import most_probable


@dataclass(frozen=True)
class Sizes:
    counts: Integers  #: (subjects, systems), the voxels for which the system is most probable
    shares: Floats  #: (subjects, systems), the expected share of the labelled voxels

    @property
    def labelled(self) -> Booleans:
        """(subjects,), those who have any labelled voxel."""
        found: Booleans = np.any(self.counts, axis=1)
        return found

    @property
    def n_voxels(self) -> Integers:
        total: Integers = self.counts.sum(axis=0)
        return total

    @property
    def mean_share(self) -> Floats:
        mean: Floats = self.shares[self.labelled].mean(axis=0)
        return mean

    @property
    def n_subjects(self) -> Integers:
        having: Integers = np.count_nonzero(self.counts, axis=0)
        return having


def system_sizes(probabilities: Sequence[Floats]) -> Sizes:
    """From each subject's (voxels, systems) probabilities. A row of zeros is unlabelled."""
    n_systems = probabilities[0].shape[1]
    counts = [
        np.bincount(most_probable(subject) + 1, minlength=n_systems + 1)[1:]
        for subject in probabilities
    ]
    expected = np.array([subject.sum(axis=0, dtype=float) for subject in probabilities])
    totals = np.maximum(expected.sum(axis=1, keepdims=True), 1e-12)
    return Sizes(np.array(counts), expected / totals)


def size_variation(sizes: ArrayLike) -> Floats:
    """Each system's coefficient of variation over subjects.

    Parameters
    ----------
    sizes : array of shape (subjects, systems)

    Returns
    -------
    ndarray of shape (systems,)
        0 for a system equally large in everyone, and √subjects for one that a single subject has.

    References
    ----------
    Lashkari et al. (2012). Search for patterns of functional specificity in the brain. NeuroImage
    59, 1348–1368.

    Examples
    --------
    >>> size_variation([[5, 4], [5, 6], [5, 5]])
    array([0. , 0.2])
    """
    values = np.asarray(sizes, dtype=np.float64)
    require("Ranking by evenness", len(values), 2, "subjects")
    mean = np.abs(values).mean(axis=0)
    absent = np.full_like(mean, np.sqrt(len(values)))
    variation: Floats = np.divide(values.std(axis=0, ddof=1), mean, out=absent, where=mean > 0)
    return variation


def evenness_rank(sizes: ArrayLike) -> Integers:
    """Rank systems by `size_variation`.

    Parameters
    ----------
    sizes : array of shape (subjects, systems)

    Returns
    -------
    ndarray of shape (systems,)
        1 for the system that occurs most evenly, then 2, 3...

    References
    ----------
    Lashkari et al. (2012). Search for patterns of functional specificity in the brain. NeuroImage
    59, 1348–1368.

    Examples
    --------
    >>> evenness_rank([[4, 5], [6, 5], [5, 5]])
    array([2, 1])
    """
    return np.argsort(np.argsort(size_variation(sizes), kind="stable")) + 1
