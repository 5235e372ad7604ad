"""The noise of the images: its level in each image and voxel, and its smoothness.

With r the residual over its local SD, the energy of an image is
(Σ r² + Σ_axes coupling · Σ_neighbours (r - r')²) / (2 · inflation).
The local SD is the product of the image's level, a spatial profile and, where they are known, the
voxel's standard error.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.stats import median_abs_deviation

from boldscout.arrays import Floats
from boldscout.models.blobs._likelihood import Likelihood
from boldscout.models.blobs.images import Maps
from boldscout.models.blobs.posterior import mean_where_known
from boldscout.models.blobs.precision import (
    HUBER_STEPS,
    ScoreMoments,
    curvature_gain,
    curvature_of,
    huber_variance,
    match_bump_scores,
    match_gaussian,
    score_moments,
    smooth,
    winsorised_squares,
)
from boldscout.models.blobs.priors import typical_width
from boldscout.models.blobs.variogram import (
    densest_third,
    kernel_width,
    neighbour_correlation,
    patch_size,
    short_range_part,
    typical_step,
)

#: Images of fewer voxels are cheap enough as they are, however smooth.
_THINNED_FROM = 10_000
#: The lattice's step is about this many SDs of the noise's smoothing kernel.
_STEP_PER_KERNEL_SD = 1.3
#: The lattice keeps at least this many points along each axis.
_FEWEST_LATTICE_POINTS = 12
#: The profile is floored at this share of its 75th percentile. Otherwise the air around a head
#: would forbid the tail of any blob in the cortex.
_PROFILE_FLOOR = 0.5
#: Widths, as multiples of a typical blob's, at which the noise model is matched to the noise.
_MATCHED_WIDTHS = np.array([0.35, 0.6, 1.0, 1.7, 3.0])
#: In lattice steps. A sampled Gaussian that is narrower no longer has its nominal variance.
_NARROWEST = 0.6
#: The share of the images' mean residual that counts as signal which the blobs have yet to fit.
_SHARED_SIGNAL = 0.8
#: Each value of the profile is pooled over about this many independent residuals.
_PROFILE_DOF = 80
#: The noise SD is at least these shares of the 99th percentile and the maximum of |image|.
_NOISE_FLOORS = (2e-2, 1e-3)


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise, and the lattice and units in which the sampler sees the images."""

    stride: tuple[int, ...]  #: a smooth image says nothing new at neighbouring voxels
    spacing: Floats  #: of the lattice
    typical_width: float  #: of a blob, which a smoothed map widens
    correlation: Floats  #: of neighbours on the lattice, along each axis
    unit: float  #: of height
    levels: Floats  #: (images,)
    profile: Floats  #: the SD at each place, relative to the image's level
    coupling: Floats
    inflation: float
    level_by_roughness: float  #: carries the levels over to new images
    errors: Floats | None = None  #: (images, *lattice): standard errors, in the unit of height
    excess: Floats | None = None  #: (images, *lattice): the factor of each image's own rough places

    @property
    def smoothness(self) -> Floats:
        """The deviation, along each axis, of the kernel that would make white noise this smooth."""
        return self.spacing * kernel_width(self.correlation)

    def on_lattice(self, volumes: Floats) -> Floats:
        return _thinned(volumes, self.stride)

    def baselines(self, volumes: Floats) -> Floats:
        return _baselines(_thinned(volumes, self.stride))

    def standardise(self, volumes: Floats) -> Floats:
        """Images on the lattice, about their baselines and in the sampler's unit."""
        values: Floats = _centred(_thinned(volumes, self.stride)) / self.unit
        return values

    def weights(self, values: Floats) -> Floats:
        """1 / (local SD · √inflation) for standardised images, and 0 where they have no data."""
        inside = np.isfinite(values)
        floor = _PROFILE_FLOOR * np.quantile(self.profile[inside.any(axis=0)], 0.75)
        deviations = _each(self.levels) * np.maximum(self.profile, floor) * np.sqrt(self.inflation)
        deviations = deviations if self.excess is None else deviations * self.excess
        weights: Floats = np.nan_to_num(self._in_errors(inside / deviations))
        return weights

    def likelihood(self, values: Floats) -> Likelihood:
        return Likelihood(np.nan_to_num(values), self.weights(values), self.coupling, self.spacing)

    def of_new_image(self, values: Floats) -> Self:
        """For one standardised image, (1, *lattice), that the noise was not fitted to."""
        noise = replace(self, excess=None)
        if self.errors is not None:
            noise = replace(noise, errors=mean_where_known(self.errors)[np.newaxis])
        return replace(noise, levels=self.level_by_roughness * _roughness(noise._in_errors(values)))

    def scores(self, values: Floats, width: float) -> Floats:
        """At each voxel of standardised images, the z-score of a round bump of this width."""
        scaled = self._in_errors(values) / (_each(self.levels) * self.profile)
        scaled = scaled if self.excess is None else scaled / self.excess
        widths = np.maximum(width / self.spacing, _NARROWEST)
        volume = (np.sqrt(4 * np.pi) * widths)[np.array(values.shape[1:]) > 1].prod()
        information = (1 + curvature_gain(widths) @ self.coupling) / volume
        filtered = smooth(scaled + curvature_of(scaled, self.coupling), widths)
        scores: Floats = filtered / np.sqrt(information * self.inflation)
        return scores

    def refitted(
        self,
        values: Floats,
        residuals: Floats,
        null: ScoreMoments | None,
        generator: np.random.Generator,
    ) -> Self:
        """The noise that the standardised images' residuals show, and at least the null maps'.

        A single image's residuals also hold all the activation that the blobs do not fit, which
        would pass for noise and hide those blobs. They are therefore used robustly and, given
        null maps, only for the level.
        """
        values, residuals = self._in_errors(values), self._in_errors(residuals)
        lacking = _noise_floor(values) ** 2 - np.nanvar(residuals, axis=(1, 2, 3))
        residuals = generator.normal(residuals, _each(np.sqrt(lacking.clip(min=0))))
        single, patch = len(values) == 1, patch_size(self.correlation)
        scaled = residuals / self.profile
        if single:
            levels = np.sqrt(huber_variance(scaled[np.isfinite(scaled)][np.newaxis]))
        else:
            dof = np.isfinite(scaled[0]).sum() / patch
            levels = np.sqrt(_shrunk(np.nanmean(scaled**2, axis=(1, 2, 3)), dof))
        if self.errors is not None:
            levels = levels.clip(min=1)
        noise = replace(self, levels=levels)
        noise = replace(noise, level_by_roughness=float(np.median(levels / _roughness(values))))
        if single and null is not None:
            return noise
        scatter = _without_shared_signal(residuals / _each(levels))
        if self.errors is None:
            noise = replace(noise, profile=_local_level(scatter, patch, robust=single))
        elif not single:
            noise = replace(noise, profile=_local_level(scatter, patch, robust=False).clip(min=1))
        scatter /= noise.profile
        noise = noise.matched_to(scatter, null)[0]
        return noise if single else replace(noise, excess=_excess(scatter, noise.coupling, patch))

    def matched_to(self, sample: Floats, null: ScoreMoments | None) -> tuple[Self, ScoreMoments]:
        """With the smoothness of a stack of noise on the lattice, whose moments come too."""
        correlation, variance = short_range_part(sample)
        widths = np.outer(_MATCHED_WIDTHS, self.typical_width / self.spacing).clip(min=_NARROWEST)
        moments = score_moments(sample, widths, correlation)
        samples, in_space = [moments, null] if null else [moments], np.array(sample.shape[1:]) > 1
        coupling, inflation = match_bump_scores(samples, correlation, variance, in_space)
        return replace(
            self, correlation=correlation, coupling=coupling, inflation=inflation
        ), moments

    def _in_errors(self, values: Floats) -> Floats:
        return values if self.errors is None else values / self.errors


def initial_noise(maps: Maps) -> tuple[Noise, ScoreMoments | None]:
    """The noise before any blob is fitted, and the moments of the null maps if there are any.

    What standard errors and null maps do not tell comes from the differences between neighbours,
    which blobs hardly change.
    """
    scaled = _centred(maps.volumes) / (1 if maps.errors is None else maps.errors)
    roughness = _roughness(scaled)
    scaled /= _each(roughness)
    if maps.null is None:
        correlation = np.array([neighbour_correlation(scaled, axis) for axis in (1, 2, 3)])
    else:
        correlation = short_range_part(maps.null)[0]
    smoothness = kernel_width(correlation)
    stride = _stride(maps.volumes, smoothness)
    levels = roughness / np.sqrt(1 - correlation[2])
    correlation = correlation ** np.square(stride)
    if maps.errors is None:
        unit, errors = float(np.median(levels)), None
        steps = np.diff(_thinned(scaled, stride), axis=3, append=np.nan)
        profile = _local_level(steps, patch_size(correlation), robust=len(steps) == 1)
        levels, profile = levels / unit, profile / np.median(profile)
    else:
        unit = float(np.nanmedian(maps.errors))
        errors = (_thinned(maps.errors, stride) / unit).astype(np.float32)
        levels, profile = np.ones(len(errors)), np.ones(errors.shape[1:])
    coupling, inflation = match_gaussian(correlation)
    noise = Noise(
        stride=stride,
        spacing=maps.spacing * stride,
        typical_width=typical_width(maps.voxel_edge, (smoothness * maps.spacing).max()),
        correlation=correlation,
        unit=unit,
        levels=levels,
        profile=profile,
        coupling=coupling,
        inflation=inflation,
        level_by_roughness=1.0,
        errors=errors,
    )
    return (
        (noise, None) if maps.null is None else noise.matched_to(_thinned(maps.null, stride), None)
    )


def _stride(volumes: Floats, smoothness: Floats) -> tuple[int, ...]:
    if np.isfinite(volumes[0]).sum() < _THINNED_FROM:
        return (1, 1, 1)
    longest = np.maximum(np.array(volumes.shape[1:]) // _FEWEST_LATTICE_POINTS, 1)
    steps = np.clip(np.floor(_STEP_PER_KERNEL_SD * smoothness + 0.5), 1, longest)
    return tuple(steps.astype(int).tolist())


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
    floor: Floats = (np.array(sizes) * _NOISE_FLOORS).max(axis=1)
    return floor


def _roughness(centred: Floats) -> Floats:
    steps = [typical_step(volume, axis=2, lag=1) for volume in centred]
    return np.maximum(steps, _noise_floor(centred))


def _shrunk(variances: Floats, dof: float, robust: bool = False) -> Floats:
    """Draw variances to their geometric mean, as far as chance alone explains their spread."""
    logs = np.log(variances)
    centre, spread, by_chance = np.nanmean(logs), np.nanvar(logs), 3 / dof
    if robust:
        centre = np.nanmedian(logs)
        spread = median_abs_deviation(logs[np.isfinite(logs)], scale="normal") ** 2
    shrunk: Floats = np.exp(
        centre + (logs - centre) * (1 - by_chance / np.maximum(spread, by_chance))
    )
    return shrunk


def _without_shared_signal(residuals: Floats) -> Floats:
    """Take out most of the images' mean, and restore the variance that noise loses by it."""
    counts, share = np.maximum(np.isfinite(residuals).sum(axis=0), 1), _SHARED_SIGNAL
    rest = residuals - share * np.nansum(residuals, axis=0) / counts
    scatter: Floats = rest / np.sqrt(1 - share * (2 - share) / counts)
    return scatter


def _excess(scatter: Floats, coupling: Floats, patch: float) -> Floats:
    """Each image's local SD, from its energy under the model, as a factor of at least 1.

    Real maps have heavy tails: each has places where it alone is far rougher than the others.
    """
    energy = scatter**2
    for axis, strength in enumerate(coupling, start=1):
        energy += strength * np.nan_to_num(np.diff(scatter, axis=axis, append=np.nan) ** 2)
    sizes = np.sqrt(energy / np.nanmean(energy))
    local = [_local_level(size[np.newaxis], patch, robust=False) for size in sizes]
    factors: Floats = np.maximum(local, 1).astype(np.float32)
    return factors


def _local_level(scatter: Floats, patch: float, robust: bool) -> Floats:
    """The root mean square about each voxel or, with `robust`, Huber's estimate of it."""
    n_axes = 2 + (scatter.shape[1] > 1)
    width = (_PROFILE_DOF * patch / len(scatter)) ** (1 / n_axes) / np.sqrt(4 * np.pi)
    counts, widths = np.isfinite(scatter).sum(axis=0), np.full(3, max(width, 1.0))
    pooled_counts = np.maximum(smooth(counts, widths), 1e-12)

    def local_mean(squares: Floats) -> Floats:
        means: Floats = smooth(np.nansum(squares, axis=0), widths).astype(float) / pooled_counts
        return means

    variance = local_mean(scatter**2)
    for _ in range(HUBER_STEPS if robust else 0):
        variance = local_mean(winsorised_squares(scatter, variance))
    variance = np.where(counts > 0, np.maximum(variance, 1e-4), np.nan)
    profile = np.sqrt(_shrunk(variance, _PROFILE_DOF, robust))
    return np.where(np.isnan(profile), np.nanmedian(profile), profile)
