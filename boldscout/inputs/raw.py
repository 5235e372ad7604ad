"""The runs and anatomy of a raw BIDS study."""

import math
from collections import defaultdict
from pathlib import Path

from boldscout.errors import Problem, warn
from boldscout.inputs import limits, timing
from boldscout.inputs.fieldmaps import FieldMaps
from boldscout.inputs.images import count_volumes
from boldscout.inputs.layout import Layout
from boldscout.inputs.names import NIFTI, BidsFile, Key, grouped
from boldscout.inputs.request import Request
from boldscout.inputs.runs import FoundRun, check_named_once, open_series, refuse_chunks
from boldscout.inputs.study import BoldRun


def bold_files(layout: Layout) -> list[BidsFile]:
    """Magnitude images only: phase images and single-band references are not runs."""
    return _magnitudes(layout.find_raw("bold", NIFTI))


def by_run(files: list[BidsFile]) -> dict[Key, list[BidsFile]]:
    """The echoes of each run."""
    return grouped(files, lambda file: file.without("echo", "part"))


def find_runs(layout: Layout, files: list[BidsFile], request: Request) -> list[FoundRun]:
    fieldmaps = FieldMaps(layout, request)
    _warn_of_reconstructions(files)
    runs = []
    for echoes in by_run(files).values():
        found = FoundRun(echoes[0].without("echo", "part"), echoes[0].path)
        with found.findings.noting():
            found.events_file = layout.nearest(echoes[0], "events", ".tsv")
            refuse_chunks(echoes[0], files)
            run, found.n_volumes = _describe(layout, echoes, request)
            found.run = fieldmaps.attach(run, layout.metadata(echoes[0]))
        runs.append(found)
        request.note_progress(1)
    return runs


def find_anatomy(layout: Layout, request: Request) -> dict[str, tuple[Path, ...]]:
    """Each subject's T1w images, of any session."""
    anatomy: dict[str, tuple[Path, ...]] = defaultdict(tuple)
    for file in request.filtered(_magnitudes(layout.find_raw("T1w", NIFTI)), "t1w"):
        anatomy[file.entities["sub"]] += (file.path,)
    return anatomy


def _magnitudes(files: list[BidsFile]) -> list[BidsFile]:
    return [file for file in files if file.entities.get("part", "mag") == "mag"]


def _describe(
    layout: Layout, echoes: list[BidsFile], request: Request
) -> tuple[BoldRun, int | None]:
    check_named_once(echoes, "echo")
    echo_times = _echo_times(layout, echoes)
    paths = tuple(echo_times) or (echoes[0].path,)
    metadata = layout.metadata(echoes[0])
    image = open_series(paths) if request.open_images else None
    t_r = timing.repetition_time(metadata, image, paths[0])
    slice_times, slice_axis = timing.slice_timing(
        {} if "slicetiming" in request.ignore else metadata, t_r, image, paths[0]
    )
    run = BoldRun(
        echoes[0].without("echo", "part"),
        paths,
        t_r,
        echo_times=tuple(echo_times.values()),
        slice_times=slice_times,
        slice_axis=slice_axis,
        phase_encoding=timing.phase_encoding(metadata),
        effective_echo_spacing=timing.positive(metadata, "EffectiveEchoSpacing"),
        total_readout_time=timing.positive(metadata, "TotalReadoutTime"),
    )
    if image is not None and (len(paths) > 1 or slice_times or "motion" not in request.ignore):
        remedy = "Crop it or split it into shorter runs, or run fMRIPrep and use --derivatives"
        n_values = math.prod(map(int, image.shape))
        limits.check_limit(paths[0], n_values, limits.VALUES_PER_RAW_RUN, "values", remedy)
    return run, None if image is None else count_volumes(image)


def _echo_times(layout: Layout, echoes: list[BidsFile]) -> dict[Path, float]:
    """The echoes from first to last, with their times; nothing for a single echo."""
    if len(echoes) == 1:
        return {}
    times: dict[Path, float] = {}
    for echo in echoes:
        time = timing.positive(layout.metadata(echo), "EchoTime")
        if time is None or time >= 1 or time in times.values():
            remedy = "Give each echo's sidecar its own EchoTime, in seconds"
            raise Problem(echo.path, "it has no usable EchoTime", remedy).error()
        times[echo.path] = time
    return dict(sorted(times.items(), key=lambda item: item[1]))


def _warn_of_reconstructions(files: list[BidsFile]) -> None:
    for versions in grouped(files, lambda file: file.without("rec", "part")).values():
        if len({file.entities.get("rec") for file in versions}) > 1:
            warn(
                f"{versions[0].path}: several reconstructions (rec-) are each counted as a run. "
                "If they are of one acquisition, choose one with --bids-filter-file."
            )
