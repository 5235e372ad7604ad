"""The plan that all restarts share, one restart, and the refinement of the best."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.systems.binary import Binary
from boldscout.models.systems.choice import Contest
from boldscout.models.systems.dependence import Dependence
from boldscout.models.systems.family import Family
from boldscout.models.systems.hierarchy import Hierarchy
from boldscout.models.systems.mapping import GroupNoise
from boldscout.models.systems.pilot import (
    FIRST_SYSTEMS,
    Pilot,
    carry,
    complete_noise,
    learn_noise,
    learn_signals,
    new_graded,
    resume,
    starting_size,
)
from boldscout.models.systems.search import FIRM, LOOSE, Search, seed
from boldscout.models.systems.subjects import Subject, sample_voxels

#: Restarts search a sample of this many voxels, and are then scored on all of them.
SEARCH_VOXELS = 12_000

# Until the dependence of voxels is known, subjects' own weights would hide it.
_POOLED = 1e6
_NOTABLE_INDIVIDUALITY = 0.1
_DISTINCT_ADVANTAGE = 0.5
# In a continuum, a subject's own weights mostly follow noise that all of its voxels share.
_CONTINUUM_POOLING = 100
# The pilot looks past a lower limit, or its noise would absorb the systems that do not fit in.
_LEAST_PILOT_LIMIT = 100
_SCORING_STEPS = 8


@dataclass(frozen=True, eq=False)
class Restart:
    """Where one random start ended. `write_archive` can store it."""

    index: int
    free_energy: float
    profiles: Floats  #: (systems, conditions)
    places: Floats
    counts: Floats
    signature: int  #: of the data and settings, to refuse another fit's restart


@dataclass(frozen=True, eq=False)
class Plan:
    response: str
    held_out: str | None
    scores: dict[str, float]
    whole: Family
    sample: Family
    dependence: Dependence
    noise: GroupNoise | None
    first_size: int
    limit: int
    signature: int = 0

    def share_threads(self, n_threads: int, n_jobs: int) -> None:
        """Give the kernels the threads that `n_jobs` searches side by side leave over."""
        self.whole.n_threads = max(1, n_threads // n_jobs)

    def run(self, index: int, generator: np.random.Generator) -> Restart:
        """Start with too many systems and prune them."""
        search = Search(self.sample, seed(self.sample, self.first_size, generator))
        search.prune(LOOSE)
        if self.sample is not self.whole:
            search = Search(self.whole, carry(search.state, self.sample, self.whole))
            search.converge(LOOSE, _SCORING_STEPS)
        return self.record(index, search)

    def refine(self, restart: Restart) -> Search:
        """Merge and split on all of the data."""
        search = Search(self.whole, resume(self.whole, restart.places, restart.counts))
        search.explore(FIRM, self.limit)
        return search

    def record(self, index: int, search: Search) -> Restart:
        state = search.state
        profiles, places = self.whole.profiles(state)[0], self.whole.places(state)
        return Restart(
            index, float(state.free_energy), profiles, places, state.counts, self.signature
        )


def make_plan(
    subjects: Sequence[Subject],
    response: str,
    prior: Hierarchy,
    limit: int,
    n_threads: int,
    generator: np.random.Generator,
) -> Plan:
    for_noise, for_choice, for_signals = generator.spawn(3)
    sample = sample_voxels(subjects, SEARCH_VOXELS)
    graded = new_graded(sample, np.ones(len(sample)), replace(prior, alpha=_POOLED), 1)
    pilot = learn_noise(graded, subjects, max(limit, _LEAST_PILOT_LIMIT), n_threads, for_noise)
    dependence, size = pilot.dependence, starting_size(pilot.state.n_systems, limit)
    hierarchy = replace(prior, alpha=prior.alpha * dependence.pooling)

    held_out = None
    scores: dict[str, float] = {}
    if response == "auto":
        contest = Contest(subjects, dependence, hierarchy, size, n_threads, for_choice)
        held_out, scores = contest.run()
        response = "binary" if scores and scores["binary"] > scores["graded"] else "graded"

    family: Family
    if response == "binary":
        family, noise = Binary(sample, pilot.family.worth, hierarchy, 1), None
        family, state = learn_signals(family, min(max(size, FIRST_SYSTEMS), limit), for_signals)
        size = starting_size(state.n_systems, limit)
    else:
        graded = complete_noise(pilot, subjects)
        noise = GroupNoise.of(graded)
        family = noise.discount(graded.refined(pilot.state), graded.covariances)
        if _is_continuum(pilot):
            dependence, size = dependence.for_continuum(), min(FIRST_SYSTEMS, limit)
            hierarchy = replace(hierarchy, alpha=hierarchy.alpha * _CONTINUUM_POOLING)
        elif noise.individuality > _NOTABLE_INDIVIDUALITY:
            # Discounted noise leaves room for more systems than have passed the pilot's test.
            size = limit = min(limit, pilot.state.n_systems)
        family = replace(family, hierarchy=hierarchy)
    whole, family = _on_all_voxels(family, subjects, dependence)
    return Plan(response, held_out, scores, whole, family, dependence, noise, size, limit)


def _is_continuum(pilot: Pilot) -> bool:
    """Whether responses are more than noise, yet shade into each other, as in most real data.

    A free covariance then takes up most of the signal, and the pilot's number of systems says
    little. The systems that best tile the responses are sought instead.
    """
    return (
        pilot.state.n_systems > 2
        and pilot.advantage < _DISTINCT_ADVANTAGE
        and pilot.family.covariances.individuality > _NOTABLE_INDIVIDUALITY
    )


def _on_all_voxels(
    family: Family, subjects: Sequence[Subject], dependence: Dependence
) -> tuple[Family, Family]:
    """The family on all voxels, under the HRFs that it learned, and on its own sample."""
    sample = family.on(family.subjects, dependence.worth(family.subjects, subjects))
    if sum(map(len, sample.subjects)) == sum(map(len, subjects)):
        return sample, sample
    updated = []
    for subject, part in zip(subjects, sample.subjects, strict=True):
        if subject.measurement and part.measurement:
            weights = part.measurement.statistics.hrf_weights
            subject = subject.with_statistics(
                replace(subject.measurement.statistics, hrf_weights=weights)
            )
        updated.append(subject)
    return family.on(updated, 1 / dependence.redundancy), sample
