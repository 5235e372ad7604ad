"""Cleaned runs kept on disk, so that memory holds one at a time."""

import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from boldscout.arrays import Floats


class SeriesStore(Sequence[Floats]):
    """Arrays in a new folder under `scratch`, which the caller removes."""

    def __init__(self, scratch: Path, series: Iterable[Floats] = ()) -> None:
        self._folder = Path(tempfile.mkdtemp(dir=scratch))
        self._paths: list[Path] = []
        for run in series:
            self.append(run)

    def append(self, run: Floats) -> None:
        self._paths.append(self._folder / f"{len(self._paths)}.npy")
        np.save(self._paths[-1], run)

    def rewrite(self, series: Iterable[Floats]) -> None:
        """Replace each run in turn. A new run may be computed from the one that it replaces."""
        for path, run in zip(self._paths, series, strict=True):
            np.save(self._folder / "new.npy", run)
            (self._folder / "new.npy").replace(path)

    def __len__(self) -> int:
        return len(self._paths)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(np.load(self._paths[index], mmap_mode="r"))
