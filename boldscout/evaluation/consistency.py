"""Do the same profiles recur in different people, more than chance would have it?"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from boldscout.arrays import Floats, Integers
from boldscout.errors import InputError
from boldscout.evaluation._consensus import sum_matched
from boldscout.evaluation.exchangeability import equaliser
from boldscout.evaluation.matching import match, match_profiles, standardise
from boldscout.evaluation.requirements import require
from boldscout.models.parallel import Seed, checkpoint, map_in_threads, random_streams

LEVEL = 0.05  #: a system is called consistent at or below this corrected p-value
_FEWEST_CONDITIONS = 3  # over two conditions, every correlation is 1 or -1
_BATCH = 100
_ROUNDING = 1e-5  # scores this close are ties, which count against significance


@dataclass(frozen=True)
class Consistency:
    """How well each group profile recurs in fits to single subjects."""

    correlations: Floats  #: (subjects, systems), with the matched profile of each subject's own
    p: Floats  #: (systems,)
    p_corrected: Floats  #: (systems,), for the number of systems (family-wise)
    threshold: float  #: the score that the best system exceeds in 5% of the permutations

    @property
    def scores(self) -> Floats:
        """(systems,), the mean correlation over subjects."""
        scores: Floats = self.correlations.mean(axis=0)
        return scores


def consistency_test(
    profiles: ArrayLike,
    subject_profiles: Sequence[ArrayLike],
    n_permutations: int = 10_000,
    *,
    covariances: Iterable[ArrayLike | None] | None = None,
    signed: bool = True,
    random_state: Seed = 0,
    n_jobs: int | None = None,
) -> Consistency:
    """Score the group's (systems, conditions) `profiles` against each subject's own, and test them.

    `subject_profiles` come from fits to each subject alone, with at most as many rows; a
    condition that a subject lacks is NaN. With `signed=False` a profile matches its negative.
    `covariances` are those of each subject's noise over conditions. Without them, the test
    assumes that no pattern of noise is common to the subjects, as one design for all would make it.

    A group fit resembles the subjects it saw even when they share nothing, so it cannot be held
    fixed while they are permuted. Instead, each permutation reorders the conditions of every
    subject independently and builds the group's profiles anew, as a consensus of the subjects'
    own. The unpermuted data get the same treatment, and each system takes the p-value of the
    consensus profile that it matches.
    """
    group = np.asarray(profiles, dtype=np.float64)
    require("The consistency score", len(subject_profiles), 2, "subjects")
    require("The consistency score", group.shape[-1], _FEWEST_CONDITIONS, "conditions")
    require("The permutation test", n_permutations, 1, "permutation")
    unknown = [None] * len(subject_profiles)
    given, measured = _stack(subject_profiles, unknown, group.shape)
    correlations = np.array([match_profiles(group, one, signed=signed).similarity for one in given])
    own = given if covariances is None else _stack(subject_profiles, covariances, group.shape)[0]

    unpermuted = np.tile(np.arange(group.shape[1], dtype=np.intc), (1, len(own), 1))
    consensus = _consensus(own, unpermuted, signed)[0]
    partner = match_profiles(group, consensus, signed=signed).partner
    tested = np.linalg.norm(consensus, axis=1)[partner]
    null = _null_scores(own, measured, n_permutations, signed, random_state, n_jobs)
    best = null.max(axis=1)
    # A system of one subject alone can be left to pair with a consensus that is real, when the
    # other subjects' fits split a real system to fill its place. It must not borrow that score.
    earned = np.minimum(tested, correlations.mean(axis=0))
    pooled = p_values(np.where(p_values(tested, best) <= LEVEL, earned, tested), null.ravel())
    p = np.maximum(pooled, 1 / (n_permutations + 1))
    return Consistency(correlations, p, p_values(earned, best), float(np.quantile(best, 1 - LEVEL)))


def agreement_test(
    first: ArrayLike,
    second: ArrayLike,
    n_permutations: int = 10_000,
    *,
    signed: bool = True,
    random_state: Seed = 0,
) -> tuple[float, float]:
    """The mean correlation of matched profiles from two fits to separate data, and its p-value.

    A profile without a partner counts as 0. Each permutation reorders the conditions of all the
    second fit's profiles in the same way, and matches again.
    """
    one, other = sorted([standardise(first), standardise(second)], key=len, reverse=True)
    require("Comparing two fits", one.shape[-1], _FEWEST_CONDITIONS, "conditions")
    score = match_profiles(one, other, signed=signed).score
    stream = random_streams(random_state, 1)[0]
    products = (one @ stream.permutation(other.T) for _ in range(n_permutations))
    null = np.array([match(each if signed else np.abs(each)).score for each in products])
    return score, float(p_values(score, null))


def size_variation(sizes: ArrayLike) -> Floats:
    """For (subjects, systems) sizes, each system's standard deviation over its mean magnitude.

    0 is a system equally large in everyone; one that a single subject has scores √subjects.
    """
    values = np.asarray(sizes, dtype=np.float64)
    require("Ranking by evenness", len(values), 2, "subjects")
    mean = np.abs(values).mean(axis=0)
    absent = np.full_like(mean, np.sqrt(len(values)))
    variation: Floats = np.divide(values.std(axis=0, ddof=1), mean, out=absent, where=mean > 0)
    return variation


def evenness_rank(sizes: ArrayLike) -> Integers:
    """For (subjects, systems) sizes, 1 for the system that occurs most evenly, then 2, 3..."""
    return np.argsort(np.argsort(size_variation(sizes), kind="stable")) + 1


def p_values(observed: ArrayLike, null: Floats) -> Floats:
    """The share of the null scores, and the observed one, that are at least as high."""
    below = np.searchsorted(np.sort(null), np.asarray(observed) - _ROUNDING)
    shares: Floats = (1 + len(null) - below) / (1 + len(null))
    return shares


def _stack(
    subject_profiles: Sequence[ArrayLike],
    covariances: Iterable[ArrayLike | None],
    shape: tuple[int, ...],
) -> tuple[Floats, list[Integers]]:
    """Standardised profiles, zero where a row or condition is lacking; each one's conditions."""
    own = np.zeros((len(subject_profiles), *shape), dtype=np.float32)
    measured: list[Integers] = []
    subjects = zip(map(np.asarray, subject_profiles), covariances, strict=True)
    for subject, (profiles, covariance) in enumerate(subjects):
        if profiles.ndim != 2 or profiles.shape[1:] != shape[1:] or len(profiles) > shape[0]:
            raise InputError(
                f"subject_profiles[{subject}] has shape {profiles.shape}, and the group's profiles "
                f"{shape}. Give each subject the same conditions and no more rows than the group."
            )
        shown = np.isfinite(profiles).all(axis=0)
        measured.append(np.flatnonzero(shown))
        if profiles[:, shown].size:
            equalised = profiles[:, shown] @ equaliser(covariance, shown)
            own[subject][: len(profiles), shown] = standardise(equalised)
    return own, measured


def _consensus(own: Floats, orders: Integers, signed: bool) -> Floats:
    """(permutations, systems, conditions) means of matched profiles.

    The length of a mean is its consistency score: its mean correlation with its members.
    """
    sums = np.empty((len(orders), *own.shape[1:]), dtype=np.float32)
    sum_matched(own, orders, signed, sums)
    sums /= len(own)
    return sums


def _null_scores(
    own: Floats,
    measured: list[Integers],
    n_permutations: int,
    signed: bool,
    random_state: Seed,
    n_jobs: int | None,
) -> Floats:
    """(permutations, systems) consistency scores of subjects who share nothing."""
    sizes = np.diff([*range(0, n_permutations, _BATCH), n_permutations])
    streams = random_streams(random_state, len(sizes))

    def score_batch(batch: int) -> Floats:
        checkpoint()
        orders = np.tile(np.arange(own.shape[2], dtype=np.intc), (sizes[batch], len(own), 1))
        for subject, conditions in enumerate(measured):
            repeated = np.tile(conditions, (sizes[batch], 1))
            orders[:, subject, conditions] = streams[batch].permuted(repeated, axis=1)
        scores: Floats = np.linalg.norm(_consensus(own, orders, signed), axis=2)
        return scores

    return np.concatenate(map_in_threads(score_batch, range(len(sizes)), n_jobs))
