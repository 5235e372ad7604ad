"""The noise of the images: its level in each image and voxel, and its smoothness.

With r the residual over its level, the energy of an image is
(Σ r² + Σ_axes coupling · Σ_neighbours (r - r')²) / (2 · inflation).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from boldscout.arrays import Floats
from boldscout.models.blobs._canvas import Canvas
from boldscout.models.blobs.priors import TYPICAL_WIDTH

_MAD_TO_DEVIATION = 1.4826
# Smaller images are cheap as they are.
_THINNED_FROM = 10_000
# Noise in the quietest places is taken to be at least this share of that in the noisy ones.
# Otherwise the air around a head would forbid the tail of any blob in the cortex.
_QUIETEST = 0.5
# Widths, as shares of a typical blob's, at which the noise is matched to the residuals.
_PROBES = np.array([0.35, 0.6, 1.0, 1.5, 2.2])
_NARROWEST = 0.6
_MOST_PROBED_VOXELS = 500_000
_MOST_CORRELATED = 0.99
_LAGS = np.arange(-40, 41)[:, np.newaxis]


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise, and the lattice and units in which the sampler sees the images."""

    stride: tuple[int, ...]  #: a smooth image says nothing new at neighbouring voxels
    spacing: Floats  #: of the lattice
    typical_width: float  #: of a blob, which a smoothed map widens
    correlation: Floats  #: of neighbours on the lattice, along each axis
    unit: float  #: of height
    levels: Floats  #: (images,)
    profile: Floats  #: the level at each place, relative to the image's
    coupling: Floats
    inflation: float
    level_by_roughness: float  #: carries the levels over to new images

    @property
    def smoothness(self) -> Floats:
        """The deviation, along each axis, of the kernel that would make white noise this smooth."""
        return self.spacing * _kernel_width(self.correlation)

    def medians(self, volumes: Floats) -> Floats:
        return _medians(_thinned(volumes, self.stride))

    def standardise(self, volumes: Floats) -> Floats:
        """Images on the lattice, about their medians and in the sampler's unit."""
        values: Floats = _centred(_thinned(volumes, self.stride)) / self.unit
        return values

    def weights(self, values: Floats, levels: Floats | None = None) -> Floats:
        """For standardised images: those the noise was fitted to, or others with their levels."""
        levels = self.levels if levels is None else levels
        inside = np.isfinite(values)
        noisy = np.quantile(self.profile[inside.any(axis=0)], 0.75)
        profile = np.maximum(self.profile, _QUIETEST * noisy)
        weights: Floats = inside / (_each(levels) * profile * np.sqrt(self.inflation))
        return weights

    def canvas(self, values: Floats, levels: Floats | None = None) -> Canvas:
        weights = self.weights(values, levels)
        return Canvas(np.nan_to_num(values), weights, self.coupling, self.spacing)

    def levels_of(self, values: Floats) -> Floats:
        """For standardised images that the noise was not fitted to."""
        return self.level_by_roughness * _roughness(values)

    def scores(self, values: Floats, width: float) -> Floats:
        """At each voxel of standardised images, the z-score of a round bump of this width."""
        scaled = values / (_each(self.levels) * self.profile)
        widths = np.maximum(width / self.spacing, _NARROWEST)
        volume = (np.sqrt(4 * np.pi) * widths)[np.array(values.shape[1:]) > 1].prod()
        information = (1 + _curvature_gain(widths) @ self.coupling) / volume
        filtered = smooth(scaled + _curvature(scaled, self.coupling), widths)
        scores: Floats = filtered / np.sqrt(information * self.inflation)
        return scores

    def refitted(self, values: Floats, residuals: Floats, generator: np.random.Generator) -> Self:
        """The noise that these residuals of the standardised images show."""
        residuals = generator.normal(residuals, _each(_noise_floor(values)))
        patch = _patch(self.correlation)
        squares = (residuals / self.profile) ** 2
        dof = np.isfinite(squares[0]).sum() / patch
        variances = np.nanmean(squares, axis=(1, 2, 3))
        levels = np.sqrt(_shrunk(variances, dof))
        scatter = _without_shared_signal(residuals / _each(levels))
        profile = _local_level(scatter, patch)
        scatter /= profile
        variance = max(float(np.nanmean(scatter**2)), 1e-12)
        correlation = np.array([_correlation(scatter, axis, variance) for axis in (1, 2, 3)])
        widths = np.maximum(np.outer(_PROBES, self.typical_width / self.spacing), _NARROWEST)
        coupling, inflation = _match_probes(scatter, correlation, widths)
        return replace(
            self,
            correlation=correlation,
            levels=levels,
            profile=profile,
            coupling=coupling,
            inflation=inflation,
            level_by_roughness=float(np.median(levels / _roughness(values))),
        )


def first_guess(volumes: Floats, spacing: Floats) -> Noise:
    """Noise of Gaussian correlation, from differences between neighbours, which blobs spare."""
    scaled = _centred(volumes)
    roughness = _roughness(scaled)
    scaled /= _each(roughness)
    correlation = np.array([_neighbour_correlation(scaled, axis) for axis in (1, 2, 3)])
    smoothness = _kernel_width(correlation)
    levels = roughness / np.sqrt(1 - correlation[2])
    unit = float(np.median(levels))
    stride = np.ones(3, dtype=int)
    if np.isfinite(volumes[0]).sum() >= _THINNED_FROM:
        longest = np.maximum(np.array(volumes.shape[1:]) // 12, 1)
        stride = np.clip(np.floor(1.2 * smoothness + 0.5), 1, longest).astype(int)
    correlation = correlation ** (stride**2)
    steps = np.diff(_thinned(scaled, tuple(stride)), axis=3, append=np.nan)
    profile = _local_level(steps, _patch(correlation))
    coupling, inflation = _match_gaussian(correlation)
    return Noise(
        stride=tuple(stride.tolist()),
        spacing=spacing * stride,
        typical_width=float(np.hypot(TYPICAL_WIDTH, (smoothness * spacing).max())),
        correlation=correlation,
        unit=unit,
        levels=levels / unit,
        profile=profile / np.median(profile),
        coupling=coupling,
        inflation=inflation,
        level_by_roughness=1.0,
    )


def smooth(volumes: Floats, widths: Floats) -> Floats:
    """Filter each volume with a Gaussian of unit sum, taking what is missing as zero."""
    widths = widths * (np.array(volumes.shape[-3:]) > 1)
    filled = np.nan_to_num(volumes).astype(np.float32)
    smoothed: Floats = ndimage.gaussian_filter(filled, widths, mode="constant", axes=(-3, -2, -1))
    return smoothed


def _each(values: Floats) -> Floats:
    return values.reshape(-1, 1, 1, 1)


def _thinned(volumes: Floats, stride: tuple[int, ...]) -> Floats:
    return volumes[:, :: stride[0], :: stride[1], :: stride[2]]


def _medians(volumes: Floats) -> Floats:
    return np.array([np.nanmedian(volume) for volume in volumes])


def _centred(volumes: Floats) -> Floats:
    return volumes - _each(_medians(volumes))


def _noise_floor(centred: Floats) -> Floats:
    """No blob is exactly Gaussian, so even an image without noise is taken to have this much."""
    sizes = [np.nanquantile(np.abs(volume), [0.99, 1]) for volume in centred]
    floor: Floats = (np.array(sizes) * [2e-2, 1e-3]).max(axis=1)
    return floor


def _typical_step(volumes: Floats, axis: int, lag: int) -> float:
    """A robust estimate of the root of the semivariogram."""
    along = np.moveaxis(volumes, axis, 0)
    steps = np.abs(along[lag:] - along[:-lag])
    steps = steps[steps > 0]
    return float(_MAD_TO_DEVIATION * np.median(steps) / np.sqrt(2)) if len(steps) else 0.0


def _roughness(centred: Floats) -> Floats:
    steps = [_typical_step(volume, axis=2, lag=1) for volume in centred]
    return np.maximum(steps, _noise_floor(centred))


def _neighbour_correlation(volumes: Floats, axis: int) -> float:
    """Under a Gaussian correlation ρ^(lag²), the variogram's first two lags are as 1-ρ to 1-ρ⁴."""
    some = volumes[:: 1 + volumes.size // (4 * _MOST_PROBED_VOXELS)]
    near, far = (_typical_step(some, axis, lag) for lag in (1, 2))
    candidates = np.linspace(0, _MOST_CORRELATED, 200)
    ratio = (far / near) ** 2 if near else 0
    return float(np.interp(ratio, (1 - candidates**4) / (1 - candidates), candidates))


def _shrunk(variances: Floats, dof: float) -> Floats:
    """Draw variances to their geometric mean, as far as chance alone explains their spread."""
    logs = np.log(variances)
    centre, spread, by_chance = np.nanmean(logs), np.nanvar(logs), 3 / dof
    shrunk: Floats = np.exp(centre + (logs - centre) * (1 - by_chance / max(spread, by_chance)))
    return shrunk


def _without_shared_signal(residuals: Floats, share: float = 0.8) -> Floats:
    """Take out most of the images' mean, and restore the variance that noise loses by it."""
    counts = np.maximum(np.isfinite(residuals).sum(axis=0), 1)
    rest = residuals - share * np.nansum(residuals, axis=0) / counts
    scatter: Floats = rest / np.sqrt(1 - share * (2 - share) / counts)
    return scatter


def _local_level(scatter: Floats, patch: float, dof: float = 80) -> Floats:
    """The root mean square about each voxel, over enough of them for `dof` independent values."""
    n_axes = 2 + (scatter.shape[1] > 1)
    width = max((dof * patch / len(scatter)) ** (1 / n_axes) / np.sqrt(4 * np.pi), 1.0)
    counts = np.isfinite(scatter).sum(axis=0).astype(float)
    widths = np.full(3, width)
    variance = smooth(np.nansum(scatter**2, axis=0), widths).astype(float)
    variance /= np.maximum(smooth(counts, widths), 1e-12)
    variance = np.where(counts > 0, np.maximum(variance, 1e-4), np.nan)
    profile = np.sqrt(_shrunk(variance, dof))
    return np.where(np.isnan(profile), np.nanmedian(profile), profile)


def _correlation(scatter: Floats, axis: int, variance: float) -> float:
    squares = np.diff(scatter, axis=axis) ** 2
    if not np.nansum(squares):
        return 0.0
    return float(np.clip(1 - 0.5 * np.nanmean(squares) / variance, 0, _MOST_CORRELATED))


def _kernel_width(correlation: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.sqrt(-0.25 / np.log(correlation))


def _patch(correlation: Floats) -> float:
    """How many voxels make one independent value, for estimating a variance."""
    return float((correlation ** (2 * _LAGS**2)).sum(axis=0).prod())


def _match_gaussian(correlation: Floats) -> tuple[Floats, float]:
    """The coupling and inflation that agree with a Gaussian correlation at low frequencies.

    At all others they overstate its power. The most likely values would understate it where
    blobs are, and ripples would be reported.
    """
    lagged = correlation ** (_LAGS**2)
    power = lagged.sum(axis=0)
    return 0.5 * (_LAGS**2 * lagged).sum(axis=0) / power, float(power.prod())


def _curvature(volumes: Floats, coupling: Floats) -> Floats:
    """What the coupling adds to Q · volumes."""
    total = np.zeros_like(volumes)
    for axis in (1, 2, 3):
        steps = np.diff(volumes, axis=axis, prepend=np.nan, append=np.nan)
        total -= coupling[axis - 1] * np.diff(np.nan_to_num(steps), axis=axis)
    return total


def _curvature_gain(widths: Floats) -> Floats:
    """What a unit of coupling along each axis adds to g'Qg / g'g, for a bump g of these widths."""
    return -2 * np.expm1(-0.25 / widths**2)


def _gaussian_score_variance(correlation: Floats, width: Floats, factors: Floats) -> Floats:
    """Of g'Qr over g'g, under a Gaussian correlation, for multiples of its matching coupling."""
    frequencies = (np.arange(128)[:, np.newaxis] + 0.5) * np.pi / 128
    bump = np.exp(-((frequencies * width) ** 2))
    power = bump * (np.cos(frequencies * _LAGS.T) @ correlation ** (_LAGS**2))
    penalty = _match_gaussian(correlation)[0] * (2 - 2 * np.cos(frequencies))
    mean, square = (np.average(penalty**k, axis=0, weights=power) for k in (1, 2))
    gain = (1 + factors * mean.sum()) ** 2 + factors**2 * (square - mean**2).sum()
    variance: Floats = (power.sum(axis=0) / bump.sum(axis=0)).prod() * gain
    return variance


def _match_probes(scatter: Floats, correlation: Floats, widths: Floats) -> tuple[Floats, float]:
    """Raise the Gaussian match as far as correlation over long distances asks.

    For a bump g and the precision Q, the score g'Qr should have a variance of at most g'Qg. Of the
    couplings and inflations that see to this at all `widths`, take those that keep most power.
    """
    scatter = scatter[:: 1 + scatter.size // _MOST_PROBED_VOXELS]
    coupling, _ = _match_gaussian(correlation)
    inside, in_space = np.isfinite(scatter), np.array(scatter.shape[1:]) > 1
    curvature = _curvature(scatter, coupling)
    factors = np.geomspace(1, 100, 21)
    information = 1 + np.outer(_curvature_gain(widths) @ coupling, factors)
    # Blobs that soak up ripples make the residuals look calmer than the noise is. They hardly
    # change the correlation of neighbours, which therefore sets a floor.
    floors = [_gaussian_score_variance(correlation, width, factors) for width in widths]
    needed = np.array(floors) / information
    for probe, width in enumerate(widths):
        parts = np.array([smooth(part, width)[inside] for part in (scatter, curvature)], float)
        (plain, cross), (_, curved) = parts @ parts.T / inside.sum()
        volume = np.sqrt(4 * np.pi) * width[in_space]
        squares = smooth(inside.astype(float), width / np.sqrt(2))[inside].mean() / volume.prod()
        ratio = (plain + 2 * factors * cross + factors**2 * curved) / (squares * information[probe])
        dof = inside.sum() / max((volume / np.sqrt(2)).prod(), _patch(correlation))
        needed[probe] = np.maximum(needed[probe], ratio * np.exp(-1.5 * np.sqrt(2 / dof)))
    best = np.argmax(np.log(information / needed.max(axis=0)).mean(axis=0))
    return factors[best] * coupling, float(needed[:, best].max())
