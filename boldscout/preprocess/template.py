"""The MNI template that nilearn ships."""

from functools import cache
from pathlib import Path
from typing import Literal

import nibabel as nib
import nilearn
import numpy as np
from isal import igzip

from boldscout.arrays import Floats
from boldscout.preprocess.volume import Grid, Volume

#: nilearn's file is mni_icbm152_t1_tal_nlin_sym_09a, with the skull removed.
TEMPLATE_SPACE = "MNI152NLin2009aSym"
_FILE_LABELS = {"t1": "t1", "grey": "gm", "white": "wm"}
_BRAIN_LEVEL = 0.2  #: of the template's brightest voxel, as for nilearn's brain mask
_BRAIN_BOX = np.array([[-78.0, -112.0, -78.0], [78.0, 78.0, 88.0]])  #: mm; opposite corners


@cache
def template(kind: Literal["t1", "grey", "white", "brain"] = "t1") -> Volume:
    """The T1w image or a tissue's fraction, from 0 to 1, in voxels of 2 mm."""
    image = _stored("t1" if kind == "brain" else kind)
    top = image.data.max()
    if kind == "brain":
        image, top = Volume(image.data > int(_BRAIN_LEVEL * top), image.affine), 1
    small = image.halved()
    return Volume(np.ascontiguousarray(small.data / np.float32(top)), small.affine)


def full_size_t1w() -> Volume:
    """The T1w image, from 0 to 1, in voxels of 1 mm."""
    image = _stored("t1")
    return Volume(image.data / np.float32(image.data.max()), image.affine)


@cache
def _stored(kind: str) -> Volume:
    # nilearn.datasets knows the path, but takes longer to import than the file takes to read.
    name = f"mni_icbm152_{_FILE_LABELS[kind]}_tal_nlin_sym_09a_converted.nii.gz"
    path = Path(nilearn.__file__).parent / "datasets" / "data" / name
    image = nib.Nifti1Image.from_bytes(igzip.decompress(path.read_bytes()))
    return Volume(image.dataobj.get_unscaled(), image.affine)


def template_grid(voxel_size: Floats | float) -> Grid:
    """A grid around the template's brain that has a voxel at the origin."""
    size = np.broadcast_to(voxel_size, 3)
    first, last = np.floor(_BRAIN_BOX[0] / size), np.ceil(_BRAIN_BOX[1] / size)
    affine = np.diag([*size, 1.0])
    affine[:3, 3] = first * size
    return Grid(tuple(int(n) for n in last - first + 1), affine)
