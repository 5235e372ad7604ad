"""Time courses in the form that both estimators read."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from boldscout.arrays import Booleans, Floats
from boldscout.errors import InputError, warn
from boldscout.models import parallel
from boldscout.models.checks import as_real_array

_BLOCK_VALUES = 2**17


@dataclass(frozen=True)
class Series:
    rows: Floats  #: (usable voxels, time + 1) float32; the last column is the row's mean square
    usable: Booleans  #: (voxels,)
    origin: Floats  #: (time,) taken from each row, so that float32 keeps its precision

    @property
    def courses(self) -> Floats:
        return self.rows[:, :-1]

    def warn_of_constant_voxels(self) -> None:
        if count := len(self.usable) - len(self.rows):
            warn(f"{count} voxels are constant in time, and belong to no network.")


def prepare(series: ArrayLike, standardize: bool, n_jobs: int | None) -> Series:
    """Copy (voxels, time) a block at a time. Standardising leaves out the constant voxels."""
    data = as_real_array("series", series, "voxels", "time")
    n_voxels, n_times = data.shape
    size = max(1, _BLOCK_VALUES // n_times)
    rows = np.empty((n_voxels, n_times + 1), dtype=np.float32)
    usable = np.ones(n_voxels, dtype=bool)

    def copy(start: int) -> None:
        part = slice(start, start + size)
        block = data[part].astype(np.float64, order="C")
        with np.errstate(invalid="ignore"):
            # Less its first value, a constant row is exactly zero, whatever its mean rounds to.
            block -= block[:, :1].copy() if standardize else origin
            if standardize:
                block -= block.mean(axis=1, keepdims=True)
            power = np.einsum("vt,vt->v", block, block) / n_times
            if standardize:
                usable[part] = power != 0
                block *= 1 / np.sqrt(np.where(power == 0, 1, power))[:, None]
                power = np.where(np.isfinite(power), 1, np.nan)
        rows[part, :-1], rows[part, -1] = block, power

    sample = data[:: 1 + n_voxels // 1000]
    origin = np.zeros(n_times) if standardize else np.nan_to_num(sample).mean(axis=0, dtype=float)
    parallel.map_in_threads(copy, range(0, n_voxels, size), n_jobs)
    if not np.isfinite(rows[:, -1]).all():
        count = np.count_nonzero(~np.isfinite(data).all(axis=1))
        raise InputError(f"series has NaN or infinite values in {count} voxels. Leave them out.")
    if not usable.any():
        raise InputError("Every voxel is constant in time. Give series of shape (voxels, time).")
    return Series(rows if usable.all() else rows[usable], usable, origin)
