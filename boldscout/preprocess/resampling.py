"""A run on its final grid, with every transform applied in one interpolation."""

import numpy as np
from scipy import ndimage

from boldscout.arrays import Booleans, Floats
from boldscout.preprocess import _splines
from boldscout.preprocess.fieldmaps import Distortion
from boldscout.preprocess.masks import valid_voxels
from boldscout.preprocess.volume import Grid, Volume, transform

#: Voxels for which an image's edge carries on, so that its outer slices survive a small movement.
_REACH = 2.0


def resample_run(
    series: Volume,
    valid: Booleans,
    target: Grid,
    target_to_run: Floats,
    motion: Floats | None = None,
    distortion: Distortion | None = None,
    n_jobs: int = 1,
) -> tuple[Floats, Booleans]:
    """The series on `target` by cubic splines, and its valid voxels. The others are zero.

    `motion` holds the matrices from the run's reference to each volume.
    """
    untouched = motion is None and distortion is None and np.array_equal(target_to_run, np.eye(4))
    if untouched and target.displacement is None and target.matches(series.grid):
        return series.data * valid[..., None], valid
    n_volumes, to_voxels = series.data.shape[-1], np.linalg.inv(series.affine)
    covered = coverage(Volume(valid, series.affine), target, target_to_run, distortion)
    # Transposed, so that points follow each other as they lie in memory and in a file.
    chosen = np.flatnonzero(covered.T)
    points = transform(
        to_voxels @ target_to_run, target.positions().transpose(2, 1, 0, 3)[covered.T]
    ).T
    shifts, gain = np.zeros_like(points), None
    if distortion is not None:
        shift, axis = distortion.shift, distortion.axis
        shifts[axis], gain = (
            ndimage.map_coordinates(field, points, order=1, mode="nearest")
            for field in (shift, 1 + np.gradient(shift, axis=axis))
        )
    moves = np.tile(np.eye(4), (n_volumes, 1, 1)) if motion is None else motion
    resampled = np.zeros((n_volumes, covered.size), np.float32)
    values = spline_values(series.data, to_voxels @ moves @ series.affine, points, shifts, n_jobs)
    if gain is not None:
        values *= gain.astype(np.float32)
    usable = valid_voxels(values, axis=0)
    values[:, ~usable] = 0
    covered.T.flat[chosen[~usable]] = False
    for volume, row in zip(resampled, values, strict=True):
        volume[chosen] = row
    return resampled.T.reshape((*target.shape, n_volumes), order="F"), covered


def spline_values(
    series: Floats,
    matrices: Floats,
    points: Floats,
    shifts: Floats | None = None,
    n_jobs: int = 1,
    reach: float = _REACH,
) -> Floats:
    """(volumes, points): each volume's cubic spline at its matrix times `points`, plus `shifts`.

    All are in voxels, and `points` and `shifts` are (3, points). An edge carries on for `reach`
    voxels, and beyond lies NaN.
    """
    values = np.empty((series.shape[-1], points.shape[1]), np.float32)
    shifts = np.zeros_like(points) if shifts is None else shifts
    moves, positions, offsets = (
        np.ascontiguousarray(part, np.float32) for part in (matrices[:, :3], points, shifts)
    )
    if values.size:
        _splines.resample(
            np.asfortranarray(series, np.float32), moves, positions, offsets, reach, values, n_jobs
        )
    return values


def cubic_on(image: Volume, grid: Grid, grid_to_image: Floats) -> Floats:
    """One volume's cubic spline on another grid, with 0 out of reach."""
    matrix = np.linalg.inv(image.affine) @ grid_to_image
    points = grid.positions().reshape(-1, 3).T
    values = spline_values(image.data[..., None], matrix[None], points)
    return np.nan_to_num(values).reshape(grid.shape)


def coverage(
    valid: Volume, target: Grid, target_to_run: Floats, distortion: Distortion | None = None
) -> Booleans:
    """The voxels of `target` whose nearest voxel in the run is valid."""
    inside = Volume(valid.data.astype(np.uint8), valid.affine)
    if distortion is not None:
        inside = distortion.undo(inside, order=0)
    covered: Booleans = inside.at(transform(target_to_run, target.positions()), order=0) > 0
    return covered


def lost_voxels(
    lost: Booleans, target: Grid, valid: Volume, target_to_run: Floats
) -> dict[str, int]:
    """Count by cause the voxels of the target that a run with these valid voxels has lost."""
    positions = transform(target_to_run, target.positions()[lost])
    state = Volume(1 + valid.data.astype(np.uint8), valid.affine).at(positions, order=0)
    counts = np.bincount(state, minlength=3).tolist()
    return dict(zip(("field_of_view", "missing_values", "motion"), counts, strict=True))
