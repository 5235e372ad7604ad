"""Co-clustering: categories of stimuli and the systems, each inferred given the other."""

from dataclasses import replace

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.categories import GaussianCategories, in_order
from boldscout.models.systems.family import ProfilePrior
from boldscout.models.systems.search import Search

#: Rounds stop when the categories' prior on the profiles moves by under this share of its SD.
_SETTLED, _MAX_ROUNDS = 0.05, 20


def cocluster(search: Search, tolerance: float, max_iter: int) -> tuple[Search, Floats, bool]:
    """The systems, each stimulus's probabilities of categories, and whether both converged."""
    family, categories, converged = search.family, None, False
    for _ in range(_MAX_ROUNDS):
        # What the voxels alone say of the profiles: those drawn to the categories would echo them.
        free = family.step(replace(search.state, prior=None))
        estimates, errors = family.profiles(free)
        previous, fit = categories, categories.refit if categories else GaussianCategories.fit
        categories = fit(estimates, errors**2)
        if previous and previous.prior_mean.shape == estimates.shape:
            change = np.sqrt(np.mean((categories.prior_mean - previous.prior_mean) ** 2))
            if change < _SETTLED * np.sqrt(categories.departure + np.mean(errors**2)):
                return search, in_order(categories.probabilities), converged
        prior = ProfilePrior(categories.prior_mean, categories.departure)
        search = Search(family, family.step(replace(free, prior=prior)))
        converged = search.converge(tolerance, max_iter)
    assert categories is not None
    return search, in_order(categories.probabilities), False
