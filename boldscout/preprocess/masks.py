"""Which voxels hold data, and which of those are brain."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from boldscout.arrays import Array, Booleans, Floats
from boldscout.preprocess.template import template
from boldscout.preprocess.volume import Grid, Volume

_BRIGHT_FRACTION = 0.4  #: of the tissue's median intensity; what is dimmer is background
_LEAST_BACKGROUND = 0.1  #: an image with a smaller share of dim voxels is all tissue
_WIDEST_RIM = 0.25  #: the same share for a masked image, whose rim is dim
UNMASKED_SHARE = 0.9  #: an image with a smaller share of valid voxels has been masked
_CENTRED_SHARE = 0.25  #: an image with a larger share of negative means has been centred
_THINNEST_FOR_MORPHOLOGY = 6  #: slices; erosion would leave nothing of fewer
#: An affine transform leaves the brain's surface a few mm from the template's.
_TEMPLATE_MARGIN = 4.0


def valid_voxels(series: Array, axis: int = -1) -> Booleans:
    """Voxels that are finite throughout, and not constant."""
    lowest, highest = series.min(axis=axis), series.max(axis=axis)
    valid: Booleans = np.isfinite(lowest) & np.isfinite(highest) & (highest > lowest)
    return valid


def summarise_volumes(volumes: Iterator[Floats]) -> tuple[Floats, Booleans]:
    """The mean of a series and its valid voxels, holding one volume at a time."""
    first = next(volumes)
    total, changes, count = first.astype(float), np.zeros_like(first, bool), 1
    with np.errstate(invalid="ignore"):
        for volume in volumes:
            total += volume
            changes |= volume != first
            count += 1
    return np.where(np.isfinite(total), total / count, 0), np.isfinite(total) & changes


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
        series[~valid] = 0
        series[~valid] = extend(series.mean(axis=-1), valid)[~valid, None]


def bright_level(values: Array) -> float:
    """A threshold between air and tissue: a fixed fraction of the median of the values above it."""
    level = max(float(values.mean()), 0.0)
    for _ in range(10):
        level = _BRIGHT_FRACTION * float(np.median(values[values >= min(level, values.max())]))
    return level


def brain_mask(mean: Array, valid: Booleans) -> Booleans:
    """The brain in a mean EPI volume.

    An image without dark background has been masked already, and one that is often negative has
    been centred. Both keep every valid voxel.
    """
    values = mean[valid]
    if not values.size or np.mean(values < 0) > _CENTRED_SHARE:
        return valid
    bright: Booleans = valid & (mean > bright_level(values))
    # A mask that someone drew leaves a rim of dim voxels, which is not background.
    least_background = _WIDEST_RIM if valid.mean() < UNMASKED_SHARE else _LEAST_BACKGROUND
    if 1 - bright.sum() / valid.sum() < least_background:
        return valid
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


def template_mask(grid: Grid) -> Booleans:
    """The template's brain with a margin, on a grid in MNI space."""
    brain = template("brain")
    distance = ndimage.distance_transform_edt(brain.data < 0.5, sampling=brain.grid.voxel_size)
    near = Volume((distance <= _TEMPLATE_MARGIN).astype(np.float32), brain.affine)
    inside: Booleans = near.on(grid).data > 0.5
    return inside


def tissue_masks(grid: Grid) -> dict[str, Booleans]:
    """Deep white matter and the ventricles of the template, on a grid in MNI space."""
    grey, white, brain = (template(kind) for kind in ("grey", "white", "brain"))
    deep = ndimage.binary_erosion(ndimage.binary_fill_holes(brain.data > 0.5), iterations=10)
    fluid = Volume(deep * (1 - grey.data - white.data), brain.affine)
    return {
        "white_matter": white.blurred(6.0).on(grid).data > 0.9,
        "csf": fluid.on(grid).data > 0.8,
    }
