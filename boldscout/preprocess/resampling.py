"""A run on its final grid, with every transform applied in one interpolation."""

import json
from pathlib import Path

import numpy as np

from boldscout.arrays import Booleans, Floats
from boldscout.preprocess.fieldmaps import Distortion
from boldscout.preprocess.masks import valid_voxels
from boldscout.preprocess.motion import to_niimath
from boldscout.preprocess.niimath import upright, workspace
from boldscout.preprocess.volume import Grid, Volume, transform

#: Edge slices are repeated this often, so that they survive a small movement out of the image.
_PADDING = 2
_VALUES_AT_ONCE = 2**25  #: given to niimath, which bounds its memory


def resample_run(
    series: Volume,
    valid: Booleans,
    target: Grid,
    target_to_run: Floats,
    motion: Floats | None = None,
    distortion: Distortion | None = None,
    scratch: Path | None = None,
) -> tuple[Floats, Booleans]:
    """The series on `target` by cubic splines, and its valid voxels. The others are zero.

    `motion` holds the matrices from the run's reference to each volume.
    """
    grid = series.grid
    untouched = motion is None and distortion is None and np.array_equal(target_to_run, np.eye(4))
    if untouched and target.matches(grid):
        return series.data * valid[..., None], valid
    n_volumes = series.data.shape[-1]
    rows = np.zeros((n_volumes, 6)) if motion is None else to_niimath(motion, grid)
    resampled = np.empty((*target.shape, n_volumes), np.float32, order="F")
    step = max(2, _VALUES_AT_ONCE // max(valid.size, resampled[..., 0].size))
    for volumes in np.array_split(np.arange(n_volumes), -(-n_volumes // step)):
        part = slice(volumes[0], volumes[-1] + 1)
        some = Volume(series.data[..., part], series.affine)
        resampled[..., part] = _resample(
            some, target, target_to_run, rows[part], distortion, scratch
        )
    covered = coverage(Volume(valid, series.affine), target, target_to_run, distortion)
    # niimath writes an exact zero where a volume has moved out of the image altogether.
    covered &= valid_voxels(resampled) & resampled.all(axis=-1)
    resampled *= covered[..., None]
    return resampled, covered


def coverage(
    valid: Volume, target: Grid, target_to_run: Floats, distortion: Distortion | None = None
) -> Booleans:
    """The voxels of `target` whose nearest voxel in the run is valid."""
    inside = Volume(valid.data.astype(np.uint8), valid.affine)
    if distortion is not None:
        inside = distortion.undo(inside, order=0)
    covered: Booleans = inside.at(transform(target_to_run, target.positions()), order=0) > 0
    return covered


def lost_voxels(lost: Volume, valid: Volume, target_to_run: Floats) -> dict[str, int]:
    """Count by cause the voxels of the target that a run with these valid voxels has lost."""
    positions = transform(target_to_run @ lost.affine, np.argwhere(lost.data).astype(float))
    state = Volume(1 + valid.data.astype(np.uint8), valid.affine).at(positions, order=0)
    counts = np.bincount(state, minlength=3).tolist()
    return dict(zip(("field_of_view", "missing_values", "motion"), counts, strict=True))


def _resample(
    series: Volume,
    target: Grid,
    target_to_run: Floats,
    rows: Floats,
    distortion: Distortion | None,
    scratch: Path | None,
) -> Floats:
    grid = series.grid
    padded = np.pad(series.data, [(_PADDING, _PADDING)] * 3 + [(0, 0)], mode="edge")
    header = upright(Grid(padded.shape[:3], grid.affine))
    matrix = upright(grid) @ np.linalg.inv(grid.affine) @ target_to_run
    matrix = matrix @ target.affine @ np.linalg.inv(upright(target))
    with workspace(scratch) as space:
        space.put("series.nii", padded, header)
        space.put("target.nii", np.zeros(target.shape), upright(target))
        np.savetxt(space.folder / "motion.1D", rows, fmt="%.8f")
        (space.folder / "matrix.json").write_text(json.dumps({"fixed_to_moving": matrix.tolist()}))
        options = ["-hmc", "motion.1D", "-mat", "matrix.json"]
        if distortion is not None:
            space.put("shift.nii", np.pad(distortion.shift, _PADDING, mode="edge"), header)
            options += ["-vsm", "shift.nii", "ijk"[distortion.axis], "-jacobian"]
        space.run("series.nii", "-resample", "target.nii", *options, "resampled.nii")
        return space.get("resampled.nii")
