"""Would a system be found again? The score from two halves of the data, and the verdict."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from boldscout.arrays import Floats, Integers
from boldscout.evaluation.consistency import LEVEL
from boldscout.evaluation.matching import comparable, standardise
from boldscout.evaluation.refits import shared_conditions
from boldscout.models.profiles.von_mises_fisher import unit_length

#: A system replicates if its counterparts in two halves correlate this well, and so share half of
#: their variance. The replication benchmark shows how often a new sample bears that out.
REPLICATION_LEVEL = 0.7

FINDING = "finding"
NOT_REPLICATED = "not replicated"
CHANCE = "could be chance"
UNTESTED = "untested"
#: From the most to the least believable.
VERDICTS = (FINDING, UNTESTED, NOT_REPLICATED, CHANCE)


def replication_scores(
    profiles: ArrayLike,
    halves: Sequence[ArrayLike],
    shares: Sequence[ArrayLike] | None = None,
    *,
    groups: ArrayLike | None = None,
    signed: bool = True,
) -> Floats:
    """How alike each system comes out in two fits to separate halves of the data.

    Each profile of a half goes to the system that is nearest in angle, and a system's
    counterpart is the mean of those that it gets. So a half may split a system at no cost, but a
    system that a half merged with another, or did not find, has no counterpart.

    Parameters
    ----------
    profiles : array of shape (systems, conditions)
        Of the fit to all the data.
    halves : two arrays of shape (any number of systems, conditions)
        Of fits that saw nothing of the other half. NaN marks a condition that a half lacks.
    shares : two arrays, optional
        The size of each system in each half, to weigh it by. By default all weigh the same.
    groups : array of bool, of shape (groups, systems), optional
        Score these unions of systems instead, such as `SystemTree.members`.
    signed : bool
        If false, a profile matches its negative.

    Returns
    -------
    ndarray of shape (systems,) or (groups,)
        The correlation between the two counterparts; 0 if either is missing.

    References
    ----------
    Lashkari et al. (2012). Search for patterns of functional specificity in the brain. NeuroImage
    59, 1348–1368. They match the halves one to one, as `agreement_test` does.

    Examples
    --------
    >>> profiles = np.eye(3, 6)
    >>> replication_scores(profiles, [profiles, profiles[:2]]).round(2)
    array([1., 1., 0.])
    """
    first, second = counterpart_profiles(profiles, halves, shares, groups=groups, signed=signed)
    shared = shared_conditions([first, second])
    scores: Floats = np.vecdot(standardise(first[:, shared]), standardise(second[:, shared]))
    return scores


def counterpart_profiles(
    profiles: ArrayLike,
    halves: Sequence[ArrayLike],
    shares: Sequence[ArrayLike] | None = None,
    *,
    groups: ArrayLike | None = None,
    signed: bool = True,
) -> list[Floats]:
    """Each half's counterparts, as `replication_scores` defines them; zero where there is none."""
    main, refits = np.asarray(profiles, float), [np.asarray(half, float) for half in halves]
    shared = shared_conditions(refits)
    members = np.eye(len(main), dtype=bool) if groups is None else np.asarray(groups, bool)
    counterparts = []
    for index, refit in enumerate(refits):
        nearest, signs = nearest_systems(main[:, shared], refit[:, shared], signed)
        weights = members[:, nearest] * (1.0 if shares is None else np.asarray(shares[index]))
        totals = weights.sum(axis=1, keepdims=True)
        counterparts.append(weights * signs / np.where(totals > 0, totals, 1) @ refit)
    return counterparts


def system_verdicts(p_corrected: ArrayLike, replication: ArrayLike) -> list[str]:
    """Call a system a finding only if it is both beyond chance and found again.

    Parameters
    ----------
    p_corrected : array of shape (systems,)
        Family-wise p-values, such as those of `consistency_test`. NaN where there was no test.
    replication : array of shape (systems,)
        From `replication_scores`. NaN where there was no refit.

    Returns
    -------
    list of str
        "could be chance" if p is above 0.05; else "not replicated" if the score is below 0.7;
        else "untested" if either is missing; else "finding".

    References
    ----------
    Lashkari et al. (2012). Search for patterns of functional specificity in the brain. NeuroImage
    59, 1348–1368. It reports the two kinds of evidence apart.

    Examples
    --------
    >>> system_verdicts([0.01, 0.01, 0.3, np.nan], [0.9, 0.0, 0.9, 0.9])
    ['finding', 'not replicated', 'could be chance', 'untested']
    """
    p, score = np.asarray(p_corrected, float), np.asarray(replication, float)
    failures = [p > LEVEL, score < REPLICATION_LEVEL, np.isnan(p + score)]
    verdicts: list[str] = np.select(failures, [CHANCE, NOT_REPLICATED, UNTESTED], FINDING).tolist()
    return verdicts


def split_subjects(n_subjects: int, seed: int) -> tuple[list[int], list[int]]:
    """The positions of two random halves of the subjects."""
    order = np.random.default_rng(seed).permutation(n_subjects).tolist()
    return sorted(order[0::2]), sorted(order[1::2])


def nearest_systems(main: Floats, refit: Floats, signed: bool) -> tuple[Integers, Floats]:
    """For each profile of a refit, the nearest system, and the sign that fits it.

    By correlation, a flat profile would go to any system that shares its slight pattern.
    """
    first, second = map(unit_length, comparable(refit, main))
    cosines = first @ second.T
    nearest = (cosines if signed else np.abs(cosines)).argmax(axis=1)
    return nearest, np.where(signed | (cosines[np.arange(len(refit)), nearest] >= 0), 1.0, -1.0)
