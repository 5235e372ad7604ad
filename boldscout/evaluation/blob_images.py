"""The contrast maps of one fit of blobs, on one grid, and whose they are."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from boldscout.arrays import Floats
from boldscout.geometry import Geometry

SESSION, PARTICIPANT = "session", "participant_id"


@dataclass(frozen=True, eq=False)
class BlobImages:
    contrast: str
    values: Floats  #: (images, x, y, z), NaN outside each one's mask
    affine: Floats
    subjects: tuple[str, ...]
    names: tuple[str, ...]  #: such as "sub-01_ses-a_run-2"
    level: str  #: what an image is: "subject", "session" or "run"
    grouping: str | None  #: SESSION, PARTICIPANT or a column of participants.tsv
    groups: tuple[str, ...] | None

    def geometry(self, subject: str | None = None) -> Geometry:
        """The voxels that one subject, or anyone, has."""
        measured = np.isfinite(self.values[self.of(subject)]).any(axis=0)
        return Geometry(np.asarray(measured), self.affine)

    def of(self, subject: str | None) -> list[int]:
        return [at for at, owner in enumerate(self.subjects) if subject in (owner, None)]


def onto_grid(values: Floats, geometry: Geometry, grid: Geometry) -> Floats:
    """(voxels,) as a volume on `grid`, NaN outside, by linear interpolation if the grids differ."""
    volume = geometry.unmask(values.astype(float), np.nan)
    if geometry.same_grid(grid):
        return volume
    assert geometry.affine is not None and grid.affine is not None
    matrix = np.linalg.inv(geometry.affine) @ grid.affine
    total, weight = (
        ndimage.affine_transform(part, matrix, 0, grid.mask.shape, order=1, mode="grid-constant")
        for part in (np.nan_to_num(volume), np.isfinite(volume).astype(float))
    )
    resampled: Floats = total / np.where(weight > 0.5, weight, np.nan)
    return resampled
