"""One Markov chain: sweeps over the sources in Cython, and Gibbs draws of the scales between."""

from collections.abc import Callable

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.parallel import checkpoint
from boldscout.models.sources._field import Field
from boldscout.models.sources._sampler import N_UNIFORMS, sweep
from boldscout.models.sources.state import Draws, Prior, Scales, squared_deviations
from boldscout.models.sources.statistics import Statistics

_SWEEPS_A_BLOCK = 10  # between two Gibbs draws of the scales
_MOST_DRAWS = 250  # kept from each chain, evenly spaced
_BLOCKS_A_REFRESH = 25  # rounding errors build up in the float32 residual
_FIRST_STEP = 0.1  # of a centre, in widths, before tuning


class Chain:
    """The state of a chain. It changes the arrays that it starts from."""

    def __init__(
        self,
        statistics: Statistics,
        prior: Prior,
        scales: Scales,
        geometry: Floats,
        weights: Floats,
        dispersion: Floats,
        rng: np.random.Generator,
    ) -> None:
        self.statistics, self.prior, self.scales, self.rng = statistics, prior, scales, rng
        self.geometry, self.weights, self.dispersion = geometry, weights, dispersion
        self.active = np.array(weights.any(axis=(1, 2)), np.uint8)
        self.steps = np.full(geometry.shape[:2], _FIRST_STEP)
        self.residual = statistics.residual(geometry, weights)
        self.field = Field(statistics.voxels, prior, scales, self.residual)

    def advance(self, n_sweeps: int, tuning: float = 0.0) -> Floats:
        """Draw the share of active sources, the sources and the scales. Returns the misfit."""
        rng, (n_sources, n_rows, _) = self.rng, self.geometry.shape
        n_active = int(self.active.sum())
        odds = rng.standard_gamma(1 + n_active) / rng.standard_gamma(1 + n_sources - n_active)
        sweep(
            self.field,
            self.geometry,
            self.weights,
            self.active,
            self.steps,
            self.dispersion,
            np.log(odds),
            tuning,
            rng.random((n_sweeps, n_sources, N_UNIFORMS + n_rows)),
            rng.standard_normal((n_sweeps, *self.geometry.shape)),
            rng.standard_normal((n_sweeps, *self.weights.shape)),
        )
        misfit, active = self.statistics.misfit(self.residual), self.active > 0
        self.scales.update_noise(self.statistics, self.prior, misfit, self._gamma)
        weights, geometry = squared_deviations(self.weights), squared_deviations(self.geometry)
        self.scales.update_spreads(
            self.prior, weights[active], geometry[active], self.dispersion[active], self._gamma
        )
        self.dispersion = self.scales.dispersion(self.prior, weights, active, self._gamma)
        return misfit

    def run(self, n_iter: int, report: Callable[[int], None]) -> Draws:
        """Tune the steps over the first half of the sweeps, and keep draws from the second."""
        block = int(np.clip(n_iter // 100, 1, _SWEEPS_A_BLOCK))
        n_blocks = -(-n_iter // block)
        burn_in = n_blocks // 2
        thinning = -(-(n_blocks - burn_in) // _MOST_DRAWS)
        kept = []
        for index in range(n_blocks):
            checkpoint()
            n_sweeps = min(block, n_iter - index * block)
            misfit = self.advance(
                n_sweeps, 0.02 + 0.3 / (1 + index) ** 0.5 if index < burn_in else 0
            )
            if index >= burn_in and (n_blocks - 1 - index) % thinning == 0:
                sources = self.geometry.astype(np.float32), self.weights.astype(np.float32)
                kept.append((*sources, self.scales.noise_precision.copy(), misfit.sum()))
            if (index + 1) % _BLOCKS_A_REFRESH == 0:
                self.residual[:] = self.statistics.residual(self.geometry, self.weights)
            report(n_sweeps)
        return Draws(*map(np.array, zip(*kept, strict=True)))

    def _gamma(self, shape: float | Floats, rate: float | Floats) -> Floats:
        draws: Floats = self.rng.standard_gamma(shape, np.shape(rate)) / rate
        return draws
