"""One subject, or one group, made ready for chains or a variational fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from boldscout.errors import InputError
from boldscout.models.parallel import map_in_threads
from boldscout.models.sources.noise import student_pseudo_images
from boldscout.models.sources.sampler import Chain
from boldscout.models.sources.selection import choose_n_sources
from boldscout.models.sources.state import Draws, Prior
from boldscout.models.sources.statistics import Space, summarise
from boldscout.models.sources.subjects import Subject
from boldscout.models.sources.variational import Ascent


class Fitting:
    """The first of `streams` chooses the number of sources if that is None; chains get the rest."""

    def __init__(
        self,
        subjects: Sequence[Subject],
        n_sources: int | None,
        student: bool,
        streams: Sequence[np.random.Generator],
        n_jobs: int | None,
    ) -> None:
        self.space = Space([subject.coords for subject in subjects])
        if n_sources and n_sources > len(self.space.coords):
            raise InputError(
                f"{n_sources} sources are more than the {len(self.space.coords)} voxels. "
                "Ask for fewer."
            )
        self.subjects, self.streams = subjects, streams[1:]
        self.degrees_of_freedom = np.full(len(subjects), np.inf)
        if student:
            tamed = map_in_threads(
                lambda s: student_pseudo_images(s.images, s.design), subjects, n_jobs
            )
            self.subjects = [replace(s, images=t[0]) for s, t in zip(subjects, tamed, strict=True)]
            self.degrees_of_freedom[:] = [degrees for _, degrees in tamed]
        self.statistics = summarise(self.subjects, self.space)
        self.prior = Prior.over(self.space.positions, hierarchical=len(subjects) > 1)
        self.n_sources, self.held_out_error = (
            (n_sources, {})
            if n_sources
            else choose_n_sources(self.subjects, self.space, self.prior, streams[0], n_jobs)
        )

    def ascend(self, index: int) -> Ascent:
        ascent = Ascent(self.statistics, self.prior, self.space.positions, self.streams[index])
        ascent.fit(self.n_sources)
        return ascent

    def sample(self, index: int, n_iter: int, report: Callable[[int], None]) -> Draws:
        start = self.ascend(index)
        chain = Chain(
            self.statistics, self.prior, start.scales, start.geometry, start.weights, start.rng
        )
        return chain.run(n_iter, report)
