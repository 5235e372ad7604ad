"""The paper's search: random starts, each in two orders of updates, and the best to convergence."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from threading import Lock

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.binary_systems.inference import Posterior, SubjectPosterior
from boldscout.models.binary_systems.measurements import Measurements
from boldscout.models.binary_systems.memberships import Memberships, Priors, Seating
from boldscout.models.binary_systems.results import BinarySystems, SubjectMaps
from boldscout.models.binary_systems.signal import LeastSquares, SignalPosterior
from boldscout.models.categories import GaussianCategories, in_order

#: Starts are compared once a step gains less than this many nats for each voxel.
START_TOLERANCE = 1e-2
#: Expected voxels of the smallest system that is reported.
_LEAST_REPORTED = 0.5


@dataclass(frozen=True, eq=False)
class BinaryFit:
    """The winning posterior. Systems are numbered from the largest."""

    systems: BinarySystems
    profile_sd: Floats  #: (systems, conditions)
    categories: Floats | None  #: (conditions, categories) q(c), with co-clustering
    subjects: list[SubjectMaps]
    history: Floats  #: the free energy after each step, of the co-clustering if there was any
    converged: bool
    unclustered: tuple[float, Floats]  #: the free energy and profiles before any co-clustering


class BinarySearch:
    """The starts of one dataset. They share the least-squares fit and the priors taken from it."""

    def __init__(
        self, subjects: Sequence[Measurements], n_conditions: int, priors: Priors, max_iter: int
    ) -> None:
        self.n_conditions, self.priors, self.max_iter = n_conditions, priors, max_iter
        self.estimates = [LeastSquares.fit(subject) for subject in subjects]
        self.seating = Seating(self.estimates, n_conditions, priors)
        self._leader: tuple[Sequence[int], Posterior] | None = None
        self._lock = Lock()

    def begin(self, memberships: Sequence[Memberships], amplitude_first: bool) -> Posterior:
        """The posterior before any step."""
        signals = [SignalPosterior(subject, amplitude_first) for subject in self.estimates]
        subjects = list(map(SubjectPosterior, signals, deepcopy(memberships)))
        return Posterior(subjects, self.n_conditions, self.priors)

    def run(self, seed: Sequence[int], n_jobs: int = 1) -> Posterior:
        """One start: the better of updating the activations first, and the amplitudes first."""
        memberships = self.seating.draw(np.random.default_rng(seed))
        ends = [self.begin(memberships, amplitude_first) for amplitude_first in (False, True)]
        for posterior in ends:
            posterior.converge(START_TOLERANCE, self.max_iter, n_jobs)
        better = min(ends, key=lambda posterior: posterior.history[-1])
        with self._lock:
            if self._leader is None or better.history[-1] < self._leader[1].history[-1]:
                self._leader = seed, better
        return better

    def finish(self, seed: Sequence[int], tol: float, cocluster: bool, n_jobs: int) -> BinaryFit:
        """Take a start to convergence. One that ran in another job is replayed first."""
        leader = self._leader
        posterior = leader[1] if leader and leader[0] == seed else self.run(seed, n_jobs)
        self._leader = None
        converged = posterior.converge(tol, self.max_iter, n_jobs)
        unclustered = (posterior.history[-1], posterior.profiles.mean)
        if cocluster:
            first = GaussianCategories.fit(posterior.profiles.mean, posterior.profiles.variance)
            posterior.cocluster(first.probabilities)
            converged = posterior.converge(tol, self.max_iter, n_jobs)
        posterior.rank_by(posterior.sizes.mean.sum(axis=0), _LEAST_REPORTED)
        profiles = posterior.profiles
        systems = BinarySystems(profiles.mean, profiles.expected_logs(), posterior.concentrations)
        return BinaryFit(
            systems,
            np.sqrt(profiles.variance),
            None if profiles.categories is None else in_order(profiles.categories),
            [SubjectMaps.of(subject, profiles.mean) for subject in posterior.subjects],
            np.array(posterior.history),
            converged,
            unclustered,
        )
