"""The prior, and the parameters that the samplers and the variational fit learn."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from boldscout.arrays import Booleans, Floats
from boldscout.models.sources.region import Region
from boldscout.models.sources.statistics import Statistics

BLOCKS_A_REFRESH = 25  # of a chain's float32 residual, in which rounding errors build up
_SWEEPS_A_BLOCK = 10  # at most, between two draws of the scales
_FEWEST_BLOCKS = 50  # a short chain gets shorter blocks, and so still has draws to keep
_MOST_DRAWS = 250  # kept from each chain, evenly spaced

#: Turns the shape and rate of a precision's gamma posterior into a draw, or into its mean.
Estimate = Callable[[float | Floats, float | Floats], Floats]


@dataclass(frozen=True, eq=False)
class Prior:
    """Lengths are in voxel spacings; weights are in noise deviations of a voxel's own estimate."""

    region: Region  #: in which centres are uniform
    log_width: float
    hierarchical: bool
    log_width_variance: float = 0.75**2
    #: A narrower source would see one voxel, and so have no centre, width or height to tell.
    least_log_width: float = float(np.log(0.7))
    #: Every learned precision has a gamma prior of this shape, and one of the rates below.
    shape: float = 0.5
    noise_rate: float = 1e-6
    weight_rate: float = 0.5
    centre_rate: float = 0.05
    width_rate: float = 0.005
    #: The shape and the rate for the inverse of a source's dispersion.
    dispersion_shape: float = 1.0

    @classmethod
    def over(cls, positions: Floats, hierarchical: bool) -> Self:
        """The median width is midway, in logs, between a voxel and an eighth of the whole."""
        widest = max(float(np.ptp(positions, axis=0).max()) / 8, 1.0)
        return cls(Region.around(positions), float(np.log(widest)) / 2, hierarchical)

    @property
    def log_normaliser(self) -> float:
        """Of the group's centre and log width, whose density is exp(-z² / 2) over this."""
        deviation = np.sqrt(self.log_width_variance)
        mass = ndtr((self.log_width - self.least_log_width) / deviation)
        return float(self.region.log_volume + np.log(np.sqrt(2 * np.pi) * deviation * mass))

    @property
    def free(self) -> Floats:
        """(4,) 1 for each of x, y, z and log width that can vary."""
        return np.append(self.region.high > self.region.low, True).astype(float)


@dataclass(eq=False)
class Scales:
    """Arrays change in place, because a `Field` looks at them."""

    noise_precision: Floats  #: τ, (subjects,)
    precision: Floats  #: (subjects, channels) τ × information
    weight_variance: Floats  #: (channels,) of the group's weights
    weight_spread: Floats  #: (channels,) the variance of subjects' weights about the group's
    geometry_spread: Floats  #: (4,) the same for centres and log widths

    @classmethod
    def initial(cls, statistics: Statistics, prior: Prior) -> Self:
        largest = np.abs(statistics.targets).max(axis=(0, 2)).astype(float)
        variance = 1 + largest**2 / 4
        return cls(
            noise_precision=np.ones(len(statistics.information)),
            precision=statistics.information.copy(),
            weight_variance=variance,
            weight_spread=prior.hierarchical * variance / 4,
            geometry_spread=prior.hierarchical * prior.free * [1, 1, 1, 0.05],
        )

    def update_noise(
        self, statistics: Statistics, prior: Prior, misfit: Floats, estimate: Estimate
    ) -> None:
        self.noise_precision[:] = estimate(
            prior.shape + statistics.n_values / 2,
            prior.noise_rate + (statistics.scatter + misfit) / 2,
        )
        self.precision[:] = self.noise_precision[:, None] * statistics.information

    def update_spreads(
        self,
        prior: Prior,
        weights: Floats,
        geometry: Floats,
        dispersion: Floats,
        estimate: Estimate,
    ) -> None:
        """`weights` and `geometry` hold `squared_deviations` of the active sources."""

        def variance(count: float, squares: Floats, rate: float) -> Floats:
            return 1 / estimate(prior.shape + count / 2, rate + squares / 2)

        count, rate = len(weights), prior.weight_rate
        self.weight_variance[:] = variance(count, weights[:, 0].sum(axis=0), rate)
        if prior.hierarchical:
            count *= len(self.precision)
            self.weight_spread[:] = variance(count, (1 / dispersion) @ weights[:, 1:].sum(1), rate)
            squares, free = geometry[:, 1:].sum(axis=(0, 1)), prior.free[:3]
            centre = variance(count * free.sum(), squares[:3].sum(), prior.centre_rate)
            self.geometry_spread[:3] = free * centre
            self.geometry_spread[3] = variance(count, squares[3], prior.width_rate)

    def dispersion(
        self, prior: Prior, weights: Floats, active: Booleans, estimate: Estimate
    ) -> Floats:
        """(sources,) each one's factor on `weight_spread`, from its `squared_deviations`.

        Without it, a few sources that fit individual quirks would make all group weights uncertain.
        """
        if not prior.hierarchical:
            return np.ones(len(weights))
        squares = weights[:, 1:].sum(axis=1) @ (1 / self.weight_spread)
        shape = prior.dispersion_shape
        return 1 / estimate(shape + active * self.precision.size / 2, shape + squares / 2)


def squared_deviations(values: Floats) -> Floats:
    """Squares of the group's values, (sources, 1 + subjects, ...), and of subjects' less those."""
    deviations = values.copy()
    deviations[:, 1:] -= values[:, :1]
    return deviations**2


@dataclass(frozen=True, eq=False)
class Sources:
    geometry: Floats  #: (sources, 1 + subjects, 4)
    weights: Floats  #: (sources, 1 + subjects, channels), 0 where a source is idle
    dispersion: Floats  #: (sources,)

    def active(self) -> Self:
        """A copy without the idle sources."""
        chosen = self.weights.any(axis=(1, 2))
        return type(self)(self.geometry[chosen], self.weights[chosen], self.dispersion[chosen])


def blocks_of(n_sweeps: int) -> list[tuple[int, bool]]:
    """Split a stretch of a chain: the sweeps in each block, and whether its last state is kept."""
    size = int(np.clip(n_sweeps // _FEWEST_BLOCKS, 1, _SWEEPS_A_BLOCK))
    starts = range(0, n_sweeps, size)
    thinning = -(-len(starts) // _MOST_DRAWS)
    return [
        (min(size, n_sweeps - start), (len(starts) - 1 - index) % thinning == 0)
        for index, start in enumerate(starts)
    ]


def tuning_rate(block: int) -> float:
    """How far one acceptance or rejection moves a log step size during burn-in."""
    return float(0.02 + 0.3 / np.sqrt(1 + block))


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of the sources from a posterior, or from its variational approximation."""

    geometry: Floats  #: (draws, sources, 1 + subjects, 4)
    weights: Floats  #: (draws, sources, 1 + subjects, channels), 0 where a source is idle
    noise_precision: Floats  #: (draws, subjects)
    misfit: Floats  #: (draws,) the residual sum of squares of all maps
