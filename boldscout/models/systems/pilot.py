"""Fits that come before the restarts, and settle what all of them must share.

Restarts can be compared only under one objective. So the noise, the worth of a voxel, the priors
and the HRFs are learned here, together with a first set of systems, and then held.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import call

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.parallel import map_in_threads
from boldscout.models.systems.binary import Binary
from boldscout.models.systems.dependence import Dependence, measure_dependence
from boldscout.models.systems.family import Family, State
from boldscout.models.systems.graded import Graded
from boldscout.models.systems.hierarchy import Hierarchy
from boldscout.models.systems.noise import Covariances
from boldscout.models.systems.search import LOOSE, Search, seed
from boldscout.models.systems.spaces import group_axes, subject_space
from boldscout.models.systems.subjects import Subject

FIRST_SYSTEMS = 24

_WARM_UP = 8
_DEPENDENCE_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Pilot:
    family: Graded  #: with the covariances that were learned
    state: State
    dependence: Dependence
    advantage: float  #: over one system and any covariance, in nats for each independent voxel


def new_graded(
    subjects: Sequence[Subject], worth: Floats, hierarchy: Hierarchy, n_threads: int
) -> Graded:
    axes = group_axes(subjects)
    spaces = [subject_space(subject, axes) for subject in subjects]
    covariances = Covariances.of_designs(spaces)
    return Graded(subjects, worth, hierarchy, n_threads, axes, spaces, covariances)


def warm_up(family: Graded, n_systems: int, generator: np.random.Generator) -> Search:
    """Let systems form before the noise is learned, which would otherwise absorb them."""
    search = Search(family, seed(family, n_systems, generator))
    search.converge(LOOSE, _WARM_UP)
    return Search(replace(family, learns_noise=True), search.state)


def learn_noise(
    family: Graded,
    whole: Sequence[Subject],
    limit: int,
    n_threads: int,
    generator: np.random.Generator,
) -> Pilot:
    """Fit systems, the covariance of conditions and the dependence of voxels, on a sample."""
    search = warm_up(family, min(FIRST_SYSTEMS, limit), generator)
    search.converge(LOOSE, _WARM_UP)
    dependence = _dependence(search, whole)
    for _ in range(_DEPENDENCE_ROUNDS):
        worth = dependence.worth(family.subjects, whole)
        search = Search(replace(family, worth=worth, learns_noise=True), search.state)
        search.prune(LOOSE)
        # Spurious systems hide dependence, so it is measured again once they are gone.
        before, dependence = dependence, _dependence(search, whole)
        if np.mean(dependence.redundancy / before.redundancy) < 1.2:
            break

    # Strongly correlated noise leads the first start astray; the others begin with it whitened.
    family = replace(family, worth=worth, covariances=search.state.local.data.covariances)
    second = warm_up(family, starting_size(search.state.n_systems, limit), generator)
    single = warm_up(family, 1, generator)
    jobs: list[Callable[[], object]] = [
        partial(second.explore, LOOSE, limit),
        partial(search.grow, LOOSE, limit),
        partial(single.converge, LOOSE),
    ]
    map_in_threads(call, jobs, n_threads)
    state = min(single.state, search.state, second.state, key=lambda state: state.free_energy)
    advantage = (single.state.free_energy - state.free_energy) / family.n_independent
    family = replace(family, covariances=state.local.data.covariances)
    return Pilot(family, state, dependence, advantage)


def complete_noise(pilot: Pilot, whole: Sequence[Subject]) -> Graded:
    """The pilot's family, with covariances learned from all voxels.

    Those of a sample have errors that a larger set of voxels would mistake for systems.
    """
    sample = pilot.family
    if sum(map(len, sample.subjects)) == sum(map(len, whole)):
        return sample
    family = replace(sample.on(whole, 1 / pilot.dependence.redundancy), learns_noise=True)
    state = carry(pilot.state, sample, family)
    for _ in range(2 * family.patience - 1):
        state = family.step(state)
    return replace(sample, covariances=state.local.data.covariances)


def learn_signals(
    family: Binary, n_systems: int, generator: np.random.Generator, hrf_updates: int = 2
) -> tuple[Binary, State]:
    """Fit systems, the priors on amplitude and noise, and the HRFs of the binary model."""
    family = replace(family, learns_priors=True)
    search = Search(family, seed(family, n_systems, generator))
    search.converge(LOOSE, 3 * _WARM_UP)
    for _ in range(hrf_updates if any(subject.measurement for subject in family.subjects) else 0):
        family = family.refined(search.state)
        search = Search(family, search.state)
        search.converge(LOOSE, _WARM_UP)
    search.prune(LOOSE)
    return replace(family, priors=search.state.local.priors, learns_priors=False), search.state


def starting_size(expected: int, limit: int) -> int:
    """Too many systems are pruned more surely than too few are split."""
    return min(limit, expected + max(4, expected // 2))


def carry(state: State, source: Family, target: Family) -> State:
    """The systems of a state, as a start on other voxels of the same subjects."""
    return resume(target, source.places(state), state.counts)


def resume(family: Family, places: Floats, counts: Floats) -> State:
    sizes = np.array([len(subject) for subject in family.subjects])
    return family.start(places, counts * (sizes / counts.sum(axis=1))[:, None])


def _dependence(search: Search, whole: Sequence[Subject]) -> Dependence:
    assert isinstance(search.family, Graded)
    local = search.state.local
    family = replace(search.family, subjects=whole, covariances=local.data.covariances)
    state = replace(search.state, local=replace(local, data=family.first_local.data))
    return measure_dependence(whole, family.residuals(state))
