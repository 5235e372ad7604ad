"""Effect maps that others estimated, of which a condition may have several."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from boldscout.arrays import Floats


def average_repeats(maps: Floats, names: Sequence[str], conditions: Sequence[str]) -> Floats:
    """(voxels, conditions) means of (maps, voxels) by name, NaN where there is no value."""
    position = {name: at for at, name in enumerate(conditions)}
    totals = np.zeros((len(conditions), maps.shape[1]), dtype=np.float32)
    counts = np.zeros_like(totals)
    for values, name in zip(maps, names, strict=True):
        known = np.isfinite(values)
        totals[position[name]] += np.where(known, values, 0)
        counts[position[name]] += known
    means: Floats = np.divide(totals, counts, out=np.full_like(totals, np.nan), where=counts > 0)
    return means.T


def map_halves(names: Sequence[str]) -> tuple[list[int], list[int]]:
    """The positions of each condition's first, third... map, and of its second, fourth..."""
    seen: Counter[str] = Counter()
    halves: tuple[list[int], list[int]] = ([], [])
    for at, name in enumerate(names):
        halves[seen[name] % 2].append(at)
        seen[name] += 1
    return halves
