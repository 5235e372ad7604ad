"""Map a subject onto systems that are already fitted."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.systems.binary import Binary
from boldscout.models.systems.family import Family, State
from boldscout.models.systems.graded import Graded
from boldscout.models.systems.hierarchy import Hierarchy
from boldscout.models.systems.noise import Covariances, discount_shared
from boldscout.models.systems.spaces import subject_space
from boldscout.models.systems.subjects import Subject

_STEPS = 9


@dataclass(frozen=True, eq=False)
class GroupNoise:
    """What a new subject's noise is measured against, in the graded model."""

    axes: Floats
    shared: Floats
    moment: Floats
    individuality: float

    @classmethod
    def of(cls, family: Graded) -> Self:
        covariances = family.covariances
        return cls(family.axes, covariances.shared, family.moment, covariances.individuality)

    def discount(self, family: Graded, covariances: Covariances) -> Graded:
        """The family with these covariances, held, and their shared part discounted."""
        subjects = [
            discount_shared(*own, self.moment, self.individuality)
            for own in zip(covariances.subjects, family.directions, family.spaces, strict=True)
        ]
        covariances = replace(covariances, subjects=subjects)
        return replace(family, covariances=covariances, learns_noise=False)


@dataclass(frozen=True, eq=False)
class Atlas:
    """All that mapping needs of a fit. It is saved with the model."""

    profiles: Floats
    certainty: Floats
    hierarchy: Hierarchy
    worth: float
    centred: bool
    noise: GroupNoise | None  #: None for the binary model

    @classmethod
    def of(cls, family: Family, state: State, noise: GroupNoise | None) -> Self:
        weights = family.hierarchy.break_sticks(family.worth[:, None] * state.counts)[0]
        return cls(
            family.profiles(state)[0],
            state.certainty,
            replace(family.hierarchy, group_weights=weights),
            float(family.worth.mean()),
            all(subject.centred for subject in family.subjects),
            noise,
        )

    def map(self, subject: Subject, n_threads: int) -> tuple[Floats, Floats]:
        """Each voxel's probabilities, and the response that the model expects of it.

        The subject's noise, gain and weights are learned; the profiles are not changed.
        """
        assert self.hierarchy.group_weights is not None
        counts = len(subject) * self.hierarchy.group_weights[None]
        if self.noise is None:
            family = Binary(
                [subject], np.array([self.worth]), self.hierarchy, n_threads, learns_priors=True
            )
            state = family.start(self.profiles, counts)
            state = _settle(family, replace(state, centres=self.profiles, certainty=self.certainty))
            family = family.refined(state)
            return family.voxel_posteriors(_settle(family, state))[0]
        return self._map_graded(subject, self.noise, counts, n_threads)

    def _map_graded(
        self, subject: Subject, noise: GroupNoise, counts: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        subject = replace(subject, centred=subject.centred or self.centred)
        spaces = [subject_space(subject, noise.axes)]
        covariances = replace(Covariances.of_designs(spaces), shared=noise.shared)
        family = Graded(
            [subject],
            np.array([self.worth]),
            self.hierarchy,
            n_threads,
            noise.axes,
            spaces,
            covariances,
            learns_noise=True,
            keeps_shared_noise=True,
        )
        centres = self.profiles @ noise.axes
        known = np.full_like(centres, 1e12)
        state = State(centres, known, counts, family.weigh(counts)[0], family.first_local)
        state = _settle(family, state)
        family = noise.discount(family, state.local.data.covariances)
        state = _settle(family, replace(state, local=family.first_local))
        return family.system_responses(state, self.profiles * state.local.gain)[0]


def _settle(family: Family, state: State) -> State:
    for _ in range(_STEPS):
        state = family.step(state, hold_profiles=True)
    return state
