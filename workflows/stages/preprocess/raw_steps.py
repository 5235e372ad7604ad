"""The steps that preprocess raw runs. Each leaves what the next needs in a private archive."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from boldscout.arrays import Array, Booleans, Floats
from boldscout.derivatives import preprocessed as files
from boldscout.derivatives.archive import read_archive, write_scratch
from boldscout.derivatives.names import subject_file
from boldscout.derivatives.preprocessed import Record, RunRecord, run_file, run_name
from boldscout.errors import warn
from boldscout.geometry import Geometry
from boldscout.inputs.study import BoldRun, Participant
from boldscout.preprocess import correction
from boldscout.preprocess.acquisition import read_volume
from boldscout.preprocess.alignment import (
    Alignment,
    NativeSpaceError,
    align_natively,
    align_to_template,
)
from boldscout.preprocess.confounds import motion_table
from boldscout.preprocess.correction import MotionEstimate
from boldscout.preprocess.fieldmaps import Distortion, Field, estimate_field
from boldscout.preprocess.normalisation import Placement, normalise
from boldscout.preprocess.template import TEMPLATE_SPACE, template_grid
from boldscout.preprocess.volume import Volume
from boldscout.workflows.engine.step_folder import describe_outcome, record_decision, writes
from boldscout.workflows.stages.preprocess.conclusion import conclude

Saved = TypeVar("Saved")

_ARCHIVE = "_result.npz"
_PICTURE_VOXEL = 2.0  #: mm, of the normalised T1w image
_NATIVE_SPACE = (
    "Systems, profiles and each person's networks need no common space, but tensorial ICA, group "
    "maps and the analyses that pool people by position are ruled out."
)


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
    carpet: Array


@writes(estimate=_ARCHIVE)
def estimate_run(out: Path, *, run: BoldRun, dummy_scans: int | None, correct_motion: bool) -> None:
    estimate = correction.estimate_run(run, dummy_scans, correct_motion, out)
    given = dummy_scans is not None
    record_decision(out, "dummy_scans", estimate.dummy_scans, run=run_name(run), given=given)
    write_scratch(out / _ARCHIVE, estimate)


@writes(placement=_ARCHIVE)
def place_anatomy(out: Path, *, t1w: Path) -> None:
    write_scratch(out / _ARCHIVE, normalise(read_volume(t1w)))


@writes(field=_ARCHIVE)
def measure_field(out: Path, *, run: BoldRun, estimate: Path) -> None:
    reference = _load(estimate, MotionEstimate).reference
    write_scratch(out / _ARCHIVE, estimate_field(run, reference, out))


@writes(alignment=_ARCHIVE)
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
    references, distortions = [], []
    for run, estimate, field in zip(runs, estimates, fields, strict=True):
        measured = _load(field, Field) if field else None
        reference, distortion = correction.undistorted_reference(
            run, run_name(run), _load(estimate, MotionEstimate), measured
        )
        references.append(reference)
        distortions.append(distortion)
    placement = _load(anatomy, Placement) if anatomy else None
    try:
        if placement is None:
            raise NativeSpaceError(native_because)
        plan = _Plan(TEMPLATE_SPACE, None, align_to_template(references, placement), distortions)
    except NativeSpaceError as reason:
        warn(f"sub-{person.subject} stays in native space, because {reason}. {_NATIVE_SPACE}")
        plan, placement = _Plan(None, str(reason), align_natively(references), distortions), None
    figures = plan.alignment.checks if plan.space else {"because": plan.native_because}
    record_decision(out, "space", plan.space or "native", **figures)
    write_scratch(out / _ARCHIVE, plan)
    _write_alignment(out, replace(person, space=plan.space), runs, plan.alignment, placement)


def _write_alignment(
    out: Path,
    person: Participant,
    runs: Sequence[BoldRun],
    alignment: Alignment,
    placement: Placement | None,
) -> None:
    mean = Volume(alignment.reference, alignment.target.affine)
    files.write_picture(out, person, files.REFERENCE, mean, "The mean of the runs' references.")
    if placement:
        ending = f"from-T1w_to-{person.space}_mode-image_xfm.txt"
        path = subject_file(out, replace(person, space=None), ending)
        files.write_transforms(path, [placement.mni_to_t1w])
        t1w = placement.t1w.on(template_grid(_PICTURE_VOXEL), placement.mni_to_t1w)
        files.write_picture(out, person, files.ANATOMY, t1w, "The T1w image, after normalisation.")
    ending = f"from-boldref_to-{'T1w' if placement else 'func'}_mode-image_desc-coreg_xfm.txt"
    for run, matrix in zip(runs, alignment.anatomy_to_runs(placement), strict=True):
        files.write_transforms(run_file(out, run, ending), [matrix])


@writes(corrected=_ARCHIVE)
def apply_corrections(
    out: Path, *, run: BoldRun, estimate: Path, alignment: Path, index: int
) -> None:
    found, plan = _load(estimate, MotionEstimate), _load(alignment, _Plan)
    done = correction.correct_run(
        run, found, plan.distortions[index], plan.alignment, index, bool(plan.space), out
    )
    if found.motion is not None:
        path = run_file(out, run, "from-orig_to-boldref_mode-image_desc-hmc_xfm.txt")
        files.write_transforms(path, found.motion)
    metadata = {"SliceTimingCorrected": bool(run.slice_times), "StartTime": done.start_time}
    record = RunRecord(
        run_name(run),
        done.start_time,
        files.write_series(out, run, plan.space, done.series, metadata),
        files.write_confounds(out, run, done.confounds),
        found.dummy_scans,
        done.corrections,
        done.quality,
    )
    write_scratch(out / _ARCHIVE, _Resampled(record, done.valid, done.motion, done.carpet))


def finish(out: Path, *, person: Participant, alignment: Path, runs: Sequence[Path]) -> None:
    plan, done = _load(alignment, _Plan), [_load(run, _Resampled) for run in runs]
    person = replace(person, space=plan.space)
    mask = plan.alignment.shared_brain([run.valid for run in done], f"sub-{person.subject}")
    brain = Geometry(mask, plan.alignment.target.affine)
    moved = {run.record.name: motion_table(run.motion) for run in done if run.motion is not None}
    files.write_motion(out, person, moved)
    records = [run.record for run in done]
    files.write_carpets(out, person, {run.record.name: run.carpet for run in done})
    n_expected = int(plan.alignment.expected_brain.sum())
    record = Record(plan.space, records, plan.native_because, plan.alignment.checks, [], n_expected)
    describe_outcome(out, record.methods())
    conclude(out, person, record, brain)


def _load(path: Path, kind: type[Saved]) -> Saved:
    value = read_archive(path)
    assert isinstance(value, kind)
    return value
