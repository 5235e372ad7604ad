"""The steps that preprocess raw runs. Each leaves what the next needs in a private archive."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import call
from pathlib import Path
from typing import Any, TypeVar

from boldscout.arrays import Array, Booleans, Floats
from boldscout.derivatives import preprocess_writers as files
from boldscout.derivatives.archive import read_archive, write_scratch
from boldscout.derivatives.images import save_image
from boldscout.derivatives.names import subject_file
from boldscout.derivatives.preprocess_record import Record, RunRecord
from boldscout.derivatives.preprocessed import ANATOMY, REFERENCE, run_file, run_name
from boldscout.derivatives.transforms import write_transforms
from boldscout.errors import warn
from boldscout.geometry import Geometry
from boldscout.inputs.study import BoldRun, Participant
from boldscout.models.parallel import map_in_threads
from boldscout.preprocess import correction
from boldscout.preprocess.alignment import (
    Alignment,
    NativeSpaceError,
    RunReference,
    align_natively,
    align_to_template,
)
from boldscout.preprocess.anatomy import read_coarsened
from boldscout.preprocess.confounds import motion_table
from boldscout.preprocess.correction import MotionEstimate
from boldscout.preprocess.fieldmaps import Distortion, Field, estimate_field
from boldscout.preprocess.normalisation import Normalisation, place, with_warp
from boldscout.preprocess.template import TEMPLATE_SPACE, template_grid
from boldscout.preprocess.tissues import Tissues, nuisance_masks, segment, template_tissues
from boldscout.preprocess.volume import Volume
from boldscout.preprocess.warping import as_itk_image
from boldscout.workflows.engine.step_folder import describe_outcome, record_decision, writes
from boldscout.workflows.stages.preprocess.conclusion import conclude
from boldscout.workflows.stages.preprocess.methods import correction_methods

Saved = TypeVar("Saved")

_ARCHIVE = "_result.npz"
_PICTURE_VOXEL = 2.0  #: mm, of the normalised T1w image
_THROUGH_BOLD = (
    "Their runs were fitted to the template directly, by an affine transform that may be several "
    "mm off. Look at the registration in the participant's report."
)
_NATIVE_SPACE = (
    "Systems, profiles and each person's networks need no common space, but a group's ICA, group "
    "maps and the analyses that pool people by position are ruled out."
)


@dataclass(frozen=True)
class _Plan:
    space: str | None
    native_because: str | None
    alignment: Alignment
    distortions: list[Distortion | None]
    normalisation: str = "none"
    tissues: dict[str, Booleans] = field(default_factory=dict)  #: on the alignment's target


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
def place_anatomy(out: Path, *, t1w: Sequence[Path]) -> None:
    names = [path.name for path in t1w]
    write_scratch(out / _ARCHIVE, place([read_coarsened(path) for path in t1w], names, out))


@writes(placement=_ARCHIVE)
def warp_anatomy(out: Path, *, placement: Path, who: str, n_jobs: int) -> None:
    fit = _load(placement, Normalisation)
    write_scratch(out / _ARCHIVE, fit if fit.check.fault else with_warp(fit, who, n_jobs, out))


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
    native_by_choice: bool,
    n_jobs: int,
) -> None:
    references, distortions = [], []
    for run, estimate, field_file in zip(runs, estimates, fields, strict=True):
        measured = _load(field_file, Field) if field_file else None
        reference, distortion = correction.undistorted_reference(
            run, run_name(run), _load(estimate, MotionEstimate), measured
        )
        references.append(reference)
        distortions.append(distortion)
    placement = _load(anatomy, Normalisation) if anatomy else None
    try:
        if native_because:
            raise NativeSpaceError(native_because)
        person = replace(person, space=TEMPLATE_SPACE)
        alignment, tissues = _into_template(out, person, references, placement, n_jobs)
    except NativeSpaceError as reason:
        if not native_by_choice:
            warn(f"sub-{person.subject} stays in native space, because {reason}. {_NATIVE_SPACE}")
        plan, placement = _Plan(None, str(reason), align_natively(references), distortions), None
        record_decision(out, "space", "native", because=plan.native_because)
    else:
        if placement is None:
            warn(f"sub-{person.subject} has no T1w image. {_THROUGH_BOLD}")
        kind = "bold" if placement is None else "affine" if placement.warp is None else "nonlinear"
        masks = nuisance_masks(tissues, replace(alignment.target, displacement=None))
        plan = _Plan(TEMPLATE_SPACE, None, alignment, distortions, kind, masks)
        record_decision(out, "space", plan.space, normalisation=kind, **alignment.checks)
    write_scratch(out / _ARCHIVE, plan)
    _write_alignment(out, replace(person, space=plan.space), runs, plan.alignment, placement)


def _into_template(
    out: Path,
    person: Participant,
    references: Sequence[RunReference],
    placement: Normalisation | None,
    n_jobs: int,
) -> tuple[Alignment, Tissues]:
    """The anatomy is written beside the runs' registration, and kept only if that succeeds."""
    align = partial(align_to_template, references, placement)
    if placement is None or placement.check.fault:
        return align(), template_tissues()
    with tempfile.TemporaryDirectory(prefix="_anatomy-", dir=out) as staged:
        jobs: list[Any] = [align, partial(_write_anatomy, Path(staged), person, placement)]
        alignment, tissues = map_in_threads(call, jobs, n_jobs)
        for entry in Path(staged).iterdir():
            entry.rename(out / entry.name)
    return alignment, tissues


def _write_anatomy(out: Path, person: Participant, placement: Normalisation) -> Tissues:
    """The transforms, and the T1w image and its tissues in the template."""
    stem, native = f"from-T1w_to-{person.space}_mode-image", replace(person, space=None)
    write_transforms(subject_file(out, native, f"{stem}_xfm.txt"), [placement.mni_to_t1w])
    if placement.warp is not None:
        path = subject_file(out, native, f"{stem}_desc-warp_xfm.nii.gz")
        save_image(path, as_itk_image(placement.warp))
    t1w = placement.t1w_on(template_grid(_PICTURE_VOXEL))
    files.write_picture(out, person, ANATOMY, t1w, "The T1w image, after normalisation.")
    tissues = segment(t1w)
    for label, tissue in tissues.items():
        about = "The probability of this tissue, from the participant's T1w image."
        files.write_picture(out, person, f"label-{label}_probseg.nii.gz", tissue, about)
    return tissues


def _write_alignment(
    out: Path,
    person: Participant,
    runs: Sequence[BoldRun],
    alignment: Alignment,
    placement: Normalisation | None,
) -> None:
    mean = Volume(alignment.reference, alignment.target.affine)
    files.write_picture(out, person, REFERENCE, mean, "The mean of the runs' references.")
    target = "T1w" if placement else person.space or "func"
    ending = f"from-boldref_to-{target}_mode-image_desc-coreg_xfm.txt"
    for run, matrix in zip(runs, alignment.anatomy_to_runs(placement), strict=True):
        write_transforms(run_file(out, run, ending), [matrix])


@writes(corrected=_ARCHIVE)
def apply_corrections(
    out: Path, *, run: BoldRun, estimate: Path, alignment: Path, index: int, n_jobs: int
) -> None:
    found, plan = _load(estimate, MotionEstimate), _load(alignment, _Plan)
    done = correction.correct_run(
        run, found, plan.distortions[index], plan.alignment, index, plan.tissues, out, n_jobs
    )
    if found.motion is not None:
        path = run_file(out, run, "from-orig_to-boldref_mode-image_desc-hmc_xfm.txt")
        write_transforms(path, found.motion)
    metadata = {"SliceTimingCorrected": bool(run.slice_times), "StartTime": done.start_time}
    record = RunRecord(
        run_name(run),
        done.start_time,
        files.write_series(out, run, plan.space, done.series, metadata, n_jobs),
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
    checks, kind = plan.alignment.checks, plan.normalisation
    record = Record(plan.space, records, plan.native_because, checks, [], n_expected, kind)
    describe_outcome(out, correction_methods(record))
    conclude(out, person, record, brain)


def _load(path: Path, kind: type[Saved]) -> Saved:
    value = read_archive(path)
    assert isinstance(value, kind)
    return value
