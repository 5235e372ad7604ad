"""Lower the free energy from a random start, by coordinate descent and by merging systems."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from boldscout.arrays import Floats
from boldscout.models.mixture.seeding import kmeans_plus_plus
from boldscout.models.parallel import checkpoint
from boldscout.models.systems.family import Family, State

#: Tolerances are in nats for each independent voxel and step.
LOOSE = 1e-3
FIRM = 1e-4
#: Steps after which new systems have taken shape.
WARM_UP_STEPS = 8

#: Below this many independent voxels, a tolerance would ask for less than rounding error.
_FEWEST_COUNTED = 500
#: For each system: the voxels that k-means sees, and those that k-means++ draws from.
_VOXELS_PER_SEED, _CANDIDATES_PER_SEED = 125, 30
_LLOYD_STEPS = 4
_STEPS_AFTER_MERGE = 3


def seed(family: Family, n_systems: int, generator: np.random.Generator) -> State:
    """A random start: k-means++ on some voxels' GLM estimates, and a few of Lloyd's steps."""
    points = family.whitened_voxels()
    points = points[generator.permutation(len(points))[: _VOXELS_PER_SEED * n_systems]]
    n_systems = min(n_systems, len(points))
    candidates = points[: _CANDIDATES_PER_SEED * n_systems]
    means = kmeans_plus_plus(candidates, n_systems, generator, n_trials=3).astype(points.dtype)
    for _ in range(_LLOYD_STEPS):
        nearest = np.argmax(points @ means.T - np.vecdot(means, means) / 2, axis=1)
        members = (np.arange(n_systems)[:, None] == nearest).astype(points.dtype)
        sizes = members.sum(axis=1, keepdims=True)
        means = np.where(sizes > 0, members @ points / sizes.clip(1), means)
    counts = np.outer([len(subject) for subject in family.subjects], members.mean(axis=1))
    return family.start(means.astype(np.float64), counts)


def resume(family: Family, whitened_means: Floats, counts: Floats, local: Any = None) -> State:
    """Systems that were found elsewhere, as a start on these voxels of the same subjects."""
    sizes = np.array([len(subject) for subject in family.subjects])
    return family.start(whitened_means, counts * (sizes / counts.sum(axis=1))[:, None], local)


def settle(family: Family, state: State, n_steps: int) -> State:
    """Update everything but the profiles."""
    for _ in range(n_steps):
        state = family.step(state, hold_profiles=True)
    return state


@dataclass(eq=False)
class Search:
    """A state on its way down, and the free energy after each step since the last merge."""

    family: Family
    state: State
    history: list[float] = field(default_factory=list)

    def converge(self, tolerance: float, max_iter: int = 100) -> bool:
        """Step until the free energy settles, and say whether it did."""
        enough = tolerance * max(self.family.n_independent, _FEWEST_COUNTED)
        for step in range(max_iter):
            checkpoint()
            self.state = self.family.step(self.state)
            self.history.append(self.state.free_energy)
            if step and abs(self.history[-2] - self.history[-1]) <= enough:
                return True
        return False

    def merge(self, n_merges: int = 1, n_steps: int = _STEPS_AFTER_MERGE) -> None:
        """Join the pairs that add least to the scatter (Ward's criterion), and let them settle."""
        means, counts = self.family.whitened_means(self.state).copy(), self.state.counts.copy()
        for _ in range(n_merges):
            first, second = np.triu_indices(len(means), 1)
            sizes = counts.sum(axis=0) + 1e-9
            best = np.argmin(pdist(means, "sqeuclidean") / (1 / sizes[first] + 1 / sizes[second]))
            kept, lost = pair = [first[best], second[best]]
            means[kept] = sizes[pair] @ means[pair] / sizes[pair].sum()
            counts[:, kept] += counts[:, lost]
            means, counts = np.delete(means, lost, axis=0), np.delete(counts, lost, axis=1)
        self.state, self.history = self.family.start(means, counts, self.state.local), []
        self.converge(LOOSE, n_steps)

    def reduce_to(self, n_systems: int) -> None:
        """Merge half of the surplus at a time. Too many are pruned more surely than few split."""
        while (surplus := self.state.n_systems - n_systems) > 0:
            self.merge((surplus + 1) // 2, n_steps=1)
