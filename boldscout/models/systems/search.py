"""Lower the free energy: coordinate descent, with moves that merge and split systems."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.distance import pdist

from boldscout.arrays import Floats
from boldscout.models.parallel import checkpoint
from boldscout.models.systems.family import Family, State

#: Tolerances are in nats for each independent voxel and step.
LOOSE = 1e-3
FIRM = 1e-4

_FEWEST_COUNTED = 500
_SEEDING_VOXELS = 4000
_SPLITTING_VOXELS = 2000
_TRIAL_STEPS = 10
_FAILURES = 3
_MOST_ROUNDS = 6


def seed(family: Family, n_systems: int, generator: np.random.Generator) -> State:
    """A random start: k-means++ on some voxels' GLM estimates, and a few of Lloyd's steps."""
    points = family.voxel_places()
    points = points[generator.permutation(len(points))[:_SEEDING_VOXELS]]
    n_systems = max(1, min(n_systems, len(points) // 4))
    places = _spread_out(points, n_systems, generator)
    for _ in range(4):
        nearest = np.argmax(points @ places.T - np.vecdot(places, places) / 2, axis=1)
        members = (np.unique(nearest)[:, None] == nearest).astype(points.dtype)
        places = members @ points / members.sum(axis=1, keepdims=True)
    sizes = [len(subject) for subject in family.subjects]
    return family.start(places.astype(np.float64), np.outer(sizes, members.mean(axis=1)))


@dataclass(eq=False)
class Search:
    """A state on its way down, and the free energy after each step or move that was kept."""

    family: Family
    state: State
    history: list[float] = field(default_factory=list)

    def converge(self, tolerance: float, max_iter: int = 100) -> bool:
        """Step until the free energy settles, and say whether it did."""
        patience, begun = self.family.patience, len(self.history)
        for _ in range(max_iter):
            checkpoint()
            self._keep(self.family.step(self._without_empty_systems()))
            if len(self.history) - begun > patience:
                change = abs(self.history[-1 - patience] - self.history[-1])
                if change <= tolerance * patience * max(self.family.n_independent, _FEWEST_COUNTED):
                    return True
        return False

    def prune(self, tolerance: float) -> None:
        """Merge systems for as long as that pays, several pairs at a time while it can."""
        self.converge(tolerance)
        most, failures = self.state.n_systems, 0
        while self.state.n_systems > 1 and failures < _FAILURES:
            if twins := self.family.twins(self.state):
                self.state = self._merged(_disjoint(twins))
                self.converge(tolerance)
                continue
            pairs = self._cheapest_merges(skip=failures)[:most]
            if not pairs:
                break
            if self._try(self._merged(pairs), margin=0):
                failures = 0
            elif len(pairs) > 1:
                most = len(pairs) // 2
            else:
                most, failures = 1, failures + 1
        self.converge(tolerance)

    def grow(self, tolerance: float, limit: int) -> bool:
        """Split systems for as long as that pays, up to `limit`. Say whether any was split."""
        before = self.state.n_systems
        # What the present state would gain from the trial's steps is no credit to a split.
        margin = _TRIAL_STEPS * tolerance * self.family.n_independent
        while room := max(0, limit - self.state.n_systems):
            splits = self._likeliest_splits()
            batch = min(room, len(splits) // 3)
            trials = [splits[:batch]] * (batch > 1) + [[split] for split in splits[:_FAILURES]]
            size = self.state.n_systems
            if not any(self._try(self._split(trial), margin) for trial in trials):
                break
            self.converge(tolerance)
            if self.state.n_systems <= size:
                break
        return self.state.n_systems > before

    def explore(self, tolerance: float, limit: int) -> None:
        """Merge and split in turn until neither helps."""
        self.prune(tolerance)
        for _ in range(_MOST_ROUNDS):
            if not self.grow(tolerance, limit):
                break
            self.prune(tolerance)

    def _keep(self, state: State) -> None:
        self.state = state
        self.history.append(state.free_energy)

    def _try(self, trial: State, margin: float) -> bool:
        """Keep a changed state if a few steps take it below the present one."""
        goal, past = self.state.free_energy - margin, []
        grows, patience = trial.n_systems > self.state.n_systems, self.family.patience
        for step in range(_TRIAL_STEPS):
            checkpoint()
            trial = self.family.step(trial)
            past.append(trial.free_energy)
            if trial.free_energy < goal and not (grows and self.family.twins(trial)):
                self._keep(trial)
                return True
            if step > patience:
                pace = (past[-1 - patience] - past[-1]) / patience
                if past[-1] - pace * (_TRIAL_STEPS - step) > goal:
                    break
        return False

    def _without_empty_systems(self) -> State:
        state = self.state
        kept = state.sizes >= min(0.5, state.sizes.max())
        if kept.all() or state.prior is not None:
            return state
        counts = state.counts[:, kept]
        return replace(
            state,
            centres=state.centres[kept],
            certainty=state.certainty[kept],
            counts=counts,
            log_weights=self.family.weigh(counts)[0],
        )

    def _cheapest_merges(self, skip: int) -> list[tuple[int, int]]:
        """Disjoint pairs whose merging adds least to the scatter (Ward's criterion)."""
        first, second = np.triu_indices(self.state.n_systems, 1)
        sizes = self.state.sizes + 1e-9
        distances = pdist(self.family.places(self.state), "sqeuclidean")
        costs = distances / (1 / sizes[first] + 1 / sizes[second])
        order = np.argsort(costs, kind="stable")[skip:]
        order = order[costs[order] <= 3 * costs[order[:1]].sum()]
        return _disjoint(list(zip(first[order], second[order], strict=True)))

    def _merged(self, pairs: Sequence[tuple[int, int]]) -> State:
        places, counts = self.family.places(self.state).copy(), self.state.counts.copy()
        for kept, lost in pairs:
            sizes = self.state.sizes[[kept, lost]] + 1e-9
            places[kept] = sizes @ places[[kept, lost]] / sizes.sum()
            counts[:, kept] += counts[:, lost]
        gone = [lost for _, lost in pairs]
        return self.family.start(
            np.delete(places, gone, axis=0), np.delete(counts, gone, axis=1), self.state.local
        )

    def _likeliest_splits(self) -> list[tuple[int, Floats]]:
        """Systems, the most elongated first, each with the offset of its halves."""
        labels, residuals = map(
            np.concatenate, zip(*self.family.residuals(self.state), strict=True)
        )
        ranked = []
        for system in range(self.state.n_systems):
            members = np.flatnonzero(labels == system)
            if len(members) >= 8:
                excess, offset = _halve(
                    residuals[members[:: 1 + len(members) // _SPLITTING_VOXELS]]
                )
                ranked.append((-excess * np.sqrt(len(members)), system, offset))
        return [entry[1:] for entry in sorted(ranked, key=lambda entry: entry[:2])]

    def _split(self, splits: Sequence[tuple[int, Floats]]) -> State:
        places, counts = self.family.places(self.state).copy(), self.state.counts.copy()
        systems = [system for system, _ in splits]
        offsets = np.array([offset for _, offset in splits])
        new_places = places[systems] - offsets
        places[systems] += offsets
        counts[:, systems] /= 2
        return self.family.start(
            np.vstack([places, new_places]),
            np.hstack([counts, counts[:, systems]]),
            self.state.local,
        )


def _spread_out(points: Floats, count: int, generator: np.random.Generator) -> Floats:
    """Greedy k-means++. scikit-learn's would take as long as the rest of a restart."""
    squares = np.vecdot(points, points)
    chosen, nearest = [], np.full(len(points), 4 * squares.max() + 1e-9, dtype=points.dtype)
    for _ in range(count):
        cumulative = np.cumsum(nearest, dtype=np.float64)
        drawn = np.searchsorted(cumulative, generator.random(3) * cumulative[-1])
        distances = squares - 2 * (points @ points[drawn].T).T + squares[drawn, None]
        options = np.minimum(nearest, distances.clip(0))
        best = np.argmin(options.sum(axis=1))
        chosen.append(drawn[best])
        nearest = options[best]
    return points[chosen]


def _disjoint(pairs: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    chosen: list[tuple[int, int]] = []
    taken: set[int] = set()
    for pair in pairs:
        if taken.isdisjoint(pair):
            chosen.append(pair)
            taken.update(pair)
    return chosen


def _halve(points: Floats) -> tuple[float, Floats]:
    """How far the longest axis exceeds chance, and the offset to the mean of either half."""
    points = points - points.mean(axis=0)
    spread = points.std(axis=0)
    standard = points / (spread + 0.1 * spread.mean() + 1e-12)
    values, vectors = np.linalg.eigh((standard.T @ standard).astype(np.float64))
    chance = (values.mean() + 1e-12) * (1 + np.sqrt(points.shape[1] / len(points))) ** 2
    sides = np.sign(standard @ vectors[:, -1])
    return values[-1] / chance - 1, sides @ points / len(points)
