"""Where the columns of an array lie in the brain, for volumes and surfaces alike."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np

from boldscout.arrays import Array, Booleans, Floats, Integers

#: The full width at half maximum of a Gaussian, in standard deviations.
FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


@dataclass(frozen=True, eq=False)
class Geometry:
    """A set of voxels on a grid, or of CIFTI grayordinates. Both are called voxels here.

    Arrays hold one entry for each true element of `mask`, in C order.
    """

    mask: Booleans  #: (x, y, z) for a volume, (grayordinates,) for CIFTI
    affine: Floats | None = None  #: voxel indices to mm; None for CIFTI
    brain_models: Any = None  #: nibabel's BrainModelAxis; None for a volume

    @classmethod
    def load(cls, path: Path) -> Self:
        """The non-zero voxels of a mask that boldscout wrote."""
        image = nib.load(path)
        mask = np.asanyarray(image.dataobj) != 0
        if isinstance(image, nib.Cifti2Image):
            return cls(mask[0], brain_models=image.header.get_axis(1))
        return cls(mask, affine=image.affine)

    @property
    def is_surface(self) -> bool:
        return self.brain_models is not None

    @property
    def n_voxels(self) -> int:
        return int(np.count_nonzero(self.mask))

    def same_grid(self, other: "Geometry") -> bool:
        if self.mask.shape != other.mask.shape:
            return False
        if self.affine is None or other.affine is None:
            return bool(self.brain_models == other.brain_models)
        return np.allclose(self.affine, other.affine, atol=1e-3)

    def restrict(self, keep: Booleans) -> Self:
        """The voxels for which `keep`, of shape (voxels,), is true."""
        return replace(self, mask=self.unmask(keep))

    def unmask(self, values: Array, fill: float = 0) -> Array:
        """(voxels, ...) to (*grid, ...)."""
        full = np.full(self.mask.shape + values.shape[1:], fill, dtype=values.dtype)
        full[self.mask] = values
        return full

    def read(self, path: Path) -> Array:
        """An image that boldscout wrote on this grid, as (voxels,) or (voxels, maps)."""
        data = np.asanyarray(nib.load(path).dataobj)
        if self.is_surface:
            data = data[0] if len(data) == 1 else data.T
        values: Array = data[self.mask]
        return values

    def coordinates(self) -> Floats | None:
        """(voxels, 3) in mm, or None if any is a surface vertex, which has no position here."""
        if self.affine is not None:
            indices, affine = np.argwhere(self.mask), self.affine
        elif self.brain_models.surface_mask[self.mask].any():
            return None
        else:
            indices, affine = self.brain_models.voxel[self.mask], self.brain_models.affine
        positions: Floats = indices @ affine[:3, :3].T + affine[:3, 3]
        return positions

    def neighbours(self) -> Integers:
        """(pairs, 2) positions of voxels that share a face. Surface vertices are in no pair."""
        if self.is_surface:
            position = np.full(self.brain_models.volume_shape or (1, 1, 1), -1)
            in_volume = self.brain_models.volume_mask[self.mask]
            indices = self.brain_models.voxel[self.mask][in_volume]
            position[tuple(indices.T)] = np.flatnonzero(in_volume)
        else:
            position = self.unmask(np.arange(self.n_voxels), fill=-1)
        along = (np.moveaxis(position, axis, 0) for axis in range(3))
        pairs = np.concatenate([np.c_[line[:-1].ravel(), line[1:].ravel()] for line in along])
        inside: Integers = pairs[(pairs >= 0).all(axis=1)]
        return inside
