"""What the search needs of a response model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.systems.hierarchy import Hierarchy
from boldscout.models.systems.subjects import Subject

#: The precision of profiles that are held.
KNOWN = 1e12

_FEWEST_THREADED = 4000


@dataclass(frozen=True, eq=False)
class ProfilePrior:
    """What categories of stimuli say of the profiles, in the units of `Family.profiles`."""

    mean: Floats  #: (systems, conditions)
    variance: float


@dataclass(frozen=True, eq=False)
class State:
    """The posterior at one step of a search. Nothing in it is changed in place."""

    means: Floats  #: (systems, dimensions) the mean of each profile, in the family's own terms
    precision: Floats  #: (systems, dimensions) a precision, or a number of observations
    counts: Floats  #: (subjects, systems) expected voxels
    log_weights: Floats  #: (subjects, systems)
    local: Any  #: what belongs to subjects and voxels
    free_energy: float = np.inf  #: of the profiles that the last step began with
    prior: ProfilePrior | None = None

    @property
    def n_systems(self) -> int:
        return len(self.means)

    @property
    def sizes(self) -> Floats:
        sizes: Floats = self.counts.sum(axis=0)
        return sizes


@dataclass(eq=False)
class Family(ABC):
    """A response model bound to data.

    Starts and merges work on *whitened means*: points in a space where distance says how well
    voxels tell two systems apart, and where a weighted mean is the profile of a merged system.
    """

    subjects: Sequence[Subject]
    tempering: Floats  #: (subjects,) the share of an independent observation that one voxel is
    hierarchy: Hierarchy
    n_threads: int

    @property
    def n_independent(self) -> float:
        return float(self.tempering @ [len(subject) for subject in self.subjects])

    def threads_for(self, n_voxels: int) -> int:
        """Waking threads costs more than a pass over few voxels, above all on a busy machine."""
        return self.n_threads if n_voxels >= _FEWEST_THREADED else 1

    def tempered(self, tempering: Floats, hierarchy: Hierarchy | None = None) -> Self:
        """The same prepared data under another weight of the likelihood, or another prior."""
        other = copy(self)
        other.tempering, other.hierarchy = tempering, hierarchy or self.hierarchy
        return other

    def update_weights(self, counts: Floats) -> tuple[Floats, float]:
        """Log weights and the hierarchy's bound, for counts of voxels."""
        return self.hierarchy.update(self.tempering[:, None] * counts)

    @abstractmethod
    def start(self, whitened_means: Floats, counts: Floats, local: Any = None) -> State:
        """A state with these systems, and `local` from another state or from the GLM."""

    @abstractmethod
    def step(self, state: State, *, hold_profiles: bool = False) -> State:
        """One update of everything."""

    @abstractmethod
    def whitened_means(self, state: State) -> Floats:
        """(systems, dimensions)."""

    @abstractmethod
    def whitened_voxels(self) -> Floats:
        """(voxels of all subjects, dimensions), from the GLM alone."""

    @abstractmethod
    def profiles(self, state: State) -> tuple[Floats, Floats]:
        """The posterior mean and standard deviation, both (systems, conditions)."""

    @abstractmethod
    def voxel_posteriors(self, state: State) -> list[tuple[Floats, Floats]]:
        """For each subject, the probabilities of the systems and the mean responses."""
