"""`--analysis profiles`: a finite mixture of the voxels' response profiles."""

from pathlib import Path

import numpy as np

from boldscout.derivatives.effects import EffectFiles, effect_files, read_geometry
from boldscout.derivatives.solutions import MODEL, Solution, write_solution
from boldscout.errors import Problem
from boldscout.evaluation.uncertainty import direction_errors
from boldscout.inputs.study import Task
from boldscout.models.profiles import ProfileMixture
from boldscout.workflows.evidence import GOLLAND_2008, add_evidence, chosen_count, memory_for
from boldscout.workflows.settings import Settings
from boldscout.workflows.steps import Graph, Step
from boldscout.workflows.variants import Variant, errors_meaning, read_variant

_N_RESTARTS = 20
_MOST_BY_DEFAULT = 15
_VOXELS_EACH = 40


def check(task: Task, settings: Settings) -> list[Problem]:
    """The mixture asks nothing of a study beyond the conditions that the registry names."""
    return []


def init_group_wf(task: Task, settings: Settings) -> Graph:
    graph = Graph("profiles")
    everyone = [effect_files(settings.output_dir, person) for person in task.participants]
    n_voxels = sum(read_geometry(files).n_voxels for files in everyone)
    # Near the published choices: 10 clusters for 8 conditions, and 15 for 69.
    default = max(1, min(_MOST_BY_DEFAULT, len(task.conditions) + 2, n_voxels // _VOXELS_EACH))
    count, n_init = (
        chosen_count(settings, "profiles") or default,
        settings.n_restarts or _N_RESTARTS,
    )

    def add_fit(name: str, variant: Variant, files: list[EffectFiles]) -> Step:
        return graph.step(
            name,
            fit_mixture,
            mem_gb=memory_for(files, len(task.conditions)),
            threads=settings.omp_nthreads,
            files=files,
            conditions=task.conditions,
            variant=variant,
            count=count,
            n_init=1 if variant.seed_offset else n_init,
            seed=settings.random_seed + variant.seed_offset,
        )

    graph.describe(
        f"""The effects of responsive voxels were scaled to unit length and clustered by a mixture
        of {count} von Mises–Fisher distributions (Golland et al., 2008), keeping the best of
        {n_init} starts.""",
        GOLLAND_2008,
    )
    add_evidence(graph, task, settings, add_fit("fit", Variant(), everyone), add_fit)
    return graph


def fit_mixture(
    out: Path,
    *,
    files: list[EffectFiles],
    conditions: tuple[str, ...],
    variant: Variant,
    count: int,
    n_init: int,
    seed: int,
    n_jobs: int,
) -> None:
    conditions, effects = read_variant(files, conditions, variant)
    model = ProfileMixture(count, n_init, random_state=seed, n_jobs=n_jobs, verbose=False)
    model.fit(effects)
    model.conditions_ = conditions
    model.save(out / MODEL)
    lengths = [np.sqrt(np.nansum(np.square(values), axis=1, keepdims=True)) for values in effects]
    directions = [
        values / np.maximum(size, 1e-30) for values, size in zip(effects, lengths, strict=True)
    ]
    predicts = variant.check == "runs"
    solution = Solution(
        conditions,
        model.profiles_,
        "relative response",
        model.probabilities_,
        direction_errors(model.profiles_, model.probabilities_, directions),
        errors_meaning(files),
        [weights @ model.profiles_ for weights in model.probabilities_] if predicts else None,
    )
    write_solution(out, solution)
