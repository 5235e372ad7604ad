"""Coordinate descent on the Gibbs free energy (Eq. 18 and 19)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.binary_systems.memberships import Memberships, Priors, SystemSizes
from boldscout.models.binary_systems.profiles import Profiles
from boldscout.models.binary_systems.signal import SignalPosterior
from boldscout.models.distributions import Beta, Sticks
from boldscout.models.parallel import checkpoint, map_in_threads

#: Expected voxels below which a system is empty. It can never fill again, and costs time.
_EMPTY = 1e-3
#: Keeps the square of a system's prior count within single precision.
_MIN_CONCENTRATION = 1e-12


class SubjectPosterior:
    """All factors that belong to one subject."""

    def __init__(self, signal: SignalPosterior, memberships: Memberships) -> None:
        self.signal, self.memberships = signal, memberships

    def update(self, logs: Floats, concentrations: Floats) -> float:
        """Update all, given `Profiles.expected_logs`. Returns the bound's terms without φ and π."""
        columns = self.signal.data.columns
        # A stimulus that the model lacks has even odds in every system.
        log_on, log_off = logs[:, :, columns] * (columns >= 0)
        log_odds = (log_on - log_off).astype(np.float32)
        bound = self.signal.update(log_odds.T @ self.memberships.probabilities.T)
        return bound + self.memberships.update(
            self.signal.active, log_odds, log_off.sum(axis=1), concentrations
        )

    def counts(self, n_conditions: int) -> Floats:
        """(2, systems, conditions): how many voxels are expected to be active, and inactive."""
        columns = self.signal.data.columns
        active = (self.signal.active @ self.memberships.probabilities).T[:, columns >= 0]
        inactive = np.maximum(self.memberships.counts[0][:, None] - active, 0)
        counts = np.zeros((2, len(active), n_conditions))
        counts[:, :, columns[columns >= 0]] = active, inactive
        return counts


class Posterior:
    """The whole of q. `history` holds the free energy after each step."""

    sticks: Sticks
    concentrations: Floats  #: (systems,) exp E log απ
    profiles: Profiles

    def __init__(
        self, subjects: Sequence[SubjectPosterior], n_conditions: int, priors: Priors
    ) -> None:
        self.subjects, self.n_conditions, self.priors = subjects, n_conditions, priors
        self.history: list[float] = []
        self.sizes = SystemSizes([subject.memberships for subject in subjects])
        totals = self.sizes.mean.sum(axis=0)
        tables = self.sizes.tables(priors.alpha * totals / totals.sum())
        self._update_sticks(tables)
        self._update_profiles(None)

    def step(self, n_jobs: int = 1) -> None:
        """Update every factor once."""
        # The stick-breaking prior is likeliest with the systems in order of their tables.
        self.rank_by(self.sticks.counts)
        self._update_sticks(self.sticks.counts)
        logs, prior = self.profiles.expected_logs(), self.concentrations
        bound = sum(map_in_threads(lambda one: one.update(logs, prior), self.subjects, n_jobs))
        self._update_profiles(self.profiles.categories)
        self.sizes = SystemSizes([subject.memberships for subject in self.subjects])
        self._update_sticks(self.sizes.tables(prior))
        bound += self.sizes.log_probability(self.priors.alpha, self.concentrations)
        self.history.append(self.sticks.divergence - bound - self.profiles.bound)

    def converge(self, tol: float, max_iter: int, n_jobs: int = 1) -> bool:
        """Step until one gains less than `tol` nats for each voxel. Returns whether one did."""
        least_gain = tol * self.sizes.mean.sum()
        for _ in range(max_iter):
            checkpoint()
            self.step(n_jobs)
            for subject in self.subjects:
                subject.signal.balance_scales()
            if len(self.history) > 1 and self.history[-2] - self.history[-1] < least_gain:
                return True
        return False

    def cocluster(self, categories: Floats) -> None:
        """Go over to the model with categories of stimuli, from these probabilities of them."""
        self._update_profiles(categories)
        self.history = []

    def rank_by(self, keys: Floats, least_size: float = _EMPTY) -> None:
        """Number the systems from the largest key, and drop those of under `least_size` voxels."""
        order = np.argsort(-keys, kind="stable")
        filled = self.sizes.mean.sum(axis=0)[order] > least_size
        order = order[filled | (np.arange(len(order)) < self.priors.min_systems)]
        if np.array_equal(order, np.arange(len(keys))):
            return
        for subject in self.subjects:
            subject.memberships.keep(order)
        self.sizes = SystemSizes([subject.memberships for subject in self.subjects])
        self.sticks = Sticks(self.sticks.counts[order], self.priors.gamma)
        self.concentrations = self.concentrations[order]
        blocks = self.profiles.blocks
        self.profiles = replace(self.profiles, blocks=Beta(blocks.a[order], blocks.b[order]))

    def _update_sticks(self, tables: Floats) -> None:
        """Eq. A.23 and A.24, and then exp E log απ (Eq. A.15)."""
        self.sticks = Sticks(tables, self.priors.gamma)
        weights = np.exp(self.sticks.log_weights)
        self.concentrations = np.maximum(self.priors.alpha * weights, _MIN_CONCENTRATION)

    def _update_profiles(self, categories: Floats | None) -> None:
        counts = np.sum([one.counts(self.n_conditions) for one in self.subjects], axis=0)
        self.profiles = Profiles.fit(counts, Beta(*self.priors.activation), categories)
