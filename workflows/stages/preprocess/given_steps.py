"""The step for input that needs no preprocessing: fMRIPrep's runs, and effect maps."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from boldscout.derivatives import preprocessed as files
from boldscout.derivatives.preprocessed import Record, RunRecord, run_name
from boldscout.errors import Problem, warn
from boldscout.geometry import Geometry
from boldscout.inputs.images import grid_of
from boldscout.inputs.study import BoldRun, EffectMap, Participant
from boldscout.preprocess.acquisition import read_run
from boldscout.preprocess.given import combine_maps, combine_runs, read_motion
from boldscout.preprocess.resampling import resample_run
from boldscout.preprocess.template import template
from boldscout.preprocess.volume import Grid, Volume


def mask_runs(out: Path, *, person: Participant, runs: Sequence[BoldRun]) -> None:
    everywhere = grid_of(runs[0])
    records, on_one_grid = [], []
    for run in runs:
        record = RunRecord(run_name(run), run.start_time)
        if not everywhere.same_grid(grid_of(run)):
            record = replace(record, image=_regrid(out, run, everywhere, person.space))
            run = replace(run, images=(out / str(record.image),))
        records.append(record)
        on_one_grid.append(run)
    mask, reference = combine_runs(on_one_grid, everywhere)
    if reference is not None:
        files.write_picture(out, person, files.REFERENCE, reference, "The mean of all runs.")
    files.write_mask(out, person, replace(everywhere, mask=mask))
    motion = {run_name(run): table for run in runs if (table := read_motion(run)) is not None}
    files.write_motion(out, person, motion)
    Record(person.space, records).write(out, person)


def mask_maps(out: Path, *, person: Participant, maps: Sequence[EffectMap]) -> None:
    everywhere = grid_of(maps[0])
    valid, size = combine_maps(maps, everywhere)
    files.write_mask(out, person, everywhere.restrict(valid))
    if everywhere.affine is not None:
        picture = Volume(everywhere.unmask(size), everywhere.affine)
        about = "The mean absolute effect."
        if (person.space or "").startswith("MNI152"):
            picture, about = template().on(picture.grid), "The MNI template, to draw maps on."
        files.write_picture(out, person, files.REFERENCE, picture, about)
    Record(person.space, []).write(out, person)


def _regrid(out: Path, run: BoldRun, everywhere: Geometry, space: str | None) -> str:
    """fMRIPrep keeps each run's own voxel size, so runs in one space can differ in grid."""
    if everywhere.affine is None or grid_of(run).is_surface:
        cause = "its grayordinates are not those of this participant's other runs"
        raise Problem(run.images[0], cause, "Resample them to one surface").error()
    warn(f"{run_name(run)} is on another grid than the first run, and was resampled to that.")
    target = Grid(everywhere.mask.shape, everywhere.affine)
    data, _ = resample_run(*read_run(run, out), target, np.eye(4), scratch=out)
    return files.write_series(
        out, run, space, Volume(data, target.affine), {"StartTime": run.start_time}
    )
