"""The multi-domain task battery (King et al. 2019), as arrays."""

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.harness import real_data


def load_mdtb() -> tuple[list[np.ndarray], list[np.ndarray], list[str]]:
    """Each subject's (voxels, conditions) effects in each half, and each condition's task."""
    folder = real_data("mdtb")
    info = pd.read_csv(folder / "info-CondHalf.tsv", sep="\t")
    subjects = [np.asarray(nib.load(path).dataobj).T for path in sorted(folder.glob("*.nii"))]
    first, second = ([one[:, info.half == half] for one in subjects] for half in (1, 2))
    return first, second, info.task_name[info.half == 1].tolist()


def mdtb_positions() -> list[np.ndarray]:
    """Each subject's (voxels, 3) in mm, of the voxels that `load_repeats` keeps."""
    first, second, _ = load_mdtb()
    axis = nib.load(min(real_data("mdtb").glob("*.nii"))).header.get_axis(1)
    points = nib.affines.apply_affine(axis.affine, axis.voxel)
    subjects = map(np.hstack, zip(first, second, strict=True))
    return [points[np.isfinite(x).all(axis=1) & x.any(axis=1)] for x in subjects]
