"""The hierarchical Dirichlet process over systems, with each subject's weights summed out."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betaln, digamma, gammaln

from boldscout.arrays import Floats

#: Turns between the expected tables and the sticks, each of which depends on the other.
_STICK_UPDATES = 3


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The prior on memberships. Counts are (subjects, systems), in independent voxels."""

    alpha: float  #: how closely subjects keep to the group's weights
    gamma: float  #: how readily the group takes on another system
    group_weights: Floats | None = None  #: if given and not learned: one each, or one for all

    def update(self, counts: Floats) -> tuple[Floats, float]:
        """Each subject's log weights, and a lower bound on the log probability of the counts."""
        if self.group_weights is None:
            weights, divergence = self.break_sticks(counts)
        else:
            weights, divergence = self.group_weights, 0.0
        prior, sizes = self.alpha * weights, counts.sum(axis=1)
        bound = np.sum(gammaln(prior + counts) - gammaln(prior))
        bound += np.sum(gammaln(self.alpha) - gammaln(self.alpha + sizes))
        log_weights = digamma(prior + counts) - digamma(self.alpha + sizes)[:, None]
        return log_weights, float(bound - divergence)

    def fixed(self, counts: Floats) -> Self:
        """With the group's weights held where these counts put them."""
        weights = self.break_sticks(counts)[0] if self.group_weights is None else self.group_weights
        return replace(self, group_weights=np.resize(weights, counts.shape[1]))

    def break_sticks(self, counts: Floats) -> tuple[Floats, float]:
        """exp E log π, and the sticks' divergence from their prior. Large systems go first."""
        totals = counts.sum(axis=0)
        order = np.argsort(-totals, kind="stable")
        ordered, weights = counts[:, order], (totals[order] + 1e-3) / (totals.sum() + 1)
        for _ in range(_STICK_UPDATES):
            prior = self.alpha * weights
            tables = prior * (digamma(prior + ordered) - digamma(prior)).sum(axis=0)
            stick_a, stick_b = 1 + tables, self.gamma + (tables.sum() - tables.cumsum())
            log_stick, log_rest = digamma([stick_a, stick_b]) - digamma(stick_a + stick_b)
            weights = np.exp(log_stick + log_rest.cumsum() - log_rest) + 1e-100
        divergence = (stick_a - 1) * log_stick + (stick_b - self.gamma) * log_rest
        divergence -= betaln(stick_a, stick_b) + np.log(self.gamma)
        return weights[np.argsort(order)], float(divergence.sum())
