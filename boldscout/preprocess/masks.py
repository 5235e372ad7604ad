"""Which voxels hold data, and which of those are brain."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from boldscout.arrays import Array, Booleans, Floats
from boldscout.preprocess.template import template
from boldscout.preprocess.volume import Grid, Volume, along_axes, gaussian_matrix
from boldscout.quality.losses import in_most
from boldscout.quality.values import BRIGHT_FRACTION, bright_level, is_centred

_LEAST_BACKGROUND = 0.1  #: an image with a smaller share of dim voxels is all tissue
_WIDEST_RIM = 0.25  #: the same share for a masked image, whose rim is dim
UNMASKED_SHARE = 0.9  #: an image with a smaller share of valid voxels has been masked
_THINNEST_FOR_MORPHOLOGY = 6  #: slices; erosion would leave nothing of fewer
_SHADING_WIDTH = 0.05  #: the SD over which tissue's level is averaged, in lengths of the head
_SHADING_STEPS = 8  #: each lets the tissue spread by about that SD
_SURE_FRACTION = 0.6  #: of that level, for a voxel to count towards it
_LEAST_NEARBY = 0.001  #: the share of tissue in a neighbourhood, for it to have a level
_DIMMEST_TISSUE = 0.12  #: of the tissue's median; ghosts and noise lie below
#: An affine transform leaves the brain's surface a few mm from the template's.
_TEMPLATE_MARGIN = 4.0


def valid_voxels(series: Array, axis: int = -1) -> Booleans:
    """Voxels that are finite throughout, and not constant."""
    lowest, highest = series.min(axis=axis), series.max(axis=axis)
    valid: Booleans = np.isfinite(lowest) & np.isfinite(highest) & (highest > lowest)
    return valid


def dice(first: Booleans, second: Booleans) -> float:
    return float(2 * (first & second).sum() / max(first.sum() + second.sum(), 1))


def extend(values: Array, known: Booleans) -> Floats:
    """A volume whose unknown voxels carry on smoothly from the nearest known ones."""
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return np.where(known, values, ndimage.gaussian_filter(values[tuple(nearest)], 1.0))


def fill_invalid(series: Floats, valid: Booleans) -> None:
    """Give invalid voxels a constant that leaves no edge.

    The edge of a mask does not move with the head: it would hold motion estimates at zero, and
    ring when interpolated.
    """
    if not valid.all():
        with np.errstate(invalid="ignore"):
            mean = np.where(valid, series.mean(axis=-1), 0)
        set_voxels(series, ~valid, extend(mean, valid))


def set_voxels(series: Floats, where: Booleans, volume: Floats | float) -> None:
    """Copy from one volume to all of (x, y, z, volumes), far faster than a mask as index."""
    chosen = np.flatnonzero(where.T)
    values = np.broadcast_to(volume, where.shape).T.flat[chosen]
    for each in series.T:
        each.put(chosen, values)


def brain_mask(mean: Array, valid: Booleans) -> Booleans:
    """The brain in a mean EPI volume.

    An image without dark background has been masked already, and one that is often negative has
    been centred. Both keep every valid voxel.
    """
    values = mean[valid]
    if not values.size or is_centred(values):
        return valid
    bright: Booleans = valid & (mean > bright_level(values))
    # A mask that someone drew leaves a rim of dim voxels, which is not background.
    least_background = _WIDEST_RIM if valid.mean() < UNMASKED_SHARE else _LEAST_BACKGROUND
    if 1 - bright.sum() / valid.sum() < least_background:
        return valid
    bright = _locally_bright(mean, valid, bright)
    if min(mean.shape) < _THINNEST_FOR_MORPHOLOGY:
        return bright
    # Eroding cuts the thin bridges to the scalp and eyes, which are then shallow pieces.
    pieces, count = ndimage.label(ndimage.binary_erosion(bright, border_value=1))
    if not count:
        return bright
    depths = ndimage.maximum(ndimage.distance_transform_edt(bright), pieces, np.arange(count) + 1)
    core = np.r_[False, depths > 0.5 * depths.max()][pieces]
    brain: Booleans = ndimage.binary_fill_holes(
        ndimage.binary_dilation(core, mask=bright, iterations=2)
    )
    return brain & valid


def _locally_bright(mean: Array, valid: Booleans, bright: Booleans) -> Booleans:
    """Threshold against the level of the tissue nearby, which a coil's shading changes slowly.

    That level is a Gaussian mean over the voxels found so far that are nearly as bright. It
    therefore follows a region that dims gradually, but not a step down to the neck or scalp.
    """
    floor = _DIMMEST_TISSUE * np.median(mean[bright])
    sigma = _SHADING_WIDTH * float(np.ptp(np.argwhere(bright), axis=0).max())
    kernels = [gaussian_matrix(length, sigma) for length in mean.shape]

    for _ in range(_SHADING_STEPS):
        inner = ndimage.binary_erosion(bright, border_value=1)  # the rim is partly air
        inner = inner if inner.any() else bright
        weight, total = along_axes(np.array([inner, mean * inner], np.float32), kernels)
        possible = valid & (mean > floor) & (weight > _LEAST_NEARBY)
        bright = possible & (mean * weight > _SURE_FRACTION * total)
    tissue: Booleans = possible & (mean * weight > BRIGHT_FRACTION * total)
    return tissue


def expected_brain(
    brain: Booleans, valid: Booleans, total: Array, imaged: Sequence[Booleans]
) -> Booleans:
    """`brain`, which all runs share, and the brain outside `valid` that most runs imaged.

    `total` is the sum of the runs' means, each where it was `imaged`.
    """
    region = in_most(imaged)
    if not (region & ~valid).any():
        return brain
    mean = total / np.maximum(np.sum(imaged, axis=0), 1)
    return brain | (brain_mask(mean * region, region) & ~valid)


def template_mask(grid: Grid) -> Booleans:
    """The template's brain with a margin, on a grid in MNI space."""
    brain = template("brain")
    distance = ndimage.distance_transform_edt(brain.data < 0.5, sampling=brain.grid.voxel_size)
    near = Volume((distance <= _TEMPLATE_MARGIN).astype(np.float32), brain.affine)
    inside: Booleans = near.on(grid).data > 0.5
    return inside
