"""Rigid least-squares registration of many volumes to one reference of the same contrast."""

import numpy as np
from scipy import ndimage

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.geometry import FWHM_PER_SIGMA
from boldscout.preprocess.resampling import spline_values
from boldscout.preprocess.volume import Volume, along_axes, blur_matrix, rigid_matrix, transform

_COARSE_VOXEL = 7.0  #: mm, of the first of two levels, which catches large movements
_COARSE_FWHM = 14.0  #: mm
_FEWEST_COARSE = 6  #: voxels that are left along an axis
_MOST_POINTS = 40_000  #: those on the steepest slopes, which hold nearly all the information
_MOST_STEPS = 30
_TOLERANCE = 0.003  #: of a voxel; a smaller step ends the fit of a volume
_MM_PER_UNIT = np.repeat([1, 60], 3)  #: of shifts, and of turns in radians at the brain's surface
_PROBE = 0.1  #: voxels to either side, between which the spline's slope is measured
_LEAST_SLOPE = 1e-4  #: per mm, as a share of the brightness
_LEAST_GAIN = 0.2  #: of a volume's brightness; a dimmer one must not take a huge step
_VOLUMES_AT_ONCE = 16


def fit_rigid(reference: Volume, series: Floats, region: Booleans) -> Floats:
    """(volumes, 4, 4) from the reference to each volume of (x, y, z, volumes) on its grid.

    Only the reference's voxels in `region` count. Each volume may have its own brightness.
    """
    size, shape = reference.grid.voxel_size, np.array(region.shape)
    steps = np.minimum(np.round(_COARSE_VOXEL / size), shape // _FEWEST_COARSE).clip(1).astype(int)
    sigmas = _COARSE_FWHM / FWHM_PER_SIGMA / size
    shrink = [
        blur_matrix(n, sigma)[::step] for n, sigma, step in zip(shape, sigmas, steps, strict=True)
    ]
    small = Volume(along_axes(reference.data, shrink), reference.affine @ np.diag([*steps, 1]))
    coarse = _Level(small, region[tuple(slice(None, None, step) for step in steps)])
    fine = _Level(reference, region)
    matrices = np.tile(np.eye(4), (series.shape[-1], 1, 1))
    for start in range(0, len(matrices), _VOLUMES_AT_ONCE):
        some = slice(start, start + _VOLUMES_AT_ONCE)
        volumes = np.asfortranarray(series[..., some], np.float32)
        coarse.refine(along_axes(volumes.T, shrink[::-1]).T, matrices[some])
        fine.refine(volumes, matrices[some])
    return matrices


class _Level:
    """Inverse-compositional Gauss-Newton steps (Baker and Matthews, 2004) at one resolution.

    The residuals are made orthogonal to the reference's central differences, which carry less noise
    and aliasing than its spline's slopes. The spline's slopes then set the length of the step.
    """

    def __init__(self, reference: Volume, region: Booleans) -> None:
        # What moves in from beyond the outer voxels is unknown.
        region = region & ndimage.binary_erosion(np.ones_like(region))
        voxels = np.argwhere(region.T)[:, ::-1]
        at = tuple(voxels.T)
        to_indices = np.linalg.inv(reference.affine)
        differences = np.column_stack([axis[at] for axis in np.gradient(reference.data)])
        steepness = np.square(differences @ to_indices[:3, :3]).sum(axis=1)
        steepest = np.sort(np.argsort(-steepness, kind="stable")[:_MOST_POINTS])
        voxels, values = voxels[steepest], reference.data[at][steepest]
        points = transform(reference.affine, 1.0 * voxels)
        self._centre, self._to_indices = reference.grid.centre, to_indices
        self._points, self._values = points.T.astype(np.float32, order="C"), values
        self._tolerance = _TOLERANCE * reference.grid.voxel_size.min()

        def design(slopes: Floats) -> Floats:
            per_mm = slopes @ to_indices[:3, :3]
            return np.column_stack([per_mm, np.cross(points - self._centre, per_mm), values])

        smooth, exact = design(differences[steepest]), design(_spline_slopes(reference, voxels))
        # Damping shortens only the steps along which the image shows nothing but rounding.
        damping = np.diag([*np.square(_LEAST_SLOPE * _MM_PER_UNIT), 0]) * np.square(values).sum(
            dtype=float
        )
        self._solve = (smooth @ np.linalg.pinv(exact.T @ smooth + damping)).astype(np.float32)

    def refine(self, volumes: Floats, matrices: Floats) -> None:
        """Update `matrices` in place."""
        unsettled = np.arange(len(matrices))
        for _ in range(_MOST_STEPS):
            moves = self._to_indices @ matrices[unsettled]
            seen = spline_values(volumes, moves, self._points, reach=0)
            residuals = np.where(np.isnan(seen), 0, self._values - seen)
            solution = residuals @ self._solve
            changes = solution[:, :6] / np.maximum(1 - solution[:, 6:], _LEAST_GAIN)
            matrices[unsettled] @= rigid_matrix(changes.astype(float), self._centre)
            moving = np.abs(changes * _MM_PER_UNIT).max(axis=1) >= self._tolerance
            if not moving.any():
                return
            if not moving.all():
                unsettled, volumes = unsettled[moving], volumes.T[moving].T


def _spline_slopes(image: Volume, voxels: Integers) -> Floats:
    """(voxels, 3), by index."""
    probes = voxels + _PROBE * np.vstack([np.eye(3), -np.eye(3)])[:, None]
    values = spline_values(image.data[..., None], np.eye(4)[None], probes.reshape(-1, 3).T)
    after, before = values.reshape(2, 3, len(voxels))
    slopes: Floats = (after - before).T / (2 * _PROBE)
    return slopes
