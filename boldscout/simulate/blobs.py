"""Simulated activation maps with known blobs. The defaults are those of Kim et al. (2010)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.geometry import FWHM_PER_SIGMA

PAPER_CENTERS = ((7, 7), (7, 19), (15, 15))
#: Three images have all blobs, three lack the last, and four lack the first.
PAPER_PRESENCE = ((1, 1, 1),) * 3 + ((1, 1, 0),) * 3 + ((0, 1, 1),) * 4
PAPER_POSITION_VARIANCE = (0.3, 0.8, 1.2)
PAPER_HEIGHT_VARIANCE = (0.3**2, 0.2**2, 0.1**2)


@dataclass(frozen=True, eq=False)
class SimulatedBlobs:
    images: Floats  #: (images, *grid)
    signal: Floats  #: the same without noise
    active: Booleans  #: voxels where a blob has at least a tenth of its height
    groups: Integers
    presence: Booleans  #: (images, blobs)
    heights: Floats  #: (images, blobs)
    centers: Floats  #: (images, blobs, axes)


def simulate_blobs(
    grid: Sequence[int] = (20, 25),
    centers: ArrayLike = PAPER_CENTERS,
    presence: ArrayLike = PAPER_PRESENCE,
    *,
    height: ArrayLike = 1.5,
    width: float = 3.0,
    height_variance: ArrayLike = PAPER_HEIGHT_VARIANCE,
    position_variance: ArrayLike = PAPER_POSITION_VARIANCE,
    n_groups: int = 1,
    group_height_variance: ArrayLike = 0.0,
    group_position_variance: ArrayLike = 0.0,
    noise_variance: float = 0.6,
    noise_fwhm: float = 0.0,
    random_state: int | np.random.Generator | None = 0,
) -> SimulatedBlobs:
    """One image for each row of `presence`, in `n_groups` groups of consecutive images.

    A blob is height · exp(-d² / width²), and a voxel takes the value of its strongest blob.
    Heights and variances are one number, or one for each blob. Lengths are in voxels.
    """
    generator = np.random.default_rng(random_state)
    has = np.asarray(presence, dtype=bool)
    groups = np.arange(len(has)) * n_groups // len(has)

    def effects(between: ArrayLike, within: ArrayLike, *axes: int) -> Floats:
        shared = generator.normal(size=(*axes, n_groups, has.shape[1]))[..., groups, :]
        own = generator.normal(size=(*axes, *has.shape))
        return np.asarray(shared * np.sqrt(between) + own * np.sqrt(within))

    heights = np.asarray(height) + effects(group_height_variance, height_variance)
    shifts = effects(group_position_variance, position_variance, len(grid))
    places = np.asarray(centers) + np.moveaxis(shifts, 0, -1)
    voxels = np.moveaxis(np.indices(tuple(grid)), 0, -1)
    signal, active = np.zeros((len(has), *grid)), np.zeros((len(has), *grid), dtype=bool)
    for image, blob in np.argwhere(has):
        profile = np.exp(-((voxels - places[image, blob]) ** 2).sum(axis=-1) / width**2)
        bump = heights[image, blob] * profile
        signal[image] = np.where(np.abs(bump) > np.abs(signal[image]), bump, signal[image])
        active[image] |= profile >= 0.1
    noise = np.sqrt(noise_variance) * simulate_noise(len(has), grid, noise_fwhm, generator)
    return SimulatedBlobs(signal + noise, signal, active, groups, has, heights, places)


def simulate_noise(
    n_images: int,
    grid: Sequence[int],
    fwhm: float = 0.0,
    random_state: int | np.random.Generator | None = 0,
) -> Floats:
    """Gaussian noise of unit variance, as smooth as a kernel of `fwhm` voxels makes it."""
    deviation = fwhm / FWHM_PER_SIGMA
    margin = int(np.ceil(4 * deviation))
    shape = [size + 2 * margin for size in grid]
    white = np.random.default_rng(random_state).normal(size=(n_images, *shape))
    impulse = np.zeros(2 * margin + 1)
    impulse[margin] = 1
    gain = np.linalg.norm(ndimage.gaussian_filter(impulse, deviation)) ** len(grid)
    smoothed = ndimage.gaussian_filter(white, [0] + [deviation] * len(grid))
    noise: Floats = smoothed[(..., *(slice(margin, margin + size) for size in grid))] / gain
    return noise
