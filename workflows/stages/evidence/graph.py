"""The outputs and the evidence that the systems, profiles and ica analyses have in common."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from boldscout.derivatives.effects import EffectFiles, effect_files, read_geometry
from boldscout.derivatives.names import common_space
from boldscout.errors import warn
from boldscout.inputs.study import Participant, Task
from boldscout.workflows.engine.graph import Graph, Step
from boldscout.workflows.flags.shared import ComponentSettings, EvidenceSettings
from boldscout.workflows.stages.evidence.maps import write_maps
from boldscout.workflows.stages.evidence.refit_plan import plan_refits
from boldscout.workflows.stages.evidence.reproducibility import compare_refits
from boldscout.workflows.stages.evidence.scores import fit_individuals, write_scores
from boldscout.workflows.stages.evidence.solutions import Analysed
from boldscout.workflows.stages.evidence.variants import Variant

#: Adds a step of the given name that fits a variant to these subjects and writes its `Solution`.
Refitter = Callable[[str, Variant, list[EffectFiles]], Step]

LASHKARI_2012 = """Lashkari D, Sridharan R, Vul E, Hsieh PJ, Kanwisher N, Golland P (2012). Search
    for patterns of functional specificity in the brain: a nonparametric hierarchical Bayesian
    model for group fMRI data. NeuroImage 59, 1348–1368."""
GOLLAND_2008 = """Golland P, Lashkari D, Venkataraman A (2008). Spatial patterns and functional
    profiles for discovering structure in fMRI data. Asilomar Conference on Signals, Systems and
    Computers."""


def add_evidence(
    graph: Graph,
    task: Task,
    settings: EvidenceSettings,
    fit: Step,
    refit: Refitter | None,
    hyperparameters: Sequence[Variant] = (),
) -> None:
    """Add and publish the maps, tables, saved model and evidence of the analysis `graph.name`.

    The step `fit` has the outputs `solutions.FIT_OUTPUTS`: its model, and a `Solution` for all of
    the task's participants. `refit` is None for a model that was not fitted to this study.
    `hyperparameters` are the variants that `--reproducibility hyperparameters` fits.
    """
    files = [effect_files(settings.output_dir, person) for person in task.participants]
    analysed = Analysed(task.name, graph.name, dict(task.categories), tuple(files))
    memory = memory_for(files, len(task.conditions))
    shared: dict[str, Any] = {"mem_gb": memory, "fit": fit.output("solution"), "analysed": analysed}
    maps = graph.step(
        "maps",
        write_maps,
        **shared,
        people=[
            Participant(person.subject, person.task, space=person.space)
            for person in task.participants
        ],
        space=common_space(task),
        contrasts=tuple(dict.fromkeys(settings.contrast)),
    )
    random: dict[str, Any] = {"threads": settings.omp_nthreads, "seed": settings.random_seed}
    individuals = graph.step("individuals", fit_individuals, **shared, **random)
    refits, notes = plan_refits(files, hyperparameters, settings)
    if refit is None and settings.reproducibility:
        refits, notes = [], ["The model was fitted to another study, so it was not fitted again."]
    reproducibility = graph.step(
        "reproducibility",
        compare_refits,
        **shared,
        refits=[
            refit(f"{variant.check}{index}", variant, subjects).output("solution")
            for index, (variant, subjects) in enumerate(refits)
            if refit
        ],
        plan=refits,
        notes=notes,
        n_permutations=settings.n_permutations,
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
        reproducibility=reproducibility.output("evidence"),
        n_permutations=settings.n_permutations,
    )
    graph.publish(maps, reproducibility, scores)
    _describe(graph, task, settings, {variant.check for variant, _ in refits})


def chosen_count(settings: ComponentSettings, analysis: str) -> int | None:
    """`--n-components` for an analysis that takes one number."""
    if len(settings.n_components) > 1:
        warn(f"The {analysis} analysis takes one --n-components, and used the first.")
    return next(iter(settings.n_components), None)


def memory_for(files: list[EffectFiles], n_conditions: int) -> float:
    """GB for a few copies of everyone's effects and memberships."""
    n_voxels = sum(read_geometry(subject).n_voxels for subject in files)
    return 0.4 + 8e-9 * n_voxels * (4 * n_conditions + 100)


def _describe(graph: Graph, task: Task, settings: EvidenceSettings, checks: set[str]) -> None:
    graph.describe(
        """A profile was named after the categories whose mean responses were at least 1.5 times
        that of every other (Golland et al., 2008).""",
        GOLLAND_2008,
    )
    if len(task.conditions) < 3:
        return
    if len(task.participants) > 1:
        graph.describe(
            """Each profile's consistency was its mean correlation with the profiles fitted to
            single participants, matched by the Hungarian algorithm (Lashkari et al., 2012).""",
            LASHKARI_2012,
        )
    if len(task.participants) > 1 and settings.n_permutations:
        graph.describe(
            f"""It was tested with {settings.n_permutations:,} permutations, each of which
            reordered the conditions of every participant independently and rebuilt the group's
            profiles from the participants' own; the maximum over profiles gave family-wise
            corrected p-values."""
        )
        if task.has_time_series:
            graph.describe("For this test, the noise of the effects was first made exchangeable.")
    if sum(size > 1 for size in Counter(task.categories.values()).values()) > 1:
        graph.describe(
            """The classification score was the mean accuracy of linear support vector machines
            that told each pair of categories apart from the profiles, with up to 8 folds."""
        )
    refitted = {
        "subjects": "to two random halves of the participants",
        "runs": "to two halves of the runs",
        "categories": "with each condition split in two",
        "restarts": "from other starting points",
        "hyperparameters": "with α and γ each halved and doubled",
    }
    if done := [words for check, words in refitted.items() if check in checks]:
        graph.describe(f"To assess reproducibility, the model was refitted {'; '.join(done)}.")
