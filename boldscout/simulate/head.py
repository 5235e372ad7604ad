"""A head in MNI space: the template's brain inside fluid, skull and scalp, on a neck."""

from functools import cache
from typing import Literal

import numpy as np
from scipy import ndimage

from boldscout.arrays import Array
from boldscout.preprocess.template import template
from boldscout.preprocess.volume import Volume

Contrast = Literal["T1w", "bold", "magnitude"]

_PADDING = 10
_BRIGHTNESS = {
    "T1w": {"grey": 600, "white": 950, "fluid": 150, "skull": 60, "scalp": 1100, "neck": 550},
    "bold": {"grey": 1000, "white": 750, "fluid": 1250, "skull": 40, "scalp": 280, "neck": 200},
    "magnitude": {"grey": 900, "white": 800, "fluid": 850, "skull": 60, "scalp": 600, "neck": 500},
}


@cache
def _tissues() -> dict[str, Array]:
    grey, white, brain = (
        np.pad(template(kind).data, _PADDING) for kind in ("grey", "white", "brain")
    )
    outside = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(brain > 0.5), sampling=2)
    x, y, z = np.moveaxis(_padded(brain).grid.positions(), -1, 0)
    neck = ((x / 62) ** 2 + ((y + 5) / 85) ** 2 < 1) & (z < -20) & (outside > 9)
    return {
        "grey": grey * brain,
        "white": white * brain,
        "fluid": np.clip((outside <= 2) - (grey + white) * brain, 0, 1),
        "skull": (outside > 2) & (outside <= 9),
        "scalp": (outside > 9) & (outside <= 15) & ~neck,
        "neck": neck,
    }


def _padded(data: Array) -> Volume:
    shift = np.eye(4)
    shift[:3, 3] = -_PADDING
    return Volume(data, template("brain").affine @ shift)


@cache
def head(contrast: Contrast, voxel_size: float) -> Volume:
    """The head on a fine grid, blurred as voxels of this size would see it."""
    data = sum(level * _tissues()[name] for name, level in _BRIGHTNESS[contrast].items())
    return _padded(np.asarray(data)).blurred(voxel_size)
