"""One raw run: what is estimated from it alone, and how all corrections are then applied."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from boldscout.arrays import Array, Booleans, Floats
from boldscout.errors import Problem, warn
from boldscout.inputs.runs import require_steady_volumes
from boldscout.inputs.study import BoldRun
from boldscout.preprocess import acquisition, motion, slice_timing
from boldscout.preprocess.alignment import Alignment, RunReference
from boldscout.preprocess.confounds import confounds_table
from boldscout.preprocess.fieldmaps import Distortion, Field, distortion_of
from boldscout.preprocess.resampling import lost_voxels, resample_run
from boldscout.preprocess.volume import Volume, rigid_parameters, transform
from boldscout.quality.runs import RunQuality, measure_run
from boldscout.quality.volumes import sample_voxels


@dataclass(frozen=True)
class MotionEstimate:
    reference: Volume
    valid: Booleans
    placeholders: Booleans
    dummy_scans: int
    motion: Floats | None  #: (volumes, 4, 4) from the reference to each volume


@dataclass(frozen=True)
class CorrectedRun:
    series: Volume  #: on the alignment's target
    valid: Booleans
    start_time: float
    motion: Floats | None  #: (volumes, 6) in mm and radians, about the brain's centre
    confounds: pd.DataFrame
    corrections: list[str]  #: the names of those that were applied
    quality: RunQuality
    carpet: Array


def estimate_run(
    run: BoldRun, dummy_scans: int | None, correct_motion: bool, scratch: Path | None = None
) -> MotionEstimate:
    """A run's reference volume and head motion, and its dummy scans unless they are given."""
    series, screening = acquisition.read_run(run, scratch)
    valid = screening.valid
    if dummy_scans is None:
        dummy_scans = motion.count_dummy_scans(series.data)
    require_steady_volumes(run.images[0], series.data.shape[-1], dummy_scans, screening.corrupt)
    steady, matrices = series.data[..., dummy_scans:], None
    reason = motion.why_motion_is_unknowable(steady, valid) if correct_motion else None
    if reason:
        warn(f"sub-{run.entities['sub']}: head motion is not corrected, because {reason}.")
    if correct_motion and not reason:
        reference, matrices = motion.estimate_motion(series, valid, dummy_scans)
    else:
        reference = Volume(steady.mean(axis=-1), series.affine)
    return MotionEstimate(reference, valid, screening.placeholders, dummy_scans, matrices)


def undistorted_reference(
    run: BoldRun, name: str, estimate: MotionEstimate, field: Field | None
) -> tuple[RunReference, Distortion | None]:
    """The image that a run is registered by, and the distortion that was taken out of it."""
    image, movable, distortion = estimate.reference, estimate.motion is not None, None
    if field is not None:
        distortion = distortion_of(run, image, field, movable)
        image = distortion.undo(image)
    session, valid = run.entities.get("ses"), estimate.valid
    return RunReference(name, session, image, valid, movable, estimate.placeholders), distortion


def correct_run(
    run: BoldRun,
    estimate: MotionEstimate,
    distortion: Distortion | None,
    alignment: Alignment,
    index: int,
    tissues: dict[str, Booleans],
    scratch: Path | None = None,
    n_jobs: int = 1,
) -> CorrectedRun:
    """Correct slice timing, then resample once. `index` is the run's place in `alignment`.

    `tissues` are masks on its target, for the confounds.
    """
    target, matrix = alignment.target, alignment.target_to_runs[index]
    series, screening = acquisition.read_run(run, scratch)
    imaged, start_time = Volume(screening.valid, series.affine), run.start_time
    if run.slice_times:
        slice_timing.correct_slice_timing(series.data, run, estimate.dummy_scans)
        start_time += slice_timing.slice_reference_time(run.slice_times)
    data, valid = resample_run(
        series, screening.valid, target, matrix, estimate.motion, distortion, n_jobs
    )
    del series
    brain = alignment.brain & valid
    if not brain.any():
        cause = "it shares no valid brain voxel with this participant's other runs"
        raise Problem(run.images[0], cause, "Check its header, or leave it out").error()
    parameters = None
    if estimate.motion is not None:
        centre = transform(matrix @ target.affine, np.argwhere(brain).mean(axis=0))
        parameters = rigid_parameters(estimate.motion, centre)
    tissues = {name: mask[brain] for name, mask in tissues.items()}
    on_disk = np.ravel_multi_index(np.nonzero(brain), brain.shape, order="F")
    signal = data.T.reshape(data.shape[-1], -1).take(on_disk, axis=1)
    corrupt, dummy_scans = screening.corrupt, estimate.dummy_scans
    table = confounds_table(signal, parameters, dummy_scans, run.t_r, tissues, corrupt)
    sample = signal[:, sample_voxels(signal.shape[1])]
    quality, carpet = measure_run(screening, sample, corrupt, dummy_scans)
    lost = lost_voxels(alignment.expected_brain & ~valid, target, imaged, matrix)
    applied = {
        "echoes": len(run.images) > 1,
        "slice timing": bool(run.slice_times),
        "motion": estimate.motion is not None,
        "distortion": distortion is not None,
    }
    corrections = [name for name, done in applied.items() if done]
    corrected = Volume(data, target.affine)
    return CorrectedRun(
        corrected,
        valid,
        start_time,
        parameters,
        table,
        corrections,
        replace(quality, lost_voxels=lost),
        carpet,
    )
