"""Do the same profiles recur in different people, more than chance would have it?"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from boldscout.arrays import Floats, Integers
from boldscout.errors import InputError
from boldscout.evaluation._consensus import sum_matched
from boldscout.evaluation.exchangeability import equaliser
from boldscout.evaluation.matching import comparable, match, match_profiles, standardise
from boldscout.evaluation.requirements import require
from boldscout.models.parallel import Seed, checkpoint, map_in_threads, random_streams

LEVEL = 0.05  #: a system is called consistent at or below this corrected p-value
FEWEST_CONDITIONS = 3  # over two conditions, every correlation is 1 or -1
_BATCH = 100  # permutations for each random stream, so that threads change no result
_NULL_BINS = 100  # of the histograms, over scores from 0 to 1
_ROUNDING = 1e-5  # scores this close are ties, which count against significance


@dataclass(frozen=True)
class Consistency:
    """How well each group profile recurs in fits to single subjects."""

    correlations: Floats  #: (subjects, systems), with the matched profile of each subject's own
    p: Floats  #: (systems,)
    p_corrected: Floats  #: (systems,), for the number of systems (family-wise)
    threshold: float  #: the score that the best system exceeds in 5% of the permutations
    tested: Floats  #: (systems,), the scores that `p_corrected` compares with the best by chance
    null: Floats  #: (permutations, systems), the scores by chance

    @property
    def scores(self) -> Floats:
        """(systems,), the mean correlation over subjects."""
        scores: Floats = self.correlations.mean(axis=0)
        return scores

    def null_histograms(self) -> tuple[Floats, Floats, Floats]:
        """The bins' centres, and the share in each of all null scores and of each draw's best."""
        every, edges = np.histogram(np.minimum(self.null, 1), _NULL_BINS, (0, 1))
        best, _ = np.histogram(np.minimum(self.null.max(axis=1), 1), edges)
        return (edges[:-1] + edges[1:]) / 2, every / every.sum(), best / best.sum()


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
    """Score the group's profiles against those of each subject alone, and test the scores.

    A group fit resembles the subjects it saw even when they share nothing, so it cannot be held
    fixed while they are permuted. Instead, each permutation reorders the conditions of every
    subject independently and builds the group's profiles anew, as a consensus of the subjects'
    own. The unpermuted data get the same treatment, and each system takes the p-value of the
    consensus profile that it matches.

    Parameters
    ----------
    profiles : array of shape (systems, conditions)
    subject_profiles : sequence of arrays of shape (at most systems, conditions)
        From fits that each saw one subject and nothing of the others, such as
        `individual_profiles`. A condition that a subject lacks is NaN.
    n_permutations : int
    covariances : iterable of arrays of shape (conditions, conditions) or None, optional
        Of each subject's noise. Without them, the test assumes that no pattern of noise is common
        to the subjects, as one design for all would make it.
    signed : bool
        If false, a profile matches its negative.
    random_state : int or Generator
    n_jobs : int, optional

    Returns
    -------
    Consistency
        Each system's `scores`, `p` and family-wise `p_corrected`.

    References
    ----------
    Lashkari et al. (2012). Search for patterns of functional specificity in the brain. NeuroImage
    59, 1348–1368.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> shared = rng.normal(size=(2, 30))
    >>> subjects = shared + rng.normal(0, 0.3, (5, 2, 30))
    >>> consistency_test(shared, subjects, 99).p_corrected
    array([0.01, 0.01])
    """
    group = np.asarray(profiles, dtype=np.float64)
    require("The consistency score", len(subject_profiles), 2, "subjects")
    require("The consistency score", group.shape[-1], FEWEST_CONDITIONS, "conditions")
    require("The permutation test", n_permutations, 1, "permutation")
    unknown = [None] * len(subject_profiles)
    given, measured = _stack(subject_profiles, unknown, group.shape)
    correlations = np.array(
        [match_profiles(group, subject, signed=signed).similarity for subject in given]
    )
    equalised = given
    if covariances is not None:
        equalised = _stack(subject_profiles, covariances, group.shape)[0]

    unpermuted = np.tile(np.arange(group.shape[1], dtype=np.intc), (1, len(given), 1))
    consensus = _consensus(equalised, unpermuted, signed)[0]
    partner = match_profiles(group, consensus, signed=signed).partner
    tested = np.linalg.norm(consensus, axis=1)[partner]
    null = _null_scores(equalised, measured, n_permutations, signed, random_state, n_jobs)
    best = null.max(axis=1)
    # A system of one subject alone can be left to pair with a consensus that is real, when the
    # other subjects' fits split a real system to fill its place. It must not borrow that score.
    supported = np.minimum(tested, correlations.mean(axis=0))
    pooled = p_values(np.where(p_values(tested, best) <= LEVEL, supported, tested), null.ravel())
    p = np.maximum(pooled, 1 / (n_permutations + 1))
    threshold = float(np.quantile(best, 1 - LEVEL))
    return Consistency(correlations, p, p_values(supported, best), threshold, supported, null)


def agreement_test(
    first: ArrayLike,
    second: ArrayLike,
    n_permutations: int = 10_000,
    *,
    signed: bool = True,
    random_state: Seed = 0,
) -> tuple[float, float]:
    """Test whether two fits to separate data found the same profiles.

    Each permutation reorders the conditions of all of one fit's profiles in the same way, and
    matches them again.

    Parameters
    ----------
    first, second : arrays of shape (systems, conditions)
        Their numbers of systems may differ.
    n_permutations : int
    signed : bool
        If false, a profile matches its negative.
    random_state : int or Generator

    Returns
    -------
    score : float
        The mean correlation of matched profiles. One without a partner counts as 0.
    p : float

    References
    ----------
    Lashkari et al. (2012). Search for patterns of functional specificity in the brain. NeuroImage
    59, 1348–1368.

    Examples
    --------
    >>> profiles = np.random.default_rng(0).normal(size=(4, 12))
    >>> np.round(agreement_test(profiles[:3], profiles, 99), 2)
    array([0.75, 0.01])
    """
    larger, smaller = sorted(map(standardise, comparable(first, second)), key=len, reverse=True)
    require("Comparing two fits", larger.shape[-1], FEWEST_CONDITIONS, "conditions")
    score = match_profiles(larger, smaller, signed=signed).score
    stream = random_streams(random_state, 1)[0]
    products = (larger @ stream.permutation(smaller.T) for _ in range(n_permutations))
    null = np.array([match(each if signed else np.abs(each)).score for each in products])
    return score, float(p_values(score, null))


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
    stacked = np.zeros((len(subject_profiles), *shape), dtype=np.float32)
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
            stacked[subject][: len(profiles), shown] = standardise(equalised)
    return stacked, measured


def _consensus(stacked: Floats, orders: Integers, signed: bool) -> Floats:
    """(permutations, systems, conditions) means of matched profiles.

    The length of a mean is its consistency score: its mean correlation with its members.
    """
    sums = np.empty((len(orders), *stacked.shape[1:]), dtype=np.float32)
    sum_matched(stacked, orders, signed, sums)
    sums /= len(stacked)
    return sums


def _null_scores(
    stacked: Floats,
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
        orders = np.tile(
            np.arange(stacked.shape[2], dtype=np.intc), (sizes[batch], len(stacked), 1)
        )
        for subject, conditions in enumerate(measured):
            repeated = np.tile(conditions, (sizes[batch], 1))
            orders[:, subject, conditions] = streams[batch].permuted(repeated, axis=1)
        scores: Floats = np.linalg.norm(_consensus(stacked, orders, signed), axis=2)
        return scores

    return np.concatenate(map_in_threads(score_batch, range(len(sizes)), n_jobs))
