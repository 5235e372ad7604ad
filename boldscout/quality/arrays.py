"""The checks of the data, for arrays that are given in Python."""

from collections.abc import Mapping, Sequence

import numpy as np

from boldscout.arrays import Booleans, Floats
from boldscout.errors import warn
from boldscout.phrases import counted, listed
from boldscout.quality.copies import copied_maps, copied_runs, map_signature, run_signature
from boldscout.quality.notices import warn_of_copies, warn_of_scales
from boldscout.quality.units import has_baseline, noise_level
from boldscout.quality.volumes import find_corrupt_volumes, name_volumes

_SAMPLED_VALUES = 2**16  #: of each array, which tell a copy and its scale
_FEWEST_VOXELS = 20  #: with one value, for a map to be a placeholder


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


def compare_repeats(repeats: Floats, name: str) -> None:
    """Warn of copies and of mixed units among one subject's (repeats, voxels, conditions)."""
    compare_arrays({f"{name}[{index}]": one for index, one in enumerate(repeats)}, units=True)


def without_placeholders(
    subjects: Mapping[str, Floats], conditions: Mapping[str, Sequence[str] | None] | None = None
) -> list[Floats]:
    """Named (..., voxels, conditions) effects, with NaN for each map that is one value throughout.

    A condition that is so in all of several subjects is the reference of a contrast, and stays.
    `conditions` names the columns of the subjects whose columns have names.
    """
    constant, columns, varying = {}, {}, set[str]()
    for name, effects in subjects.items():
        constant[name] = _constant_maps(effects)
        columns[name] = np.array((conditions or {}).get(name) or range(effects.shape[-1]), str)
        varies = ~constant[name] & ~np.isnan(effects).all(axis=-2)
        varying.update(columns[name][np.nonzero(varies)[-1]])
    screened = []
    for name, effects in subjects.items():
        blank = constant[name] & np.isin(columns[name], list(varying))
        if blank.any():
            missing = listed(columns[name][np.unique(np.nonzero(blank)[-1])])
            warn(
                f"{name} has one value in all voxels of column {missing}, which counts as missing."
            )
        elif constant[name].any() and len(subjects) == 1:
            kept = listed(columns[name][np.unique(np.nonzero(constant[name])[-1])])
            warn(
                f"{name} has one value in all voxels of column {kept}, which is taken as "
                "measured. If it is missing, make it NaN."
            )
        screened.append(np.where(blank[..., None, :], np.nan, effects) if blank.any() else effects)
    return screened


def partly_measured(runs: Sequence[Floats]) -> Booleans:
    """The voxels that vary in some of a subject's (time, voxels) runs only, with a warning."""
    flat = np.array([_constant_voxels(run) for run in runs])
    lost = flat & ~flat.all(axis=0)
    for index, count in enumerate(lost.sum(axis=1)):
        if count:
            warn(
                f"runs[{index}] has no measurement (zeros or a constant) in "
                f"{counted(count, 'voxel')} that other runs have. They count as constant in all."
            )
    return np.asarray(lost.any(axis=0))


def measured_images(images: Floats, name: str) -> Booleans:
    """Which of (images, voxels) are not one value throughout, with a warning of the others."""
    blank = _constant_maps(images.T)
    if blank.any():
        rows = listed(np.flatnonzero(blank))
        warn(f"{name} has one value in all voxels of row {rows}, which counts as missing.")
    return ~blank


def warn_of_corrupt_volumes(series: Floats, name: str) -> None:
    """For a sample of uncleaned (time, voxels), from which a model cannot drop volumes itself."""
    if has_baseline(series) and (corrupt := find_corrupt_volumes(series)[0]):
        warn(
            f"{name} has no image, or a corrupt one, at time point {name_volumes(corrupt)} "
            "(counted from 1). That would dominate the fit: remove it."
        )


def _constant_maps(effects: Floats) -> Booleans:
    """(..., conditions): which maps are one value throughout.

    No map counts as such if there are few voxels, or if every map is.
    """
    head = effects[..., :_FEWEST_VOXELS, :]
    constant: Booleans = (head == head[..., :1, :]).all(axis=-2) | np.isnan(head).any(axis=-2)
    constant &= effects.shape[-2] >= _FEWEST_VOXELS
    if constant.any():
        constant &= np.fmax.reduce(effects, axis=-2) == np.fmin.reduce(effects, axis=-2)
    return constant & ~constant.all()


def _constant_voxels(series: Floats) -> Booleans:
    constant: Booleans = series[0] == series[-1]
    constant[constant] = (series[:, constant] == series[0, constant]).all(axis=0)
    return constant
