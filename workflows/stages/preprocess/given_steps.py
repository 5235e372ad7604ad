"""The step for input that needs no preprocessing: fMRIPrep's runs, and effect maps."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from boldscout.arrays import Array, Booleans
from boldscout.derivatives import preprocessed as files
from boldscout.derivatives.preprocessed import Record, RunRecord, run_name
from boldscout.errors import Problem, warn
from boldscout.geometry import Geometry
from boldscout.inputs.confounds import MOTION_COLUMNS
from boldscout.inputs.images import grid_of, iter_volumes, read_series, read_voxels
from boldscout.inputs.study import BoldRun, EffectMap, Participant
from boldscout.inputs.tables import read_table
from boldscout.preprocess.acquisition import read_run, read_volume
from boldscout.preprocess.confounds import motion_table
from boldscout.preprocess.masks import brain_mask, summarise_volumes, valid_voxels
from boldscout.preprocess.resampling import coverage, resample_run
from boldscout.preprocess.template import template
from boldscout.preprocess.volume import Grid, Volume


def mask_runs(out: Path, *, person: Participant, runs: Sequence[BoldRun]) -> None:
    everywhere = grid_of(runs[0])
    mask, total, records = everywhere.mask.copy(), np.zeros(everywhere.mask.shape), []
    for run in runs:
        record = RunRecord(run_name(run), run.start_time)
        if not everywhere.same_grid(grid_of(run)):
            record = replace(record, image=_regrid(out, run, everywhere, person.space))
            run = replace(run, images=(out / str(record.image),))
        mean, valid = _summarise(run, everywhere)
        mask &= valid
        total += mean
        records.append(record)
        _require_voxels(mask, run.images[0], "finite and changing")
    if everywhere.affine is not None:
        reference = Volume(total / len(runs), everywhere.affine)
        mask &= _brain(runs, reference, mask)
        files.write_picture(out, person, files.REFERENCE, reference, "The mean of all runs.")
    files.write_mask(out, person, replace(everywhere, mask=mask))
    motion = {run_name(run): table for run in runs if (table := _motion(run)) is not None}
    files.write_motion(out, person, motion)
    Record(person.space, records).write(out, person)


def mask_maps(out: Path, *, person: Participant, maps: Sequence[EffectMap]) -> None:
    everywhere = grid_of(maps[0])
    valid, size = np.ones(everywhere.n_voxels, bool), np.zeros(everywhere.n_voxels)
    by_run: dict[object, list[EffectMap]] = {}
    for effect in maps:
        by_run.setdefault((effect.entities.get("ses"), effect.entities.get("run")), []).append(
            effect
        )
    # Programs write 0 or NaN outside the brain. One condition's 0 may be real, a whole run's not.
    for of_run in by_run.values():
        measured = np.zeros_like(valid)
        for effect in of_run:
            values = read_voxels(effect.image, everywhere)[0]
            valid &= np.isfinite(values)
            _require_voxels(valid, effect.image, "finite")
            measured |= values != 0
            size += np.abs(np.where(valid, values, 0))
        valid &= measured
        _require_voxels(valid, of_run[0].image, "finite and not zero")
    files.write_mask(out, person, everywhere.restrict(valid))
    if everywhere.affine is not None:
        picture = Volume(everywhere.unmask(size * valid / len(maps)), everywhere.affine)
        about = "The mean absolute effect."
        if (person.space or "").startswith("MNI152"):
            picture, about = template().on(picture.grid), "The MNI template, to draw maps on."
        files.write_picture(out, person, files.REFERENCE, picture, about)
    Record(person.space, []).write(out, person)


def _require_voxels(mask: Booleans, path: Path, quality: str) -> None:
    if not mask.any():
        cause = f"no voxel is {quality} both here and in this participant's other images"
        raise Problem(path, cause, "Check the image, or leave it out").error()


def _summarise(run: BoldRun, everywhere: Geometry) -> tuple[Array, Booleans]:
    if not everywhere.is_surface:
        return summarise_volumes(iter_volumes(run.images[0]))
    series = read_series(run, everywhere)
    return np.zeros(series.shape[1]), valid_voxels(series, axis=0)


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


def _brain(runs: Sequence[BoldRun], reference: Volume, valid: Booleans) -> Booleans:
    paths = [run.brain_mask for run in runs if run.brain_mask]
    if not paths:
        return brain_mask(reference.data, valid)
    brain = valid.copy()
    for path in paths:
        mask = read_volume(path)
        brain &= coverage(Volume(mask.data > 0, mask.affine), reference.grid, np.eye(4))
        _require_voxels(brain, path, "valid and in the brain")
    return brain


def _motion(run: BoldRun) -> pd.DataFrame | None:
    table = read_table(run.confounds) if run.confounds else None
    if table is None or not all(name in table for name in MOTION_COLUMNS):
        return None
    return motion_table(np.array([table.numbers(name) for name in MOTION_COLUMNS], dtype=float).T)
