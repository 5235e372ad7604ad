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
from boldscout.models.systems.noise import (
    group_scatter,
    learn_new_subject,
    with_residual_covariances,
)
from boldscout.models.systems.search import settle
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
    noise: GroupNoise | None = None  #: in place of `axes`, in a model of the first release
    scatter: Floats | None = None  #: of the group's residuals, on `axes`

    @classmethod
    def of(cls, family: Family, state: State) -> Self:
        fitted = cls(
            family.profiles(state)[0],
            state.precision,
            family.hierarchy.fixed(family.tempering[:, None] * state.counts),
            float(family.tempering.mean()),
            all(subject.centred for subject in family.subjects),
        )
        if isinstance(family, Graded):
            return replace(fitted, axes=family.axes, scatter=group_scatter(family, state))
        return fitted

    def map(self, subject: Subject, n_threads: int) -> Floats:
        """Each voxel's probabilities. Only the subject's noise, gain and weights are learned."""
        assert self.hierarchy.group_weights is not None
        counts = len(subject) * self.hierarchy.group_weights[None]
        shared = (np.array([self.tempering]), self.hierarchy, n_threads)
        if (axes := self.noise.axes if self.noise else self.axes) is None:
            binary = Binary([subject], *shared, learns_priors=True)
            state = binary.start(self.profiles, counts)
            state = replace(state, means=self.profiles, precision=self.precision)
            binary = binary.with_refitted_hrfs(state := settle(binary, state, _STEPS))
            return binary.voxel_posteriors(settle(binary, state, _STEPS))[0][0]
        subject = replace(subject, centred=subject.centred or self.centred)
        graded = Graded.of([subject], *shared, axes=axes)
        means, log_weights = self.profiles @ axes, graded.update_weights(counts)[0]
        state = State(means, np.full_like(means, KNOWN), counts, log_weights, np.ones(1))
        if self.noise:
            graded, state = self.noise.adapt(graded, state)
            state = settle(graded, state, _STEPS)
        else:
            assert self.scatter is not None
            graded, state = learn_new_subject(graded, state, self.scatter)
            graded, state = with_residual_covariances(graded, state)
        return graded.data.posterior(state, 0).probabilities
