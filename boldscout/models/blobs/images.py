"""Check the images and groups that a user passes, and bring them to the form the sampler takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from boldscout.arrays import Array, Booleans, Floats, Integers
from boldscout.errors import InputError
from boldscout.inputs.labels import one_spelling, warn_of_lookalikes
from boldscout.quality.arrays import compare_arrays
from boldscout.quality.values import filler, rounding_error

FEWEST_VOXELS = 25
#: The edge of a voxel in mm where none is given. It is the paper's.
_DEFAULT_VOXEL_EDGE = 2.0
#: Standard errors are floored at this share of their image's median. A voxel that hardly varies
#: would otherwise pin down every blob that reaches it.
_ERROR_FLOOR = 0.25


@dataclass(frozen=True, eq=False)
class Maps:
    """Checked input. Its stacks are (n, planes, rows, columns), with NaN where data are missing."""

    grid: tuple[int, ...]  #: as the user gave it
    volumes: Floats
    errors: Floats | None  #: the volumes' standard errors
    null: Floats | None  #: t maps of noise alone
    spacing: Floats  #: a voxel's edges over `voxel_edge`
    voxel_edge: float  #: their geometric mean, in mm
    group_names: Array | None
    groups: Integers


def check_maps(
    images: Any,
    groups: Any = None,
    voxel_size: Sequence[float] | None = None,
    standard_errors: Any = None,
    null_maps: Any = None,
) -> Maps:
    stack, errors, null = as_stack(images), None, None
    compare_arrays({f"images[{at}]": image.ravel() for at, image in enumerate(stack)}, units=True)
    names, codes = group_codes(groups, len(stack))
    grid = stack.shape[1:]
    if standard_errors is not None:
        errors = as_volumes(_checked_errors(standard_errors, stack))
    if null_maps is not None:
        if errors is None:
            raise InputError("null_maps are t maps, and need standard_errors. Give both.")
        null = as_stack(null_maps, "null_maps")
        if null.shape[1:] != grid:
            raise InputError(f"null_maps have the grid {null.shape[1:]}. Resample them to {grid}.")
        # Each image's background is fitted, so a shift of the whole map is no noise to the blobs.
        null = as_volumes(null)
        null -= np.nanmean(null, axis=(1, 2, 3), keepdims=True)
    spacing, edge = _voxel_edges(voxel_size, grid)
    names = names if codes.max() > 0 else None
    return Maps(grid, as_volumes(stack), errors, null, spacing, edge, names, codes)


def _checked_errors(standard_errors: Any, stack: Floats) -> Floats:
    errors = _as_floats(standard_errors, "standard_errors")
    if errors.shape != stack.shape:
        raise InputError(f"standard_errors has shape {errors.shape}. Give that of the images.")
    errors[np.isnan(stack)] = np.nan
    if bad := np.count_nonzero(np.isfinite(stack) & ~(np.isfinite(errors) & (errors > 0))):
        raise InputError(
            f"standard_errors is not a positive number at {bad} voxels that have data. "
            "Correct it, or set the images to NaN there."
        )
    medians = np.nanmedian(errors, axis=tuple(range(1, errors.ndim)), keepdims=True)
    floored: Floats = np.maximum(errors, _ERROR_FLOOR * medians)
    return floored


def _as_floats(values: Any, name: str) -> Floats:
    try:
        floats: Floats = np.ma.filled(np.ma.array(values, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers, of shape (n, *grid).") from error
    return floats


def as_stack(images: Any, name: str = "images") -> Floats:
    """(images, *grid) in float64, with NaN wherever there is no data."""
    if isinstance(images, Sequence) and len(shapes := {np.shape(one) for one in images}) > 1:
        raise InputError(
            f"The images lie on different grids, of shapes {', '.join(map(str, sorted(shapes)))}. "
            "Resample them to one grid."
        )
    stack = _as_floats(images, name)
    if stack.ndim not in (3, 4) or len(stack) == 0 or len(spatial_axes(stack.shape[1:])) < 2:
        raise InputError(
            f"{name} has shape {stack.shape}. Give (n, rows, columns) or (n, x, y, z); "
            "for one image, pass image[np.newaxis]."
        )
    for image in stack:
        image[~has_data(image)] = np.nan
    if blank := [at for at, image in enumerate(stack) if is_blank(image)]:
        raise InputError(
            f"Image {', '.join(map(str, blank))} (counted from 0) is all zero, constant or NaN, "
            f"or has fewer than {FEWEST_VOXELS} voxels. Leave it out."
        )
    return stack


def has_data(image: Floats) -> Booleans:
    """Finite voxels, less patches of zeros or of a code: that is how tools mark the outside."""
    finite = np.isfinite(image)
    outside = ~finite | (np.abs(image) <= rounding_error(image)) | filler(image)
    patch = np.ones([min(2, size) for size in image.shape], dtype=bool)
    found: Booleans = finite & ~ndimage.binary_opening(outside, patch)
    return found


def is_blank(image: Floats) -> bool:
    values = image[has_data(image)]
    return bool(len(values) < FEWEST_VOXELS or values.min() == values.max())


def spatial_axes(grid: Sequence[int]) -> list[int]:
    """The axes along which a blob can move: a single slice of a volume has two."""
    return [axis for axis, size in enumerate(grid) if size > 1]


def as_volumes(stack: Floats) -> Floats:
    """(images, planes, rows, columns), with a single plane for 2-D images."""
    sizes = [size for size in stack.shape[1:] if size > 1]
    return stack.reshape(len(stack), *[1] * (3 - len(sizes)), *sizes)


def _voxel_edges(voxel_size: Sequence[float] | None, grid: Sequence[int]) -> tuple[Floats, float]:
    """A voxel's edges along the axes of `as_volumes` over their geometric mean, and that mean."""
    edges = np.asarray([_DEFAULT_VOXEL_EDGE] * len(grid) if voxel_size is None else voxel_size)
    edges = edges.astype(float)
    if edges.shape != (len(grid),) or not (np.isfinite(edges) & (edges > 0)).all():
        raise InputError(f"voxel_size is {voxel_size}. Give {len(grid)} positive numbers.")
    edges = edges[spatial_axes(grid)]
    mean = float(np.exp(np.log(edges).mean()))
    return np.concatenate([np.ones(3 - len(edges)), edges / mean]), mean


def group_codes(groups: Any, n_images: int) -> tuple[Array | None, Integers]:
    """The sorted names of the groups (None if there are none), and each image's among them."""
    if groups is None:
        return None, np.zeros(n_images, dtype=int)
    labels = np.asarray(groups)
    if labels.shape != (n_images,):
        raise InputError(f"groups has shape {labels.shape}. Give one label for each of {n_images}.")
    if any(label is None or label != label for label in labels.tolist()):
        raise InputError("groups has a missing label. Give every image a group.")
    labels = np.array(labels.tolist())  # numbers and text alike lose the object type
    if labels.dtype.kind == "U":
        spellings = one_spelling(labels.tolist(), "groups")
        warn_of_lookalikes(spellings.values(), "groups")
        labels = np.array([spellings[label] for label in labels.tolist()])
    names, codes = np.unique(labels, return_inverse=True)
    return names, codes
