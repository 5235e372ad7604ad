"""Map a subject onto systems that are already fitted."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.systems.binary import Binary
from boldscout.models.systems.family import KNOWN, Family, State
from boldscout.models.systems.graded import Graded
from boldscout.models.systems.hierarchy import Hierarchy
from boldscout.models.systems.legacy import GroupNoise
from boldscout.models.systems.noise import adapt_to_subjects
from boldscout.models.systems.subjects import Subject

#: Updates of a new subject's gain and weights.
_STEPS = 9


@dataclass(frozen=True, eq=False)
class FittedSystems:
    """All that mapping needs of a fit. It is saved with the model."""

    profiles: Floats
    precision: Floats
    hierarchy: Hierarchy
    tempering: float
    centred: bool
    axes: Floats | None = None  #: of the graded model
    noise: GroupNoise | None = None  #: in their place, in a graded model that release 0.1 saved

    @classmethod
    def of(cls, family: Family, state: State) -> Self:
        return cls(
            family.profiles(state)[0],
            state.precision,
            family.hierarchy.fixed(family.tempering[:, None] * state.counts),
            float(family.tempering.mean()),
            all(subject.centred for subject in family.subjects),
            family.axes if isinstance(family, Graded) else None,
        )

    def map(self, subject: Subject, n_threads: int) -> tuple[Floats, Floats]:
        """Each voxel's probabilities, and the response that the model expects of it.

        The subject's noise, gain and weights are learned; the profiles are not changed.
        """
        assert self.hierarchy.group_weights is not None
        counts = len(subject) * self.hierarchy.group_weights[None]
        shared = (np.array([self.tempering]), self.hierarchy, n_threads)
        if (axes := self.noise.axes if self.noise else self.axes) is None:
            binary = Binary([subject], *shared, learns_priors=True)
            state = binary.start(self.profiles, counts)
            state = _settle(binary, replace(state, means=self.profiles, precision=self.precision))
            binary = binary.with_refitted_hrfs(state)
            return binary.voxel_posteriors(_settle(binary, state))[0]
        subject = replace(subject, centred=subject.centred or self.centred)
        graded = Graded.of([subject], *shared, axes=axes)
        means, log_weights = self.profiles @ axes, graded.update_weights(counts)[0]
        state = State(means, np.full_like(means, KNOWN), counts, log_weights, np.ones(1))
        if self.noise is None:
            graded, state = adapt_to_subjects(graded, state)
        else:
            graded, state = self.noise.adapt(graded, state)
            state = _settle(graded, state)
        return graded.system_responses(state, self.profiles * state.local[0])[0]


def _settle(family: Family, state: State) -> State:
    for _ in range(_STEPS):
        state = family.step(state, hold_profiles=True)
    return state
