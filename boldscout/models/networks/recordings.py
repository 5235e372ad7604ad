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

Result = TypeVar("Result")


def standardised_rows(
    recording: Any, name: str, voxels: Integers | None = None, n_spare: int = 0
) -> Floats:
    """Read a recording, or some of its `voxels`, as float32 (voxels, time + 1 + n_spare).

    The time course has mean 0 and variance 1. The column after it is 1, or 0 for a constant voxel.
    """
    with opened(recording, name) as series:
        chosen = series if voxels is None else series[voxels]
        if chosen.dtype not in (np.float32, np.float64):
            chosen = chosen.astype(np.result_type(chosen.dtype, np.float32))
        n_voxels, n_times = chosen.shape
        rows = np.empty((n_voxels, n_times + 1 + n_spare), dtype=np.float32)
        copy_rows(chosen, np.zeros(n_times), True, rows, 1)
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
        """One subject's `standardised_rows`."""
        name = f"series[{subject}]"
        with opened(self._series[subject], name) as series:
            if len(series) != self.n_voxels:
                raise InputError(
                    f"{name} has {len(series)} voxels and series[0] has {self.n_voxels}. Give "
                    "everyone the same voxels, as (voxels, time), with 0 in those that they lack."
                )
            rows = standardised_rows(series, name, voxels, n_spare)
        if not rows[:, -1 - n_spare].any():
            raise InputError(f"The voxels of {name} are constant in time. Leave the subject out.")
        return rows

    def sample_voxels(self, size: int, rng: np.random.Generator) -> Integers:
        """Random voxels, in order. Of many, only those that the first or last subject has."""
        candidates = np.arange(self.n_voxels)
        if self.n_voxels > size:
            ends = self.read(0)[:, -1] + self.read(len(self) - 1)[:, -1]
            candidates = np.flatnonzero(ends)
        return np.sort(rng.permutation(candidates)[:size])

    def map(
        self, function: Callable[[int], Result], subjects: Sequence[int] | None = None
    ) -> Iterator[Result]:
        """Yield `function(subject)` in order, so that sums do not depend on the threads."""
        subjects = range(len(self)) if subjects is None else subjects
        return parallel.iterate_in_threads(function, subjects, self._n_jobs)
