"""What raw and preprocessed runs share: a run as found, and the checks of its images."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from boldscout.errors import Problem
from boldscout.inputs.findings import Findings
from boldscout.inputs.images import count_volumes, grid_of_image, open_image
from boldscout.inputs.names import BidsFile, key_of
from boldscout.inputs.study import BoldRun

_FEWEST_VOLUMES = 5  #: a run with fewer was aborted


@dataclass
class FoundRun:
    """A run before its events are read. Its problems count only if its task is analysed."""

    entities: dict[str, str]
    image: Path
    events_file: Path | None = None
    run: BoldRun | None = None  #: None if it has a problem; its events are checked all the same
    n_volumes: int | None = None  #: None if the image was not opened
    findings: Findings = field(default_factory=Findings)


def check_named_once(files: Sequence[BidsFile], differing_in: str) -> None:
    """The files of one run must each have their own value of an entity, such as echo."""
    values = [file.entities.get(differing_in) for file in files]
    if len(files) > 1 and (None in values or len(set(values)) < len(values)):
        cause = f"it and {files[-1].path.name} are the same run"
        remedy = "Remove one, or choose one with --bids-filter-file"
        raise Problem(files[0].path, cause, remedy).error()


def refuse_chunks(file: BidsFile, files: Sequence[BidsFile]) -> None:
    """Files that differ only in `chunk-` are fields of view of one acquisition, not repeats."""
    if "chunk" not in file.entities:
        return
    whole = key_of(file.without("chunk"))
    chunks = {f.entities.get("chunk") for f in files if key_of(f.without("chunk")) == whole}
    if len(chunks) > 1:
        cause = f"it is one of {len(chunks)} fields of view (chunk-) of the same acquisition"
        remedy = 'Stitch them into one image, or choose a "chunk" with --bids-filter-file'
        raise Problem(file.path, cause, remedy).error()


def open_series(paths: Sequence[Path]) -> Any:
    """The first image of a run, having checked that its echoes or hemispheres agree with it."""
    first, *others = (open_image(path) for path in paths)
    if (n_volumes := count_volumes(first)) < _FEWEST_VOLUMES:
        cause = f"it is no time series: the number of its volumes is {n_volumes}"
        remedy = "Remove aborted runs, or leave them out with --bids-filter-file"
        raise Problem(paths[0], cause, remedy).error()
    for path, other in zip(paths[1:], others, strict=True):
        same_grid = path.suffix == ".gii" or grid_of_image(first).same_grid(grid_of_image(other))
        if count_volumes(other) != n_volumes or not same_grid:
            cause = f"its grid or length differs from that of {paths[0].name}, of the same run"
            raise Problem(path, cause, "Convert or download the run again").error()
    return first


def require_steady_volumes(
    path: Path, n_volumes: int, dummy_scans: int, corrupt: Sequence[int] = ()
) -> None:
    """Refuse a run of which dummy scans and corrupt volumes leave no time series."""
    if n_volumes - dummy_scans < _FEWEST_VOLUMES:
        cause = f"it has only {n_volumes} volumes, of which {dummy_scans} count as dummy scans"
        raise Problem(path, cause, "Lower --dummy-scans, or leave the run out").error()
    if n_volumes - len({*range(dummy_scans), *corrupt}) < _FEWEST_VOLUMES:
        cause = f"{len(corrupt)} of its {n_volumes} volumes hold no image or a corrupt one"
        raise Problem(path, cause, "Convert the run again, or leave it out").error()
