"""Where the columns of an array lie in the brain, for volumes and surfaces alike."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np

from boldscout import cifti, grayordinates
from boldscout.arrays import Array, Booleans, Floats, Integers

#: The full width at half maximum of a Gaussian, in standard deviations.
FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


@dataclass(frozen=True, eq=False)
class Geometry:
    """A set of voxels on a grid, or of CIFTI grayordinates or parcels. All are called voxels here.

    Arrays hold one entry for each true element of `mask`, in C order.
    """

    mask: Booleans  #: (x, y, z) for a volume, (grayordinates,) for CIFTI
    affine: Floats | None = None  #: voxel indices to mm; None for CIFTI
    brain_models: Any = None  #: nibabel's BrainModelAxis or ParcelsAxis; None for a volume
    space: str | None = None  #: of CIFTI, which tells meshes of one size apart

    @classmethod
    def load(cls, path: Path) -> Self:
        """The non-zero voxels of a mask that boldscout wrote."""
        image = cifti.load(path)
        mask = np.asanyarray(image.dataobj) != 0
        if isinstance(image, nib.Cifti2Image):
            named = re.search(r"_space-([^_]+)", Path(path).name)
            return cls(mask[0], None, image.header.get_axis(1), named[1] if named else None)
        return cls(mask, affine=image.affine)

    @property
    def is_surface(self) -> bool:
        return self.brain_models is not None

    @property
    def is_parcellated(self) -> bool:
        return grayordinates.is_parcellated(self.brain_models)

    @property
    def can_be_smoothed(self) -> bool:
        """Parcels cannot, nor can vertices of a mesh that is not known."""
        if not self.is_surface:
            return True
        if self.is_parcellated:
            return False
        return all(mesh for _, mesh in grayordinates.surfaces(self.brain_models, self.space))

    @property
    def n_voxels(self) -> int:
        return int(np.count_nonzero(self.mask))

    def same_grid(self, other: "Geometry") -> bool:
        if self.mask.shape != other.mask.shape:
            return False
        if self.affine is None or other.affine is None:
            mine, theirs = self.brain_models, other.brain_models
            return mine is theirs or bool(mine == theirs)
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
        data = np.asanyarray(cifti.load(path).dataobj)
        if self.is_surface:
            data = data[0] if len(data) == 1 else data.T
        values: Array = data[self.mask]
        return values

    def coordinates(self) -> Floats | None:
        """(voxels, 3) in mm, or None if any lies on a mesh that is not known."""
        if self.affine is None:
            positions = grayordinates.positions(self.brain_models, self.space)[self.mask]
            return None if np.isnan(positions).any() else positions
        in_mm: Floats = np.argwhere(self.mask) @ self.affine[:3, :3].T + self.affine[:3, 3]
        return in_mm

    def neighbours(self) -> Integers:
        """(pairs, 2) positions of voxels that share a face, or an edge of a known mesh."""
        position = self.unmask(np.arange(self.n_voxels), fill=-1)
        if not self.is_surface:
            return grayordinates.grid_pairs(position)[0]
        pairs = position[grayordinates.adjacent_rows(self.brain_models, self.space)]
        inside: Integers = pairs[(pairs >= 0).all(axis=1)]
        return inside
