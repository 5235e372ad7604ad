"""Sources: trial images at the participant level; the fit and its scores at the group's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from boldscout.derivatives.effects import effect_files
from boldscout.derivatives.names import common_space, subject_file
from boldscout.errors import warn
from boldscout.geometry import Geometry
from boldscout.glm.contrasts import task_contrasts
from boldscout.inputs.images import count_volumes, load_image
from boldscout.inputs.study import Participant, Task
from boldscout.models.sources import TopographicSources
from boldscout.models.sources.selection import MOST_SOURCES
from boldscout.workflows.analyses.sources import steps
from boldscout.workflows.analyses.sources.methods import PAPER, methods_text
from boldscout.workflows.analyses.sources.outputs import TRIALS
from boldscout.workflows.analyses.sources.spec import SourcesSettings, chosen_priors
from boldscout.workflows.engine.graph import Graph, Step
from boldscout.workflows.stages.participant_runs import RunLoading

#: Of each chain, unless --n-iter is given: the default's first round, and the paper's number.
_SWEEPS = {"default": 2000, "published": 5000}
#: Each fold of the scores gets one chain this long. A mean needs fewer draws than an interval, and
#: the paper's estimates settled after 2,000 sweeps.
_FOLD_SWEEPS = {"default": 600, "published": 2000}


def init_participant_wf(participant: Participant, settings: SourcesSettings) -> Graph:
    """An image for each trial or block, with the response shape that the effects learned."""
    assert participant.mask is not None, "the participant must be prepared"
    graph = Graph("sources")
    runs = tuple(run for run in participant.runs if run.events)
    n_volumes = max(count_volumes(load_image(run.images[0])) for run in runs)
    n_images = 4 * n_volumes + 2 * sum(len(run.events or ()) for run in runs)
    trials = graph.step(
        "trials",
        steps.estimate_trials,
        mem_gb=0.4 + 4e-9 * n_images * Geometry.load(participant.mask).n_voxels,
        participant=replace(participant, runs=runs, anatomy=(), attributes={}, reference=None),
        hrf=effect_files(settings.output_dir, participant).hrf,
        loading=RunLoading.of(settings),
    )
    graph.publish(trials)
    graph.describe(
        "For the sources analysis, one response image was estimated for each trial or block, all "
        "together where the design allowed and otherwise each against the sum of the others."
    )
    return graph


def init_group_wf(task: Task, settings: SourcesSettings) -> Graph:
    graph, root, people = Graph("sources"), settings.output_dir, task.participants
    aligned, wanted = common_space(task) is not None, settings.source_hierarchy == "auto"
    parameters = _parameters(settings, hierarchical=aligned and wanted)
    graph.decide("hierarchical", aligned and wanted and len(people) > 1, common_space=aligned)
    if len(people) > 1 and wanted and not aligned:
        warn(
            f"The participants of task {task.name} are in no common space, so their sources are "
            "fitted one by one. For a group's sources, give T1w images or --derivatives."
        )
    inputs = tuple(
        steps.SourceInput(
            Participant(person.subject, person.task, space=person.space),
            subject_file(root, person, TRIALS),
            effect_files(root, person).analysed_mask,
        )
        for person in people
    )
    sizes = [person.trials.stat().st_size / 1e9 for person in inputs]
    one_fit, threads = 0.5 + 2 * sum(sizes) + 6 * max(sizes), settings.omp_nthreads
    n_cells = Geometry.load(inputs[0].mask).mask.size
    n_maps = max(*settings.n_components or [MOST_SOURCES], len(task.conditions))

    def add(name: str, function: Callable[..., None], used: dict[str, Any], **rest: Any) -> Step:
        return graph.step(name, function, inputs=inputs, parameters=used, **rest)

    # A step gets only the parameters that bear on it, so that more chains leave the rest cached.
    one_chain = parameters | {"n_chains": 1}
    no_chain = one_chain | {"inference": "mcmc", "n_iter": 1, "priors": None}
    fold_sweeps = min(parameters["n_iter"], _FOLD_SWEEPS[_kind(settings)])
    brief_chain = one_chain | {"n_iter": fold_sweeps, "max_iter": fold_sweeps}
    quickest = brief_chain if settings.as_published else no_chain | {"inference": "variational"}
    for_folds = {"mem_gb": threads * one_fit, "threads": threads}
    chosen = add("number", steps.choose, no_chain, **for_folds).output("choices")
    chains = [
        add(f"chain{index}", steps.sample, one_chain, mem_gb=one_fit, chosen=chosen, index=index)
        for index in range(parameters["n_chains"] if parameters["inference"] == "mcmc" else 0)
    ]
    scores = add("scores", steps.score, brief_chain, chosen=chosen, **for_folds)
    curves = add(
        "curves",
        steps.score_numbers,
        quickest | {"hierarchical": aligned},
        chosen=chosen,
        **for_folds,
    )
    results = add(
        "results",
        steps.write_results,
        parameters,
        mem_gb=one_fit + 8e-9 * n_cells * n_maps,
        threads=threads,
        chosen=chosen,
        chains=[chain.output("chain") for chain in chains],
        contrasts=task_contrasts(task, settings.contrast),
        t_maps=[effect_files(root, person).contrasts for person in people],
    )
    graph.publish(scores, curves, results)
    graph.describe(methods_text(parameters, len(people), task.modulators), PAPER)
    return graph


def _parameters(settings: SourcesSettings, hierarchical: bool) -> dict[str, Any]:
    return {
        "n_sources": tuple(sorted(set(settings.n_components))) or "auto",
        "hierarchical": hierarchical,
        "inference": settings.source_inference,
        "n_iter": settings.n_iter or _SWEEPS[_kind(settings)],
        "n_chains": settings.n_chains or TopographicSources().n_chains,
        "noise": settings.source_noise,
        "random_state": settings.random_seed,
        "published": settings.as_published,
        "priors": chosen_priors(settings) or None,
    }


def _kind(settings: SourcesSettings) -> str:
    return "published" if settings.as_published else "default"
