"""One person's effect maps: which hold data, where, and on what scale."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boldscout.arrays import Booleans, Floats
from boldscout.quality.copies import map_signature
from boldscout.quality.losses import in_most
from boldscout.quality.values import ROUNDING, filler, rounding_error

_MOST_GAPS = 0.5  #: of a run's voxels; maps with more zeros than that have been thresholded


@dataclass(frozen=True)
class MapQuality:
    """One effect map's figures."""

    signature: str  #: see `copies.map_signature`
    size: float  #: the median absolute value where it has one; 0 if the map is empty
    lost_voxels: int = 0  #: that it lacks, and that most of the person's runs have
    thresholded: bool = False  #: its many zeros are taken as values


@dataclass(frozen=True, eq=False)
class ScreenedMaps:
    """Arrays have an entry for each voxel."""

    maps: list[MapQuality]
    valid: Booleans  #: measured in every map that is not empty
    n_expected: int  #: voxels that were measured in most runs
    mean_size: Floats  #: the mean absolute effect


def screen_maps(read: Callable[[int], Floats], runs: Sequence[Hashable]) -> ScreenedMaps:
    """Screen maps that are read one at a time. `runs` says which run each is of.

    Programs write 0, NaN or a code outside the brain. A few zeros in one condition may be real;
    those of a whole run, or a block of them, are not.
    """
    maps, finite, unfilled = [], {}, {}
    measured: dict[Hashable, Booleans] = {}
    for index, run in enumerate(runs):
        values = read(index)
        if index == 0:
            total = np.zeros(len(values))
        sizes = np.where(np.isfinite(values), np.abs(values), 0)
        zero = sizes <= rounding_error(values)
        filled = filler(np.where(zero & np.isfinite(values), 0, values))
        has_value = ~zero & ~filled
        is_empty = not has_value.any() or _is_constant(values[np.isfinite(values)])
        size = 0.0 if is_empty else float(np.median(sizes[has_value]))
        maps.append(MapQuality(map_signature(values), size))
        if not is_empty:
            finite[index], unfilled[index] = np.isfinite(values), ~filled
            measured[run] = has_value | measured.get(run, has_value)
            total += sizes * has_value
    if not measured:
        return ScreenedMaps(maps, np.zeros(len(total), bool), 0, total)
    expected, valid = in_most(list(measured.values())), np.ones(len(total), bool)
    for run, of_run in measured.items():
        members = [index for index in finite if runs[index] == run]
        everywhere = np.logical_and.reduce([unfilled[index] for index in members])
        thresholded = everywhere[of_run].mean() < 1 - _MOST_GAPS
        for index in members:
            has = of_run & finite[index] & (unfilled[index] | thresholded)
            valid &= has
            maps[index] = replace(
                maps[index],
                lost_voxels=int(np.count_nonzero(expected & ~has)),
                thresholded=bool(thresholded and not unfilled[index][of_run].all()),
            )
    return ScreenedMaps(maps, valid, int(expected.sum()), total * valid / len(finite))


def _is_constant(values: Floats) -> bool:
    return len(values) > 1 and bool(np.ptp(values) <= ROUNDING * np.abs(values).max())
