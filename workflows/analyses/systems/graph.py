"""`--analysis systems`: functional systems, fitted to the study or taken from a saved model."""

from dataclasses import replace
from functools import partial

from boldscout.derivatives.effects import EffectFiles, effect_files
from boldscout.derivatives.names import common_space
from boldscout.inputs.study import Participant, Task
from boldscout.models.systems import FunctionalSystems
from boldscout.models.systems.selection import LEAST_GAIN
from boldscout.workflows.analyses.systems.spec import SystemsSettings
from boldscout.workflows.analyses.systems.steps import (
    Fit,
    fit_systems,
    map_onto,
    refit_systems,
    run_restart,
)
from boldscout.workflows.engine.graph import Graph, Step
from boldscout.workflows.stages.evidence.graph import (
    LASHKARI_2012,
    add_evidence,
    chosen_count,
    memory_for,
)
from boldscout.workflows.stages.evidence.variants import Variant


def init_group_wf(task: Task, settings: SystemsSettings) -> Graph:
    graph = Graph("systems")
    everyone = [effect_files(settings.output_dir, person) for person in task.participants]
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
    )
    model.n_restarts = settings.n_restarts or model.n_restarts
    spatial = settings.spatial_prior == "auto" and common_space(task) is not None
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
        return add_step(name, refit_systems, job=own, variant=variant, main=fit.output("model"))

    graph.publish(fit)
    graph.describe(_methods(model), LASHKARI_2012)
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
    response = {
        "binary": "Responses were modelled as binary activations.",
        "graded": "Responses were modelled as graded and signed.",
        "auto": "A binary or a graded response model was chosen by held-out prediction.",
    }[model.response]
    number = (
        f"The number of systems was fixed at {model.n_systems}, of equal size a priori."
        if model.n_systems
        else f"""The number of systems was that with the highest evidence under a Dirichlet process
        (γ = {model.gamma:g}), after charging each system {LEAST_GAIN:.1%} of the best log Bayes
        factor against a single one."""
    )
    sentences = [
        f"""Functional systems were found among the responsive voxels with a hierarchical mixture
        model (after Lashkari et al., 2012), fitted by variational inference. Of {model.n_restarts}
        starts (seed {model.random_state}), that with the lowest free energy was kept.""",
        number,
        response,
    ]
    if model.stimulus_clusters:
        sentences.append("Categories of conditions were learned together with the systems.")
    return " ".join(sentences)
