"""The noise's precision Q = (I + Σ_axes coupling · DᵀD) / inflation, where D takes differences."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.special import chdtr, chdtrc

from boldscout.arrays import Booleans, Floats
from boldscout.models.blobs.variogram import LAGS, patch_size

#: Huber's scale estimate caps each value at this many deviations, and is iterated so often.
HUBER_LIMIT, HUBER_STEPS = 2.0, 6
#: The mean of min(z², HUBER_LIMIT²) for a standard normal z.
_WINSORISED_MEAN = float(chdtr(3, HUBER_LIMIT**2) + HUBER_LIMIT**2 * chdtrc(1, HUBER_LIMIT**2))
#: The candidates for the coupling, as multiples of the one that suits a Gaussian correlation.
_COUPLING_FACTORS = np.geomspace(1, 200, 16)


class ScoreMoments(NamedTuple):
    """Sums over all places of a bump g in noise r, with A = (I, D₁ᵀD₁, D₂ᵀD₂, D₃ᵀD₃)."""

    products: Floats  #: (shapes, 4, 4): g'Aᵢr · g'Aⱼr
    norms: Floats  #: (shapes, 4): g'Aᵢg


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


def match_bump_scores(
    samples: Sequence[ScoreMoments], correlation: Floats, variance: float, in_space: Booleans
) -> tuple[Floats, float]:
    """Raise the Gaussian match as far as correlation over long distances asks.

    For each bump g, the score g'Qr should have a variance of at most g'Qg in all `samples` of the
    noise. Of the couplings and inflations that see to this, take those that keep most power.
    """
    gaussian, inflation = match_gaussian(correlation)
    factors = _combinations(np.tile(_COUPLING_FACTORS, (3, 1)).T, in_space)
    terms = np.c_[np.ones(len(factors)), factors * gaussian]
    # Blobs that absorb noise make the residuals look smaller than the noise is. They hardly
    # change the correlation of neighbours, which therefore sets a floor: at no frequency may
    # the Gaussian correlation have more power than the model.
    largest = factors.max(axis=1)
    needed = variance * inflation * largest * np.exp(1 / largest - 1)
    for sample in samples:
        found = np.einsum("ci,sij,cj->sc", terms, sample.products, terms, optimize=True)
        needed = np.maximum(needed, (found / (sample.norms @ terms.T)).max(axis=0))
    best = np.argmax(np.log(samples[0].norms @ terms.T / needed).mean(axis=0))
    return terms[best, 1:], float(needed[best])


def local_precision(weights: Floats) -> Floats:
    """The mean squared weight around each voxel, by which the sampler sizes its steps."""
    precision: Floats = ndimage.uniform_filter(weights**2, 3, mode="nearest", axes=(1, 2, 3))
    return precision.clip(min=0)


def huber_variance(values: Floats) -> Floats:
    """Of zero-mean values along the last axis, winsorised at HUBER_LIMIT deviations."""
    variance: Floats = np.mean(values**2, axis=-1, keepdims=True)
    for _ in range(HUBER_STEPS):
        variance = np.mean(winsorised_squares(values, variance), axis=-1, keepdims=True)
    return variance[..., 0]


def winsorised_squares(values: Floats, variance: Floats) -> Floats:
    """Squares that are capped, and rescaled so that their mean is right for normal values."""
    squares: Floats = np.minimum(values**2, HUBER_LIMIT**2 * variance) / _WINSORISED_MEAN
    return squares


def _combinations(values: Floats, in_space: Booleans) -> Floats:
    """(combinations, 3) of one value from each column. A flat axis takes only its first."""
    columns = (
        column if free else column[:1] for column, free in zip(values.T, in_space, strict=True)
    )
    return np.array(list(product(*columns)))


def score_moments(noise: Floats, widths: Floats, correlation: Floats) -> ScoreMoments:
    """Of a stack of noise images, by Parseval's theorem.

    The bumps have every combination of the (n, axes) `widths`, since the noise of a slice is flat.
    """
    grid, axes = noise.shape[1:], (1, 2, 3)
    periodogram, counts = np.zeros((4, 4, *grid), dtype=np.float32), np.zeros(4)
    for image in noise[:, np.newaxis].astype(np.float32):
        fields = np.concatenate([image, *(curvature_of(image, axis) for axis in np.eye(3))])
        spectra = fft.fftn(np.nan_to_num(fields), axes=axes, norm="ortho")
        periodogram += (spectra[:, np.newaxis] * spectra.conj()).real
        steps = [np.diff(image, axis=axis) for axis in axes]
        counts += [np.isfinite(part).sum() for part in (image, *steps)]
    # Along each axis, the power spectrum of a bump of unit norm: (widths, frequencies).
    powers = []
    for size, column in zip(grid, widths.T, strict=True):
        lags = np.minimum(np.arange(size), size - np.arange(size))
        bumps = np.exp(-0.5 * (lags / column[: len(column) if size > 1 else 1, np.newaxis]) ** 2)
        powers.append(np.abs(fft.fft(bumps)) ** 2 / np.sum(bumps**2, axis=1, keepdims=True))
    moments = np.einsum("ijxyz,ax,by,cz->abcij", periodogram, *powers, optimize=True)
    in_space = np.array(grid) > 1
    shapes = _combinations(widths, in_space)
    resels = (np.sqrt(2 * np.pi) * shapes[:, in_space]).prod(axis=1)
    dof = counts[0] / np.maximum(resels, patch_size(correlation))
    # Less a standard error, since the largest of several estimates is too high.
    products = moments.reshape(-1, 4, 4) * np.exp(-np.sqrt(2 / dof)).reshape(-1, 1, 1)
    return ScoreMoments(products, counts * np.c_[np.ones(len(shapes)), curvature_gain(shapes)])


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
