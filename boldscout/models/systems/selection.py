"""The number of systems: one rule, applied to a path of merges from many systems down to one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from boldscout.models.parallel import map_in_threads
from boldscout.models.systems.dependence import (
    NOTABLE_RATIO,
    Dependence,
    measure_dependence,
    null_redundancy,
)
from boldscout.models.systems.family import Family, State
from boldscout.models.systems.graded import Graded
from boldscout.models.systems.search import LOOSE, WARM_UP_STEPS, Search, resume, seed
from boldscout.models.systems.subjects import Subject

#: Each system must add this share of the evidence that the best number has over a single system.
#: No model is exact, so with enough voxels any misfit would otherwise become another system.
LEAST_GAIN = 0.002
#: The first path starts from this many systems.
FIRST_SYSTEMS = 32

#: Paths differ by their local optima, so this many more pass the number that the first chose.
_FURTHER_PATHS = 2
#: Turns between the chosen systems and the dependence that they leave, at most.
_DEPENDENCE_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class ModelSelection:
    """The best state found for each number of systems, from one upwards."""

    family: Family
    states: list[State]

    @classmethod
    def run(cls, family: Family, start: State) -> Self:
        return cls(family, _merge_path(family, start, 1))

    @property
    def evidence(self) -> list[float]:
        """The log Bayes factor of each number of systems against a single one."""
        single = self.states[0]
        # The Dirichlet process all but rules out a single system, so that has a prior of its own.
        reference = single.free_energy + self.family.update_weights(single.counts)[1]
        return [0.0, *(reference - state.free_energy for state in self.states[1:])]

    @property
    def chosen(self) -> State:
        evidence = np.array(self.evidence)
        price = LEAST_GAIN * evidence.max()
        return self.states[np.argmax(evidence - price * np.arange(len(evidence)))]

    def improved(self, limit: int, n_threads: int, generator: np.random.Generator) -> Self:
        """With further paths from twice the chosen number, for as long as that number grows."""
        count = self.chosen.n_systems
        size = min(2 * count, max(limit, count))
        starts = [seed(self.family, size, stream) for stream in generator.spawn(_FURTHER_PATHS)]
        paths = map_in_threads(
            partial(_merge_path, self.family, least=2 * count // 3), starts, n_threads
        )
        states = [state for path in (self.states, *paths) for state in path]
        states.sort(key=lambda state: (state.n_systems, -state.free_energy))
        best = replace(self, states=list({state.n_systems: state for state in states}.values()))
        if size < limit and 2 * best.chosen.n_systems > 3 * count:
            return best.improved(limit, n_threads, generator)
        return best


def select_with_dependence(
    sample: Graded, start: State, subjects: Sequence[Subject]
) -> tuple[ModelSelection, Dependence]:
    """One path, under the dependence of voxels that its chosen systems leave.

    Spurious systems hide smoothness, and so does whitening by a covariance that was learned from
    it. Whether there is more than one system is therefore settled first, under the dependence
    that would hold if there were not.
    """
    whole = sample if sample.subjects is subjects else replace(sample, subjects=subjects)

    def path(dependence: Dependence) -> ModelSelection:
        family = sample.tempered(dependence.tempering(sample.subjects, subjects))
        return ModelSelection.run(
            family, resume(family, sample.whitened_means(start), start.counts, start.local)
        )

    def exceeds(first: Dependence, second: Dependence) -> bool:
        return bool(np.mean(first.redundancy / second.redundancy) > NOTABLE_RATIO)

    def unwhitened(state: State) -> Dependence:
        return measure_dependence(subjects, whole.residuals(state, whitened=False))

    single, first = Search(sample, start), unwhitened(start)
    single.merge(start.n_systems - 1)
    residuals = [fit[1] for fit in whole.residuals(single.state, whitened=False)]
    floor = null_redundancy(subjects, residuals, first)
    # A covariance that was measured from repeats adds its own sampling error to the effects'.
    inflation = np.array([1 + 1 / own.noise.dof if own.noise else 1 for own in subjects])

    def if_noise(measured: Dependence) -> Dependence:
        return replace(measured, redundancy=np.maximum(measured.redundancy, floor) * inflation)

    selection = path(dependence := if_noise(first))
    for _ in range(_DEPENDENCE_ROUNDS if first.redundancy.max() > 1 else 0):
        if selection.chosen.n_systems == 1:
            break
        if not exceeds(again := if_noise(unwhitened(selection.chosen)), dependence):
            break
        selection = path(dependence := again)
    for _ in range(_DEPENDENCE_ROUNDS):
        if selection.chosen.n_systems == 1:
            break
        again = measure_dependence(subjects, whole.residuals(selection.chosen))
        if not exceeds(dependence, again):
            return selection, replace(dependence, pooling=again.pooling)
        selection = path(dependence := again)
    return selection, dependence


def _merge_path(family: Family, start: State, least: int) -> list[State]:
    """The states on the way from `start` down to `least` systems, the smallest first."""
    search = Search(family, start)
    search.converge(LOOSE, WARM_UP_STEPS)
    states = [search.state]
    while search.state.n_systems > max(least, 1):
        search.merge()
        states.append(search.state)
    return states[::-1]
