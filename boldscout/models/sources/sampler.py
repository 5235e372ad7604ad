"""One Markov chain: sweeps over the sources in Cython, and Gibbs draws of the scales between."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.parallel import checkpoint
from boldscout.models.sources._field import Field
from boldscout.models.sources._sampler import N_NORMALS, N_UNIFORMS, Jumps, sweep
from boldscout.models.sources.proposals import Proposals
from boldscout.models.sources.state import (
    BLOCKS_A_REFRESH,
    Draws,
    Prior,
    Scales,
    Sources,
    blocks_of,
    squared_deviations,
    tuning_rate,
)
from boldscout.models.sources.statistics import Statistics

_FIRST_STEP = 0.1  # of a centre, in widths, before tuning
_N_SNAPSHOTS = 4  # states, in each stretch of a chain, whose sources become proposals


@dataclass(frozen=True, eq=False)
class ChainState:
    """All that it takes to run a chain on."""

    sources: Sources
    scales: Scales
    steps: Floats  #: (sources, 1 + subjects)
    candidates: Proposals  #: from its variational start
    visited: list[Proposals]  #: from its last stretch
    seed: int


@dataclass(frozen=True, eq=False)
class ChainDraws(Draws):
    """The second half of a chain, and where it ended."""

    state: ChainState
    n_sweeps: int


def initial_state(
    sources: Sources, scales: Scales, candidates: Proposals, rng: np.random.Generator
) -> ChainState:
    steps = np.full(sources.geometry.shape[:2], _FIRST_STEP)
    return ChainState(sources, scales, steps, candidates, [], int(rng.integers(2**63)))


class Chain:
    """The steps and the proposals adapt only in sweeps that end up in the discarded first half."""

    def __init__(self, statistics: Statistics, prior: Prior, state: ChainState) -> None:
        state = deepcopy(state)
        self.statistics, self.prior, self.rng = statistics, prior, np.random.default_rng(state.seed)
        self.sources, self.scales, self.steps = state.sources, state.scales, state.steps
        self.candidates = state.candidates
        self.active = np.array(self.sources.weights.any(axis=(1, 2)), np.uint8)
        self.residual = statistics.residual(self.sources.geometry, self.sources.weights)
        self.field = Field(statistics, prior, self.scales, self.residual)
        self._propose_from([self.candidates])

    def run(self, n_sweeps: int, report: Callable[[int], None]) -> ChainDraws:
        """Adapt over the first half of the sweeps, and keep draws from the second."""
        _, visited = self._stretch(n_sweeps // 2, report, adapting=True)
        self._propose_from([self.candidates, *visited])
        return self._sample(n_sweeps - n_sweeps // 2, n_sweeps, report)

    def run_on(
        self, chains: Sequence[ChainDraws], n_sweeps: int, report: Callable[[int], None]
    ) -> ChainDraws:
        """Keep draws from further sweeps, with proposals from wherever any of `chains` has been."""
        visited = [part for chain in chains for part in chain.state.visited]
        self._propose_from([self.candidates, *visited])
        return self._sample(n_sweeps, chains[0].n_sweeps + n_sweeps, report)

    def advance(self, n_sweeps: int, tuning: float = 0.0) -> Floats:
        """Draw the share of active sources, the sources and the scales. Returns the misfit."""
        rng, sources, (n_sources, n_rows) = self.rng, self.sources, self.steps.shape
        n_active = int(self.active.sum())
        odds = rng.standard_gamma(1 + n_active) / rng.standard_gamma(1 + n_sources - n_active)
        sweep(
            self.field,
            self._jumps,
            sources.geometry,
            sources.weights,
            self.active,
            self.steps,
            sources.dispersion,
            np.log(odds),
            tuning,
            rng.random((n_sweeps, n_sources, N_UNIFORMS + n_rows)),
            rng.standard_normal((n_sweeps, n_sources, N_NORMALS, 4 * n_rows + 1)),
            rng.standard_normal((n_sweeps, *sources.weights.shape)),
        )
        misfit, active = self.statistics.misfit(self.residual), self.active > 0
        self.scales.update_noise(self.statistics, self.prior, misfit, self._gamma)
        weights, geometry = map(squared_deviations, (sources.weights, sources.geometry))
        self.scales.update_spreads(
            self.prior, weights[active], geometry[active], sources.dispersion[active], self._gamma
        )
        sources.dispersion[:] = self.scales.dispersion(self.prior, weights, active, self._gamma)
        return misfit

    def _sample(self, n_sweeps: int, total: int, report: Callable[[int], None]) -> ChainDraws:
        draws, visited = self._stretch(n_sweeps, report, adapting=False)
        seed = int(self.rng.integers(2**63))
        state = ChainState(self.sources, self.scales, self.steps, self.candidates, visited, seed)
        geometry, weights, noise_precision, misfit = map(np.array, zip(*draws, strict=True))
        return ChainDraws(geometry, weights, noise_precision, misfit, state, total)

    def _stretch(
        self, n_sweeps: int, report: Callable[[int], None], adapting: bool
    ) -> tuple[list[tuple[Floats, ...]], list[Proposals]]:
        """Returns the draws, and proposals around a few evenly spaced states."""
        blocks, sources = blocks_of(n_sweeps), self.sources
        draws: list[tuple[Floats, ...]] = []
        visited: list[Proposals] = []
        for index, (length, kept) in enumerate(blocks):
            checkpoint()
            misfit = self.advance(length, adapting * tuning_rate(index))
            if kept and not adapting:
                arrays = sources.geometry.astype(np.float32), sources.weights.astype(np.float32)
                draws.append((*arrays, self.scales.noise_precision.copy(), misfit.sum()))
            if (index + 1) * _N_SNAPSHOTS // len(blocks) > len(visited):
                visited.append(Proposals.around(sources, self.statistics, self.prior, self.scales))
            if (index + 1) % BLOCKS_A_REFRESH == 0:
                self.residual[:] = self.statistics.residual(sources.geometry, sources.weights)
            report(length)
        return draws, visited

    def _propose_from(self, parts: Sequence[Proposals]) -> None:
        self._jumps = Jumps(Proposals.mixture(parts, self.prior, self.scales), self.prior)

    def _gamma(self, shape: float | Floats, rate: float | Floats) -> Floats:
        draws: Floats = self.rng.standard_gamma(shape, np.shape(rate)) / rate
        return draws
