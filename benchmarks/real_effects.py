"""Real effects as arrays: for each subject, (repeats, voxels, conditions)."""

import nibabel as nib
import numpy as np

from benchmarks.harness import real_data
from benchmarks.mdtb import load_mdtb

SPECIES = ("monkey", "lemur", "mallard", "warbler", "ladybug", "lunamoth")
CREDITS = (
    "The data are animals (Connolly et al. 2012), fingers (Ejaz et al. 2015), speeds (S. Arbuckle) "
    "and mdtb (King et al. 2019)."
)


def load_repeats(name: str) -> list[np.ndarray]:
    """One of animals, fingers, speeds and mdtb, without the voxels that lack a value."""
    if name == "mdtb":
        subjects = [np.array(halves) for halves in zip(*load_mdtb()[:2], strict=True)]
    elif name == "animals":
        subjects = [_animals(folder) for folder in sorted(real_data(name).glob("sub-*"))]
    else:
        with np.load(real_data("fingers") / f"{name}.npz") as arrays:
            subjects = [runs.transpose(0, 2, 1) for runs in arrays.values() if runs.ndim == 3]
    return [x[:, np.isfinite(x).all(axis=(0, 2)) & x.any(axis=(0, 2))] for x in subjects]


def load_hcp() -> list[np.ndarray]:
    """One repeat of 24 conditions in 360 parcels, for each of 15 people."""
    with np.load(real_data("hcp") / "parcels.npz") as data:
        return [effects.T[None] for effects in data["effects"]]


def _animals(folder) -> np.ndarray:
    def volume(run: int, species: str) -> np.ndarray:
        (path,) = folder.glob(f"*_run-{run}_contrast-{species}_*.nii.gz")
        return nib.load(path).get_fdata().ravel()

    return np.array([np.column_stack([volume(run, name) for name in SPECIES]) for run in (1, 2)])
