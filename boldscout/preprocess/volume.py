"""Grids, volumes and the matrices that move between them.

A matrix named `a_to_b` takes a position in a, in mm (RAS), to the same anatomy's position in b.
Resampling an image of b on a grid of a therefore needs `a_to_b`.
"""

from dataclasses import dataclass
from typing import Self

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from boldscout.arrays import Array, Floats
from boldscout.geometry import FWHM_PER_SIGMA

_TRUNCATION = 4  #: of a Gaussian kernel, in SDs


def transform(matrix: Floats, points: Floats) -> Floats:
    """Apply a 4 × 4 matrix to (..., 3) points."""
    moved: Floats = points @ matrix[:3, :3].T + matrix[:3, 3]
    return moved


def gaussian_matrix(length: int, sigma: float) -> Floats:
    """(length, length) weights that smooth along an axis, with nothing beyond its ends."""
    distances = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    weights = np.exp(-0.5 * (distances / sigma) ** 2) * (distances <= _TRUNCATION * sigma + 0.5)
    normalised: Floats = (weights / (sigma * np.sqrt(2 * np.pi))).astype(np.float32)
    return normalised


def rigid_matrix(parameters: Array, centre: Floats) -> Floats:
    """From translations in mm and rotations in radians about x, y and z through `centre`."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", parameters[3:]).as_matrix()
    matrix[:3, 3] = parameters[:3] + centre - matrix[:3, :3] @ centre
    return matrix


def rigid_parameters(matrices: Floats, centre: Floats) -> Floats:
    """The inverse of `rigid_matrix`, for (n, 4, 4) matrices."""
    shifts = matrices[:, :3, :3] @ centre + matrices[:, :3, 3] - centre
    return np.hstack([shifts, Rotation.from_matrix(matrices[:, :3, :3]).as_euler("xyz")])


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, ...]
    affine: Floats
    #: (*shape, 3) in mm, by which a nonlinear warp moves each voxel before any matrix does.
    displacement: Floats | None = None

    @property
    def voxel_size(self) -> Floats:
        size: Floats = np.linalg.norm(self.affine[:3, :3], axis=0)
        return size

    @property
    def centre(self) -> Floats:
        return transform(self.affine, (np.array(self.shape) - 1) / 2)

    def positions(self) -> Floats:
        """(*shape, 3) in mm."""
        regular = transform(self.affine, np.moveaxis(np.indices(self.shape, dtype=float), 0, -1))
        return regular if self.displacement is None else regular + self.displacement

    def matches(self, other: "Grid") -> bool:
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-3)


@dataclass(frozen=True, eq=False)
class Volume:
    data: Array
    affine: Floats

    @property
    def grid(self) -> Grid:
        return Grid(self.data.shape[:3], self.affine)

    def at(self, positions: Floats, order: int = 1) -> Array:
        """Values at (..., 3) positions in mm, falling to zero outside the grid."""
        indices = np.moveaxis(transform(np.linalg.inv(self.affine), positions), -1, 0)
        values: Array = ndimage.map_coordinates(
            self.data, indices, order=order, mode="grid-constant"
        )
        return values

    def on(self, grid: Grid, grid_to_self: Floats | None = None, order: int = 1) -> Self:
        """Resampled on another grid."""
        moved = self.affine if grid_to_self is None else np.linalg.solve(grid_to_self, self.affine)
        if grid.displacement is not None:
            return type(self)(Volume(self.data, moved).at(grid.positions(), order), grid.affine)
        to_indices = np.linalg.solve(moved, grid.affine)
        order = 0 if np.array_equal(to_indices, to_indices.round()) else order
        values = ndimage.affine_transform(
            self.data, to_indices, output_shape=grid.shape, order=order, mode="grid-constant"
        )
        return type(self)(values, grid.affine)

    def blurred(self, fwhm: Floats | float) -> Self:
        sigma = fwhm / FWHM_PER_SIGMA / self.grid.voxel_size
        return type(self)(ndimage.gaussian_filter(self.data.astype(np.float32), sigma), self.affine)

    def halved(self) -> Self:
        """With voxels twice as wide."""
        data = self.data
        for axis in range(3):
            kept, last = np.arange(0, data.shape[axis], 2), data.shape[axis] - 1
            before, after = (data.take(np.clip(kept + step, 0, last), axis) for step in (-1, 1))
            data = 0.5 * data.take(kept, axis) + 0.25 * (before + after)
        return type(self)(data, self.affine @ np.diag([2, 2, 2, 1]))

    def image(self, t_r: float | None = None) -> nib.Nifti1Image:
        """As NIfTI, with its units and, for a series, its repetition time."""
        data = self.data.astype(np.uint8) if self.data.dtype == bool else self.data
        image = nib.Nifti1Image(data, self.affine)
        image.set_qform(self.affine, code="aligned")
        image.header.set_xyzt_units("mm", "sec")
        if t_r is not None:
            image.header["pixdim"][4] = t_r
        return image
