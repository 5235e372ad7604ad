"""`--analysis systems`: functional systems, fitted to the study or taken from a saved model."""

from dataclasses import replace
from functools import partial

from boldscout.derivatives.effects import EffectFiles, effect_files, read_geometry
from boldscout.derivatives.names import common_space, subject_file
from boldscout.inputs.images import count_volumes, load_image
from boldscout.inputs.study import Participant, Task
from boldscout.models.systems import FunctionalSystems
from boldscout.models.systems.restarts import SEARCH_VOXELS
from boldscout.models.systems.selection import LEAST_GAIN
from boldscout.workflows.analyses.systems.participant_steps import FIR_STATISTICS, summarise_runs
from boldscout.workflows.analyses.systems.published import LASHKARI_2010, describe_published
from boldscout.workflows.analyses.systems.spec import SystemsSettings
from boldscout.workflows.analyses.systems.steps import (
    Fit,
    fit_systems,
    map_onto,
    refit_systems,
    run_restart,
)
from boldscout.workflows.engine.graph import Graph, Step
from boldscout.workflows.stages.evidence.graph import add_evidence, chosen_count, memory_for
from boldscout.workflows.stages.evidence.methods import LASHKARI_2012
from boldscout.workflows.stages.evidence.variants import Variant
from boldscout.workflows.stages.participant_runs import RunLoading


def init_participant_wf(participant: Participant, settings: SystemsSettings) -> Graph | None:
    """Only the published model needs more of the time series than the GLM keeps."""
    if not _uses_fir(participant, settings):
        return None
    files = effect_files(settings.output_dir, participant)
    if files.statistics is None:
        return None
    graph = Graph("systems")
    runs = tuple(run for run in participant.runs if run.events or run.modulations)
    n_volumes = [count_volumes(load_image(run.images[0])) for run in runs]
    n_values = 4 * max(n_volumes) * read_geometry(files, whole_brain=True).n_voxels
    n_values += 3 * sum(n_volumes) * read_geometry(files).n_voxels
    step = graph.step(
        "fir",
        summarise_runs,
        # The statistics have up to 25 lags where the GLM's have 7, and their gram is square.
        mem_gb=0.5 + 4e-9 * n_values + 30e-9 * files.statistics.stat().st_size,
        participant=replace(participant, runs=runs, anatomy=(), attributes={}, reference=None),
        responsive_mask=files.responsive_mask,
        loading=RunLoading.of(settings),
    )
    graph.publish(step)
    return graph


def _uses_fir(participant: Participant, settings: SystemsSettings) -> bool:
    """Not for joined tasks, whose baselines only the GLM's statistics are free of."""
    is_one_task = len({run.entities.get("task") for run in participant.runs}) == 1
    is_wanted = settings.as_published and settings.hrf_model == "learned"
    return is_wanted and is_one_task and not settings.systems_model


def init_group_wf(task: Task, settings: SystemsSettings) -> Graph:
    graph = Graph("systems")
    everyone = [effect_files(settings.output_dir, person) for person in task.participants]
    uses_fir = not task.baselines and all(files.statistics for files in everyone)
    uses_fir = uses_fir and all(_uses_fir(person, settings) for person in task.participants)
    if uses_fir:
        everyone = [
            replace(files, statistics=subject_file(settings.output_dir, person, FIR_STATISTICS))
            for files, person in zip(everyone, task.participants, strict=True)
        ]
    memory = _memory(everyone, task)
    add_step = partial(graph.step, mem_gb=memory, threads=settings.omp_nthreads)
    if settings.systems_model:
        saved = settings.systems_model
        mapped = add_step("map", map_onto, saved=saved, files=everyone, task=task.name)
        graph.publish(mapped)
        graph.describe(
            """Each participant's responsive voxels were assigned to functional systems (Lashkari et
            al., 2012) that had been fitted to other data. Their profiles were held fixed.""",
            LASHKARI_2012,
        )
        add_evidence(graph, task, settings, mapped, None)
        return graph

    model = FunctionalSystems(
        settings.response,
        settings.stimulus_clusters,
        alpha=settings.hdp_alpha,
        gamma=settings.hdp_gamma,
        random_state=settings.random_seed,
        n_systems=chosen_count(settings, "systems"),
        published=settings.as_published,
    )
    if settings.beta_prior:
        model.set_params(beta_prior=settings.beta_prior)
    model.n_restarts = settings.n_restarts or model.n_restarts
    spatial = settings.spatial_prior == "auto" and common_space(task) is not None
    spatial = spatial and not settings.as_published
    job = Fit(model.get_params(), everyone, task.conditions, spatial)
    # On one machine the restarts share their preparation, which separate jobs must each repeat.
    restarts = [
        graph.step(f"restart{at}", run_restart, mem_gb=memory, job=job, index=at)
        for at in range(model.n_restarts if settings.use_plugin else 0)
    ]
    fit = add_step(
        "fit",
        fit_systems,
        job=job,
        restarts=[restart.output("restart") for restart in restarts],
        people=[Participant(one.subject, one.task, space=one.space) for one in task.participants],
        task=task.name,
        category_of=dict(task.categories),
    )

    def add_refit(name: str, variant: Variant, files: list[EffectFiles]) -> Step:
        own = replace(job, files=files)
        return add_step(name, refit_systems, job=own, variant=variant)

    graph.publish(fit)
    text = (
        describe_published(model, task.has_time_series, uses_fir)
        if model.published
        else _methods(model)
    )
    graph.describe(text, LASHKARI_2012, *[LASHKARI_2010] * model.stimulus_clusters)
    add_evidence(graph, task, settings, fit, add_refit, _other_hyperparameters(settings))
    return graph


def _other_hyperparameters(settings: SystemsSettings) -> list[Variant]:
    variants = []
    for factor in (0.5, 2):
        alpha, gamma = factor * settings.hdp_alpha, factor * settings.hdp_gamma
        variants.append(Variant("hyperparameters", f"α = {alpha:g}", alpha_factor=factor))
        variants.append(Variant("hyperparameters", f"γ = {gamma:g}", gamma_factor=factor))
    return variants


def _memory(files: list[EffectFiles], task: Task) -> float:
    stored = sum(one.statistics.stat().st_size for one in files if one.statistics)
    return memory_for(files, len(task.conditions)) + 3e-9 * stored


def _methods(model: FunctionalSystems) -> str:
    response = "binary activations" if model.response == "binary" else "graded and signed"
    number = (
        f"The number of systems was fixed at {model.n_systems}, of equal size a priori."
        if model.n_systems
        else f"""The number of systems was that with the highest evidence under a Dirichlet process
        (γ = {model.gamma:g}), after charging each system {LEAST_GAIN:.1%} of the best log Bayes
        factor against a single one. It was chosen on at most {SEARCH_VOXELS:,} voxels, with every
        participant's weights equal to the group's."""
    )
    sentences = [
        f"""Functional systems were found among the responsive voxels with a hierarchical mixture
        model (after Lashkari et al., 2012), fitted by variational inference. Of {model.n_restarts}
        starts (seed {model.random_state}), that with the lowest free energy was kept.""",
        number,
        f"Responses were modelled as {response}.",
    ]
    if model.stimulus_clusters:
        sentences.append("Categories of conditions were inferred jointly with the systems.")
    return " ".join(sentences)
