"""Each voxel's system, under a collapsed hierarchical Dirichlet process (Appendix A.2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, gammaln, zeta

from boldscout.arrays import Array, Floats, Integers
from boldscout.models.binary_systems._sweeps import seat_voxels, update_memberships
from boldscout.models.binary_systems.signal import LeastSquares
from boldscout.models.lanes import LANES, padded


@dataclass(frozen=True)
class Priors:
    """The priors above the signal model, with the paper's values."""

    alpha: float = 100.0  #: how closely subjects keep to the group's weights
    gamma: float = 5.0  #: how readily the group takes on another system
    activation: tuple[float, float] = (1.0, 1.0)  #: ω, of the Beta prior on φ
    min_systems: int = 1
    max_systems: int = 100


class Memberships:
    """q(z) of one subject's voxels, updated in place."""

    def __init__(self, probabilities: Floats) -> None:
        self.n_systems = probabilities.shape[1]
        self._padded = padded(probabilities)
        self._counts: Floats = np.zeros((3, self._padded.shape[1]))
        self._counts[0] = self._padded.sum(axis=0, dtype=np.float64)
        self._counts[1] = np.sum(self._padded * (1 - self._padded), axis=0, dtype=np.float64)
        self._counts[2] = np.log(np.maximum(1 - self._padded, 1e-30)).sum(axis=0)

    @property
    def probabilities(self) -> Floats:
        """(voxels, systems)."""
        return self._padded[:, : self.n_systems]

    @property
    def counts(self) -> Floats:
        """(3, systems): the mean and variance of each system's size, and log P(it is empty)."""
        return self._counts[:, : self.n_systems]

    def update(self, active: Floats, log_odds: Floats, offset: Floats, prior: Floats) -> float:
        """Returns the entropy. A system's evidence is `log_odds @ active + offset`."""
        evidence = active.T @ padded(log_odds.T)
        return update_memberships(
            padded(prior, 1.0), padded(offset, -1e35), evidence, self._padded, self._counts
        )

    def keep(self, systems: Integers) -> None:
        """Reorder the systems, and drop those that are not named."""
        self._padded = padded(self._padded[:, systems])
        self._counts = padded(self._counts[:, systems], dtype=np.float64)
        self.n_systems = len(systems)


class SystemSizes:
    """The sizes n of the systems in each subject, taken as Gaussian when not zero (Eq. A.19–22)."""

    def __init__(self, memberships: Sequence[Memberships]) -> None:
        mean, variance, log_empty = np.stack([subject.counts for subject in memberships], axis=1)
        self.mean = np.maximum(mean, 0)  #: (subjects, systems)
        # Single precision cannot tell 1 − q from 1 for a tiny q, but then P(n > 0) is E n.
        self._occupied = np.where(self.mean < 1e-3, self.mean, -np.expm1(log_empty))
        occupied = np.maximum(self._occupied, 1e-300)
        self._mean = np.maximum(self.mean / occupied, 1)
        square = (np.clip(variance, 0, self.mean) + self.mean**2) / occupied
        self._variance = np.maximum(square - self._mean**2, 0)

    def tables(self, prior: Floats) -> Floats:
        """(systems,): E r, summed over subjects (Eq. A.18 and A.22)."""
        size = prior + self._mean
        change = digamma(size) - digamma(prior) - self._variance * zeta(3, size)
        return np.asarray(prior * np.sum(self._occupied * change, axis=0))

    def log_probability(self, alpha: float, prior: Floats) -> float:
        """E log p(z, r | π) − E log q(r | z) (Eq. A.25)."""
        size = prior + self._mean
        rising = gammaln(size) - gammaln(prior) + self._variance / 2 * zeta(2, size)
        totals = gammaln(alpha) - gammaln(alpha + self.mean.sum(axis=1).round())
        return float(np.sum(self._occupied * rising) + totals.sum())


class Seating:
    """Draws first memberships: voxels enter a collapsed Gibbs sampler one by one.

    The sampler takes the activations as known, so their first estimates are rounded.
    """

    def __init__(self, subjects: Sequence[LeastSquares], n_conditions: int, priors: Priors) -> None:
        self._priors, self._sizes = priors, [len(subject.data) for subject in subjects]
        self._subjects = np.repeat(np.arange(len(subjects)), self._sizes)
        width = n_conditions + -n_conditions % LANES
        outcomes = np.zeros((len(self._subjects), 2, width), dtype=np.float32)
        for rows, subject in zip(self._by_subject(outcomes), subjects, strict=True):
            columns = subject.data.columns
            on = subject.active[columns >= 0].T.round()
            rows[:, 0, columns[columns >= 0]], rows[:, 1, columns[columns >= 0]] = on, 1 - on
        self._outcomes = outcomes.reshape(len(outcomes), -1)

    def draw(self, generator: np.random.Generator) -> list[Memberships]:
        priors, (n_voxels, width) = self._priors, self._outcomes.shape
        labels = seat_voxels(
            self._outcomes,
            self._subjects,
            generator.permutation(n_voxels),
            generator.random((n_voxels, 2)),
            np.repeat(np.array(priors.activation, dtype=np.float32), width // 2),
            priors.alpha,
            priors.gamma,
            priors.min_systems,
            priors.max_systems,
        )
        indicators = np.eye(labels.max() + 1, dtype=np.float32)
        return [Memberships(indicators[subject]) for subject in self._by_subject(labels)]

    def _by_subject(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum(self._sizes)[:-1])
