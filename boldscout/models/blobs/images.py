"""Check the images and groups that a user passes, and bring them to the form the sampler takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from boldscout.arrays import Array, Booleans, Floats, Integers
from boldscout.errors import InputError

FEWEST_VOXELS = 25


def as_stack(images: Any) -> Floats:
    """(images, *grid) in float64, with NaN wherever there is no data."""
    if isinstance(images, Sequence) and len(shapes := {np.shape(one) for one in images}) > 1:
        raise InputError(
            f"The images lie on different grids, of shapes {', '.join(map(str, sorted(shapes)))}. "
            "Resample them to one grid."
        )
    try:
        stack: Floats = np.ma.filled(np.ma.array(images, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError("images must be an array of numbers, of shape (n, *grid).") from error
    if stack.ndim not in (3, 4) or len(stack) == 0 or len(spatial_axes(stack.shape[1:])) < 2:
        raise InputError(
            f"images has shape {stack.shape}. Give (n, rows, columns) or (n, x, y, z); "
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
    """Finite voxels, less patches of exact zeros: that is how most tools mark the outside."""
    finite = np.isfinite(image)
    patch = np.ones([min(2, size) for size in image.shape], dtype=bool)
    found: Booleans = finite & ~ndimage.binary_opening((image == 0) | ~finite, patch)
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


def voxel_spacing(voxel_size: Sequence[float] | None, grid: Sequence[int]) -> Floats:
    """The edges of a voxel along the axes of `as_volumes`, in units of their geometric mean."""
    edges = np.ones(len(grid)) if voxel_size is None else np.asarray(voxel_size, dtype=float)
    if edges.shape != (len(grid),) or not (np.isfinite(edges) & (edges > 0)).all():
        raise InputError(f"voxel_size is {voxel_size}. Give {len(grid)} positive numbers.")
    edges = edges[spatial_axes(grid)]
    return np.concatenate([np.ones(3 - len(edges)), edges / np.exp(np.log(edges).mean())])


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
    names, codes = np.unique(labels, return_inverse=True)
    return names, codes
