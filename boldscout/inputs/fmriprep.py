"""Runs that fMRIPrep has preprocessed, with their events from the raw study."""

from dataclasses import replace
from pathlib import Path

from boldscout.errors import Problem
from boldscout.inputs import timing
from boldscout.inputs.confounds import select_confounds
from boldscout.inputs.images import count_volumes, grid_of_image, load_image
from boldscout.inputs.layout import Layout
from boldscout.inputs.names import NIFTI, BidsFile, grouped, key_of, label
from boldscout.inputs.raw import by_run
from boldscout.inputs.request import Request
from boldscout.inputs.runs import FoundRun, check_named_once, open_series, refuse_chunks
from boldscout.inputs.spaces import ATLAS, in_one_space, space_of
from boldscout.inputs.study import BoldRun
from boldscout.inputs.tables import read_table

_NOT_OF_THE_RUN = ("echo", "part", "space", "cohort", "res", "den", "hemi", "desc", *ATLAS, "stat")


def locate(folder: Path) -> Path:
    """fMRIPrep's own folder, which before version 21 lay inside its output folder."""
    return folder / "fmriprep" if (folder / "fmriprep").is_dir() else folder


def bold_files(layout: Layout) -> list[BidsFile]:
    """Preprocessed series in every space, without single echoes and denoised versions."""
    volumes = [f for f in layout.find("bold", NIFTI) if f.entities.get("desc") == "preproc"]
    surfaces = layout.find("bold", (".dtseries.nii", ".func.gii", ".ptseries.nii"))
    surfaces += layout.find("timeseries", (".ptseries.nii",))  # as XCP-D names them
    return [
        file
        for file in volumes + surfaces
        if file.entities.get("desc", "preproc") == "preproc"
        and file.entities.get("part", "mag") == "mag"
        and ("echo" not in file.entities or "space" in file.entities)
    ]


def find_runs(
    raw: Layout,
    raw_files: list[BidsFile],
    derived: Layout,
    files: list[BidsFile],
    request: Request,
) -> list[FoundRun]:
    """One run for each of `raw_files`' runs or, if there are none, for each of `files`'."""
    originals = {key: echoes[0] for key, echoes in by_run(raw_files).items()}
    if originals:
        files = [file for file in files if key_of(_run_entities(file)) in originals]
    else:
        for key, parts in grouped(files, _run_entities).items():
            originals[key] = replace(parts[0], entities=_run_entities(parts[0]))
    files = in_one_space(files, request.space) if files else []
    versions = grouped(files, _run_entities)
    runs = []
    for key, original in originals.items():
        found = FoundRun(_run_entities(original), original.path)
        with found.findings.noting():
            found.events_file = raw.nearest(original, "events", ".tsv")
            if key not in versions:
                raise _not_preprocessed(original, files, derived.root).error()
            refuse_chunks(versions[key][0], files)
            found.run, found.n_volumes = _describe(
                derived, versions[key], found.entities, raw.metadata(original), request
            )
            _check_confounds(found.run, found.n_volumes, request)
        runs.append(found)
        request.note_progress(1)
    return runs


def space_of_runs(runs: list[FoundRun], root: Path) -> str | None:
    """The space that was chosen; None is the scanner's."""
    images = (BidsFile.parse(found.run.images[0], root) for found in runs if found.run)
    return next((image.entities.get("space") for image in images), None)


def _run_entities(file: BidsFile) -> dict[str, str]:
    return file.without(*_NOT_OF_THE_RUN)


def _not_preprocessed(original: BidsFile, chosen: list[BidsFile], root: Path) -> Problem:
    done = sorted({file.entities["sub"] for file in chosen})
    in_space = f" in the space {space_of(chosen[0])}" if chosen else ""
    cause = f"it was not preprocessed; {root} has no image of it{in_space}"
    if done and original.entities["sub"] not in done:
        remedy = f"Run fMRIPrep on it, or use --participant-label {' '.join(done)}"
        return Problem(f"sub-{original.entities['sub']}", cause, remedy)
    remedy = "Run fMRIPrep on it, or leave it out with --task-id or --bids-filter-file"
    return Problem(original.path, cause, remedy)


def _describe(
    layout: Layout,
    parts: list[BidsFile],
    entities: dict[str, str],
    raw_metadata: timing.Metadata,
    request: Request,
) -> tuple[BoldRun, int | None]:
    check_named_once(parts, "hemi")
    first, paths = parts[0], tuple(part.path for part in parts)
    if first.extension == ".func.gii" and len(parts) != 2:
        raise Problem(first.path, "the other hemisphere is missing", "Restore it").error()
    metadata = layout.metadata(first)
    image = open_series(paths) if request.open_images else None
    t_r = timing.repetition_time(raw_metadata | metadata, image, first.path)
    mask = _companion(layout, first, "brain", ["mask"], NIFTI) if first.extension in NIFTI else None
    if mask and image and not grid_of_image(image).same_grid(grid_of_image(load_image(mask))):
        raise Problem(mask, "it is not on its run's grid", "Run fMRIPrep again").error()
    run = BoldRun(
        entities,
        paths,
        t_r,
        preprocessed=True,
        confounds=_companion(layout, first, "confounds", ["timeseries", "regressors"], (".tsv",)),
        brain_mask=mask,
        start_time=timing.corrected_start_time(metadata, raw_metadata, t_r, first.path),
    )
    return run, None if image is None else count_volumes(image)


def _companion(
    layout: Layout, file: BidsFile, desc: str, suffixes: list[str], extensions: tuple[str, ...]
) -> Path | None:
    """The confounds of a run, or its mask in the same space."""
    entities = _run_entities(file) if desc == "confounds" else file.without("echo", "part")
    wanted = key_of(entities | {"desc": desc})
    for suffix in suffixes:
        for other in layout.beside(file, suffix, extensions):
            if key_of(other.without("echo", "part")) == wanted:
                return other.path
    return None


def _check_confounds(run: BoldRun, n_volumes: int | None, request: Request) -> None:
    if run.confounds is None:
        if set(request.confounds) - {"none"}:
            cause = f"there is no {label(run.entities)}_desc-confounds_timeseries.tsv beside it"
            raise Problem(run.images[0], cause, "Restore it, or use --confounds none").error()
    elif n_volumes is not None:
        table = read_table(run.confounds)
        if len(table) != n_volumes:
            cause = f"it has {len(table)} rows of confounds for a run of {n_volumes} volumes"
            remedy = "Use the table and the image that fMRIPrep wrote together, both uncut"
            raise Problem(run.confounds, cause, remedy).error()
        select_confounds(table, request.confounds)
