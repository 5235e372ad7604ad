"""Time courses in the form that both estimators read."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from boldscout.arrays import Booleans, Floats
from boldscout.errors import InputError, warn
from boldscout.models import parallel
from boldscout.models.checks import as_real_array
from boldscout.models.networks._rows import copy_rows
from boldscout.quality.arrays import warn_of_corrupt_volumes

#: The origin need only be near the mean, so this many voxels give it.
_SAMPLED_VOXELS = 500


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
    """Copy (voxels, time) once. Standardising leaves out the constant voxels."""
    data = as_real_array("series", series, "voxels", "time")
    if data.dtype not in (np.float32, np.float64):
        data = data.astype(np.result_type(data.dtype, np.float32))
    n_voxels, n_times = data.shape
    if standardize and n_times == 1:
        raise InputError("series has one time point (n_features=1). Give it as (voxels, time).")
    sample = np.nan_to_num(
        data[:: 1 + n_voxels // _SAMPLED_VOXELS].astype(float, order="C"), posinf=0, neginf=0
    )
    warn_of_corrupt_volumes(sample.T, "series")
    origin = np.zeros(n_times) if standardize else sample.mean(axis=0)
    rows = np.empty((n_voxels, n_times + 1), dtype=np.float32)
    copy_rows(data, origin, standardize, rows, parallel.count_threads(n_jobs))
    usable = rows[:, -1] > 0 if standardize else np.ones(n_voxels, dtype=bool)
    if not np.isfinite(rows[:, -1]).all():
        count = np.count_nonzero(~np.isfinite(data).all(axis=1))
        raise InputError(f"series has NaN or infinite values in {count} voxels. Leave them out.")
    if not usable.any():
        raise InputError("Every voxel is constant in time. Give series of shape (voxels, time).")
    return Series(rows if usable.all() else rows[usable], usable, origin)
