"""Non-steady-state volumes, and head motion within a run."""

from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from boldscout.arrays import Booleans, Floats
from boldscout.preprocess.masks import UNMASKED_SHARE
from boldscout.preprocess.niimath import upright, workspace
from boldscout.preprocess.resampling import spline_values
from boldscout.preprocess.volume import Grid, Volume, rigid_matrix

FEWEST_SLICES = 6  #: fewer cannot constrain a rotation out of their plane
_MOST_POINTS = 15_000  #: sampled for the Gauss-Newton refinement
_MOST_STEPS = 10  #: of that refinement, for each volume
_STEP_SIZE = 0.7  #: as a fraction of the full Gauss-Newton step
_TOLERANCE = 0.01  #: mm; a smaller step ends the refinement
_MM_PER_UNIT = np.repeat([1, 60], 3)  #: of shifts, and of turns in radians at the brain's surface
_EARLY_VOLUMES = 50  #: give the steady-state level, the noise and the reference
_MOST_DUMMY_SCANS = 20  #: a longer bright stretch is drift
_OUTLIER_SCORE = 3.5  #: robust SDs by which a dummy scan is brighter than the steady state
_LEAST_EXCESS = 0.01  #: and the least fraction of that level by which it is
_LARGEST_ERROR = 0.05  #: voxels; the standard error above which motion is not estimated


def count_dummy_scans(series: Floats) -> int:
    """How many volumes at the start are brighter than the steady state."""
    level = series[..., :_EARLY_VOLUMES].mean(axis=(0, 1, 2), dtype=float)
    excess = level - np.median(level)
    spread = 1.4826 * np.median(np.abs(excess))
    bright = excess > max(_OUTLIER_SCORE * spread, _LEAST_EXCESS * abs(np.median(level)))
    return int(np.cumprod(bright[:_MOST_DUMMY_SCANS]).sum())


def why_motion_is_unknowable(series: Floats, valid: Booleans) -> str | None:
    """The reason that a rigid fit to these volumes would be noise, if there is one."""
    if min(valid.shape) < FEWEST_SLICES:
        return f"the images have fewer than {FEWEST_SLICES} slices"
    early = series[..., :_EARLY_VOLUMES]
    noise = np.median(np.diff(early[valid], axis=-1).var(axis=-1)) / 2
    # Slopes from two halves of the volumes share the anatomy, but not the noise.
    first, second = (
        _rigid_jacobian(half.mean(axis=-1), valid) for half in np.array_split(early, 2, axis=-1)
    )
    information = np.linalg.eigvalsh(first.T @ second + second.T @ first)[0] / 2
    if information * _LARGEST_ERROR**2 <= noise:
        return "the images show too little anatomy"
    return None


def _rigid_jacobian(volume: Floats, valid: Booleans) -> Floats:
    """(voxels, 6): the change for each shift and turn that moves a typical voxel by one."""
    slopes = np.column_stack([along[valid] for along in np.gradient(volume.astype(float))])
    arms = np.argwhere(valid) - np.argwhere(valid).mean(axis=0)
    return np.hstack([slopes, np.cross(arms, slopes) / max(np.sqrt(3) * arms.std(), 1)])


def estimate_motion(
    series: Volume, valid: Booleans, dummy_scans: int, scratch: Path | None = None
) -> tuple[Volume, Floats]:
    """A reference volume, and (volumes, 4, 4) matrices from it to each volume."""
    header = upright(series.grid)
    with workspace(scratch) as space:
        steady = series.data[..., dummy_scans : dummy_scans + _EARLY_VOLUMES]
        space.run(space.put("steady.nii", steady, header), "-boldref", "reference", "unused.json",
                  "-Tmean", "unused.nii")  # fmt: skip
        space.put("series.nii", series.data, header)
        space.run("series.nii", "-moco", "-ref", "reference.nii", "-estimate", "motion.1D")
        rows = np.loadtxt(space.folder / "motion.1D", ndmin=2)
        reference = Volume(space.get("reference.nii")[..., 0], series.affine)
    matrices = from_niimath(rows, series.grid)
    interior = ndimage.binary_erosion(valid)
    masked = valid.mean() < UNMASKED_SHARE and interior.any()
    if masked and why_motion_is_unknowable(steady, interior) is None:
        matrices = _refine_within(interior, series, reference, matrices)
    return reference, matrices


def _refine_within(region: Booleans, series: Volume, reference: Volume, starts: Floats) -> Floats:
    """Least squares on `region` alone, by Gauss-Newton steps.

    niimath fits the whole image, where what lies outside a mask stands still and holds it back.
    """
    points = reference.grid.positions()[region]
    step = -(-len(points) // _MOST_POINTS)
    points, values = points[::step], reference.data[region][::step]
    to_voxels, centre = np.linalg.inv(reference.affine), points.mean(axis=0)
    slopes = (
        np.moveaxis(np.array(np.gradient(reference.data)), 0, -1)[region][::step]
        @ to_voxels[:3, :3]
    )
    # The last column allows for a change of brightness.
    pseudoinverse = np.linalg.pinv(
        np.column_stack([slopes, np.cross(points - centre, slopes), values])
    )
    matrices, unsettled = starts.copy(), np.arange(len(starts))
    for _ in range(_MOST_STEPS):
        volumes = series.data.T[unsettled].T
        seen = spline_values(volumes, to_voxels @ matrices[unsettled], points.T)
        # Central differences understate fine detail's slope, so a full step would overshoot.
        changes = _STEP_SIZE * np.nan_to_num(values - seen) @ pseudoinverse[:6].T
        matrices[unsettled] @= [rigid_matrix(change, centre) for change in changes]
        unsettled = unsettled[np.abs(changes * _MM_PER_UNIT).max(axis=1) >= _TOLERANCE]
        if not unsettled.size:
            break
    return matrices


def estimate_offset(reference: Volume, other: Floats) -> Floats:
    """The small rigid movement from `reference` to another volume on its grid."""
    header = upright(reference.grid)
    with workspace(None) as space:
        space.put("pair.nii", np.stack([reference.data, other], axis=-1), header)
        space.run("pair.nii", "-moco", "-estimate", "motion.1D")
        rows = np.loadtxt(space.folder / "motion.1D", ndmin=2)
    offset: Floats = from_niimath(rows, reference.grid)[1]
    return offset


def from_niimath(rows: Floats, grid: Grid) -> Floats:
    """Matrices in the grid's own space from rows of roll, pitch, yaw, dS, dL and dP."""
    turn = Rotation.from_euler("yxz", rows[:, 2::-1] * [1, 1, -1], degrees=True)
    matrices = np.tile(np.eye(4), (len(rows), 1, 1))
    matrices[:, :3, :3] = turn.as_matrix()
    matrices[:, :3, 3] = turn.apply(rows[:, [4, 5, 3]] * [1, 1, -1])
    to_upright = upright(grid) @ np.linalg.inv(grid.affine)
    in_space: Floats = np.linalg.inv(to_upright) @ matrices @ to_upright
    return in_space
