"""The field that explains images with opposite phase encoding.

The field is a sum of cubic B-splines, chosen so that the images agree once each is put back in
place and its brightness is restored. The head is taken not to move between them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, ndimage, optimize

from boldscout.arrays import Floats
from boldscout.geometry import FWHM_PER_SIGMA

#: The knot spacing and the images' blur, in mm, of each level.
_LEVELS = ((40.0, 16.0), (20.0, 8.0), (10.0, 4.0))
#: The weight of squared gradients of displacement, beside squared differences of unit brightness.
_ROUGHNESS_PENALTY = 0.01
_ITERATIONS = 40  #: of L-BFGS, at each level


@dataclass(frozen=True)
class Encoded:
    data: Floats
    axis: int
    voxels_per_hertz: float  #: signed


def fit_field(images: Sequence[Encoded], voxel_size: Floats) -> Floats:
    """The field in Hz on the images' grid."""
    # The unknown is the largest of the images' displacements, so that it is near 1.
    unit = max(abs(image.voxels_per_hertz) for image in images)
    shift: Floats = np.zeros(images[0].data.shape)
    for spacing, fwhm in _LEVELS:
        level = []
        for image in images:
            data = ndimage.gaussian_filter(image.data, fwhm / FWHM_PER_SIGMA / voxel_size)
            data = data / data.mean() * np.mean(images[0].data) / np.percentile(images[0].data, 95)
            level.append(replace(image, data=data, voxels_per_hertz=image.voxels_per_hertz / unit))
        bases = [
            _splines(length, max(spacing / size, 2))
            for length, size in zip(shift.shape, voxel_size, strict=True)
        ]
        shift = _refine(shift, level, bases)
    return (shift / unit).astype(np.float32)


def _splines(length: int, spacing: float) -> Floats:
    """(length, splines)"""
    knots = spacing * np.arange(-3, np.ceil(length / spacing) + 4)
    basis: Floats = interpolate.BSpline.design_matrix(np.arange(float(length)), knots, 3).toarray()
    return basis


def _along_each_axis(matrices: Sequence[Floats], values: Floats) -> Floats:
    for matrix in matrices:
        values = np.tensordot(values, matrix, axes=(0, 1))
    return values


def _refine(start: Floats, images: Sequence[Encoded], bases: Sequence[Floats]) -> Floats:
    shape = [basis.shape[1] for basis in bases]

    def cost(coefficients: Floats) -> tuple[float, Floats]:
        shift = start + _along_each_axis(bases, coefficients.reshape(shape))
        value, gradient = disagreement(shift, images)
        return value, _along_each_axis([basis.T for basis in bases], gradient).ravel()

    options = {"maxiter": _ITERATIONS}
    initial = np.zeros(np.prod(shape))
    result = optimize.minimize(cost, initial, jac=True, method="L-BFGS-B", options=options)
    return start + _along_each_axis(bases, result.x.reshape(shape))


def disagreement(field: Floats, images: Sequence[Encoded]) -> tuple[float, Floats]:
    """Half the summed squares of the restored images about their mean, plus the field's roughness.

    Returns it with its derivative by each voxel of `field`.
    """
    moved = [_displaced(image, field * image.voxels_per_hertz) for image in images]
    jacobians = [1 + image.voxels_per_hertz * _centred(field, image.axis) for image in images]
    restored = np.array(
        [values * jacobian for (values, _), jacobian in zip(moved, jacobians, strict=True)]
    )
    residuals = restored - restored.mean(axis=0)
    value, gradient = (residuals**2).sum() / 2, np.zeros_like(field)
    for image, (values, slopes), jacobian, residual in zip(
        images, moved, jacobians, residuals, strict=True
    ):
        through_jacobian = _centred(residual * values, image.axis)
        gradient += image.voxels_per_hertz * (residual * slopes * jacobian - through_jacobian)
    for axis in range(3):
        steps = np.diff(field, axis=axis)
        value += _ROUGHNESS_PENALTY * (steps**2).sum() / 2
        gradient -= _ROUGHNESS_PENALTY * np.diff(steps, axis=axis, prepend=0, append=0)
    return float(value), gradient


def _centred(values: Floats, axis: int) -> Floats:
    """Central differences. They wrap around, as phase encoding does."""
    return (np.roll(values, -1, axis) - np.roll(values, 1, axis)) / 2


def _displaced(image: Encoded, shift: Floats) -> tuple[Floats, Floats]:
    """The image at each voxel plus its shift, and its slope there."""
    length = shift.shape[image.axis]
    position = shift + np.indices(shift.shape, sparse=True)[image.axis]
    low = np.floor(position).astype(np.intp)
    before, after = (
        np.take_along_axis(image.data, (low + step) % length, image.axis) for step in (0, 1)
    )
    return before + (position - low) * (after - before), after - before
