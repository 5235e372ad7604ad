"""The refits that `--reproducibility` asks for, and the effects that each one is given."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Literal

import numpy as np

from boldscout.arrays import Floats
from boldscout.derivatives.effects import EffectFiles, read_effects, read_geometry, read_halves
from boldscout.errors import InputError
from boldscout.workflows.flags.shared import EvidenceSettings

CHECKS = ("subjects", "runs", "categories", "restarts", "hyperparameters")
_N_RESTARTS = 5


@dataclass(frozen=True)
class Variant:
    """How a fit differs from the main one, which is `Variant()`."""

    check: str = "main"
    label: str = ""  #: for the report
    #: A half of the runs, or "both" to treat each condition's two halves as two conditions.
    half: Literal[0, 1, "both"] | None = None
    seed_offset: int = 0  #: if not 0, fit from a single start, with this added to the seed
    alpha_factor: float = 1
    gamma_factor: float = 1


Refit = tuple[Variant, list[EffectFiles]]


def plan_refits(
    files: list[EffectFiles],
    conditions: Sequence[str],
    hyperparameters: Sequence[Variant],
    settings: EvidenceSettings,
) -> tuple[list[Refit], list[str]]:
    """Each refit with its subjects, and a sentence for each check that this study cannot have."""
    checks = set(CHECKS if "all" in settings.reproducibility else settings.reproducibility)
    refits: list[Refit] = []
    notes: list[str] = []
    files = [one for one in files if read_geometry(one).n_voxels]
    if "subjects" in checks and len(files) < 2:
        notes.append("Splitting the subjects needs at least 2 who have responsive voxels.")
    elif "subjects" in checks:
        order = np.random.default_rng(settings.random_seed).permutation(len(files))
        for half in (0, 1):
            chosen = [files[at] for at in sorted(order[half::2])]
            refits.append((Variant("subjects", f"half {half + 1} of the subjects"), chosen))
    if checks & {"runs", "categories"}:
        divisible = [one for one in files if _has_halves(one, conditions)]
        if len(divisible) < len(files):
            notes.append(
                "Splitting the runs needs a subject's conditions to occur in both halves of them, "
                f"which holds for {len(divisible)} of {len(files)} subjects. The rest are left out."
            )
        if divisible and "runs" in checks:
            refits.append((Variant("runs", "half 1 of the runs", half=0), divisible))
            refits.append((Variant("runs", "half 2 of the runs", half=1), divisible))
        if divisible and "categories" in checks:
            refits.append(
                (Variant("categories", "conditions split in two", half="both"), divisible)
            )
    if "restarts" in checks:
        starts = range(1, _N_RESTARTS + 1)
        refits += [(Variant("restarts", f"start {at}", seed_offset=at), files) for at in starts]
    if "hyperparameters" in checks:
        refits += [(variant, files) for variant in hyperparameters]
    return refits, notes


def variant_effects(files: EffectFiles, conditions: Sequence[str], variant: Variant) -> Floats:
    """A subject's (responsive voxels, conditions) effects; twice as wide if `half` is "both"."""
    halves = None if variant.half is None else read_halves(files)
    if halves is None or variant.half is None:
        return read_effects(files).aligned(conditions).values
    values = [half.aligned(conditions).values for half in halves]
    return np.hstack(values) if variant.half == "both" else values[variant.half]


def read_variant(
    files: Sequence[EffectFiles], conditions: Sequence[str], variant: Variant
) -> tuple[tuple[str, ...], list[Floats]]:
    """The conditions that any of these subjects has, and each one's `variant_effects` for them."""
    effects = [variant_effects(one, conditions, variant) for one in files]
    shown = np.any([np.isfinite(values).any(axis=0) for values in effects], axis=0)
    if not shown.any():
        raise InputError("No voxel responds to the task. Raise --mask-p, or give a --mask.")
    return tuple(compress(conditions, shown)), [values[:, shown] for values in effects]


def errors_meaning(files: Sequence[EffectFiles]) -> str:
    """What `direction_errors` gives for these subjects."""
    return f"standard error across {'participants' if len(files) > 1 else 'voxels'}"


def _has_halves(files: EffectFiles, conditions: Sequence[str]) -> bool:
    if (halves := read_halves(files)) is None:
        return False
    first, second = (np.isfinite(half.aligned(conditions).values).any(axis=0) for half in halves)
    return bool(first.any() and (first == second).all())
