"""Reading raw images: a volume, or a run with its echoes combined."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from boldscout.arrays import Floats
from boldscout.errors import Problem
from boldscout.inputs.images import load_image, read_array
from boldscout.inputs.study import BoldRun
from boldscout.preprocess.masks import fill_invalid, set_voxels, valid_voxels
from boldscout.preprocess.niimath import workspace
from boldscout.preprocess.volume import Volume
from boldscout.quality.screening import Screening, screen_run
from boldscout.quality.volumes import interpolate_volumes


def read_volume(path: Path) -> Volume:
    """An image as one finite volume: the mean, if it has several."""
    return Volume(finite(read_array(path)).mean(axis=-1), load_image(path).affine)


def finite(values: Floats) -> Floats:
    """With 0 for what is missing or infinite, in place."""
    if not np.isfinite([values.min(), values.max()]).all():
        np.nan_to_num(values, copy=False, posinf=0, neginf=0)
    return values


def read_run(run: BoldRun, scratch: Path | None = None) -> tuple[Volume, Screening]:
    """A run with its echoes combined, and its corrupt volumes and invalid voxels filled in."""
    data, screening = _read_echo(run.images[0])
    if len(run.images) > 1:
        corrupt = set(screening.corrupt)
        with workspace(scratch) as space:
            names, shape = [space.put("echo0.nii", data, np.eye(4))], data.shape
            for number, path in enumerate(run.images[1:], start=1):
                data, of_echo = _read_echo(path)
                if data.shape != shape:
                    cause = f"its shape is {data.shape}, but the first echo's is {shape}"
                    raise Problem(path, cause, "Convert the run again").error()
                corrupt.update(of_echo.corrupt)
                names.append(space.put(f"echo{number}.nii", data, np.eye(4)))
            times = ",".join(f"{1000 * time:g}" for time in run.echo_times)
            space.run(names[0], "-optcom", times, *names[1:], "combined.nii")
            data = space.get("combined.nii")
        valid = screening.valid & valid_voxels(data)
        screening = replace(screening, valid=valid, corrupt=sorted(corrupt))
    require_signal(screening, run.images[0])
    fill_invalid(data, screening.valid)
    return Volume(data, load_image(run.images[0]).affine), screening


def require_signal(screening: Screening, path: Path) -> None:
    if not screening.valid.any():
        cause = "no voxel is finite throughout and changes over time"
        raise Problem(path, cause, "Convert the run again, or leave it out").error()


def _read_echo(path: Path) -> tuple[Floats, Screening]:
    data = read_array(path)
    volumes = np.moveaxis(data, -1, 0)
    screening = screen_run(lambda: volumes)
    set_voxels(data, ~screening.valid, 0)
    interpolate_volumes(volumes, screening.corrupt)
    return data, screening
