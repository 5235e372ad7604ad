"""The subjects of a group fit, read one at a time."""

import mmap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from boldscout.arrays import Array, Floats, Integers
from boldscout.errors import InputError, Problem
from boldscout.models import parallel
from boldscout.models.checks import as_real_array
from boldscout.models.networks._rows import copy_rows
from boldscout.quality.arrays import compare_arrays, warn_of_corrupt_volumes

Result = TypeVar("Result")
#: Values standardised at once for a product: 1 MB, which stays in the cache.
_BLOCK = 2**18
#: Enough to tell copied subjects and corrupt volumes.
_COMPARED_VOXELS = 32


def standardised_rows(series: Array, name: str, n_spare: int = 0) -> Floats:
    """A (voxels, time) array as float32 (voxels, time + 1 + n_spare).

    The time course has mean 0 and variance 1. The column after it is 1, or 0 for a constant voxel.
    """
    if series.dtype not in (np.float32, np.float64):
        series = series.astype(np.result_type(series.dtype, np.float32))
    n_voxels, n_times = series.shape
    rows = np.empty((n_voxels, n_times + 1 + n_spare), dtype=np.float32)
    copy_rows(series, np.zeros(n_times), True, rows, 1)
    if not np.isfinite(rows[:, n_times]).all():
        raise InputError(f"{name} has NaN or infinite values. Set the voxels that it lacks to 0.")
    return rows


@contextmanager
def opened(recording: Any, name: str) -> Iterator[Array]:
    """An array, or the .npy file at a path, as (voxels, time)."""
    if isinstance(recording, str | PathLike):
        try:
            recording = np.lib.format.open_memmap(recording, mode="r")
        except (OSError, ValueError) as error:
            remedy = "Give a .npy file of shape (voxels, time), as numpy.save writes"
            raise Problem(Path(recording), f"cannot be read ({error})", remedy).error() from None
    yield as_real_array(name, recording, "voxels", "time")
    # The pages of a mapped file would otherwise count as this process's memory until it ends.
    if isinstance(recording, np.memmap) and recording.mode != "c":
        mapping = getattr(recording, "_mmap", None)
        if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)


class Recordings:
    """A sequence of (voxels, time) arrays or paths, of which each thread holds one at a time."""

    def __init__(self, series: Any, n_jobs: int | None) -> None:
        if isinstance(series, str | PathLike) or getattr(series, "ndim", 3) != 3:
            raise InputError("Give a list with one (voxels, time) array for each subject.")
        self._series = series if hasattr(series, "__getitem__") else list(series)
        if not len(self._series):
            raise InputError("series is empty. Give one (voxels, time) array for each subject.")
        self._n_jobs = n_jobs
        with opened(self._series[0], "series[0]") as first:
            self.n_voxels = len(first)

    def __len__(self) -> int:
        return len(self._series)

    def read(self, subject: int, voxels: Integers | None = None, n_spare: int = 0) -> Floats:
        """One subject's `standardised_rows`, of all voxels or of some."""
        with self._opened(subject) as (series, name):
            rows = standardised_rows(series if voxels is None else series[voxels], name, n_spare)
        if voxels is None and not rows[:, -1 - n_spare].any():
            raise InputError(f"The voxels of {name} are constant in time. Leave the subject out.")
        return rows

    def project(
        self, subject: int, sample: Integers, weights: Callable[[Floats], Floats]
    ) -> Floats:
        """All `standardised_rows` times the matrix that `weights` makes of the sample's rows."""
        with self._opened(subject) as (series, name):
            matrix = weights(standardised_rows(series[sample], name))
            blocks = np.array_split(series, 1 + series.size // _BLOCK)
            return np.concatenate([standardised_rows(block, name) @ matrix for block in blocks])

    def sample_voxels(self, size: int, rng: np.random.Generator) -> Integers:
        """Random voxels, in order. Of many, only those that the first or last subject has."""
        order = rng.permutation(self.n_voxels)
        if self.n_voxels <= size:
            return np.sort(order)
        chosen = order[:0]
        for block in np.array_split(order, self.n_voxels // size):
            varies = self.read(0, block)[:, -1] + self.read(len(self) - 1, block)[:, -1] > 0
            if len(chosen := np.r_[chosen, block[varies]]) >= size:
                break
        return np.sort(chosen[:size]) if len(chosen) else np.sort(order[:size])

    def warn_of_flaws(self, voxels: Integers) -> None:
        """Check a few `voxels` of subjects in a list. Another sequence may be slow to load."""
        if isinstance(self._series, list | tuple | np.ndarray):
            rows = (self.read(subject, voxels[:_COMPARED_VOXELS]) for subject in range(len(self)))
            compare_arrays({f"series[{index}]": few for index, few in enumerate(rows)}, units=False)
            for subject in range(len(self)):
                with self._opened(subject) as (series, name):
                    warn_of_corrupt_volumes(series[voxels[:_COMPARED_VOXELS]].T, name)

    def map(
        self, function: Callable[[int], Result], subjects: Sequence[int] | None = None
    ) -> Iterator[Result]:
        """Yield `function(subject)` in order, so that sums do not depend on the threads."""
        subjects = range(len(self)) if subjects is None else subjects
        return parallel.iterate_in_threads(function, subjects, self._n_jobs)

    @contextmanager
    def _opened(self, subject: int) -> Iterator[tuple[Array, str]]:
        name = f"series[{subject}]"
        with opened(self._series[subject], name) as series:
            if len(series) != self.n_voxels:
                raise InputError(
                    f"{name} has {len(series)} voxels and series[0] has {self.n_voxels}. Give "
                    "everyone the same voxels, as (voxels, time), with 0 in those that they lack."
                )
            yield series, name
