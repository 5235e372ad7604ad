"""The brain in a T1w image, by morphology alone.

It knows nothing of the template, so it can keep a fit to the template off the scalp.
"""

import numpy as np
from scipy import ndimage

from boldscout.arrays import Booleans, Floats
from boldscout.preprocess.volume import Volume
from boldscout.quality.values import bright_level

_WIDEST_GAP = 8.0  #: mm; the radius of a ball that fits into no sulcus, and not into the skull
_CORE_DEPTH = 0.5  #: of the head's greatest depth; what lies deeper is brain
_WHITE_PERCENTILE = 85  #: of the core, which is white matter even beside large ventricles
#: In units of white matter. Fluid and bone are darker than grey matter, and fat is brighter.
_LEAST_WHITE, _LEAST_GREY, _FAT = 0.7, 0.4, 1.35
_BRIDGE_RADIUS = 2.9  #: mm; thinner tissue, such as dura or an optic nerve, joins nothing
_FARTHEST_GREY = 16.0  #: mm through tissue from thick white matter, as in the cerebellum
_SMALLEST_PIECE = 0.1  #: of the largest in the core. Large ventricles can part the hemispheres


def extract_brain(image: Volume) -> Booleans:
    """The tissue that hangs together with the core of the head, to within a few mm."""
    data, size = image.data, image.grid.voxel_size
    core = _core(image)
    if not core.any():
        return core
    data = data / np.percentile(data[core], _WHITE_PERCENTILE)
    white, tissue = ((data > least) & (data < _FAT) for least in (_LEAST_WHITE, _LEAST_GREY))
    pieces, _ = ndimage.label(eroded(white, _BRIDGE_RADIUS, size))
    in_core = np.bincount(pieces[core])[1:]
    brain = np.isin(pieces, 1 + np.flatnonzero(in_core > _SMALLEST_PIECE * in_core.max(initial=0)))
    thick_tissue = eroded(tissue, _BRIDGE_RADIUS, size)
    brain = ndimage.binary_dilation(
        brain, iterations=round(_FARTHEST_GREY / size.mean()), mask=thick_tissue
    )
    return _filled(tissue & dilated(brain, _BRIDGE_RADIUS + size.mean(), size), size)


def dilated(mask: Booleans, radius: float, voxel_size: Floats) -> Booleans:
    """By a ball, in mm. For a small one, shifts along each axis beat a distance transform."""
    squared = np.where(mask, np.float32(0), np.float32(np.inf))
    for axis, step in enumerate(voxel_size):
        nearest = np.moveaxis(squared, axis, 0)
        before = nearest.copy(order="K")
        for shift in range(1, int(radius / step) + 1):
            farther = before + np.float32((shift * step) ** 2)
            np.minimum(nearest[shift:], farther[:-shift], out=nearest[shift:])
            np.minimum(nearest[:-shift], farther[shift:], out=nearest[:-shift])
    return squared <= radius**2


def eroded(mask: Booleans, radius: float, voxel_size: Floats) -> Booleans:
    return ~dilated(~mask, radius, voxel_size)


def _core(image: Volume) -> Booleans:
    """The part of the head that lies deepest below its surface, found in voxels twice as wide."""
    small = image.halved()
    size = small.grid.voxel_size
    head = _filled(small.data > bright_level(small.data.ravel()), size)
    depth = ndimage.distance_transform_edt(np.pad(head, 1), sampling=size)[1:-1, 1:-1, 1:-1]
    core: Booleans = depth > _CORE_DEPTH * depth.max()
    return core[np.ix_(*(np.arange(length) // 2 for length in image.data.shape))]


def _filled(mask: Booleans, voxel_size: Floats) -> Booleans:
    """With its narrow gaps closed and its cavities filled."""
    margin = int(_WIDEST_GAP / voxel_size.min()) + 1
    regions, _ = ndimage.label(~dilated(np.pad(mask, margin), _WIDEST_GAP, voxel_size))
    closed = eroded(regions != regions[0, 0, 0], _WIDEST_GAP, voxel_size)
    inner = slice(margin, -margin)
    return closed[inner, inner, inner]
