"""What the search needs of a response model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models.systems.hierarchy import Hierarchy
from boldscout.models.systems.subjects import Subject

_FEWEST_THREADED = 4000


@dataclass(frozen=True, eq=False)
class ProfilePrior:
    """What categories of stimuli say of the profiles, in the units of `Family.profiles`."""

    mean: Floats  #: (systems, conditions)
    variance: float


@dataclass(frozen=True, eq=False)
class State:
    """The posterior at one step of a search. Nothing in it is changed in place."""

    centres: Floats  #: (systems, dimensions) the mean of each profile, in the family's own terms
    certainty: Floats  #: (systems, dimensions) a precision, or a number of observations
    counts: Floats  #: (subjects, systems) expected voxels
    log_weights: Floats  #: (subjects, systems)
    local: Any  #: what belongs to subjects and voxels
    free_energy: float = np.inf  #: of the profiles that the last step began with
    prior: ProfilePrior | None = None

    @property
    def n_systems(self) -> int:
        return len(self.centres)

    @property
    def sizes(self) -> Floats:
        sizes: Floats = self.counts.sum(axis=0)
        return sizes


@dataclass(eq=False)
class Family(ABC):
    """A response model bound to data.

    Moves handle systems as *places*: points in a space where distance says how well voxels tell
    two systems apart, and where a weighted mean is the profile of a merged system.
    """

    subjects: Sequence[Subject]
    worth: Floats  #: (subjects,) the share of an independent observation that one voxel is
    hierarchy: Hierarchy
    n_threads: int

    @property
    def n_independent(self) -> float:
        return float(self.worth @ [len(subject) for subject in self.subjects])

    @property
    def patience(self) -> int:
        """The steps in which every part of a state is updated."""
        return 1

    def threads_for(self, n_voxels: int) -> int:
        """Waking threads costs more than a pass over few voxels, above all on a busy machine."""
        return self.n_threads if n_voxels >= _FEWEST_THREADED else 1

    def weigh(self, counts: Floats) -> tuple[Floats, float]:
        """Log weights and the hierarchy's bound, for counts of voxels."""
        return self.hierarchy.update(self.worth[:, None] * counts)

    def twins(self, state: State) -> list[tuple[int, int]]:
        """Pairs of systems that the prior does not allow side by side."""
        return []

    @abstractmethod
    def start(self, places: Floats, counts: Floats, local: Any = None) -> State:
        """A state with systems at these places, and `local` from another state or from the GLM."""

    @abstractmethod
    def step(self, state: State, *, hold_profiles: bool = False) -> State:
        """One update of everything."""

    @abstractmethod
    def places(self, state: State) -> Floats:
        """(systems, dimensions)."""

    @abstractmethod
    def voxel_places(self) -> Floats:
        """(voxels of all subjects, dimensions), from the GLM alone."""

    @abstractmethod
    def residuals(self, state: State) -> list[tuple[Integers, Floats]]:
        """For each subject, each voxel's likeliest system and its offset from that place."""

    @abstractmethod
    def profiles(self, state: State) -> tuple[Floats, Floats]:
        """The posterior mean and standard deviation, both (systems, conditions)."""

    @abstractmethod
    def voxel_posteriors(self, state: State) -> list[tuple[Floats, Floats]]:
        """For each subject, the probabilities of the systems and the mean responses."""

    @abstractmethod
    def refined(self, state: State) -> Self:
        """The family with each subject's HRF fitted to this state."""

    @abstractmethod
    def on(self, subjects: Sequence[Subject], worth: Floats) -> Self:
        """The same model on other voxels of the same subjects."""
