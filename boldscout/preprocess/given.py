"""The mask and mean of input that needs no preprocessing: others' runs, and effect maps."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from boldscout.arrays import Array, Booleans, Floats
from boldscout.errors import Problem
from boldscout.geometry import Geometry
from boldscout.inputs.confounds import MOTION_COLUMNS
from boldscout.inputs.images import iter_volumes, read_series, read_voxels
from boldscout.inputs.study import BoldRun, EffectMap
from boldscout.inputs.tables import read_table
from boldscout.preprocess.acquisition import read_volume
from boldscout.preprocess.confounds import motion_table
from boldscout.preprocess.masks import brain_mask, summarise_volumes, valid_voxels
from boldscout.preprocess.resampling import coverage
from boldscout.preprocess.volume import Volume


def combine_runs(runs: Sequence[BoldRun], grid: Geometry) -> tuple[Booleans, Volume | None]:
    """The brain voxels that are valid in all runs on a grid, and their mean unless on a surface."""
    mask, total = grid.mask.copy(), np.zeros(grid.mask.shape)
    for run in runs:
        mean, valid = _summarise(run, grid)
        mask &= valid
        total += mean
        _require_voxels(mask, run.images[0], "finite and changing")
    if grid.affine is None:
        return mask, None
    reference = Volume(total / len(runs), grid.affine)
    return mask & _brain((run.brain_mask for run in runs), reference, mask), reference


def combine_maps(maps: Sequence[EffectMap], grid: Geometry) -> tuple[Booleans, Floats]:
    """For each voxel of a grid, whether all the maps measured it, and its mean absolute effect."""
    valid, size = np.ones(grid.n_voxels, bool), np.zeros(grid.n_voxels)
    by_run: dict[object, list[EffectMap]] = {}
    for effect in maps:
        run = (effect.entities.get("ses"), effect.entities.get("run"))
        by_run.setdefault(run, []).append(effect)
    # Programs write 0 or NaN outside the brain. One condition's 0 may be real, a whole run's not.
    for of_run in by_run.values():
        measured = np.zeros_like(valid)
        for effect in of_run:
            values = read_voxels(effect.image, grid)[0]
            valid &= np.isfinite(values)
            _require_voxels(valid, effect.image, "finite")
            measured |= values != 0
            size += np.abs(np.where(valid, values, 0))
        valid &= measured
        _require_voxels(valid, of_run[0].image, "finite and not zero")
    return valid, size * valid / len(maps)


def read_motion(run: BoldRun) -> pd.DataFrame | None:
    """The motion parameters and framewise displacement, if the run's confounds have them."""
    table = read_table(run.confounds) if run.confounds else None
    if table is None or not all(name in table for name in MOTION_COLUMNS):
        return None
    return motion_table(np.array([table.numbers(name) for name in MOTION_COLUMNS], dtype=float).T)


def _require_voxels(mask: Booleans, path: Path, quality: str) -> None:
    if not mask.any():
        cause = f"no voxel is {quality} both here and in this participant's other images"
        raise Problem(path, cause, "Check the image, or leave it out").error()


def _summarise(run: BoldRun, grid: Geometry) -> tuple[Array, Booleans]:
    if not grid.is_surface:
        return summarise_volumes(iter_volumes(run.images[0]))
    series = read_series(run, grid)
    return np.zeros(series.shape[1]), valid_voxels(series, axis=0)


def _brain(masks: Iterable[Path | None], reference: Volume, valid: Booleans) -> Booleans:
    paths = [path for path in masks if path]
    if not paths:
        return brain_mask(reference.data, valid)
    brain = valid.copy()
    for path in paths:
        mask = read_volume(path)
        brain &= coverage(Volume(mask.data > 0, mask.affine), reference.grid, np.eye(4))
        _require_voxels(brain, path, "valid and in the brain")
    return brain
