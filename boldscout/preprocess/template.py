"""The MNI template that nilearn ships."""

from functools import cache
from typing import Literal

import numpy as np

from boldscout.arrays import Floats
from boldscout.preprocess.volume import Grid, Volume

#: nilearn's file is mni_icbm152_t1_tal_nlin_sym_09a, with the skull removed.
TEMPLATE_SPACE = "MNI152NLin2009aSym"
_BRAIN_BOX = np.array([[-78.0, -112.0, -78.0], [78.0, 78.0, 88.0]])  #: mm; opposite corners


@cache
def template(kind: Literal["t1", "grey", "white", "brain"] = "t1") -> Volume:
    """The T1w image or a tissue's fraction, from 0 to 1, in voxels of 2 mm."""
    from nilearn import datasets

    load = {"grey": datasets.load_mni152_gm_template, "white": datasets.load_mni152_wm_template}
    image = load.get(kind, datasets.load_mni152_template)()
    data = np.asarray(image.dataobj, dtype=np.float32)
    if kind == "brain":
        data = (data > 0.2).astype(np.float32)
    return Volume(data, image.affine).halved()


def template_grid(voxel_size: Floats | float) -> Grid:
    """A grid around the template's brain that has a voxel at the origin."""
    size = np.broadcast_to(voxel_size, 3)
    first, last = np.floor(_BRAIN_BOX[0] / size), np.ceil(_BRAIN_BOX[1] / size)
    affine = np.diag([*size, 1.0])
    affine[:3, 3] = first * size
    return Grid(tuple(int(n) for n in last - first + 1), affine)
