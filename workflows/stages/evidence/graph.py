"""The outputs and the evidence that the systems, profiles and ica analyses have in common."""

from collections.abc import Callable, Sequence
from typing import Any

from boldscout.derivatives.effects import EffectFiles, effect_files, read_geometry
from boldscout.derivatives.names import common_space
from boldscout.errors import warn
from boldscout.glm.contrasts import task_contrasts
from boldscout.inputs.study import Participant, Task
from boldscout.workflows.engine.graph import Graph, Step
from boldscout.workflows.flags.shared import ComparisonSettings, ComponentSettings, EvidenceSettings
from boldscout.workflows.stages.evidence.maps import write_maps
from boldscout.workflows.stages.evidence.methods import describe_evidence
from boldscout.workflows.stages.evidence.pictures import write_pictures
from boldscout.workflows.stages.evidence.refit_plan import plan_refits, replication_check
from boldscout.workflows.stages.evidence.replication import assess_replication
from boldscout.workflows.stages.evidence.reproducibility import compare_refits
from boldscout.workflows.stages.evidence.scores import fit_individuals, write_scores
from boldscout.workflows.stages.evidence.solutions import Analysed
from boldscout.workflows.stages.evidence.values import measure_subjects
from boldscout.workflows.stages.evidence.variants import Variant
from boldscout.workflows.stages.groups.graph import add_group_tests

#: Adds a step of the given name that fits a variant to these subjects and calls `write_refit`.
Refitter = Callable[[str, Variant, list[EffectFiles]], Step]


def add_evidence(
    graph: Graph,
    task: Task,
    settings: EvidenceSettings,
    fit: Step,
    refit: Refitter | None,
    hyperparameters: Sequence[Variant] = (),
    *,
    files: list[EffectFiles] | None = None,
) -> None:
    """Add and publish the maps, tables, saved model and evidence of the analysis `graph.name`.

    The step `fit` has the outputs `solutions.FIT_OUTPUTS`: its model, and a `Solution` for all of
    the task's participants. `refit` is None for a model that was not fitted to this study.
    `hyperparameters` are the variants that `--reproducibility hyperparameters` fits. `files` gives
    the voxels that were fitted, if they are not the responsive ones.
    """
    files = files or [effect_files(settings.output_dir, person) for person in task.participants]
    analysed = Analysed(task.name, graph.name, dict(task.categories), tuple(files))
    memory = memory_for(files, len(task.conditions))
    shared: dict[str, Any] = {"mem_gb": memory, "fit": fit.output("solution"), "analysed": analysed}
    contrasts = task_contrasts(task, settings.contrast)
    maps = graph.step(
        "maps",
        write_maps,
        **shared,
        people=[
            Participant(person.subject, person.task, space=person.space)
            for person in task.participants
        ],
        space=common_space(task),
        contrasts=tuple(contrast.expression for contrast in contrasts if contrast.requested),
    )
    random: dict[str, Any] = {"threads": settings.omp_nthreads, "seed": settings.random_seed}
    individuals = graph.step("individuals", fit_individuals, **shared, **random)
    plan, notes = plan_refits(files, hyperparameters, settings, len(task.conditions))
    if refit is None:
        plan, notes = [], ["The model was fitted to another study, so it was not fitted again."]
    refits = [
        refit(f"{variant.check}{index}", variant, subjects).output("solution")
        for index, (variant, subjects) in enumerate(plan)
        if refit
    ]
    reproducibility = graph.step(
        "reproducibility",
        compare_refits,
        **shared,
        refits=refits,
        plan=plan,
        notes=notes,
        n_permutations=settings.n_permutations,
        seed=settings.random_seed,
    )
    halved = replication_check(files)
    halves = [index for index, (variant, _) in enumerate(plan) if variant.check == halved]
    replication = graph.step(
        "replication",
        assess_replication,
        **shared,
        halves=[refits[index] for index in halves],
        plan=[plan[index] for index in halves],
        seed=settings.random_seed,
    )
    scores = graph.step(
        "scores",
        write_scores,
        **shared,
        **random,
        model=fit.output("model"),
        individuals=individuals.output("profiles"),
        map_notes=maps.output("notes"),
        refitted=[step.output("evidence") for step in (reproducibility, replication)],
        fitted_here=refit is not None,
        n_permutations=settings.n_permutations,
    )
    graph.publish(maps, reproducibility, replication, scores)
    if task.pictures:
        graph.publish(graph.step("pictures", write_pictures, **shared, pictures=task.pictures))
    checks = {variant.check for variant, _ in plan}
    describe_evidence(graph, task, settings, checks, halved if halves else None)
    if isinstance(settings, ComparisonSettings):
        values = graph.step("values", measure_subjects, **shared)
        graph.publish(values)
        add_group_tests(graph, task, settings, values, "sizes and profiles")


def chosen_count(settings: ComponentSettings, analysis: str) -> int | None:
    """`--n-components` for an analysis that takes one number."""
    if len(settings.n_components) > 1:
        warn(f"The {analysis} analysis takes one --n-components, and used the first.")
    return next(iter(settings.n_components), None)


def memory_for(files: list[EffectFiles], n_conditions: int) -> float:
    """GB for a few copies of everyone's effects and memberships."""
    n_voxels = sum(read_geometry(subject).n_voxels for subject in files)
    return 0.4 + 8e-9 * n_voxels * (4 * n_conditions + 100)
