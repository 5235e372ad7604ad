"""The noise of the images: its level in each image and voxel, and its smoothness.

With r the residual over its level, the energy of an image is
(Σ r² + Σ_axes coupling · Σ_neighbours (r - r')²) / (2 · inflation).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.blobs._canvas import Canvas
from boldscout.models.blobs.precision import (
    curvature_gain,
    curvature_of,
    match_gaussian,
    match_probes,
    smooth,
)
from boldscout.models.blobs.priors import TYPICAL_WIDTH
from boldscout.models.blobs.variogram import (
    densest_third,
    kernel_width,
    neighbour_correlation,
    patch_size,
    short_range_part,
    typical_step,
)

# Smaller images are cheap as they are.
_THINNED_FROM = 10_000
# Noise in the quietest places is taken to be at least this share of that in the noisy ones.
# Otherwise the air around a head would forbid the tail of any blob in the cortex.
_QUIETEST = 0.5
# Widths, as shares of a typical blob's, at which the noise is matched to the residuals.
_PROBES = np.array([0.35, 0.6, 1.0, 1.5, 2.2])
_NARROWEST = 0.6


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
        return self.spacing * kernel_width(self.correlation)

    def baselines(self, volumes: Floats) -> Floats:
        return _baselines(_thinned(volumes, self.stride))

    def standardise(self, volumes: Floats) -> Floats:
        """Images on the lattice, about their baselines and in the sampler's unit."""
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
        information = (1 + curvature_gain(widths) @ self.coupling) / volume
        filtered = smooth(scaled + curvature_of(scaled, self.coupling), widths)
        scores: Floats = filtered / np.sqrt(information * self.inflation)
        return scores

    def refitted(self, values: Floats, residuals: Floats, generator: np.random.Generator) -> Self:
        """The noise that these residuals of the standardised images show."""
        lacking = _noise_floor(values) ** 2 - np.nanvar(residuals, axis=(1, 2, 3))
        residuals = generator.normal(residuals, _each(np.sqrt(lacking.clip(min=0))))
        patch = patch_size(self.correlation)
        squares = (residuals / self.profile) ** 2
        dof = np.isfinite(squares[0]).sum() / patch
        variances = np.nanmean(squares, axis=(1, 2, 3))
        levels = np.sqrt(_shrunk(variances, dof))
        scatter = _without_shared_signal(residuals / _each(levels))
        profile = _local_level(scatter, patch)
        scatter /= profile
        correlation, variance = short_range_part(scatter)
        widths = np.maximum(np.outer(_PROBES, self.typical_width / self.spacing), _NARROWEST)
        coupling, inflation = match_probes(scatter, correlation, variance, widths)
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
    correlation = np.array([neighbour_correlation(scaled, axis) for axis in (1, 2, 3)])
    smoothness = kernel_width(correlation)
    levels = roughness / np.sqrt(1 - correlation[2])
    unit = float(np.median(levels))
    stride = np.ones(3, dtype=int)
    if np.isfinite(volumes[0]).sum() >= _THINNED_FROM:
        longest = np.maximum(np.array(volumes.shape[1:]) // 12, 1)
        stride = np.clip(np.floor(1.3 * smoothness + 0.5), 1, longest).astype(int)
    correlation = correlation ** (stride**2)
    steps = np.diff(_thinned(scaled, tuple(stride)), axis=3, append=np.nan)
    profile = _local_level(steps, patch_size(correlation))
    coupling, inflation = match_gaussian(correlation)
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


def _each(values: Floats) -> Floats:
    return values.reshape(-1, 1, 1, 1)


def _thinned(volumes: Floats, stride: tuple[int, ...]) -> Floats:
    return volumes[:, :: stride[0], :: stride[1], :: stride[2]]


def _baselines(volumes: Floats) -> Floats:
    return np.array([densest_third(volume)[0] for volume in volumes])


def _centred(volumes: Floats) -> Floats:
    return volumes - _each(_baselines(volumes))


def _noise_floor(centred: Floats) -> Floats:
    """No blob is exactly Gaussian, so even an image without noise is taken to have this much."""
    sizes = [np.nanquantile(np.abs(volume), [0.99, 1]) for volume in centred]
    floor: Floats = (np.array(sizes) * [2e-2, 1e-3]).max(axis=1)
    return floor


def _roughness(centred: Floats) -> Floats:
    steps = [typical_step(volume, axis=2, lag=1) for volume in centred]
    return np.maximum(steps, _noise_floor(centred))


def _shrunk(variances: Floats, dof: float) -> Floats:
    """Draw variances to their geometric mean, as far as chance alone explains their spread."""
    logs = np.log(variances)
    centre, spread, by_chance = np.nanmean(logs), np.nanvar(logs), 3 / dof
    shrunk: Floats = np.exp(
        centre + (logs - centre) * (1 - by_chance / np.maximum(spread, by_chance))
    )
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
