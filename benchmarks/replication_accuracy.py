"""Do the verdicts hold in new people? And what does the mask from repeated maps keep?"""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from benchmarks.harness import table
from benchmarks.real_effects import CREDITS, load_hcp, load_repeats
from boldscout import FunctionalSystems, ProfileMixture, StudyWarning, evaluation
from boldscout.evaluation.held_out import either_test, held_out_runs_p, held_out_subjects_p
from boldscout.evaluation.matching import standardise
from boldscout.evaluation.replication import (
    CHANCE,
    FINDING,
    NOT_REPLICATED,
    REPLICATION_LEVEL,
    counterpart_profiles,
    split_subjects,
)
from boldscout.evaluation.sizes import system_sizes
from boldscout.evaluation.tree import SystemTree
from boldscout.glm.responsiveness import noise_covariance, omnibus_f, responsive_voxels
from boldscout.simulate.systems import simulate_systems

UNION = "union"
VERDICTS = (FINDING, NOT_REPLICATED, CHANCE, UNION)
N_PERMUTATIONS = 1000


class Fit(NamedTuple):
    profiles: np.ndarray
    probabilities: list[np.ndarray]

    @property
    def shares(self) -> np.ndarray:
        return system_sizes(self.probabilities).mean_share


Method = Callable[[Sequence[np.ndarray]], Fit]


def systems(subjects: Sequence[np.ndarray]) -> Fit:
    given = [repeats if len(repeats) > 1 else repeats[0] for repeats in subjects]
    model = FunctionalSystems(verbose=False).fit(given)
    return Fit(model.profiles_, model.probabilities_)


def mixture(subjects: Sequence[np.ndarray], count: int = 15) -> Fit:
    model = ProfileMixture(count, 4, verbose=False).fit([x.mean(axis=0) for x in subjects])
    return Fit(model.profiles_, model.probabilities_)


class Judged(NamedTuple):
    """Each system with its verdict, and then each union that replicates where no part does."""

    fit: Fit
    tree: SystemTree
    nodes: list[int]
    verdicts: list[str]


def judge(method: Method, subjects: Sequence[np.ndarray], seed: int = 0) -> Judged:
    """As the command line does."""
    main = method(subjects)
    members = split_subjects(len(subjects), seed)
    halves = [method([subjects[index] for index in half]) for half in members]
    profiles, count = [half.profiles for half in halves], len(main.profiles)
    tree = evaluation.system_tree(main.profiles, main.shares)
    scores = evaluation.replication_scores(
        main.profiles, profiles, [half.shares for half in halves], groups=tree.members
    )
    means, noises = [x.mean(axis=0) for x in subjects], list(map(noise_covariance, subjects))
    alone = [
        evaluation.individual_profiles(effects, count, covariance=noise)
        for effects, noise in zip(means, noises, strict=True)
    ]
    test = evaluation.consistency_test(main.profiles, alone, N_PERMUTATIONS, covariances=noises)
    held_out = [(half, means[index], noises[index]) for half in (0, 1) for index in members[half]]
    p = either_test([test.p_corrected, held_out_subjects_p(main.profiles, profiles, held_out)])
    verdicts = evaluation.system_verdicts(p, scores[:count])
    finest = tree.finest(scores >= REPLICATION_LEVEL)
    unions = sorted(set(finest[np.equal(verdicts, NOT_REPLICATED)]) - {-1})
    return Judged(main, tree, [*range(count), *unions], verdicts + [UNION] * len(unions))


def verdict_row(name: str, subjects: Sequence[np.ndarray]) -> list[object]:
    fit, _, _, verdicts = judge(systems, subjects)
    return [name, len(fit.profiles), *map(verdicts.count, VERDICTS)]


def new_people_cells(method: Method, subjects: Sequence[np.ndarray], n_splits: int) -> list[str]:
    """For each verdict in half of the people, how often the other half finds the system."""
    judged, confirmed = Counter(), Counter()
    for seed in range(n_splits):
        first, second = ([subjects[i] for i in h] for h in split_subjects(len(subjects), seed))
        (fit, tree, nodes, verdicts), new = judge(method, first, seed), method(second)
        (counterparts,) = counterpart_profiles(
            fit.profiles, [new.profiles], [new.shares], groups=tree.members[nodes]
        )
        found = np.vecdot(standardise(counterparts), standardise(tree.profiles[nodes]))
        judged.update(verdicts)
        confirmed.update(np.array(verdicts)[found >= REPLICATION_LEVEL].tolist())
    return [f"{confirmed[verdict]} of {judged[verdict]}" for verdict in VERDICTS]


def noise_row(model: str, correlation: float, n_repeats: int, n_studies: int) -> list[object]:
    method = systems if model == "Systems" else partial(mixture, count=4)
    mixing = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(range(8), range(8))))
    studies = []
    for seed in range(n_studies):
        noise = smooth_noise(seed, 6 * n_repeats, (7, 7, 7), 8) @ mixing.T
        studies.append(set(judge(method, np.split(noise, 6), seed).verdicts))
    return [model, 6, n_repeats, correlation, *false_alarms(studies)]


def false_alarms(studies: Sequence[set[str]]) -> list[int]:
    """The studies in which anything is beyond chance, and those with a finding or a union."""
    return [
        sum(verdicts != {CHANCE} for verdicts in studies),
        sum(bool(verdicts & {FINDING, UNION}) for verdicts in studies),
    ]


def one_subject_row(n_studies: int) -> list[object]:
    studies = []
    for seed in range(n_studies):
        runs = smooth_noise(seed, 2, (7, 7, 7), 8)
        main, *halves = (mixture([x], 4) for x in (runs, runs[:1], runs[1:]))
        profiles, maps = [h.profiles for h in halves], [h.probabilities[0] for h in halves]
        p = held_out_runs_p(main.profiles, profiles, maps, runs, [noise_covariance(runs)] * 2)
        scores = evaluation.replication_scores(main.profiles, profiles, [h.shares for h in halves])
        studies.append(set(evaluation.system_verdicts(p, scores)))
    return ["Mixture of 4", 1, 2, 0, *false_alarms(studies)]


def smooth_noise(seed: int, n_repeats: int, grid: tuple[int, ...], n_conditions: int) -> np.ndarray:
    white = np.random.default_rng(seed).normal(size=(n_repeats, *grid, n_conditions))
    noise = ndimage.gaussian_filter(white, (0, 1, 1, 1, 0), mode="wrap")
    return noise.reshape(n_repeats, -1, n_conditions) / noise.std()


def real_mask_row(name: str, subjects: Sequence[np.ndarray]) -> list[object]:
    shares = [responsive_voxels(repeats, 1e-6).share for repeats in subjects]
    strict = [np.mean(f_test_alone(repeats)) for repeats in subjects]
    return [
        name,
        len(subjects[0]),
        f"{np.mean(shares):.0%}",
        f"{min(shares):.0%}",
        f"{np.mean(strict):.0%}",
    ]


def f_test_alone(repeats: np.ndarray) -> np.ndarray:
    _, f, dof = omnibus_f(repeats)
    return stats.f.sf(f, *dof) <= 1e-6


def simulated_mask_row(n_repeats: int, amplitude: float) -> list[object]:
    responds = np.arange(8000) < 1600
    signal = amplitude * responds[:, None] * np.random.default_rng(1).normal(size=(8000, 16))
    repeats = signal + smooth_noise(0, n_repeats, (20, 20, 20), 16)
    mask, strict = responsive_voxels(repeats, 1e-6).mask, f_test_alone(repeats)
    shares = (mask[responds], mask[~responds], strict[responds])
    return [n_repeats, amplitude, *(f"{kept.mean():.0%}" for kept in shares)]


def run(n_splits: int = 3, n_studies: int = 50) -> str:
    real = {name: load_repeats(name) for name in ("animals", "fingers", "speeds", "mdtb")}
    planted = simulate_systems("binary", "weak", n_subjects=10, n_voxels=500).subjects
    studies = {"HCP": load_hcp(), **real, "12 planted (simulated)": [x[None] for x in planted]}
    halved = {"HCP": studies["HCP"], "mdtb": [repeats[:, ::5] for repeats in real["mdtb"]]}
    with warnings.catch_warnings(action="ignore", category=StudyWarning):
        verdicts = [verdict_row(*study) for study in studies.items()]
        borne_out = [
            [name, title, *new_people_cells(method, subjects, n_splits)]
            for name, subjects in halved.items()
            for title, method in (("Systems", systems), ("Mixture of 15", mixture))
        ]
        cases = [("Systems", 0.4, 2)] + [("Mixture of 4", *c) for c in ((0, 1), (0.4, 2), (0.4, 1))]
        on_noise = [one_subject_row(n_studies), *(noise_row(*case, n_studies) for case in cases)]
    masks = [real_mask_row(*study) for study in real.items()]
    simulated = [simulated_mask_row(count, size) for count in (2, 6) for size in (0, 0.5, 1, 2)]
    titles = [verdict.capitalize() for verdict in VERDICTS]
    noise_header = ["Model", "Subjects", "Repeats", "Correlation"]
    return f"""# Verdicts, and the mask from repeats

[The evidence page](../methods/evidence.md) defines the verdicts. {CREDITS}
HCP is 15 people in 360 parcels, from the WU-Minn Human Connectome Project.

## Verdicts on the systems

The default model on all of each dataset, with {N_PERMUTATIONS:,} permutations. The last column
counts the unions that replicate where none of their parts does.

{table(["Data", "Systems", *titles], verdicts)}

## Do new people bear them out?

The people are split at random {n_splits} times. One half is the study, which is halved again for
its verdicts. A cell counts the systems that a fit to the other half finds too, with a counterpart
that correlates at {REPLICATION_LEVEL} or more. Every fifth voxel of mdtb is used. The level of
{REPLICATION_LEVEL} for replication was chosen with the mixture on these two datasets.

{table(["Data", "Model", *titles], borne_out)}

## On noise

{n_studies} simulated studies a row, of 343 voxels of smooth noise and 8 conditions. The noise
of consecutive conditions has the given correlation in everyone, as under one design. Without
repeats that cannot be known, and passes for signal. The last two columns count studies.

{table([*noise_header, "Any beyond chance", "Any finding or union"], on_noise)}

## The responsive mask from repeated maps

The share of voxels kept, beside what the F test at 10⁻⁶ would keep alone. These datasets are
small regions chosen for their response, and [the rule](../methods/glm.md#effect-maps-as-input) was
developed with them in view.

{table(["Data", "Repeats", "Mean kept", "Least kept", "F test alone"], masks)}

Simulated: 8,000 voxels of smooth noise and 16 conditions. A fifth of the voxels respond, with this
standard deviation over conditions, in units of the noise. Where the rule cannot separate them, it
keeps everything.

{table(["Repeats", "Signal", "Responsive kept", "Noise kept", "By the F test alone"], simulated)}
"""
