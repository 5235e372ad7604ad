"""Rigid and affine registration by mutual information.

niimath's quick engine cannot be held to a rigid fit or to a region, and its other one takes over
a minute for each pair of images.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from boldscout.arrays import Array, Booleans, Floats
from boldscout.preprocess.trilinear import values_and_slopes, values_at
from boldscout.preprocess.volume import Volume, rigid_matrix, transform

#: The resolution in mm, and the number of points, of each level.
LEVELS = ((16.0, 6_000), (8.0, 12_000), (0.0, 30_000))
_BINS = 32  #: of the joint histogram, along each axis
_RADIUS = 60.0  #: mm; makes a unit of any parameter move the brain by about as much
_MOST_RANKED = 200_000  #: values from which the histogram's range is found
_FEWEST_POINTS = 200  #: in the overlap, for a start to be followed


def register(
    fixed: Volume,
    moving: Volume,
    starts: Sequence[Floats],
    region: Booleans | None = None,
    rigid: bool = True,
    levels: Sequence[tuple[float, int]] = LEVELS,
) -> Floats:
    """The matrix from `fixed` to `moving`: the best of the fits from each of `starts`.

    Only the voxels of `fixed` that are in `region` count.
    """
    region = np.ones(fixed.data.shape, bool) if region is None else region
    coarsest = max(fixed.grid.voxel_size.max(), moving.grid.voxel_size.max())
    matrices = list(starts)
    for level, (resolution, count) in enumerate(levels):
        pair = [_at_resolution(image, max(resolution, 1.2 * coarsest)) for image in (fixed, moving)]
        points = _sample(fixed, region, count)
        values = values_at(pair[0].data, np.linalg.inv(fixed.affine), points)
        scaled = _binned(pair[1])
        fits = [_fit(points, values, scaled, matrix, rigid) for matrix in matrices]
        fits.sort(key=lambda fit: -fit[0])
        # The coarsest level is too blurred to choose between the starts.
        matrices = [matrix for _, matrix in (fits if level == 0 else fits[:1])]
    return matrices[0]


def correlation(first: Array, second: Array) -> float:
    """Pearson's r, or 0 where either has no variance."""
    if len(first) < 2 or np.ptp(first) == 0 or np.ptp(second) == 0:
        return 0.0
    return float(np.corrcoef(first, second)[0, 1])


def centres_aligned(fixed: Volume, moving: Volume) -> Floats:
    """A start for images whose headers disagree: the shift between their centres of brightness."""
    first, second = (
        transform(image.affine, np.array(ndimage.center_of_mass(np.abs(image.data) + 1e-9)))
        for image in (fixed, moving)
    )
    return rigid_matrix(np.r_[second - first, 0, 0, 0], first)


def _at_resolution(image: Volume, fwhm: float) -> Volume:
    return image.blurred(np.sqrt(fwhm**2 - image.grid.voxel_size**2))


def _sample(image: Volume, region: Booleans, count: int) -> Floats:
    """Positions between the voxels, since points on them would favour grids that line up."""
    rng = np.random.default_rng(0)
    voxels = np.argwhere(region)
    chosen = voxels[np.arange(count) * len(voxels) // count] + rng.uniform(-0.5, 0.5, (count, 3))
    return transform(image.affine, np.clip(chosen, 0, np.array(region.shape) - 1))


@dataclass(frozen=True)
class MutualInformation:
    """Between values at fixed points and a moving image, from a smooth joint histogram."""

    points: Floats
    bins: Array
    moving: Volume  #: scaled to run from 0 to _BINS - 1

    def __call__(self, matrix: Floats) -> tuple[float, Floats]:
        """The information in nats, and its derivative by the top three rows of `matrix`."""
        to_voxels = np.linalg.inv(self.moving.affine)
        values, slopes = values_and_slopes(self.moving.data, to_voxels @ matrix, self.points)
        nearest = values.round()
        offset = values - nearest
        # Each value is spread over three bins by a quadratic B-spline.
        cells = self.bins * (_BINS + 2) + nearest.astype(np.intp) + np.arange(3)[:, None]
        weights = np.array([(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2])
        joint = np.bincount(cells.ravel(), weights.ravel(), _BINS * (_BINS + 2)) / len(values)
        joint = joint.reshape(_BINS, -1) + 1e-12
        pointwise_information = np.log(joint / joint.sum(axis=0) / joint.sum(axis=1, keepdims=True))
        weight_derivatives = np.array([offset - 0.5, -2 * offset, offset + 0.5])
        by_value = (pointwise_information.ravel()[cells] * weight_derivatives).sum(axis=0) / len(
            values
        )
        by_position = (by_value[:, None] * slopes) @ to_voxels[:3, :3]
        gradient = np.column_stack([by_position.T @ self.points, by_position.sum(axis=0)])
        return float((joint * pointwise_information).sum()), gradient


def _bins_of(values: Array) -> Array:
    return _in_bins(values).round().astype(np.intp)


def _binned(image: Volume) -> Volume:
    return Volume(_in_bins(image.data), image.affine)


def _in_bins(values: Array) -> Floats:
    some = values.ravel()[:: 1 + 2 * (values.size // _MOST_RANKED)]
    low, high = np.percentile(some, [0.1, 99.5]).tolist()
    scaled: Floats = np.clip((values - low) / ((high - low) or 1), 0, 1) * (_BINS - 1)
    return scaled


def _fit(
    points: Floats, values: Floats, moving: Volume, start: Floats, rigid: bool
) -> tuple[float, Floats]:
    """A local optimum, and a score that also rewards overlap. `moving` is in units of bins."""
    indices = transform(np.linalg.inv(moving.affine) @ start, points)
    inside = ((indices >= 0) & (indices <= np.array(moving.data.shape) - 1)).all(axis=1)
    if inside.sum() < _FEWEST_POINTS:
        return 0.0, start
    information = MutualInformation(points[inside], _bins_of(values[inside]), moving)
    centre = points[inside].mean(axis=0)

    def matrix(parameters: Floats) -> Floats:
        """From (..., 6 or 12) parameters."""
        shift, rest = parameters[..., :3], parameters[..., 3:] / _RADIUS
        if rigid:
            return start @ rigid_matrix(np.concatenate([shift, rest], axis=-1), centre)
        change = np.tile(np.eye(4), (*shift.shape[:-1], 1, 1))
        change[..., :3, :3] += rest.reshape(*shift.shape, 3)
        change[..., :3, 3] = shift + centre - change[..., :3, :3] @ centre
        return start @ change

    def cost(parameters: Floats) -> tuple[float, Floats]:
        here = matrix(parameters)
        value, gradient = information(here)
        steps = matrix(parameters + 1e-5 * np.eye(len(parameters))) - here
        return -value, -np.einsum("pij,ij->p", steps[:, :3], gradient) / 1e-5

    options = {"maxfun": 80, "ftol": 1e-6}
    initial = np.zeros(6 if rigid else 12)
    result = optimize.minimize(cost, initial, jac=True, method="L-BFGS-B", options=options)
    return -result.fun * inside.mean(), matrix(result.x)
