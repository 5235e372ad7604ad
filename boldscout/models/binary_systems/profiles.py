"""The systems' activation probabilities φ: one for each stimulus, or for each category of them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import entr, softmax

from boldscout.arrays import Floats
from boldscout.models.categories import CONCENTRATION
from boldscout.models.distributions import Beta, Sticks


@dataclass(frozen=True, eq=False)
class Profiles:
    """q(φ) and, for co-clustering, q(c)."""

    blocks: Beta  #: (systems, conditions), or (systems, categories)
    categories: Floats | None  #: (conditions, categories)
    bound: float  #: E log p(x, φ, c, u | z) − E log q(φ, c, u)

    @classmethod
    def fit(cls, counts: Floats, prior: Beta, categories: Floats | None = None) -> Self:
        """From the expected (2, systems, conditions) counts of active and inactive voxels.

        Given `categories`, they are updated once by Eq. 48 to 52 of the supplement.
        """
        bound = 0.0
        if categories is not None:
            active, inactive = counts @ categories
            logs = Beta(prior.a + active, prior.b + inactive).expected_logs()
            log_weights = Sticks(categories.sum(axis=0), CONCENTRATION).log_weights
            categories = softmax(np.tensordot(counts, logs, ((0, 1), (0, 1))) + log_weights, axis=1)
            sticks = Sticks(categories.sum(axis=0), CONCENTRATION)
            bound = sticks.counts @ sticks.log_weights + entr(categories).sum() - sticks.divergence
            counts = counts @ categories
        blocks = Beta(prior.a + counts[0], prior.b + counts[1])
        bound += np.sum(counts * blocks.expected_logs()) - blocks.divergence(prior)
        return cls(blocks, categories, float(bound))

    def expected_logs(self) -> Floats:
        """(2, systems, conditions): E log φ and E log(1 − φ)."""
        return self._by_condition(np.array(self.blocks.expected_logs()))

    @property
    def mean(self) -> Floats:
        """(systems, conditions)."""
        return self._by_condition(self.blocks.mean)

    @property
    def variance(self) -> Floats:
        """(systems, conditions), with the uncertainty about a stimulus's category."""
        square = self._by_condition(self.blocks.variance + self.blocks.mean**2)
        return square - self.mean**2

    def _by_condition(self, values: Floats) -> Floats:
        return values if self.categories is None else values @ self.categories.T
