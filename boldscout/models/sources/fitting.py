"""One subject, or one group: the choice of the number of sources, and the default inference."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np

from boldscout.arrays import Floats
from boldscout.errors import InputError
from boldscout.models.parallel import map_in_threads
from boldscout.models.sources.noise import student_pseudo_images
from boldscout.models.sources.pooling import pool_voxels
from boldscout.models.sources.posterior import Posterior
from boldscout.models.sources.proposals import Proposals
from boldscout.models.sources.sampler import Chain, ChainDraws, initial_state
from boldscout.models.sources.selection import Choice, choose_n_sources
from boldscout.models.sources.state import Prior
from boldscout.models.sources.statistics import Space, summarise
from boldscout.models.sources.subjects import Subject
from boldscout.models.sources.summary import Summariser
from boldscout.models.sources.variational import VariationalFit

_PILOT_ROUNDS = 3  # of the variational fit, before and after the discrepancy is estimated
_SPARE_SOURCES = 4  # beyond a multiple of those in hand, so that a few can always be added


class Fitting:
    """The first of `streams` serves the choice and the pilot fit, and each chain gets another."""

    def __init__(
        self,
        subjects: Sequence[Subject],
        streams: Sequence[np.random.Generator],
        student: bool,
        n_jobs: int | None,
    ) -> None:
        self.subjects, self.n_jobs = subjects, n_jobs
        self._choice_stream, self.pilot_stream = streams[0].spawn(2)
        self.streams = streams[1:]
        self.space = Space.of([subject.coords for subject in subjects])
        self.degrees_of_freedom = np.full(len(subjects), np.inf)
        if student:
            robust = map_in_threads(
                lambda s: student_pseudo_images(s.images, s.design), subjects, n_jobs
            )
            self.subjects = [replace(s, images=r[0]) for s, r in zip(subjects, robust, strict=True)]
            self.degrees_of_freedom[:] = [degrees for _, degrees in robust]
        self.prior = Prior.over(self.space.positions, hierarchical=len(subjects) > 1)

    def choose(self, candidates: Sequence[int]) -> Choice:
        if max(candidates, default=0) > len(self.space.coords):
            raise InputError(
                f"{max(candidates)} sources are more than the {len(self.space.coords)} voxels. "
                "Ask for fewer."
            )
        return choose_n_sources(
            self.subjects, self.space, self.prior, candidates, self._choice_stream, self.n_jobs
        )


class Inference:
    """A pilot fit of `n_sources` sets the discrepancy. No chain starts from that fit.

    With `trim`, there is then room for only twice the sources that keep their support, and a few.
    """

    def __init__(
        self, fitting: Fitting, n_sources: int, classes: Floats | None, trim: bool
    ) -> None:
        self.space, self.prior, self.streams = fitting.space, fitting.prior, fitting.streams
        statistics = summarise(fitting.subjects, self.space)
        pilot = VariationalFit(statistics, self.prior, self.space, fitting.pilot_stream)
        pilot.grow_and_prune(n_sources, surplus=1, rounds=_PILOT_ROUNDS)
        pilot.update_discrepancy()
        pilot.optimise(_PILOT_ROUNDS)
        room = 2 * int(np.sum(pilot.log_odds() > 0)) + _SPARE_SOURCES
        self.n_sources = min(n_sources, room) if trim else n_sources
        self.statistics = pool_voxels(pilot.statistics, self.space, pilot.sources())
        self.summariser = Summariser(fitting.subjects, self.space, pilot.statistics, classes)

    def variational(self) -> Posterior:
        return self.summariser.of_variational_fit(self._fit(0))

    def sample(self, index: int, n_iter: int, report: Callable[[int], None]) -> ChainDraws:
        """The chain starts from a variational fit of its own, whose runners-up it proposes."""
        fit = self._fit(index)
        start = fit.sources(), deepcopy(fit.scales)
        fit.grow(3 * self.n_sources // 2 + _SPARE_SOURCES)
        candidates = Proposals.around(fit.sources(), self.statistics, self.prior, fit.scales)
        state = initial_state(*start, candidates, fit.rng)
        return Chain(self.statistics, self.prior, state).run(n_iter, report)

    def run_on(
        self, chains: Sequence[ChainDraws], index: int, n_sweeps: int, report: Callable[[int], None]
    ) -> ChainDraws:
        chain = Chain(self.statistics, self.prior, chains[index].state)
        return chain.run_on(chains, n_sweeps, report)

    def _fit(self, index: int) -> VariationalFit:
        fit = VariationalFit(self.statistics, self.prior, self.space, self.streams[index])
        fit.fit(self.n_sources)
        return fit
