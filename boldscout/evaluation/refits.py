"""Compare a fit's profiles with those of refits. NaN marks a condition that a refit lacks."""

from collections.abc import Sequence

import numpy as np

from boldscout.arrays import Booleans, Floats
from boldscout.evaluation.consistency import FEWEST_CONDITIONS, agreement_test
from boldscout.evaluation.matching import match_profiles, standardise
from boldscout.evaluation.requirements import require


def in_order(values: Floats, conditions: Sequence[str], wanted: Sequence[str]) -> Floats:
    """(rows, copies × conditions) to (rows, copies × wanted), with NaN for those lacking."""
    position = {name: index for index, name in enumerate(conditions)}
    copies = np.asarray(values, dtype=float).reshape(-1, len(conditions))
    padded = np.pad(copies, ((0, 0), (0, 1)), constant_values=np.nan)
    return padded[:, [position.get(name, -1) for name in wanted]].reshape(len(values), -1)


def measured_conditions(effects: Sequence[Floats]) -> Booleans:
    """The conditions that any voxel has, in any of these (voxels, conditions) effects."""
    measured: Booleans = np.any([np.isfinite(values).any(axis=0) for values in effects], axis=0)
    return measured


def shared_conditions(refits: Sequence[Floats]) -> Booleans:
    """The conditions that all the refits have, of which a correlation needs three."""
    shared: Booleans = np.all(np.isfinite(np.vstack(refits)), axis=0)
    require("Comparing two fits", int(shared.sum()), FEWEST_CONDITIONS, "conditions in both")
    return shared


def counterparts(main: Floats, refit: Floats, signed: bool) -> Floats:
    """`refit`, standardised and in the order and signs of `main`; zero where it has no partner."""
    partner = match_profiles(main, refit, signed=signed).partner
    matched = standardise(refit)[partner] * (partner >= 0)[:, None]
    signs = 1 if signed else np.sign(np.vecdot(matched, standardise(main)))[:, None]
    aligned: Floats = matched * signs
    return aligned


def correlation_between_halves(main: Floats, halves: Sequence[Floats], signed: bool) -> Floats:
    """For each system, the correlation between its counterparts in two fits to separate data."""
    shared = shared_conditions(halves)
    first, second = (counterparts(main[:, shared], half[:, shared], signed) for half in halves)
    correlations: Floats = np.vecdot(first, second)
    return correlations


def correlation_with_refits(main: Floats, refits: Sequence[Floats], signed: bool) -> Floats:
    """For each system, the mean correlation with its counterparts."""
    shared = shared_conditions(refits)
    found = [counterparts(main[:, shared], refit[:, shared], signed) for refit in refits]
    correlations: Floats = np.vecdot(np.array(found), standardise(main[:, shared])).mean(axis=0)
    return correlations


def correlation_between_copies(main: Floats, refits: Sequence[Floats], signed: bool) -> Floats:
    """For each system, the correlation between the two copies of its counterpart's conditions.

    There is one refit, of shape (systems, 2 × conditions), in which each condition was split.
    """
    (doubled,) = refits
    shared = shared_conditions(np.hsplit(doubled, 2))
    first, second = (copy[:, shared] for copy in np.hsplit(doubled, 2))
    partner = match_profiles(main[:, shared], first + second, signed=signed).partner
    return np.append(np.vecdot(standardise(first), standardise(second)), 0)[partner]


def halves_agreement(
    halves: Sequence[Floats], n_permutations: int, signed: bool, seed: int
) -> tuple[float, float]:
    """`agreement_test` on the conditions that both halves have."""
    first, second = (half[:, shared_conditions(halves)] for half in halves)
    return agreement_test(first, second, n_permutations, signed=signed, random_state=seed)
