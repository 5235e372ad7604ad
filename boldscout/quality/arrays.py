"""The checks of the data, for arrays that are given in Python."""

from collections.abc import Mapping, Sequence

import numpy as np

from boldscout.arrays import Floats
from boldscout.quality.copies import copied_maps, copied_runs, map_signature, run_signature
from boldscout.quality.notices import warn_of_copies, warn_of_scales
from boldscout.quality.units import noise_level

_SAMPLED_VALUES = 2**16  #: of each array, which tell a copy and its scale


def compare_runs(runs: Sequence[Floats]) -> None:
    """Warn of copies and of mixed units among one subject's (time, voxels) runs."""
    if len(runs) > 1:
        names = [f"runs[{index}]" for index in range(len(runs))]
        copies = copied_runs([run_signature(run) for run in runs])
        warn_of_copies([[names[index] for index in same] for same in copies], "Keep one")
        warn_of_scales(dict(zip(names, map(noise_level, runs), strict=True)), "its noise")


def compare_arrays(arrays: Mapping[str, Floats], *, units: bool) -> None:
    """Warn of copies among named arrays and, if a model takes them as alike, of mixed `units`."""
    samples = {}
    for name, array in arrays.items():
        rows = np.asarray(array)[:: 1 + array.size // _SAMPLED_VALUES]
        if (values := np.abs(rows[np.isfinite(rows) & (rows != 0)])).size:
            samples[name] = map_signature(rows), float(np.median(values))
    names = list(samples)
    copies = copied_maps([signature for signature, _ in samples.values()])
    warn_of_copies([[names[index] for index in same] for same in copies], "Keep one")
    if units:
        warn_of_scales({name: size for name, (_, size) in samples.items()}, "its scale")
