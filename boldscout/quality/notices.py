"""What the user is told of screened runs, maps and people: gaps, copies and mixed units."""

from collections.abc import Mapping, Sequence

import numpy as np

from boldscout.errors import warn
from boldscout.phrases import listed
from boldscout.quality import units
from boldscout.quality.copies import copied_maps, copied_runs
from boldscout.quality.losses import warn_of_losses
from boldscout.quality.maps import MapQuality
from boldscout.quality.runs import RunQuality
from boldscout.quality.volumes import corruption_notice

Qualities = Mapping[str, RunQuality | MapQuality]  #: by name

_MOST_NAMED = 5
_CONDITION_RATIO = 30.0  #: as `units.UNIT_RATIO` between conditions, whose effects do differ


def find_copies(qualities: Qualities) -> list[list[str]]:
    """The names in each set of runs or maps that hold the same data. Empty maps are no copies."""
    runs = {name: q.signature for name, q in qualities.items() if isinstance(q, RunQuality)}
    maps = {n: q.signature for n, q in qualities.items() if isinstance(q, MapQuality) and q.size}
    return [
        [list(signatures)[index] for index in same]
        for signatures, find in ((runs, copied_runs), (maps, copied_maps))
        if signatures
        for same in find(list(signatures.values()))
    ]


def warn_of_copies(copies: Sequence[Sequence[str]], remedy: str) -> None:
    for names in copies:
        warn(
            f"{listed(names, _MOST_NAMED)} hold the same data. Counted as independent, they make "
            f"noise look like a reliable finding. {remedy}."
        )


def warn_of_scales(sizes: Mapping[str, float], what: str, ratio: float = units.UNIT_RATIO) -> None:
    """Name those whose size, which `what` describes, is of another order than the others'."""
    names = list(sizes)
    unusual = units.out_of_scale(list(sizes.values()), ratio)
    usual = [name for index, name in enumerate(names) if index not in unusual and sizes[name]]
    for index, found in unusual.items():
        warn(
            f"{names[index]}: {what} is {units.times_as_large(found)} that of {listed(usual, 1)}, "
            "so they may be in different units. Bring them to one unit, or leave some out."
        )


def scales_of(runs: Mapping[str, RunQuality]) -> dict[str, float | None]:
    """`units.common_scales` of one person's named runs."""
    noise, in_percent = [q.noise for q in runs.values()], [q.has_baseline for q in runs.values()]
    return dict(zip(runs, units.common_scales(noise, in_percent), strict=True))


def warn_of_runs(runs: Mapping[str, RunQuality], n_expected: int, n_kept: int) -> None:
    """Tell what screening found in one person's runs, of whose brain `n_kept` voxels are left."""
    for name, run in runs.items():
        if run.corrupt_volumes:
            warn(f"{name}: {corruption_notice(run.corrupt_volumes, run.n_volumes)}")
    warn_of_losses({name: run.lost_voxels for name, run in runs.items()}, n_expected, n_kept)
    _warn_of_run_units(runs)


def warn_of_maps(
    runs: Mapping[str, Mapping[str, MapQuality]], n_expected: int, n_kept: int
) -> None:
    """As `warn_of_runs`, for the named maps of each of one person's runs."""
    lost: dict[str, dict[str, int]] = {}
    sizes = {}
    for run, maps in runs.items():
        for name in (name for name, quality in maps.items() if not quality.size):
            warn(f"{name}: the map is empty or constant, so it counts as missing.")
        if thresholded := [name for name, quality in maps.items() if quality.thresholded]:
            warn(
                f"{listed(thresholded, 3)}: one value, such as 0, fills much of the brain, and "
                "is taken as measured. If the maps were thresholded, give the whole ones."
            )
        counts = {name: quality.lost_voxels for name, quality in maps.items() if quality.size}
        if len(counts) > 1 and len(set(counts.values())) == 1:
            counts = {run: max(counts.values())}
        lost |= {name: {"missing_values": count} for name, count in counts.items()}
        if own := {name: quality.size for name, quality in maps.items() if quality.size}:
            warn_of_scales(own, "the scale of its values", _CONDITION_RATIO)
            sizes[run] = float(np.median(list(own.values())))
    warn_of_losses(lost, n_expected, n_kept)
    warn_of_scales(sizes, "the scale of its maps")


def _warn_of_run_units(runs: Mapping[str, RunQuality]) -> None:
    """Say how one person's runs were brought to one unit, and where that may have failed."""
    for name, scale in scales_of(runs).items():
        if scale not in (None, 1):
            warn(
                f"{name} is centred and in other units than this participant's other runs. It was "
                f"multiplied by {scale:.3g} to have their noise level, which is only approximate. "
                "For exact units, give all runs with their mean signal."
            )
    in_percent = {name: run.noise for name, run in runs.items() if run.has_baseline}
    warn_of_scales(in_percent, "its noise in percent of its mean signal")


def warn_of_group_units(people: Mapping[str, Qualities]) -> None:
    """Compare the people of one task, each with their runs or maps."""
    in_percent, as_given = {}, {}
    for name, qualities in people.items():
        runs = [quality for quality in qualities.values() if isinstance(quality, RunQuality)]
        sizes = [q.size for q in qualities.values() if isinstance(q, MapQuality) and q.size]
        if percent := [run.noise for run in runs if run.has_baseline]:
            in_percent[name] = float(np.median(percent))
        else:
            as_given[name] = float(np.median(sizes or [run.noise for run in runs]))
    if in_percent and as_given:
        warn(
            f"The runs of {listed(as_given, _MOST_NAMED)} are centred and keep their own units, "
            "while the others' become percent signal change. Sizes of effects cannot be compared "
            "between them. Give everyone's runs with their mean signal."
        )
    warn_of_scales(in_percent, "the noise in percent of the mean signal")
    warn_of_scales(as_given, "the scale of the values")
