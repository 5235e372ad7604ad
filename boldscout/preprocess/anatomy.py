"""A participant's T1w images as one image of even brightness."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from boldscout.arrays import Booleans, Floats
from boldscout.errors import warn
from boldscout.inputs.images import iter_slabs, load_image
from boldscout.preprocess.acquisition import finite
from boldscout.preprocess.niimath import upright, workspace
from boldscout.preprocess.registration import centres_aligned, correlation, register
from boldscout.preprocess.volume import Grid, Volume, along_axes
from boldscout.quality.values import bright_level

VOXEL_SIZE = 2.0  #: mm; that of the template, and finer than most runs
_LEAST_CORRELATION = 0.8  #: between two registered T1w images of one head
#: Three levels of splines, fitted in voxels of 8 mm. With the usual histogram blur of 0.15, N4
#: needs hundreds of steps for the threefold shading of a many-channel coil.
_N4_OPTIONS = ("-shrink", "4", "-iter", "30x30x10", "-fwhm", "0.4")


def coarsened(image: Volume) -> Volume:
    """With no voxel finer than VOXEL_SIZE, by averaging along one axis at a time."""
    matrices, affine = _coarsening(image.grid)
    return Volume(
        np.ascontiguousarray(along_axes(np.asarray(image.data, np.float32), matrices)), affine
    )


def read_coarsened(path: Path) -> Volume:
    """`coarsened` of a file's finite mean volume, which is never in memory at its full size."""
    image = load_image(path)
    (of_x, of_y, of_z), affine = _coarsening(Grid((*image.shape, 1, 1)[:3], image.affine))
    slices = np.concatenate([of_y @ (finite(slab) @ of_x.T) for slab in iter_slabs(path)])
    mean = slices.reshape(-1, of_z.shape[1], *slices.shape[1:]).mean(axis=0)
    return Volume(np.ascontiguousarray(np.tensordot(of_z, mean, 1).T), affine)


def _coarsening(grid: Grid) -> tuple[list[Floats], Floats]:
    """A (coarse, fine) matrix for each axis, and the coarse grid's affine."""
    steps = VOXEL_SIZE / grid.voxel_size
    steps = np.where(steps > 1.001, steps, 1)
    matrices = []
    for length, step in zip(grid.shape, steps, strict=True):
        centres = np.arange(0, length - 1 + 1e-6, step)
        # Each fine voxel counts by how much of it lies within the coarse one.
        weights = np.clip((step + 1) / 2 - np.abs(np.arange(length) - centres[:, None]), 0, 1)
        matrices.append((weights / weights.sum(axis=1, keepdims=True)).astype(np.float32))
    return matrices, grid.affine @ np.diag([*steps, 1])


def average_heads(images: Sequence[Volume], names: Sequence[str]) -> Volume:
    """The mean of images of one head, each registered rigidly to the first and scaled to it."""
    first = coarsened(images[0])
    if len(images) == 1:
        return first
    head = first.data > bright_level(first.data.ravel())
    total, count = first.data.copy(), np.ones(head.shape, np.float32)
    for image, name in zip(map(coarsened, images[1:]), names[1:], strict=True):
        matrix = register(first, image, [np.eye(4), centres_aligned(first, image)])
        moved = image.on(first.grid, matrix, order=3).data
        seen = Volume(np.ones(image.data.shape), image.affine).on(first.grid, matrix).data > 0.99
        similarity = correlation(first.data[seen], moved[seen])
        if similarity < _LEAST_CORRELATION:
            warn(f"{name} is left out: it correlates with {names[0]} by only {similarity:.2f}.")
            continue
        total += seen * moved * (first.data[head & seen].mean() / moved[head & seen].mean())
        count += seen
    return Volume(total / count, first.affine)


def correct_bias(image: Volume, region: Booleans, scratch: Path | None = None) -> Volume:
    """Divide by the smooth field that N4 (Tustison et al., 2010) finds within `region`."""
    header = upright(image.grid)
    with workspace(scratch) as space:
        space.put("image.nii", np.maximum(image.data, 0), header)
        space.put("region.nii", region & (image.data > 0), header)
        space.run("image.nii", "-n4", "-weight", "region.nii", *_N4_OPTIONS, "corrected.nii")
        return Volume(space.get("corrected.nii")[..., 0], image.affine)
