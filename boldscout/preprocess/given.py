"""Runs that others have preprocessed: one grid, one mask, and what each run is worth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from boldscout.arrays import Array, Booleans, Floats
from boldscout.errors import Problem, warn
from boldscout.geometry import Geometry
from boldscout.inputs.confounds import MOTION_COLUMNS, marked_dummy_scans, read_confounds
from boldscout.inputs.images import grid_of, iter_volumes, read_series
from boldscout.inputs.runs import require_steady_volumes
from boldscout.inputs.spaces import INDIVIDUAL_SPACES
from boldscout.inputs.study import BoldRun
from boldscout.inputs.tables import read_table
from boldscout.preprocess.acquisition import read_run, read_volume, require_signal
from boldscout.preprocess.alignment import RunReference, register_runs
from boldscout.preprocess.confounds import motion_table
from boldscout.preprocess.masks import brain_mask, expected_brain
from boldscout.preprocess.motion import FEWEST_SLICES
from boldscout.preprocess.regions import binarise
from boldscout.preprocess.registration import correlation
from boldscout.preprocess.resampling import coverage, resample_run
from boldscout.preprocess.volume import Grid, Volume, transform
from boldscout.quality.losses import CAUSES, in_most
from boldscout.quality.runs import RunQuality, measure_run
from boldscout.quality.screening import screen_run
from boldscout.quality.values import bright_level, is_centred

#: Spaces of a person's anatomy, which a pipeline may have made once for each session.
_ANATOMICAL_SPACES = ("T1w", "T2w", "anat", "fsnative", "individual")
_ALIGNED_CORRELATION = 0.995  #: between two runs' means; a quarter of a voxel lowers it to this
_ALIGNED_DISTANCE = 0.25  #: voxels; a smaller misalignment is not worth an interpolation
_FEWEST_TO_OUTVOTE = 3  #: masks; of two that disagree, either may be the one that failed


@dataclass(frozen=True, eq=False)
class GivenRun:
    """One run as it was read. Images have the shape of `grid.mask`."""

    run: BoldRun
    name: str
    grid: Geometry
    mean: Floats
    valid: Booleans
    placeholders: Booleans
    own_mask: Booleans | None  #: from the run's brain mask, if it has one
    quality: RunQuality
    carpet: Array

    @property
    def reference(self) -> RunReference:
        assert self.grid.affine is not None
        image, session = Volume(self.mean, self.grid.affine), self.run.entities.get("ses")
        return RunReference(self.name, session, image, self.valid, True, self.placeholders)

    def moved(self, grid: Geometry, matrix: Floats, valid: Booleans) -> "GivenRun":
        """On another grid, where resampling has left it `valid`."""
        assert self.grid.affine is not None and grid.affine is not None
        affine, target = self.grid.affine, Grid(grid.mask.shape, grid.affine)
        mask = self.own_mask
        return replace(
            self,
            grid=grid,
            mean=Volume(self.mean, affine).on(target, matrix).data * valid,
            valid=valid,
            placeholders=coverage(Volume(self.placeholders, affine), target, matrix),
            own_mask=None if mask is None else coverage(Volume(mask, affine), target, matrix),
        )


def read_given(run: BoldRun, name: str, dummy_scans: int | None) -> GivenRun:
    """Screen and measure a run. Unless `dummy_scans` says how many there are, those that its
    confounds do not mark count as corrupt."""
    grid = grid_of(run)
    if grid.is_surface:
        series = read_series(run, grid)
        screening = screen_run(lambda: series)
    else:
        screening = screen_run(lambda: iter_volumes(run.images[0]))
    require_signal(screening, run.images[0])
    corrupt, own_mask = screening.corrupt, _own_mask(run, grid)
    if dummy_scans is None:
        dummy_scans = marked_dummy_scans(read_confounds(run, ()))
        corrupt = [*range(dummy_scans, screening.n_unsteady), *corrupt]
    require_steady_volumes(run.images[0], len(screening.sample), dummy_scans, corrupt)
    brain = screening.sample_of(
        _tissue(screening.mean, screening.valid) if own_mask is None else own_mask
    )
    quality, carpet = measure_run(screening, brain, corrupt, dummy_scans)
    found = (screening.mean, screening.valid, screening.placeholders)
    return GivenRun(run, name, grid, *found, own_mask, quality, carpet)


def bring_to(
    first: GivenRun, run: GivenRun, space: str | None, scratch: Path | None = None
) -> tuple[GivenRun, Volume] | None:
    """The run and its series on the grid of the first and aligned with it; None if it is so.

    fMRIPrep keeps each run's own voxel size, so even runs in one space can differ in grid.
    """
    matrix = _misalignment(first, run, space)
    if matrix is None and first.grid.same_grid(run.grid):
        return None
    if first.grid.is_surface or run.grid.is_surface:
        cause = "its grayordinates are not those of this participant's other runs"
        raise Problem(run.run.images[0], cause, "Resample them to one surface").error()
    if matrix is None:
        warn(f"{run.name} is on another grid than the first run, and was resampled to that.")
        matrix = np.eye(4)
    else:
        warn(f"{run.name} was not aligned with the first run, and was registered to it.")
    target = first.reference.image.grid
    series, screening = read_run(run.run, scratch)
    data, valid = resample_run(series, screening.valid, target, matrix)
    return run.moved(first.grid, matrix, valid), Volume(data, target.affine)


def _misalignment(first: GivenRun, run: GivenRun, space: str | None) -> Floats | None:
    """The matrix from `first` to a run that its space has not aligned with it, or else None.

    Each run in the scanner's space lies where the head did then, and each session may have its
    own anatomical space.
    """
    same_session = first.run.entities.get("ses") == run.run.entities.get("ses")
    aligned = space is not None and space not in INDIVIDUAL_SPACES
    if aligned or (space in _ANATOMICAL_SPACES and same_session):
        return None
    if first.grid.is_surface or run.grid.is_surface:
        return None
    fixed, moving = first.reference, run.reference
    shared = fixed.valid & moving.covers(fixed.image.grid, np.eye(4))
    in_place = moving.image.on(fixed.image.grid).data
    if correlation(fixed.image.data[shared], in_place[shared]) >= _ALIGNED_CORRELATION:
        return None
    have_anatomy = first.quality.has_baseline and run.quality.has_baseline
    if not have_anatomy or min(*first.mean.shape, *run.mean.shape) < FEWEST_SLICES:
        warn(
            f"{run.name} is not in a space that it shares with {first.name}, and is too thin or "
            "has too little anatomy to be registered. Its header alone places it. If the head "
            "moved between them, give runs in a common --space."
        )
        return None
    matrix = register_runs(fixed, moving)
    positions = fixed.image.grid.positions()[_tissue(first.mean, first.valid)]
    distance = np.linalg.norm(transform(matrix, positions) - positions, axis=1).max()
    return matrix if distance > _ALIGNED_DISTANCE * fixed.image.grid.voxel_size.min() else None


def combine_runs(runs: Sequence[GivenRun]) -> tuple[Booleans, int, list[RunQuality]]:
    """The brain voxels of runs on one grid that are valid in all, the number there would be
    without losses, and each run's figures with the voxels that it lacks."""
    valid = _shared([(run.valid, run.run.images[0]) for run in runs], "finite and changing")
    masks = _trusted_masks(runs)
    if masks:
        inside = [(mask, runs[index].run.brain_mask) for index, mask in masks.items()]
        brain = _shared([(valid, None), *inside], "valid and in the brain")
        expected = in_most(list(masks.values()))
    else:
        imaged = [run.valid | run.placeholders for run in runs]
        brain, expected = valid, in_most(imaged)
        if not runs[0].grid.is_surface:
            brain = brain_mask(mean_of(runs), valid)
            total = sum(run.mean * seen for run, seen in zip(runs, imaged, strict=True))
            expected = expected_brain(brain, valid, np.asarray(total), imaged)
    qualities = []
    for index, run in enumerate(runs):
        outside = expected & ~masks.get(index, expected)
        lost = {"missing_values": expected & ~outside & ~run.valid, "brain_mask": outside}
        counts = {cause: int(np.count_nonzero(voxels)) for cause, voxels in lost.items()}
        qualities.append(replace(run.quality, lost_voxels=counts))
    return brain, int(expected.sum()), qualities


def mean_of(runs: Sequence[GivenRun]) -> Floats:
    mean: Floats = np.mean([run.mean for run in runs], axis=0)
    return mean


def read_motion(run: BoldRun) -> pd.DataFrame | None:
    """The motion parameters and framewise displacement, if the run's confounds have them."""
    table = read_table(run.confounds) if run.confounds else None
    if table is None or not all(name in table for name in MOTION_COLUMNS):
        return None
    motion = np.array([table.numbers(name) for name in MOTION_COLUMNS], dtype=float).T
    if (motion == motion[0]).all():
        warn(
            f"{table.path}: its motion columns are constant, so motion is unknown and not removed."
        )
        return None
    return motion_table(motion)


def _own_mask(run: BoldRun, grid: Geometry) -> Booleans | None:
    if run.brain_mask is None or grid.affine is None:
        return None
    mask = read_volume(run.brain_mask)
    inside = Volume(binarise(mask.data, run.brain_mask), mask.affine)
    return coverage(inside, Grid(grid.mask.shape, grid.affine), np.eye(4))


def _tissue(mean: Floats, valid: Booleans) -> Booleans:
    return valid if is_centred(mean[valid]) else valid & (mean > bright_level(mean[valid]))


def _trusted_masks(runs: Sequence[GivenRun]) -> dict[int, Booleans]:
    """The runs' brain masks, by position. One that lacks much of the others' brain, where its
    own image shows tissue, has failed and is completed."""
    masks = {index: run.own_mask for index, run in enumerate(runs) if run.own_mask is not None}
    if len(masks) < _FEWEST_TO_OUTVOTE:
        return masks
    expected = in_most(list(masks.values()))
    for index, mask in masks.items():
        run = runs[index]
        missed = expected & ~mask & run.valid
        share = (missed & _tissue(run.mean, run.valid)).sum() / max(expected.sum(), 1)
        if share > CAUSES["brain_mask"][1]:
            warn(
                f"{run.name}: its brain mask lacks {share:.0%} of the other runs' brain, where its "
                "image is sound, so theirs is used. Check its registration too."
            )
            masks[index] = mask | missed
    return masks


def _shared(masks: Sequence[tuple[Booleans, Path | None]], quality: str) -> Booleans:
    shared = masks[0][0].copy()
    for mask, path in masks:
        shared &= mask
        if not shared.any():
            cause = f"no voxel is {quality} both here and in this participant's other images"
            raise Problem(str(path), cause, "Check the image, or leave it out").error()
    return shared
