"""The plan that all restarts share, one restart, and the refinement of the best.

Restarts can be compared only under one objective. So the noise, the dependence of voxels and the
number of systems are settled first, on a sample of the voxels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.systems.binary import Binary, fit_binary
from boldscout.models.systems.dependence import Dependence
from boldscout.models.systems.family import Family
from boldscout.models.systems.graded import Graded
from boldscout.models.systems.hierarchy import Hierarchy
from boldscout.models.systems.noise import learn_covariances
from boldscout.models.systems.search import FIRM, LOOSE, WARM_UP_STEPS, Search, resume, seed
from boldscout.models.systems.selection import (
    FIRST_SYSTEMS,
    ModelSelection,
    select_with_dependence,
)
from boldscout.models.systems.structure import Structure
from boldscout.models.systems.subjects import Subject, sample_voxels

#: The plan is made on a sample of this many voxels.
SEARCH_VOXELS = 12_000
#: A restart searches a part of that sample, and is scored after a few steps on all voxels.
_FEWEST_RESTART_VOXELS, _VOXELS_PER_SYSTEM, _SCORING_STEPS = 4000, 300, 2

#: α while the number of systems is chosen: every subject then has the group's weights. Weights of
#: its own would follow its smooth noise, and hide the dependence of its voxels.
_COMMON_WEIGHTS = 1e6


@dataclass(frozen=True, eq=False)
class Restart:
    """Where one random start ended. `write_archive` can store it."""

    index: int
    free_energy: float
    profiles: Floats  #: (systems, conditions)
    whitened_means: Floats
    counts: Floats
    signature: int  #: of the data and settings, to refuse another fit's restart


@dataclass(frozen=True, eq=False)
class Plan:
    whole: Family
    sample: Family  #: which restarts search
    dependence: Dependence
    pilot: ModelSelection  #: of the graded model, which the kind of structure is judged by
    selection: ModelSelection  #: of the model in use
    n_systems: int
    signature: int = 0

    def structure(self) -> Structure:
        family, state = self.pilot.family, self.pilot.chosen
        assert isinstance(family, Graded)
        profiles, n_independent = family.profiles(state)[0], self.whole.n_independent
        return Structure.of(self.whole.subjects, family.data, state, profiles, n_independent)

    def share_threads(self, n_threads: int, n_jobs: int) -> None:
        """Give the kernels the threads that `n_jobs` searches side by side leave over."""
        self.whole.n_threads = max(1, n_threads // n_jobs)

    def run(self, index: int, generator: np.random.Generator) -> Restart:
        """Start with too many systems and merge them. The first start is the selection's own."""
        if index == 0 and self.n_systems <= len(self.selection.states):
            search = Search(self.selection.family, self.selection.states[self.n_systems - 1])
        else:
            search = Search(self.sample, seed(self.sample, 2 * self.n_systems, generator))
            search.converge(LOOSE, WARM_UP_STEPS // 2)
            search.reduce_to(self.n_systems)
            search.converge(LOOSE)
        means = search.family.whitened_means(search.state)
        search = Search(self.whole, resume(self.whole, means, search.state.counts))
        search.converge(LOOSE, _SCORING_STEPS)
        return self.record(index, search)

    def refine(self, restart: Restart) -> Search:
        search = Search(self.whole, resume(self.whole, restart.whitened_means, restart.counts))
        search.converge(FIRM)
        return search

    def record(self, index: int, search: Search) -> Restart:
        state = search.state
        profiles, means = self.whole.profiles(state)[0], self.whole.whitened_means(state)
        return Restart(
            index, float(state.free_energy), profiles, means, state.counts, self.signature
        )


def make_plan(
    subjects: Sequence[Subject],
    binary: bool,
    prior: Hierarchy,
    n_systems: int | None,
    limit: int,
    n_threads: int,
    generator: np.random.Generator,
) -> Plan:
    for_pilot, for_binary = generator.spawn(2)
    sample, common = sample_voxels(subjects, SEARCH_VOXELS), replace(prior, alpha=_COMMON_WEIGHTS)
    graded = Graded.of(sample, np.ones(len(sample)), common)
    graded, state = learn_covariances(graded, FIRST_SYSTEMS, for_pilot)
    pilot, dependence = select_with_dependence(graded, state, subjects)
    if n_systems is None and pilot.chosen.n_systems > 1:
        pilot = pilot.improved(limit, n_threads, for_pilot)
    family, selection = pilot.family, pilot
    if binary:
        size = 2 * pilot.chosen.n_systems + 4
        family, state = fit_binary(Binary(sample, family.tempering, common, 1), size, for_binary)
        selection = ModelSelection.run(family, state)
        if n_systems is None and selection.chosen.n_systems > 1:
            selection = selection.improved(limit, n_threads, for_binary)

    hierarchy = replace(prior, alpha=prior.alpha * dependence.pooling)
    if n_systems is None:
        n_systems = min(selection.chosen.n_systems, limit)
    else:
        # The Dirichlet process would empty the systems that the data do not demand.
        hierarchy = replace(hierarchy, group_weights=np.array([1 / n_systems]))
    whole = family.tempered(family.tempering, hierarchy)
    few = sample_voxels(
        family.subjects, max(_FEWEST_RESTART_VOXELS, _VOXELS_PER_SYSTEM * n_systems)
    )
    part = replace(whole, subjects=few, tempering=dependence.tempering(few, subjects))
    if sample is not subjects:
        updated = list(map(_with_hrf_of, family.subjects, subjects))
        whole = replace(whole, subjects=updated, tempering=1 / dependence.redundancy)
    return Plan(whole, part, dependence, pilot, selection, n_systems)


def _with_hrf_of(part: Subject, subject: Subject) -> Subject:
    """All of a subject's voxels, under the HRF that was learned from some of them."""
    if subject.measurement is None or part.measurement is None:
        return subject
    statistics, weights = subject.measurement.statistics, part.measurement.statistics.hrf_weights
    if weights is statistics.hrf_weights:
        return subject
    return subject.with_statistics(replace(statistics, hrf_weights=weights))
