"""Co-clustering: categories of stimuli, learned together with the systems.

A system has one level for each category, and each stimulus departs a little from it. Without that
departure, thousands of voxels would prove every stimulus to be a category of its own.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import cut_tree, ward
from scipy.special import gammaln

from boldscout.arrays import Floats, Integers
from boldscout.models.systems.family import ProfilePrior
from boldscout.models.systems.search import Search

#: χ, the concentration of the Dirichlet process over categories.
_CONCENTRATION = 1.0
_MOST_CATEGORIES = 100
_ROUNDS = 5
_DEPARTURES = np.geomspace(1e-4, 1, 25)


def cocluster(search: Search, tolerance: float, max_iter: int) -> tuple[Search, Integers, bool]:
    """Alternate between the categories and the systems. Also say whether the systems converged."""
    family, converged = search.family, False
    labels: Integers = np.empty(0, dtype=np.intp)
    for _ in range(_ROUNDS):
        # Profiles that were drawn towards the categories would only confirm them.
        free = family.step(replace(search.state, prior=None))
        previous, (labels, prior) = labels, find_categories(*family.profiles(free))
        if np.array_equal(labels, previous):
            break
        search = Search(family, family.step(replace(free, prior=prior)))
        converged = search.converge(tolerance, max_iter)
    return search, labels, converged


def find_categories(profiles: Floats, errors: Floats) -> tuple[Integers, ProfilePrior]:
    """The most probable partition of the columns, and the prior that it puts on the profiles."""
    mean = profiles.mean(axis=1, keepdims=True)
    noise = np.mean(errors**2, axis=1, keepdims=True)
    spread = profiles.var(axis=1, keepdims=True) + 1e-12
    models = [
        _Blocks(profiles - mean, spread, noise, share * spread.mean()) for share in _DEPARTURES
    ]
    tree = ward(((profiles - mean) / np.sqrt(noise + 0.1 * spread.mean())).T)
    cuts = cut_tree(tree, np.arange(min(profiles.shape[1] - 1, _MOST_CATEGORIES), 0, -1)).T
    labels, model = max(
        ((cut, model) for cut in cuts for model in models), key=lambda pair: pair[1].score(pair[0])
    )
    labels = model.reassign(labels)
    return labels, ProfilePrior(mean + model.levels(labels)[:, labels], model.departure)


@dataclass(frozen=True, eq=False)
class _Blocks:
    values: Floats  #: (systems, conditions), each row centred
    spread: Floats  #: (systems, 1) the prior variance of a level
    noise: Floats  #: (systems, 1) the error variance of a value
    departure: float  #: the variance of a stimulus around its category's level

    def score(self, labels: Integers) -> float:
        """The log probability of the labels and the values, with the levels integrated out."""
        variance = self.noise + self.departure
        misfit = np.sum(self.values**2 / variance + np.log(variance)) / 2
        sums, sizes = self._sums(labels)
        return float(
            np.sum(self._gains(sums, sizes) + gammaln(sizes) + np.log(_CONCENTRATION)) - misfit
        )

    def levels(self, labels: Integers) -> Floats:
        sums, sizes = self._sums(labels)
        return sums / (sizes + (self.noise + self.departure) / self.spread)

    def reassign(self, labels: Integers) -> Integers:
        """Move each stimulus in turn to its best category. Number them as they first appear."""
        labels = labels.copy()
        sums, sizes = (np.insert(own, own.shape[-1], 0, axis=-1) for own in self._sums(labels))
        for stimulus in np.tile(np.arange(len(labels)), 3):
            column = self.values[:, stimulus]
            sums[:, labels[stimulus]] -= column
            sizes[labels[stimulus]] -= 1
            gains = self._gains(sums + column[:, None], sizes + 1) - self._gains(sums, sizes)
            labels[stimulus] = np.argmax(gains + np.log(np.where(sizes, sizes, _CONCENTRATION)))
            sums[:, labels[stimulus]] += column
            sizes[labels[stimulus]] += 1
        _, first, renumbered = np.unique(labels, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[renumbered]

    def _sums(self, labels: Integers) -> tuple[Floats, Floats]:
        sums = np.array([np.bincount(labels, row) for row in self.values], dtype=np.float64)
        return sums, np.bincount(labels).astype(np.float64)

    def _gains(self, sums: Floats, sizes: Floats) -> Floats:
        """(categories,): what a shared level adds to the log probability of its stimuli."""
        variance = self.noise + self.departure
        fit = sums**2 / (variance * (sizes + variance / self.spread))
        gains: Floats = np.sum(fit - np.log1p(sizes * self.spread / variance), axis=0) / 2
        return gains
