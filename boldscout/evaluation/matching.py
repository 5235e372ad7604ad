"""Pair the components of two solutions, whose numbering is arbitrary (Hungarian algorithm)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from boldscout.arrays import Floats, Integers
from boldscout.errors import InputError


@dataclass(frozen=True)
class Matching:
    """For each component of a reference solution, its partner in another solution."""

    partner: Integers  #: -1 where the other solution has too few components
    similarity: Floats  #: 0 where there is no partner

    @property
    def score(self) -> float:
        """The mean similarity over the reference's components."""
        return float(self.similarity.mean()) if len(self.similarity) else 0.0


def standardise(profiles: ArrayLike) -> Floats:
    """Centre each row and give it unit length, so that inner products are correlations.

    A constant row becomes zero: it correlates with nothing.
    """
    values = np.asarray(profiles, dtype=np.float64)
    centred = values - values.mean(axis=-1, keepdims=True)
    length = np.linalg.norm(centred, axis=-1, keepdims=True)
    varies = length > 1e-10 * np.linalg.norm(values, axis=-1, keepdims=True)
    unit: Floats = np.divide(centred, length, out=np.zeros_like(centred), where=varies)
    return unit


def match(similarity: ArrayLike) -> Matching:
    """Pair the rows of a matrix with its columns, one to one, for the greatest total."""
    values = np.asarray(similarity, dtype=np.float64)
    rows, columns = linear_sum_assignment(values, maximize=True)
    partner, matched = np.full(len(values), -1), np.zeros(len(values))
    partner[rows], matched[rows] = columns, values[rows, columns]
    return Matching(partner, matched)


def match_profiles(reference: ArrayLike, other: ArrayLike, *, signed: bool = True) -> Matching:
    """Match the rows of two arrays, of profiles or maps, for the greatest total correlation.

    Parameters
    ----------
    reference, other : arrays of shape (components, features)
    signed : bool
        If false, a row also matches its negative, as independent components do.

    Returns
    -------
    Matching
        For each row of `reference`, its `partner` in `other` and their correlation.

    References
    ----------
    Kuhn (1955). The Hungarian method for the assignment problem. Naval Research Logistics
    Quarterly 2, 83–97.

    Examples
    --------
    >>> match_profiles([[1, 0, 0], [0, 1, 0]], [[0, 5, 0], [2, 0, 0]]).partner
    array([1, 0])
    """
    first, second = comparable(reference, other)
    correlation = np.clip(standardise(first) @ standardise(second).T, -1, 1)
    return match(correlation if signed else np.abs(correlation))


def comparable(reference: ArrayLike, other: ArrayLike) -> tuple[Floats, Floats]:
    """Two finite (components, features) arrays with the same features."""
    first, second = np.asarray(reference, dtype=np.float64), np.asarray(other, dtype=np.float64)
    if first.ndim != 2 or second.ndim != 2 or first.shape[1] != second.shape[1]:
        raise InputError(
            f"Arrays of shapes {first.shape} and {second.shape} cannot be matched. "
            "Give two (components, features) arrays with the same features."
        )
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        raise InputError("The profiles hold NaN or infinity. Leave those features out.")
    return first, second


def match_labels(reference: ArrayLike, other: ArrayLike) -> Matching:
    """Match two labelings of the same voxels so that the most voxels agree.

    Parameters
    ----------
    reference, other : arrays of shape (voxels,)
        Labels from 0. A voxel with a negative label in either is left out of the matching.

    Returns
    -------
    Matching
        For each label of `reference`, its `partner` in `other` and their Dice coefficient.

    References
    ----------
    Kuhn (1955). The Hungarian method for the assignment problem. Naval Research Logistics
    Quarterly 2, 83–97.

    Examples
    --------
    >>> match_labels([0, 0, 1, 1], [1, 1, 0, 0]).partner
    array([1, 0])
    """
    first, second = np.ravel(reference).astype(np.intp), np.ravel(other).astype(np.intp)
    if first.shape != second.shape:
        raise InputError(
            f"Labelings of {first.size} and {second.size} voxels cannot be matched. "
            "Give labels for the same voxels."
        )
    shared = np.zeros((first.max(initial=-1) + 1, second.max(initial=-1) + 1))
    labelled = (first >= 0) & (second >= 0)
    np.add.at(shared, (first[labelled], second[labelled]), 1)
    pairs = match(shared)
    sizes = shared.sum(axis=1) + np.append(shared.sum(axis=0), 0)[pairs.partner]
    return Matching(pairs.partner, 2 * pairs.similarity / np.maximum(sizes, 1))


def align_labels(reference: ArrayLike, other: ArrayLike) -> Integers:
    """Renumber one labeling to agree with another.

    Parameters
    ----------
    reference, other : arrays of shape (voxels,)
        Labels from 0. A voxel with a negative label in either is left out of the matching.

    Returns
    -------
    ndarray of shape (voxels,)
        `other`, renumbered. Labels without a partner get new numbers.

    References
    ----------
    Golland, Lashkari and Venkataraman (2008). Spatial patterns and functional profiles for
    discovering structure in fMRI data. They match labels greedily; this is the optimum.

    Examples
    --------
    >>> align_labels([0, 0, 1, 1, 1], [2, 2, 0, 0, 1])
    array([0, 0, 1, 1, 2])
    """
    labels = np.asarray(other, dtype=np.intp)
    partner = match_labels(reference, labels).partner
    renumbered = np.full(labels.max(initial=0) + 1, -1)
    renumbered[partner[partner >= 0]] = np.flatnonzero(partner >= 0)
    spare = renumbered < 0
    renumbered[spare] = len(partner) + np.arange(spare.sum())
    return np.where(labels >= 0, renumbered[np.maximum(labels, 0)], labels)
