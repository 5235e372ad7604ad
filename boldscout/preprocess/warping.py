"""The nonlinear part of normalisation, by the greedy program (Yushkevich et al., 2016)."""

import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from boldscout.arrays import Booleans, Floats
from boldscout.preprocess.volume import Volume

#: mm. On real heads it matches as well as 2 mm, since the updates are smoothed more widely anyway.
WARP_VOXEL = 2.5
#: Local correlation in windows of 5 voxels a side, with so many steps at 10, 5 and 2.5 mm. At the
#: last level, the two smoothings are greedy's defaults for 2 mm.
_SCHEDULE = "-m NCC 2x2x2 -n 30x20x10 -s 1.4vox 0.55vox"
#: In a process of its own, because ITK's threads are global and do not survive a fork.
_PROGRAM = "import sys, picsl_greedy; picsl_greedy.Greedy3D().execute(sys.argv[1])"
#: ITK's first two axes point left and back.
_RAS_TO_LPS = np.array([-1, -1, 1], np.float32)


class WarpError(RuntimeError):
    """greedy could not be run."""


def estimate_warp(
    fixed: Volume, moving: Volume, region: Booleans, n_jobs: int = 1, scratch: Path | None = None
) -> Volume:
    """(x, y, z, 3): from each voxel of `fixed`, the way in mm to the same anatomy in `moving`.

    The two are on one grid. Only the voxels in `region` pull.
    """
    try:
        import picsl_greedy  # noqa: F401  (also makes a step depend on its version)
    except ImportError as error:
        raise WarpError(f"greedy cannot be loaded ({error}). Use --normalisation affine") from error
    images = {"fixed": fixed.data, "moving": moving.data, "region": region}
    # Without a seed, the noise that greedy adds to the images would differ from run to run.
    options = f"-d 3 -V 0 -float -seed 1 -threads {n_jobs} {_SCHEDULE} -wp 0"
    options += " -i fixed.nii moving.nii -gm region.nii -o warp.nii"
    with tempfile.TemporaryDirectory(prefix="_greedy-", dir=scratch) as folder:
        for name, data in images.items():
            image = Volume(data.astype(np.float32), fixed.affine).image()
            image.to_filename(f"{folder}/{name}.nii")
        command = [sys.executable, "-c", _PROGRAM, options]
        done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
        if done.returncode:
            raise WarpError(f"greedy ended with {done.returncode}: {done.stderr.strip()[-500:]}")
        field = np.asarray(nib.load(f"{folder}/warp.nii", mmap=False).dataobj, np.float32)
    return Volume(field[:, :, :, 0] * _RAS_TO_LPS, fixed.affine)


def as_itk_image(warp: Volume) -> nib.Nifti1Image:
    """A displacement field as ANTs and nitransforms read one."""
    image = Volume((warp.data * _RAS_TO_LPS)[:, :, :, None], warp.affine).image()
    image.header.set_intent("vector")
    return image


def jacobian(warp: Volume) -> Floats:
    """The factor by which the warp changes each voxel's volume: negative where it folds."""
    by_index = np.stack([np.gradient(warp.data, axis=axis) for axis in range(3)], axis=-1)
    rows = np.eye(3) + by_index @ np.linalg.inv(warp.affine[:3, :3]).astype(np.float32)
    determinant: Floats = (np.cross(rows[..., 0, :], rows[..., 1, :]) * rows[..., 2, :]).sum(
        axis=-1
    )
    return determinant
