"""Running the niimath program on arrays."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import niimath
import numpy as np

from boldscout.arrays import Array, Floats
from boldscout.inputs.images import read_array
from boldscout.preprocess.volume import Grid, Volume


class NiimathError(RuntimeError):
    """niimath refused its input, or could not write its result."""


@dataclass(frozen=True)
class Workspace:
    """A folder of uncompressed images that niimath is run in."""

    folder: Path

    def put(self, name: str, data: Array, affine: Floats) -> str:
        image = Volume(data.astype(np.float32, copy=False), affine).image()
        image.to_filename(self.folder / name)
        return name

    def get(self, name: str) -> Floats:
        """(x, y, z, volumes)"""
        return read_array(self.folder / name)

    def run(self, first_input: str, *operations: str) -> None:
        """On one thread, so that its sums do not depend on the number of CPUs."""
        environment = os.environ | {"OMP_NUM_THREADS": "1", "FSLOUTPUTTYPE": "NIFTI"}
        command = [niimath.bin, first_input, *operations]
        done = subprocess.run(
            command, cwd=self.folder, env=environment, capture_output=True, errors="replace"
        )
        if done.returncode:
            said = (done.stderr + done.stdout).strip()[-500:]
            raise NiimathError(f"niimath {operations[0]} ended with {done.returncode}: {said}")


@contextmanager
def workspace(scratch: Path | None) -> Iterator[Workspace]:
    """Under `scratch`, or the system's temporary folder. It is removed afterwards."""
    with tempfile.TemporaryDirectory(prefix="_niimath-", dir=scratch) as folder:
        yield Workspace(Path(folder))


def upright(grid: Grid) -> Floats:
    """An affine along the array's own axes, with its origin at the centre."""
    affine = np.diag([*grid.voxel_size, 1.0])
    affine[:3, 3] = -grid.voxel_size * (np.array(grid.shape) - 1) / 2
    return affine
