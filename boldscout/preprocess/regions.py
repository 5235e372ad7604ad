"""The user's masks, brought onto a participant's voxels."""

from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from boldscout.arrays import Booleans, Floats
from boldscout.errors import Problem, warn
from boldscout.geometry import Geometry
from boldscout.inputs.images import count_volumes, grid_of_image, open_image, read_voxels
from boldscout.quality.values import is_binary, nonzero

_LEAST_IN_BRAIN = 0.75  #: of a region that is smaller than the brain, without a warning


def select_voxels(
    brain: Geometry, mask: Path | None, exclude_mask: Path | None, who: str
) -> tuple[Booleans, Booleans]:
    """Which of the brain's voxels are analysed, and which lie in `exclude_mask`."""
    remedy = "Give a mask in the space of the preprocessed images"
    keep = np.ones(brain.n_voxels, dtype=bool)
    if mask is not None:
        region = read_region(mask, replace(brain, mask=np.ones_like(brain.mask)))
        keep = region[brain.mask.ravel()]
        if not keep.any():
            raise Problem(mask, f"it holds no brain voxel of {who}", remedy).error()
        if keep.sum() < _LEAST_IN_BRAIN * region.sum() and region.sum() < brain.n_voxels:
            warn(
                f"{who}: only {keep.sum():,} of the {region.sum():,} voxels of --mask lie in the "
                "brain mask, and the others are not analysed. Look at it in the participant report."
            )
    if exclude_mask is None:
        return keep, np.zeros_like(keep)
    excluded = read_region(exclude_mask, brain)
    if not excluded.any():
        warn(f"--exclude-mask holds no brain voxel of {who}, so nothing is excluded. {remedy}.")
    if not (keep & ~excluded).any():
        cause = f"it leaves no voxel of {who} to analyse"
        raise Problem(exclude_mask, cause, "Exclude a smaller region").error()
    return keep & ~excluded, excluded


def read_region(path: Path, brain: Geometry) -> Booleans:
    """(voxels,): whether the nearest voxel of the image is neither zero nor NaN."""
    image = open_image(path)
    if isinstance(image, nib.GiftiImage) or count_volumes(image) != 1:
        cause = "it is not a single NIfTI volume or CIFTI map"
        raise Problem(path, cause, "Give one map that is non-zero in the region").error()
    grid = grid_of_image(image)
    region = grid.unmask(binarise(read_voxels(path, grid)[0], path))
    return on_voxels(region, grid, brain, path)


def binarise(values: Floats, path: Path) -> Booleans:
    """Where the mask in a file is not zero, with a warning if it holds more than one value."""
    inside = nonzero(values)
    if not is_binary(values):
        sizes = np.abs(values[inside])
        warn(
            f"{path}: the mask is not binary. All {len(sizes):,} voxels that are not zero count, "
            f"with values from {sizes.min():.2g} to {sizes.max():.2g}. If it is a probability map "
            "or was interpolated, threshold it first."
        )
    return inside


def on_voxels(region: Booleans, grid: Geometry, brain: Geometry, path: Path) -> Booleans:
    """(voxels,): a region on `grid`, from the file at `path`, at the nearest voxel to each."""
    if grid.same_grid(brain):
        return np.asarray(region[brain.mask])
    positions = brain.coordinates()
    if grid.affine is None or positions is None:
        cause = "it cannot be laid over the data, since one of them is on a surface"
        remedy = "Give a volume for volumes, and for surfaces a CIFTI map of the same grayordinates"
        raise Problem(path, cause, remedy).error()
    indices = np.rint(nib.affines.apply_affine(np.linalg.inv(grid.affine), positions)).astype(int)
    inside: Booleans = ((indices >= 0) & (indices < region.shape)).all(axis=1)
    inside[inside] = region[tuple(indices[inside].T)]
    return inside
