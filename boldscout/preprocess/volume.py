"""Grids, volumes and the matrices that move between them.

A matrix named `a_to_b` takes a position in a, in mm (RAS), to the same anatomy's position in b.
Resampling an image of b on a grid of a therefore needs `a_to_b`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from boldscout.arrays import Array, Floats
from boldscout.geometry import FWHM_PER_SIGMA
from boldscout.preprocess import trilinear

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


def blur_matrix(length: int, sigma: float) -> Floats:
    """(length, length) weights that smooth along an axis, whose ends are mirrored."""
    weights: Floats = ndimage.gaussian_filter(np.eye(length, dtype=np.float32), (sigma, 0))
    return weights


def along_axes(data: Array, matrices: Sequence[Floats]) -> Floats:
    """Multiply each of the last three axes by its (new length, length) matrix.

    Along axes as short as an image's, a dense product is several times as fast as a filter.
    """
    if data.ndim == 3 and data.flags.f_contiguous and not data.flags.c_contiguous:
        return along_axes(data.T, matrices[::-1]).T
    first, second, third = matrices
    values = data.reshape(-1, data.shape[-1]) @ third.T
    values = second @ values.reshape(-1, data.shape[-2], len(third))
    values = first @ values.reshape(-1, data.shape[-3], len(second) * len(third))
    result: Floats = values.reshape(*data.shape[:-3], *map(len, matrices))
    return result


def rigid_matrix(parameters: Array, centre: Floats) -> Floats:
    """From (..., 6) shifts in mm and turns in radians about x, y and z through `centre`."""
    matrix = np.tile(np.eye(4), (*parameters.shape[:-1], 1, 1))
    matrix[..., :3, :3] = Rotation.from_euler("xyz", parameters[..., 3:]).as_matrix()
    matrix[..., :3, 3] = parameters[..., :3] + centre - matrix[..., :3, :3] @ centre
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
        x, y, z = (np.outer(np.arange(n), self.affine[:3, at]) for at, n in enumerate(self.shape))
        sheet = (y[:, None] + z + self.affine[:3, 3]).reshape(1, -1)
        positions = (np.tile(x, sheet.size // 3) + sheet).reshape(*self.shape, 3)
        if self.displacement is not None:
            positions += self.displacement
        return positions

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
        to_indices = np.linalg.inv(self.affine)
        if order == 1 and self.data.dtype.kind == "f":
            linear = trilinear.values_at(self.data, to_indices, positions, fades=True)
            return linear.astype(self.data.dtype, copy=False)
        indices = np.moveaxis(transform(to_indices, positions), -1, 0)
        values: Array = ndimage.map_coordinates(
            self.data, indices, order=order, mode="grid-constant"
        )
        return values

    def on(self, grid: Grid, grid_to_self: Floats | None = None, order: int = 1) -> Self:
        """Resampled on another grid."""
        moved = self.affine if grid_to_self is None else np.linalg.solve(grid_to_self, self.affine)
        to_indices = np.linalg.solve(moved, grid.affine)
        if grid.displacement is None and np.array_equal(to_indices, to_indices.round()):
            values = ndimage.affine_transform(
                self.data, to_indices, output_shape=grid.shape, order=0
            )
        else:
            values = Volume(self.data, moved).at(grid.positions(), order)
        return type(self)(values, grid.affine)

    def blurred(self, fwhm: Floats | float) -> Self:
        sigmas = fwhm / FWHM_PER_SIGMA / self.grid.voxel_size
        matrices = [blur_matrix(*axis) for axis in zip(self.data.shape, sigmas, strict=True)]
        return type(self)(
            along_axes(self.data.astype(np.float32, copy=False), matrices), self.affine
        )

    def halved(self) -> Self:
        """With voxels twice as wide, by weights of 1, 2 and 1 along each axis."""
        total = self.data.astype(np.uint16) if self.data.dtype in (bool, np.uint8) else self.data
        for axis in np.argsort(total.strides)[::-1]:
            lines = np.moveaxis(total, axis, 0)
            between, kept = lines[1::2], 2 * lines[::2]
            kept[: len(between)] += between
            kept[1:] += between[: len(kept) - 1]
            kept[0] += lines[0]
            if len(lines) % 2:
                kept[-1] += lines[-1]
            total = np.moveaxis(kept, 0, axis)
        return type(self)(total / np.float32(64), self.affine @ np.diag([2, 2, 2, 1]))

    def image(self, t_r: float | None = None) -> nib.Nifti1Image:
        """As NIfTI, with its units and, for a series, its repetition time."""
        data = self.data.astype(np.uint8) if self.data.dtype == bool else self.data
        image = nib.Nifti1Image(data, self.affine)
        image.set_qform(self.affine, code="aligned")
        image.header.set_xyzt_units("mm", "sec")
        if t_r is not None:
            image.header["pixdim"][4] = t_r
        return image
