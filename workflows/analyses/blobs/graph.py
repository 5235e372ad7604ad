"""Blobs: for each contrast, gather the maps, run the chains and write what they found."""

from collections.abc import Sequence
from typing import Any

from boldscout.derivatives.effects import effect_files, read_geometry
from boldscout.derivatives.names import common_space
from boldscout.errors import warn
from boldscout.evaluation.blob_images import PARTICIPANT
from boldscout.glm.contrasts import task_contrasts
from boldscout.inputs.study import Participant, Task
from boldscout.models.blobs.selection import MIN_EXISTENCE
from boldscout.workflows.analyses.blobs import steps
from boldscout.workflows.analyses.blobs.inputs import MOST_IMAGES, Person
from boldscout.workflows.analyses.blobs.methods import PAPER, methods_text
from boldscout.workflows.analyses.blobs.spec import BlobsSettings
from boldscout.workflows.engine.graph import Graph
from boldscout.workflows.engine.interface import Output

#: The sweeps and the chains of the default model, and those of the paper.
_DEFAULT_SAMPLING, _PAPER_SAMPLING = (2000, 4), (4000, 1)
#: With more voxels than this in all maps, the paper's sampler takes many minutes.
_SLOW_AS_PUBLISHED = 200_000
#: Each fold of a comparison gets one chain this long: a mean needs fewer draws than an interval.
_FOLD_SWEEPS = 600
#: For each voxel of each map: in all, and for each chain that is running.
_BYTES_PER_VOXEL, _BYTES_PER_THREAD = 80, 40


def init_group_wf(task: Task, settings: BlobsSettings) -> Graph:
    graph, column, threads = Graph("blobs"), settings.group_column, settings.omp_nthreads
    attribute = column if column and column != PARTICIPANT else ""
    people = [
        Person(effect_files(settings.output_dir, one), one.attributes.get(attribute))
        for one in task.participants
    ]
    cohorts: dict[str | None, list[Person]] = {None: people}
    if not _in_one_space(task, people):
        cohorts = {person.files.subject: [Person(person.files)] for person in people}
        column = None
    parameters = _parameters(settings)
    maps: list[Output] = []
    models, comparisons, owners = [], [], []
    for contrast in task_contrasts(task, settings.contrast):
        for subject, cohort in cohorts.items():
            at, memory = len(maps), _memory(task, cohort, threads)
            arguments: dict[str, Any] = {
                "people": cohort,
                "contrast": contrast.expression,
                "column": column,
            }
            collected = graph.step(f"maps{at}", steps.collect, mem_gb=memory, **arguments)
            maps.append(collected.output("maps"))
            shared: dict[str, Any] = {"maps": maps[at], "mem_gb": memory, "threads": threads}
            fit = graph.step(
                f"fit{at}", steps.fit, parameters=parameters, subject=subject, **shared
            )
            models.append(fit.output("model"))
            if settings.compare_blob_models:
                brief = parameters | _sweeps(min(parameters["n_iter"], _FOLD_SWEEPS), n_chains=1)
                comparison = graph.step(
                    f"comparison{at}", steps.compare, parameters=brief, **shared
                )
                comparisons.append(comparison.output("scores"))
            owners.append((contrast.name, subject))
    results = graph.step(
        "results",
        steps.write_results,
        mem_gb=_memory(task, people, threads=1),
        maps=maps,
        models=models,
        comparisons=comparisons,
        owners=owners,
        people=[Participant(one.subject, one.task, space=one.space) for one in task.participants],
        effects=[person.files for person in people],
        conditions=task.conditions,
    )
    graph.publish(results)
    graph.decide("model", "published" if settings.as_published else "default", **parameters)
    graph.describe(methods_text(parameters, None in cohorts, settings.compare_blob_models), PAPER)
    if settings.as_published:
        _warn_if_slow(task, list(cohorts.values()))
    return graph


def _in_one_space(task: Task, people: Sequence[Person]) -> bool:
    if len(people) == 1 or common_space(task):
        return True
    first, *others = (read_geometry(person.files, whole_brain=True) for person in people)
    if task.has_unplaced_maps and all(map(first.same_grid, others)):
        warn(f"The maps of task {task.name} name no space. Blobs takes their one grid for one.")
        return True
    warn(
        f"The participants of task {task.name} are in no common space, so their blobs are fitted "
        "one by one, and no group of participants is compared. For a group's blobs, give T1w "
        "images or --derivatives."
    )
    return False


def _parameters(settings: BlobsSettings) -> dict[str, Any]:
    sweeps, n_chains = _PAPER_SAMPLING if settings.as_published else _DEFAULT_SAMPLING
    return _sweeps(settings.n_iter or sweeps, settings.n_chains or n_chains) | {
        "random_effects": not settings.fixed_blobs,
        "min_existence": MIN_EXISTENCE,
        "published": settings.as_published,
        "random_state": settings.random_seed,
    }


def _sweeps(n_iter: int, n_chains: int) -> dict[str, Any]:
    return {"n_iter": n_iter, "burn_in": n_iter // 4, "n_chains": n_chains}


def _count_images(task: Task, cohort: Sequence[Person]) -> int:
    """At most this many maps are in the cohort's fit."""
    subjects = {person.files.subject for person in cohort}
    n_images = sum(
        max(len(one.runs), len(one.effect_maps) // len(one.conditions))
        for one in task.participants
        if one.subject in subjects
    )
    return min(n_images, max(MOST_IMAGES, len(cohort)))


def _memory(task: Task, cohort: Sequence[Person], threads: int) -> float:
    n_voxels = read_geometry(cohort[0].files, whole_brain=True).mask.size
    per_voxel = _BYTES_PER_VOXEL + _BYTES_PER_THREAD * min(threads, _DEFAULT_SAMPLING[1])
    return 0.4 + 1e-9 * per_voxel * _count_images(task, cohort) * n_voxels


def _warn_if_slow(task: Task, cohorts: Sequence[Sequence[Person]]) -> None:
    n_voxels = sum(
        _count_images(task, cohort) * read_geometry(cohort[0].files, whole_brain=True).n_voxels
        for cohort in cohorts
    )
    if n_voxels > _SLOW_AS_PUBLISHED:
        warn(
            f"The published blob model labels each of {n_voxels:,} voxels in every sweep, which is "
            "slow. The paper fitted slices of small regions: give one with --mask."
        )
