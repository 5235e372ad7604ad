"""The noise's precision Q = (I + Σ_axes coupling · DᵀD) / inflation, where D takes differences."""

import numpy as np
from scipy import ndimage

from boldscout.arrays import Floats
from boldscout.models.blobs.variogram import LAGS, patch_size

_MOST_PROBED_VOXELS = 500_000


def smooth(volumes: Floats, widths: Floats) -> Floats:
    """Filter each volume with a Gaussian of unit sum, taking what is missing as zero."""
    widths = widths * (np.array(volumes.shape[-3:]) > 1)
    filled = np.nan_to_num(volumes).astype(np.float32)
    smoothed: Floats = ndimage.gaussian_filter(filled, widths, mode="constant", axes=(-3, -2, -1))
    return smoothed


def match_gaussian(correlation: Floats) -> tuple[Floats, float]:
    """The coupling and inflation that agree with a Gaussian correlation at low frequencies.

    At all others they overstate its power. The most likely values would understate it where
    blobs are, and ripples would be reported.
    """
    lagged = correlation ** (LAGS**2)
    power = lagged.sum(axis=0)
    return 0.5 * (LAGS**2 * lagged).sum(axis=0) / power, float(power.prod())


def match_probes(
    scatter: Floats, correlation: Floats, variance: float, widths: Floats
) -> tuple[Floats, float]:
    """Raise the Gaussian match as far as correlation over long distances asks.

    For a bump g and the precision Q, the score g'Qr should have a variance of at most g'Qg. Of the
    couplings and inflations that see to this at all `widths`, take those that keep most power.
    """
    scatter = scatter[:: 1 + scatter.size // _MOST_PROBED_VOXELS]
    coupling, inflation = match_gaussian(correlation)
    inside, in_space = np.isfinite(scatter), np.array(scatter.shape[1:]) > 1
    curvature = curvature_of(scatter, coupling)
    factors = np.geomspace(1, 100, 21)
    information = 1 + np.outer(curvature_gain(widths) @ coupling, factors)
    # Blobs that soak up ripples make the residuals look calmer than the noise is. They hardly
    # change the correlation of neighbours, which therefore sets a floor: at no frequency may
    # the Gaussian correlation have more power than the model.
    needed = variance * inflation * factors * np.exp(1 / factors - 1)
    for probe, width in enumerate(widths):
        parts = np.array([smooth(part, width)[inside] for part in (scatter, curvature)], float)
        (plain, cross), (_, curved) = parts @ parts.T / inside.sum()
        volume = np.sqrt(4 * np.pi) * width[in_space]
        squares = smooth(inside.astype(float), width / np.sqrt(2))[inside].mean() / volume.prod()
        ratio = (plain + 2 * factors * cross + factors**2 * curved) / (squares * information[probe])
        dof = inside.sum() / max((volume / np.sqrt(2)).prod(), patch_size(correlation))
        # Less a standard error, since the largest of several estimates is too high.
        needed = np.maximum(needed, ratio * np.exp(-np.sqrt(2 / dof)))
    best = np.argmax(np.log(information / needed).mean(axis=0))
    return factors[best] * coupling, float(needed[best])


def curvature_of(volumes: Floats, coupling: Floats) -> Floats:
    """What the coupling adds to Q · volumes."""
    total = np.zeros_like(volumes)
    for axis in (1, 2, 3):
        steps = np.diff(volumes, axis=axis, prepend=np.nan, append=np.nan)
        total -= coupling[axis - 1] * np.diff(np.nan_to_num(steps), axis=axis)
    return total


def curvature_gain(widths: Floats) -> Floats:
    """What a unit of coupling along each axis adds to g'Qg / g'g, for a bump g of these widths."""
    gain: Floats = -2 * np.expm1(-0.25 / widths**2)
    return gain
