"""What profiles say about the categories of the conditions, which the models never see."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from boldscout.arrays import Floats, Integers
from boldscout.errors import InputError
from boldscout.evaluation.matching import standardise
from boldscout.evaluation.requirements import require
from boldscout.phrases import listed

#: A preferred category's response is this many times every other's (Golland et al., 2008).
SELECTIVITY_RATIO = 1.5
#: A name lists at most this many categories, to stay readable.
_MOST_PREFERRED = 3
#: The least difference that counts, as a share of the largest response. A ratio alone means little
#: near or below zero.
_SMALLEST_GAP = 0.2
#: A difference must also exceed this many standard errors.
_GAP_STANDARD_ERRORS = 2
#: A profile whose standard deviation over categories is within this share of its mean is flat.
_FLAT_VARIATION = 0.07
#: With fewer degrees of freedom, the scatter within categories cannot make a profile flat.
_FEWEST_DOF = 10
#: A profile is taken for zero unless some response differs from it at this family-wise level.
_RESPONSE_LEVEL = 0.05
#: "More for" names the categories within this share of the range from the top, and likewise "less".
_EXTREME_RANGE = 0.25
#: A ranking of conditions holds this many: the weakest few, and otherwise the strongest.
N_EXTREME, _N_WEAKEST = 12, 3


@dataclass(frozen=True)
class Classification:
    """How well the systems' responses to a condition tell its category."""

    pairs: tuple[tuple[str, str], ...]
    accuracies: Floats  #: (pairs,); chance is 0.5

    @property
    def score(self) -> float:
        return float(self.accuracies.mean())

    @property
    def spread(self) -> float:
        """The standard deviation over pairs of categories."""
        return float(self.accuracies.std())


def classification_score(
    profiles: ArrayLike, categories: Sequence[str], n_folds: int = 8
) -> Classification:
    """Cross-validate a linear SVM for each pair of categories, with conditions as the samples.

    Profiles are z-scored, so that methods in different units are compared fairly. A category of
    one condition is left out, and both categories of a pair weigh the same, whatever their sizes.

    Parameters
    ----------
    profiles : array of shape (systems, conditions)
    categories : sequence of str
        The category of each condition.
    n_folds : int
        At most; a category of fewer conditions gives fewer.

    Returns
    -------
    Classification
        The balanced accuracy of each pair, and their mean as `score`. Chance is 0.5.

    References
    ----------
    Lashkari et al. (2012). Search for patterns of functional specificity in the brain. NeuroImage
    59, 1348–1368.

    Examples
    --------
    >>> classification_score([[1, 0.9, 0, 0.1]], ["face", "face", "house", "house"]).score
    1.0
    """
    from sklearn.svm import SVC  # slow to import, and most runs never come here

    values, members = _by_category(profiles, categories, fewest=2)
    require("The classification score", len(members), 2, "categories of two or more conditions")
    samples = (standardise(values) * np.sqrt(values.shape[1])).T[
        np.concatenate([*members.values()])
    ]
    counts = np.array([len(conditions) for conditions in members.values()])
    labels = np.repeat(np.arange(len(counts)), counts)
    folds = np.concatenate([np.arange(count) % n_folds for count in counts])
    first, second = np.triu_indices(len(counts), 1)
    correct = np.zeros((len(counts), len(first)))  # a category's hits in each pair's classifier
    for fold in np.unique(folds):
        held_out = folds == fold
        # One multi-class SVC holds a separate classifier for each pair.
        svm = SVC(kernel="linear", class_weight="balanced", decision_function_shape="ovo")
        svm.fit(samples[~held_out], labels[~held_out])
        margins = svm.decision_function(samples[held_out])
        for_first = margins if margins.ndim == 2 else -margins[:, None]
        is_first = labels[held_out, None] == first
        np.add.at(correct, labels[held_out], (for_first > 0) == is_first)
    recall, pair = correct / counts[:, None], np.arange(len(first))
    accuracies = (recall[first, pair] + recall[second, pair]) / 2
    return Classification(tuple(combinations(members, 2)), accuracies)


def preferred_categories(
    profiles: ArrayLike, categories: Sequence[str], ratio: float = SELECTIVITY_RATIO
) -> list[tuple[str, ...]]:
    """The categories that each system prefers.

    They are the fewest categories (at most three, and at most half of them) whose mean responses
    are positive and `ratio` times that of every other. A system is selective if it prefers one.
    The gap to the rest must also exceed a fifth of the largest response, and twice its standard
    error as judged from the scatter within categories.

    Parameters
    ----------
    profiles : array of shape (systems, conditions)
    categories : sequence of str
        The category of each condition.
    ratio : float

    Returns
    -------
    list of tuple of str
        For each system, in alphabetical order; empty if it prefers nothing.

    References
    ----------
    Golland, Lashkari and Venkataraman (2008). Spatial patterns and functional profiles for
    discovering structure in fMRI data. Asilomar Conference on Signals, Systems and Computers.

    Examples
    --------
    >>> preferred_categories([[2, 1, 1], [1, 1, 1]], ["face", "house", "tool"])
    [('face',), ()]
    """
    values, members = _by_category(profiles, categories)
    names = list(members)
    preferences: list[tuple[str, ...]] = []
    for profile in values:
        means, variances = _category_means(profile, members)
        order = np.argsort(-means, kind="stable")
        count = _count_preferred(means[order], variances[order], ratio)
        preferences.append(tuple(names[index] for index in sorted(order[:count])))
    return preferences


def preference_effect(
    effects: Floats, categories: Sequence[str], preferred: Sequence[str]
) -> Floats:
    """Each voxel's mean effect in the preferred categories, less its mean in the others."""
    inside, measured = np.isin(categories, preferred), np.ma.masked_invalid(effects)
    difference = measured[:, inside].mean(axis=1) - measured[:, ~inside].mean(axis=1)
    effect: Floats = difference.filled(np.nan)
    return effect


def _category_means(profile: Floats, members: dict[str, Integers]) -> tuple[Floats, Floats]:
    """The mean of each category, and its variance as judged from the scatter within all."""
    counts = np.array([len(found) for found in members.values()])
    means = np.array([profile[found].mean() for found in members.values()])
    scatter = sum(profile[found].var() * len(found) for found in members.values())
    return means, scatter / max(counts.sum() - len(counts), 1) / counts


def _count_preferred(descending: Floats, variances: Floats, ratio: float) -> int:
    for count in range(1, min(_MOST_PREFERRED, len(descending) // 2) + 1):
        lowest, rest = descending[count - 1], descending[count]
        noise = _GAP_STANDARD_ERRORS * np.sqrt(variances[count - 1] + variances[count])
        smallest_gap = max(noise, _SMALLEST_GAP * np.abs(descending).max())
        if lowest >= ratio * rest and lowest - max(rest, 0) > smallest_gap:
            return count
    return 0


def name_systems(
    profiles: ArrayLike, categories: Sequence[str], unnamed: str = "system"
) -> list[str]:
    """Name each system after its `preferred_categories` or, if it has none, after what it does.

    Such a name is "more for faces", "less for faces", "all conditions", "deactivated" or "little
    response". A profile that is only noise around zero gets a number.

    Parameters
    ----------
    profiles : array of shape (systems, conditions)
    categories : sequence of str
        The category of each condition.
    unnamed : str
        The word before a number.

    Returns
    -------
    list of str

    References
    ----------
    Golland, Lashkari and Venkataraman (2008). Spatial patterns and functional profiles for
    discovering structure in fMRI data.

    Examples
    --------
    >>> name_systems([[2, 1, 1], [2, 2, 2], [2, 2.5, 2], [-1, -2, -1]], ["face", "house", "tool"])
    ['face', 'all conditions', 'more for house', 'deactivated']
    """
    values, members = _by_category(profiles, categories)
    lengths = np.linalg.norm(values, axis=1)
    names = []
    for index, preferred in enumerate(preferred_categories(values, categories)):
        means, variances = _category_means(values[index], members)
        noise = np.sqrt(variances.mean()) if len(categories) - len(members) >= _FEWEST_DOF else 0
        is_weak = 0 < lengths[index] < _SMALLEST_GAP * lengths.max()
        behaviour = "little response" if is_weak else _behaviour(means, noise, list(members))
        names.append(", ".join(preferred) or behaviour or f"{unnamed} {index + 1}")
    return names


def clear_profiles(profiles: Floats, errors: Floats | None) -> Floats:
    """The profiles, with zeros for any that is within its errors of zero and so merits no name."""
    if errors is None:
        return profiles
    limit = stats.norm.isf(_RESPONSE_LEVEL / 2 / profiles.shape[1])
    return np.where((np.abs(profiles) <= limit * errors).all(axis=1, keepdims=True), 0, profiles)


def _behaviour(means: Floats, noise: float, categories: list[str]) -> str | None:
    """Words for a profile that prefers nothing, from category means and their standard error."""
    gap, spread = _SMALLEST_GAP * np.abs(means).max(), np.ptp(means)
    if means.max() <= gap and np.median(means) < -gap:
        return "deactivated"
    if means.std() <= max(_FLAT_VARIATION * means.mean(), _GAP_STANDARD_ERRORS * noise):
        return "all conditions" if means.mean() > max(gap, _GAP_STANDARD_ERRORS * noise) else None
    descending = np.argsort(-means, kind="stable")
    top = descending[means[descending] >= means.max() - _EXTREME_RANGE * spread]
    bottom = descending[means[descending] <= means.min() + _EXTREME_RANGE * spread][::-1]
    word, named = ("less", bottom) if 2 * len(bottom) < len(top) else ("more", top)
    return f"{word} for {listed((categories[index] for index in named), _MOST_PREFERRED)}"


def split_category_scores(profiles: ArrayLike, categories: Sequence[str]) -> Floats:
    """How alike each system responds to two halves of every category.

    The conditions of a category are dealt alternately into two halves.

    Parameters
    ----------
    profiles : array of shape (systems, conditions)
    categories : sequence of str
        The category of each condition.

    Returns
    -------
    ndarray of shape (systems,)
        The correlation, over categories, between the mean responses to the two halves.

    References
    ----------
    Golland, Lashkari and Venkataraman (2008). Spatial patterns and functional profiles for
    discovering structure in fMRI data. Asilomar Conference on Signals, Systems and Computers.

    Examples
    --------
    >>> split_category_scores([[3, 3, 1, 1, 0, 0]], list("aabbcc")).round(2)
    array([1.])
    """
    values, members = _by_category(profiles, categories, fewest=2)
    require("The split-category check", len(members), 3, "categories of two or more conditions")
    first, second = (
        np.column_stack([values[:, found[half::2]].mean(axis=1) for found in members.values()])
        for half in (0, 1)
    )
    scores: Floats = (standardise(first) * standardise(second)).sum(axis=1)
    return scores


def _by_category(
    profiles: ArrayLike, categories: Sequence[str], fewest: int = 1
) -> tuple[Floats, dict[str, Integers]]:
    """The profiles, and the conditions of each category that has at least `fewest`."""
    values, labels = np.asarray(profiles, dtype=np.float64), np.asarray(categories, dtype=str)
    if values.ndim != 2 or values.shape[1:] != labels.shape or not np.isfinite(values).all():
        raise InputError(
            f"Profiles of shape {values.shape} came with {labels.size} categories. Give finite "
            "(systems, conditions) profiles and the category of each condition."
        )
    members = {str(name): np.flatnonzero(labels == name) for name in np.unique(labels)}
    return values, {name: found for name, found in members.items() if len(found) >= fewest}


def extreme_conditions(profile: Floats) -> tuple[Integers, Integers]:
    """The ranks from 0, and the positions, of a profile's strongest and weakest conditions."""
    ranks = np.arange(len(profile))
    if len(profile) > N_EXTREME:
        ranks = np.r_[ranks[: N_EXTREME - _N_WEAKEST], ranks[-_N_WEAKEST:]]
    return ranks, np.argsort(-profile, kind="stable")[ranks]
