"""Tests against chance that take profiles from one half of the data to the other half.

Each gives a family-wise p-value for every system of the main fit: the lowest among the halves'
profiles that are nearest to it, with Bonferroni's correction for all profiles of both halves.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import stats

from boldscout.arrays import Floats
from boldscout.evaluation.exchangeability import equaliser
from boldscout.evaluation.matching import standardise
from boldscout.evaluation.refits import measured_conditions, shared_conditions
from boldscout.evaluation.replication import nearest_systems
from boldscout.models.profiles.von_mises_fisher import unit_length

#: The random directions that a profile is ranked among, in each subject.
N_DIRECTIONS = 1000
#: The density of voxels around a direction is the mean of their cosines, each squared this many
#: times. That kernel halves at 24°: narrow enough to tell systems apart, and wide enough for noisy
#: voxels.
_SQUARINGS = 3
#: A subject's voxels are thinned to this many, which estimate a density well enough.
_MOST_VOXELS = 4000
#: Directions with less than this share of the largest variance hold only rounding error.
_NULL_VARIANCE = 1e-8


def held_out_subjects_p(
    profiles: Floats,
    halves: Sequence[Floats],
    subjects: Iterable[tuple[int, Floats, Floats | None]],
    *,
    signed: bool = True,
    random_state: int = 0,
) -> Floats:
    """Do the voxels of people who were not fitted gather around a half's profiles?

    Each of `subjects` is the half that it belongs to, its (voxels, conditions) effects, and the
    covariance of their noise if that is known.

    In each subject, the density of voxels around a profile of the other half is ranked among
    those around random directions. Whitened Gaussian noise favours no direction, however smooth it
    is, so the rank is then uniform. Stouffer's method combines the subjects. Unlike a permutation
    of the conditions, this keeps its power when many profiles divide a space of few conditions.
    """
    rng, scores = np.random.default_rng(random_state), (list[Floats](), list[Floats]())
    for half, effects, covariance in subjects:
        scores[1 - half].append(_density_scores(halves[1 - half], effects, covariance, signed, rng))
    uncorrected = [stats.norm.sf(np.sum(z, axis=0) / np.sqrt(len(z))) for z in scores]
    return _family_wise(profiles, halves, uncorrected, signed)


def held_out_runs_p(
    profiles: Floats,
    halves: Sequence[Floats],
    probabilities: Sequence[Floats],
    effects: Sequence[Floats],
    covariances: Sequence[Floats | None] = (None, None),
    *,
    signed: bool = True,
) -> Floats:
    """Do one subject's profiles from half of the runs predict their voxels in the other half?

    For each half of the runs, `halves` holds the fitted profiles, `probabilities` their (voxels,
    systems) maps, `effects` the (voxels, conditions) data, and `covariances` that of their noise.

    A profile of one half is correlated with the mean effects of its voxels in the other half. If
    those are Gaussian noise, so is their mean, however smooth they are, and Pearson's test over
    conditions is exact.
    """
    shared = shared_conditions(halves)
    shape = (np.count_nonzero(shared) - 2) / 2
    uncorrected = []
    for fitted, held_out in ((0, 1), (1, 0)):
        values = _as_profiles_are(np.nan_to_num(effects[held_out][:, shared]), signed)
        whitening = equaliser(covariances[held_out], shared)
        predicted = standardise(halves[fitted][:, shared] @ whitening)
        observed = standardise(probabilities[fitted].T @ values @ whitening)
        uncorrected.append(stats.beta.sf((1 + np.vecdot(predicted, observed)) / 2, shape, shape))
    return _family_wise(profiles, halves, uncorrected, signed)


def either_test(p_values: Sequence[Floats]) -> Floats:
    """For each system, the lowest of several tests' p-values, with Bonferroni's correction."""
    combined: Floats = np.minimum(len(p_values) * np.min(p_values, axis=0), 1)
    return combined


def _density_scores(
    profiles: Floats,
    effects: Floats,
    covariance: Floats | None,
    signed: bool,
    rng: np.random.Generator,
) -> Floats:
    """For each profile, the normal score of its rank among random directions; 0 without data."""
    shown = measured_conditions([profiles]) & measured_conditions([effects])
    values = effects[np.isfinite(effects[:, shown]).all(axis=1)][:, shown]
    if min(values.shape) < 2:
        return np.zeros(len(profiles))
    values = _as_profiles_are(values[:: -(-len(values) // _MOST_VOXELS)], signed)
    voxels = standardise(values @ equaliser(covariance, shown))
    # Only directions that the data can take compete: none along the mean or a removed baseline.
    variances, axes = np.linalg.eigh(voxels.T @ voxels)
    axes = axes[:, variances > _NULL_VARIANCE * variances[-1]]
    random = rng.standard_normal((N_DIRECTIONS, axes.shape[1]))
    # The profiles are not whitened: the errors of an estimated covariance would stretch them and
    # the voxels alike, and so bring them together.
    directions = unit_length(np.vstack([profiles[:, shown] @ axes, random]))
    cosines = directions.astype(np.float32) @ (voxels @ axes).T.astype(np.float32)
    kernel = np.maximum(cosines, 0) if signed else cosines
    for _ in range(_SQUARINGS):
        kernel *= kernel
    observed, by_chance = np.split(kernel.sum(axis=1), [len(profiles)])
    higher = (by_chance > observed[:, None]).sum(axis=1)
    ties = (by_chance == observed[:, None]).sum(axis=1)
    scores: Floats = stats.norm.isf((higher + (ties + 1) / 2) / (N_DIRECTIONS + 1))
    return scores


def _as_profiles_are(effects: Floats, signed: bool) -> Floats:
    """Independent components, which have no sign, are differences from the average voxel."""
    return effects if signed else effects - effects.mean(axis=0)


def _family_wise(
    profiles: Floats, halves: Sequence[Floats], uncorrected: Sequence[Floats], signed: bool
) -> Floats:
    shared, p = shared_conditions(halves), np.ones(len(profiles))
    for half, p_values in zip(halves, uncorrected, strict=True):
        nearest, _ = nearest_systems(profiles[:, shared], half[:, shared], signed)
        np.minimum.at(p, nearest, p_values * sum(map(len, halves)))
    return p
