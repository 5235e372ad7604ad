"""Sources: trial images at the participant level; the fit and its scores at the group's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from boldscout.derivatives.effects import effect_files
from boldscout.derivatives.names import common_space, subject_file
from boldscout.errors import warn
from boldscout.evaluation.source_maps import CONFIDENCE
from boldscout.geometry import Geometry
from boldscout.glm.contrasts import task_contrasts
from boldscout.inputs.images import count_volumes, load_image
from boldscout.inputs.study import Participant, Task
from boldscout.models.sources import TopographicSources
from boldscout.models.sources.selection import MOST_SOURCES
from boldscout.workflows.analyses.sources import steps
from boldscout.workflows.analyses.sources.outputs import TRIALS
from boldscout.workflows.analyses.sources.spec import SourcesSettings
from boldscout.workflows.engine.graph import Graph, Step

#: Of each chain, unless --n-iter is given.
_DEFAULT_SWEEPS = 2000
#: Each fold of the scores gets one chain this long: a mean needs fewer draws than an interval.
_FOLD_SWEEPS = 600
_PAPER = (
    "Gershman SJ, Blei DM, Pereira F, Norman KA (2011). A topographic latent source model for fMRI "
    "data. NeuroImage 57, 89-100."
)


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
        mask=settings.mask,
        exclude_mask=settings.exclude_mask,
        smoothing_fwhm=settings.smoothing_fwhm,
        confounds=settings.confounds,
        dummy_scans=settings.dummy_scans,
        high_pass=settings.high_pass,
    )
    graph.publish(trials)
    graph.describe(
        "For the sources analysis, one response image was estimated for each trial or block, all "
        "together where the design allowed and otherwise each against the sum of the others."
    )
    return graph


def init_group_wf(task: Task, settings: SourcesSettings) -> Graph:
    graph, root, people = Graph("sources"), settings.output_dir, task.participants
    parameters = _parameters(settings, hierarchical=common_space(task) is not None)
    if len(people) > 1 and not parameters["hierarchical"]:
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
    no_chain = one_chain | {"inference": "variational", "n_iter": 1}
    brief_chain = one_chain | {"n_iter": min(parameters["n_iter"], _FOLD_SWEEPS)}
    for_folds = {"mem_gb": threads * one_fit, "threads": threads}
    chosen = add("number", steps.choose, no_chain, **for_folds).output("choices")
    chains = [
        add(f"chain{index}", steps.sample, one_chain, mem_gb=one_fit, chosen=chosen, index=index)
        for index in range(parameters["n_chains"] if parameters["inference"] == "mcmc" else 0)
    ]
    scores = add("scores", steps.score, brief_chain, chosen=chosen, **for_folds)
    results = add(
        "results",
        steps.write_results,
        parameters,
        mem_gb=one_fit + 8e-9 * n_cells * n_maps,
        chosen=chosen,
        chains=[chain.output("chain") for chain in chains],
        contrasts=task_contrasts(task, settings.contrast),
    )
    graph.publish(scores, results)
    graph.describe(_methods(parameters, len(people)), _PAPER)
    return graph


def _parameters(settings: SourcesSettings, hierarchical: bool) -> dict[str, Any]:
    return {
        "n_sources": tuple(sorted(set(settings.n_components))) or "auto",
        "hierarchical": hierarchical,
        "inference": settings.source_inference,
        "n_iter": settings.n_iter or _DEFAULT_SWEEPS,
        "n_chains": settings.n_chains or TopographicSources().n_chains,
        "noise": settings.source_noise,
        "random_state": settings.random_seed,
    }


def _methods(parameters: dict[str, Any], n_people: int) -> str:
    noise = "Student-t" if parameters["noise"] == "student" else "Gaussian"
    sentences = [
        "Trial images were modelled as sums of radial sources whose weights depend on the "
        f"condition (Gershman et al., 2011), with {noise} noise whose variance differs over voxels."
    ]
    if n_people > 1:
        sentences.append(
            "Each participant's centres, widths and weights scattered about the group's."
            if parameters["hierarchical"]
            else "Participants were fitted one by one."
        )
    sentences.append(
        f"The posterior was sampled by {parameters['n_chains']} Markov chains of "
        f"{parameters['n_iter']:,} sweeps, of which the first half were discarded."
        if parameters["inference"] == "mcmc"
        else "The posterior was approximated variationally."
    )
    sentences.append(
        f"Contrast maps were thresholded at a posterior probability of {CONFIDENCE}. "
        "Where conditions recurred in several runs, reconstruction, decoding and reproducibility "
        "were scored by leaving out one run at a time, beside voxel, SVD and ICA baselines."
    )
    return " ".join(sentences)
