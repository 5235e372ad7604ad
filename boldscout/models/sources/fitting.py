"""One subject, or one group, made ready for chains or a variational fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from boldscout.errors import InputError
from boldscout.models.parallel import map_in_threads
from boldscout.models.sources.noise import student_pseudo_images
from boldscout.models.sources.sampler import Chain
from boldscout.models.sources.selection import Choice, choose_n_sources
from boldscout.models.sources.state import Draws, Prior
from boldscout.models.sources.statistics import Space, summarise
from boldscout.models.sources.subjects import Subject
from boldscout.models.sources.variational import VariationalFit


class Fitting:
    """The first of `streams` chooses the number of sources, and each chain gets another."""

    def __init__(
        self,
        subjects: Sequence[Subject],
        streams: Sequence[np.random.Generator],
        student: bool = False,
        n_jobs: int | None = 1,
    ) -> None:
        self.subjects, self.streams, self.n_jobs = subjects, streams, n_jobs
        self.space = Space([subject.coords for subject in subjects])
        self.degrees_of_freedom = np.full(len(subjects), np.inf)
        if student:
            robust = map_in_threads(
                lambda s: student_pseudo_images(s.images, s.design), subjects, n_jobs
            )
            self.subjects = [replace(s, images=t[0]) for s, t in zip(subjects, robust, strict=True)]
            self.degrees_of_freedom[:] = [degrees for _, degrees in robust]
        self.statistics = summarise(self.subjects, self.space)
        self.prior = Prior.over(self.space.positions, hierarchical=len(subjects) > 1)

    def choose(self, candidates: Sequence[int]) -> Choice:
        if max(candidates, default=0) > len(self.space.coords):
            raise InputError(
                f"{max(candidates)} sources are more than the {len(self.space.coords)} voxels. "
                "Ask for fewer."
            )
        return choose_n_sources(
            self.subjects, self.space, self.prior, candidates, self.streams[0], self.n_jobs
        )

    def fit_variational(self, n_sources: int, index: int = 0) -> VariationalFit:
        fit = VariationalFit(
            self.statistics, self.prior, self.space.positions, self.streams[1 + index]
        )
        fit.fit(n_sources)
        return fit

    def sample(
        self,
        n_sources: int,
        index: int,
        n_iter: int,
        report: Callable[[int], None] = lambda _: None,
    ) -> Draws:
        start = self.fit_variational(n_sources, index)
        chain = Chain(
            self.statistics,
            self.prior,
            start.scales,
            start.geometry,
            start.weights,
            start.dispersion,
            start.rng,
        )
        return chain.run(n_iter, report)
