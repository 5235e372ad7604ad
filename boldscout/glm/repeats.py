"""Effect maps that others estimated, of which a condition may have several."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from boldscout.arrays import Floats


def stack_repeats(maps: Sequence[Floats], names: Sequence[str]) -> tuple[tuple[str, ...], Floats]:
    """The sorted conditions, and (repeats, voxels, conditions) from (voxels,) maps of those names.

    Repeat r holds each condition's map number r, and NaN for a condition that has fewer.
    """
    conditions, seen = tuple(sorted(set(names))), Counter[str]()
    shape = (max(Counter(names).values()), len(maps[0]), len(conditions))
    repeats = np.full(shape, np.nan, dtype=np.float32)
    for values, name in zip(maps, names, strict=True):
        repeats[seen[name], :, conditions.index(name)] = values
        seen[name] += 1
    return conditions, repeats


def average_repeats(repeats: Floats) -> Floats:
    """(voxels, conditions) means over the repeats that have a value; NaN where none has."""
    known = np.isfinite(repeats)
    totals, counts = np.sum(repeats, axis=0, where=known), known.sum(axis=0, dtype=repeats.dtype)
    means: Floats = np.divide(totals, counts, out=np.full_like(totals, np.nan), where=counts > 0)
    return means


def contrast_effect(effects: Floats, weights: Floats) -> Floats:
    """(voxels,) weighted sums of (voxels, conditions) effects. A weight of 0 ignores a NaN."""
    used = weights != 0
    effect: Floats = effects[:, used] @ weights[used].astype(np.float32)
    return effect
