"""How a refit differs from the main fit, and the effects that it is given."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, Literal

import numpy as np

from boldscout.arrays import Floats
from boldscout.derivatives.effects import EffectFiles, read_effects, read_halves
from boldscout.errors import InputError
from boldscout.evaluation.refits import measured_conditions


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

    def restarted(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """An estimator's parameters, with the `n_init` and `random_state` of this variant."""
        single = {"n_init": 1, "random_state": parameters["random_state"] + self.seed_offset}
        return parameters | single if self.seed_offset else parameters


Refit = tuple[Variant, list[EffectFiles]]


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
    effects = [variant_effects(subject, conditions, variant) for subject in files]
    shown = measured_conditions(effects)
    if not shown.any():
        raise InputError("No voxel responds to the task. Raise --mask-p, or give a --mask.")
    return tuple(compress(conditions, shown)), [values[:, shown] for values in effects]


def errors_meaning(files: Sequence[EffectFiles]) -> str:
    """What `direction_errors` gives for these subjects."""
    return f"standard error across {'participants' if len(files) > 1 else 'voxels'}"
