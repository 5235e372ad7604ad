"""The contrast maps of one fit of blobs, on one grid, and whose they are."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from boldscout.arrays import Floats
from boldscout.geometry import Geometry

SESSION, PARTICIPANT = "session", "participant_id"
_FEWEST_FOR_T_TEST = 3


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
    errors: Floats | None = None  #: the values' standard errors, if they come from time series
    dof: float | None = None  #: of those, summed over the images
    null_maps: Floats | None = None  #: (maps, x, y, z): t maps of noise alone

    def geometry(self, subject: str | None = None) -> Geometry:
        """The voxels that one subject, or anyone, has."""
        measured = np.isfinite(self.values[self.of(subject)]).any(axis=0)
        return Geometry(np.asarray(measured), self.affine)

    def of(self, subject: str | None) -> list[int]:
        return [at for at, owner in enumerate(self.subjects) if subject in (owner, None)]

    def t_map(self) -> tuple[Floats, float] | None:
        """The plain t map and its degrees of freedom, or None if the maps are too few for one.

        It tests the mean over people or else, where they are too few, that over the maps.
        """
        people = list(dict.fromkeys(self.subjects))
        values = self.values
        if len(people) >= _FEWEST_FOR_T_TEST:
            values = np.array([values[self.of(subject)].mean(axis=0) for subject in people])
        elif self.errors is not None and self.dof is not None:
            return values.sum(axis=0) / np.linalg.norm(self.errors, axis=0), self.dof
        if len(values) < _FEWEST_FOR_T_TEST:
            return None
        error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
        return values.mean(axis=0) / np.where(error > 0, error, np.nan), len(values) - 1


def with_standard_error(effect: Floats, t: Floats) -> tuple[Floats, Floats]:
    """The effect and its standard error. Both are NaN where they cannot be told, as at t = 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        error = effect / t
    known = np.isfinite(error) & (error > 0)
    return np.where(known, effect, np.nan), np.where(known, error, np.nan)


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
