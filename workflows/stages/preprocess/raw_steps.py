"""The steps that preprocess raw runs. Each leaves what the next needs in a private archive."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from boldscout.arrays import Booleans, Floats
from boldscout.derivatives import preprocessed as files
from boldscout.derivatives.archive import read_archive, write_scratch
from boldscout.derivatives.names import subject_file
from boldscout.derivatives.preprocessed import Record, RunRecord, run_file, run_name
from boldscout.errors import Problem, warn
from boldscout.geometry import Geometry
from boldscout.inputs.study import BoldRun, Participant
from boldscout.preprocess import acquisition, motion
from boldscout.preprocess.alignment import (
    Alignment,
    NativeSpaceError,
    RunReference,
    align_natively,
    align_to_template,
)
from boldscout.preprocess.confounds import confounds_table, motion_table
from boldscout.preprocess.fieldmaps import Distortion, Field, distortion_of, estimate_field
from boldscout.preprocess.masks import tissue_masks
from boldscout.preprocess.normalisation import Placement, normalise
from boldscout.preprocess.resampling import resample_run
from boldscout.preprocess.template import TEMPLATE_SPACE, template_grid
from boldscout.preprocess.volume import Volume, rigid_parameters, transform
from boldscout.workflows.engine.step_folder import describe_outcome

Saved = TypeVar("Saved")

_ARCHIVE = "_result.npz"
_FEWEST_STEADY_VOLUMES = 5
_NATIVE_SPACE = (
    "Systems, profiles and each person's networks need no common space, but tensorial ICA, group "
    "maps and the analyses that pool people by position are ruled out."
)


@dataclass(frozen=True)
class _Estimate:
    reference: Volume
    valid: Booleans
    dummy_scans: int
    motion: Floats | None  #: (volumes, 4, 4) from the reference to each volume


@dataclass(frozen=True)
class _Plan:
    space: str | None
    native_because: str | None
    alignment: Alignment
    distortions: list[Distortion | None]


@dataclass(frozen=True)
class _Resampled:
    record: RunRecord
    valid: Booleans
    motion: Floats | None  #: (volumes, 6)


def estimate_run(out: Path, *, run: BoldRun, dummy_scans: int | None, correct_motion: bool) -> None:
    series, valid = acquisition.read_run(run, out)
    n_volumes = series.data.shape[-1]
    if dummy_scans is None:
        dummy_scans = motion.count_dummy_scans(series.data)
    if n_volumes - dummy_scans < _FEWEST_STEADY_VOLUMES:
        cause = f"it has only {n_volumes} volumes, of which {dummy_scans} count as dummy scans"
        raise Problem(run.images[0], cause, "Lower --dummy-scans, or leave the run out").error()
    steady, matrices = series.data[..., dummy_scans:], None
    reference = Volume(steady.mean(axis=-1), series.affine)
    if correct_motion and (reason := motion.why_motion_is_unknowable(steady, valid)):
        warn(f"sub-{run.entities['sub']}: head motion is not corrected, because {reason}.")
    elif correct_motion:
        reference, matrices = motion.estimate_motion(series, valid, dummy_scans, out)
    _save(out, _Estimate(reference, valid, dummy_scans, matrices))


def place_anatomy(out: Path, *, t1w: Path) -> None:
    _save(out, normalise(acquisition.read_volume(t1w)))


def measure_field(out: Path, *, run: BoldRun, estimate: Path) -> None:
    _save(out, estimate_field(run, _load(estimate, _Estimate).reference, out))


def align_runs(
    out: Path,
    *,
    person: Participant,
    runs: Sequence[BoldRun],
    estimates: Sequence[Path],
    fields: Sequence[Path | None],
    anatomy: Path | None,
    native_because: str | None,
) -> None:
    references, distortions = zip(*map(_undistorted, runs, estimates, fields), strict=True)
    placement = _load(anatomy, Placement) if anatomy else None
    try:
        if placement is None:
            raise NativeSpaceError(native_because)
        plan = _Plan(TEMPLATE_SPACE, None, align_to_template(references, placement), [*distortions])
    except NativeSpaceError as reason:
        warn(f"sub-{person.subject} stays in native space, because {reason}. {_NATIVE_SPACE}")
        plan = _Plan(None, str(reason), align_natively(references), [*distortions])
    _save(out, plan)
    _write_alignment(out, person, runs, plan, placement)


def _undistorted(
    run: BoldRun, estimate: Path, field: Path | None
) -> tuple[RunReference, Distortion | None]:
    found, distortion = _load(estimate, _Estimate), None
    image, movable = found.reference, found.motion is not None
    if field is not None:
        distortion = distortion_of(run, image, _load(field, Field), movable)
        image = distortion.undo(image)
    return RunReference(
        run_name(run), run.entities.get("ses"), image, found.valid, movable
    ), distortion


def _write_alignment(
    out: Path,
    person: Participant,
    runs: Sequence[BoldRun],
    plan: _Plan,
    placement: Placement | None,
) -> None:
    alignment, placed = plan.alignment, replace(person, space=plan.space)
    mean = Volume(alignment.reference, alignment.target.affine)
    files.write_picture(out, placed, files.REFERENCE, mean, "The mean of the runs' references.")
    onward: Floats = np.eye(4)
    towards = "func"
    if plan.space and placement:
        onward, towards = np.linalg.inv(placement.mni_to_t1w), "T1w"
        path = subject_file(out, person, f"from-T1w_to-{plan.space}_mode-image_xfm.txt")
        files.write_transforms(path, [placement.mni_to_t1w])
        t1w = placement.t1w.on(template_grid(2.0), placement.mni_to_t1w)
        files.write_picture(out, placed, files.ANATOMY, t1w, "The T1w image, after normalisation.")
    for run, matrix in zip(runs, alignment.target_to_runs, strict=True):
        path = run_file(out, run, f"from-boldref_to-{towards}_mode-image_desc-coreg_xfm.txt")
        files.write_transforms(path, [matrix @ onward])


def apply_corrections(
    out: Path, *, run: BoldRun, estimate: Path, alignment: Path, index: int
) -> None:
    found, plan = _load(estimate, _Estimate), _load(alignment, _Plan)
    target, matrix = plan.alignment.target, plan.alignment.target_to_runs[index]
    series, valid = acquisition.read_run(run, out)
    start_time = run.start_time
    if run.slice_times:
        acquisition.correct_slice_timing(series.data, run, found.dummy_scans, out)
        start_time += acquisition.slice_reference_time(run.slice_times)
    data, valid = resample_run(
        series, valid, target, matrix, found.motion, plan.distortions[index], out
    )
    del series
    brain = plan.alignment.brain & valid
    if not brain.any():
        cause = "it shares no valid brain voxel with this participant's other runs"
        raise Problem(run.images[0], cause, "Check its header, or leave it out").error()
    parameters = None
    if found.motion is not None:
        centre = transform(matrix @ target.affine, np.argwhere(brain).mean(axis=0))
        parameters = rigid_parameters(found.motion, centre)
        path = run_file(out, run, "from-orig_to-boldref_mode-image_desc-hmc_xfm.txt")
        files.write_transforms(path, found.motion)
    tissues = (
        {name: mask[brain] for name, mask in tissue_masks(target).items()} if plan.space else {}
    )
    table = confounds_table(data[brain].T, parameters, found.dummy_scans, run.t_r, tissues)
    corrections = _corrections(run, found, plan.distortions[index])
    metadata = {"SliceTimingCorrected": bool(run.slice_times), "StartTime": start_time}
    image = files.write_series(out, run, plan.space, Volume(data, target.affine), metadata)
    confounds = files.write_confounds(out, run, table)
    record = RunRecord(run_name(run), start_time, image, confounds, found.dummy_scans, corrections)
    _save(out, _Resampled(record, valid, parameters))


def _corrections(run: BoldRun, found: _Estimate, distortion: Distortion | None) -> list[str]:
    applied = {
        "echoes": len(run.images) > 1,
        "slice timing": bool(run.slice_times),
        "motion": found.motion is not None,
        "distortion": distortion is not None,
    }
    return [name for name, done in applied.items() if done]


def finish(out: Path, *, person: Participant, alignment: Path, runs: Sequence[Path]) -> None:
    plan, done = _load(alignment, _Plan), [_load(run, _Resampled) for run in runs]
    person = replace(person, space=plan.space)
    mask = np.logical_and.reduce([plan.alignment.brain, *(run.valid for run in done)])
    if not mask.any():
        cause = "no brain voxel is valid in every run"
        raise Problem(f"sub-{person.subject}", cause, "Check the runs, or leave some out").error()
    files.write_mask(out, person, Geometry(mask, plan.alignment.target.affine))
    moved = {run.record.name: motion_table(run.motion) for run in done if run.motion is not None}
    files.write_motion(out, person, moved)
    records = [run.record for run in done]
    record = Record(plan.space, records, plan.native_because, plan.alignment.checks)
    record.write(out, person)
    describe_outcome(out, record.methods())


def _save(out: Path, value: object) -> None:
    write_scratch(out / _ARCHIVE, value)


def _load(folder: Path, kind: type[Saved]) -> Saved:
    value = read_archive(folder / _ARCHIVE)
    assert isinstance(value, kind)
    return value
