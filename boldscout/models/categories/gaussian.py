"""A variational posterior over categories, for profiles with Gaussian errors.

    c[s] ~ GEM(χ),   level[k, l] ~ N(mean[k], spread[k]),   profile[k, s] ~ N(level[k, c[s]], τ²)

for system k, stimulus s and category l. Without the departure τ, thousands of voxels would prove
each stimulus to be a category of its own. The profiles are integrated out.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import entr, gammaln, softmax

from boldscout.arrays import Floats
from boldscout.models.distributions import Sticks

#: χ, the concentration of the Dirichlet process over categories.
CONCENTRATION = 1.0
#: Where the stick-breaking prior is truncated.
_MAX_CATEGORIES = 100
#: The range of τ², as a share of the profiles' variance over stimuli.
_DEPARTURE_RANGE = (1e-4, 1.0)
#: Expected stimuli below which a category is empty.
_EMPTY = 1e-3
_TOLERANCE = 1e-3  #: nats
_MAX_STEPS = 50


@dataclass(frozen=True, eq=False)
class GaussianCategories:
    """q(c) q(level) q(sticks), and the τ² that maximises the bound."""

    probabilities: Floats  #: (conditions, categories)
    prior_mean: Floats  #: (systems, conditions) the level that each profile is drawn towards
    departure: float  #: τ²
    bound: float  #: on the log probability of the estimates

    @classmethod
    def fit(cls, estimates: Floats, variances: Floats) -> Self:
        """From (systems, conditions) profiles that were estimated without categories.

        It starts from too many categories. Whenever the updates settle, the pair that costs least
        is merged, and the highest bound on the way down to one category wins.
        """
        model = _Model(estimates, variances)
        best = state = cls(model.scattered_start(), estimates, model.least_departure, -np.inf)
        while True:
            state = state._converged(model)
            best = max(best, state, key=lambda candidate: candidate.bound)
            if state.probabilities.shape[1] == 1:
                return best
            state = cls(model.merged(state), state.prior_mean, state.departure, -np.inf)

    def refit(self, estimates: Floats, variances: Floats) -> Self:
        """Follow estimates that have moved a little."""
        start = type(self)(self.probabilities, self.prior_mean, self.departure, -np.inf)
        return start._converged(_Model(estimates, variances))

    def _converged(self, model: "_Model") -> Self:
        state = self
        for _ in range(_MAX_STEPS):
            previous, state = state, type(self)(*model.step(state.probabilities, state.departure))
            if state.bound - previous.bound < _TOLERANCE:
                break
        return state


def in_order(probabilities: Floats) -> Floats:
    """Number the categories as they first appear, and leave out those that are empty."""
    likeliest = probabilities.argmax(axis=1)
    filled = np.flatnonzero(probabilities.sum(axis=0) > _EMPTY)
    kept = probabilities[:, list(dict.fromkeys([*likeliest, *filled]))]
    return np.asarray(kept / kept.sum(axis=1, keepdims=True))


class _Model:
    def __init__(self, estimates: Floats, variances: Floats) -> None:
        self.mean = estimates.mean(axis=1, keepdims=True)
        self.values, self.variances = estimates - self.mean, variances
        # A flat profile still needs a proper prior.
        self.spread = np.maximum(self.values.var(axis=1), variances.mean(axis=1))[:, None] + 1e-12
        self.least_departure, self.most_departure = self.spread.mean() * np.array(_DEPARTURE_RANGE)

    def scattered_start(self) -> Floats:
        """Each stimulus alone or, if they are too many, with the nearest of some far-flung ones."""
        points = (self.values / np.sqrt(self.spread)).T
        nearest, labels = np.full(len(points), np.inf), np.zeros(len(points), dtype=np.intp)
        for category in range(min(len(points), _MAX_CATEGORIES)):
            distances = np.sum((points - points[nearest.argmax()]) ** 2, axis=1)
            labels[distances < nearest] = category
            nearest = np.minimum(nearest, distances)
        return np.eye(labels.max() + 1)[labels]

    def step(self, probabilities: Floats, departure: float) -> tuple[Floats, Floats, float, float]:
        """Update the levels, the categories, τ² and the sticks. Large categories go first."""
        sizes = probabilities.sum(axis=0)
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > _EMPTY)]
        weights = 1 / (self.variances + departure)
        sums, precision = self._level_equations(probabilities[:, order], departure)
        precision += 1 / self.spread
        levels = sums / precision
        squares = levels**2 + 1 / precision

        evidence = (weights * self.values).T @ levels - weights.T @ squares / 2
        probabilities = softmax(evidence + Sticks(sizes[order], CONCENTRATION).log_weights, axis=1)
        expected = levels @ probabilities.T
        errors = self.values * (self.values - 2 * expected) + squares @ probabilities.T

        def misfit(log_departure: float) -> float:
            variances = self.variances + np.exp(log_departure)
            return float(np.sum(errors / variances + np.log(2 * np.pi * variances)) / 2)

        bounds = np.log([self.least_departure, self.most_departure])
        found = minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-2}).x
        log_departure = min(found, np.log(departure), key=misfit)
        sticks = Sticks(probabilities.sum(axis=0), CONCENTRATION)
        bound = sticks.counts @ sticks.log_weights + entr(probabilities).sum() - sticks.divergence
        bound -= np.sum(squares / self.spread + np.log(precision * self.spread) - 1) / 2
        bound -= misfit(log_departure)
        return probabilities, self.mean + expected, float(np.exp(log_departure)), float(bound)

    def merged(self, state: GaussianCategories) -> Floats:
        """The probabilities, with the two categories joined whose union is most probable."""
        probabilities = state.probabilities
        sums, precision = self._level_equations(probabilities, state.departure)
        sizes = probabilities.sum(axis=0) + _EMPTY

        def evidence(total: Floats, weight: Floats, size: Floats) -> Floats:
            fit = total**2 / (weight + 1 / self.spread) - np.log1p(weight * self.spread)
            return np.asarray(fit.sum(axis=0) / 2 + gammaln(size))

        first, second = np.triu_indices(len(sizes), 1)
        apart = evidence(sums, precision, sizes)
        pooled = (part[..., first] + part[..., second] for part in (sums, precision, sizes))
        best = np.argmax(evidence(*pooled) - apart[first] - apart[second])
        joined = np.delete(probabilities, second[best], axis=1)
        joined[:, first[best]] += probabilities[:, second[best]]
        return joined

    def _level_equations(self, probabilities: Floats, departure: float) -> tuple[Floats, Floats]:
        """(systems, categories): the precision-weighted sum of the values, and their precision."""
        weights = 1 / (self.variances + departure)
        return (weights * self.values) @ probabilities, weights @ probabilities
