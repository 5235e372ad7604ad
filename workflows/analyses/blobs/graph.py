"""Blobs: for each contrast, gather the maps, run the chains and write what they found."""

from collections.abc import Sequence
from typing import Any

from boldscout.derivatives.effects import effect_files, read_geometry
from boldscout.derivatives.names import common_space
from boldscout.errors import warn
from boldscout.evaluation.blob_images import PARTICIPANT
from boldscout.glm.contrasts import task_contrasts
from boldscout.inputs.study import Participant, Task
from boldscout.workflows.analyses.blobs import steps
from boldscout.workflows.analyses.blobs.inputs import MOST_IMAGES, Person
from boldscout.workflows.analyses.blobs.spec import BlobsSettings
from boldscout.workflows.engine.graph import Graph
from boldscout.workflows.engine.interface import Output

_DEFAULT_SWEEPS, _DEFAULT_CHAINS = 2000, 4
#: Each fold of a comparison gets one chain this long: a mean needs fewer draws than an interval.
_FOLD_SWEEPS = 600
_BYTES_PER_VOXEL = 80
_PAPER = (
    "Kim S, Smyth P, Stern H (2010). A Bayesian mixture approach to modeling spatial activation "
    "patterns in multi-site fMRI data. IEEE Transactions on Medical Imaging."
)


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
    n_chains, sweeps = settings.n_chains or _DEFAULT_CHAINS, settings.n_iter or _DEFAULT_SWEEPS
    parameters = _parameters(sweeps, settings)
    maps: list[Output] = []
    models, comparisons, owners = [], [], []
    for contrast in task_contrasts(task, settings.contrast):
        for subject, cohort in cohorts.items():
            at, memory = len(maps), _memory(task, cohort)
            arguments: dict[str, Any] = {
                "people": cohort,
                "contrast": contrast.expression,
                "column": column,
            }
            collected = graph.step(f"maps{at}", steps.collect, mem_gb=memory, **arguments)
            maps.append(collected.output("maps"))
            fit: dict[str, Any] = {"maps": maps[at], "parameters": parameters, "mem_gb": memory}
            chains = [
                graph.step(f"chain{at}_{index}", steps.sample, index=index, **fit).output("chain")
                for index in range(n_chains)
            ]
            fit |= {"parameters": parameters | {"n_chains": n_chains}, "threads": threads}
            summary = graph.step(f"model{at}", steps.summarise, chains=chains, **fit)
            models.append(summary.output("model"))
            if settings.compare_blob_models:
                brief = _parameters(min(sweeps, _FOLD_SWEEPS), settings)
                fit |= {"parameters": brief, "mem_gb": threads * memory}
                comparison = graph.step(f"comparison{at}", steps.compare, **fit)
                comparisons.append(comparison.output("scores"))
            owners.append((contrast.name, subject))
    results = graph.step(
        "results",
        steps.write_results,
        mem_gb=_memory(task, people),
        maps=maps,
        models=models,
        comparisons=comparisons,
        owners=owners,
        people=[Participant(one.subject, one.task, space=one.space) for one in task.participants],
        effects=[person.files for person in people],
        conditions=task.conditions,
    )
    graph.publish(results)
    graph.describe(_methods(n_chains, sweeps, None in cohorts, settings), _PAPER)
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


def _parameters(sweeps: int, settings: BlobsSettings) -> dict[str, Any]:
    """One chain's, so that asking for more chains leaves the others cached."""
    seed = settings.random_seed
    return {"n_iter": sweeps, "burn_in": sweeps // 4, "n_chains": 1, "random_state": seed}


def _memory(task: Task, cohort: Sequence[Person]) -> float:
    subjects = {person.files.subject for person in cohort}
    n_images = sum(
        max(len(one.runs), len(one.effect_maps) // len(one.conditions))
        for one in task.participants
        if one.subject in subjects
    )
    n_images = min(n_images, max(MOST_IMAGES, len(cohort)))
    n_voxels = read_geometry(cohort[0].files, whole_brain=True).mask.size
    return 0.4 + 1e-9 * _BYTES_PER_VOXEL * n_images * n_voxels


def _methods(n_chains: int, sweeps: int, together: bool, settings: BlobsSettings) -> str:
    text = f"""Contrast maps were modelled as Gaussian bumps of either sign on a constant
        background, shared between {"maps" if together else "each participant's own maps"} through
        a hierarchical Dirichlet process with random effects on height and position (after Kim et
        al., 2010), under spatially correlated noise. The posterior was sampled by {n_chains}
        reversible-jump Markov chains of {sweeps:,} sweeps, of which the first quarter were
        discarded. Blobs with a posterior probability of at least one half are reported."""
    if settings.compare_blob_models:
        text += """ The models with and without random effects were compared by the predictive
            probability of held-out maps."""
    return text
