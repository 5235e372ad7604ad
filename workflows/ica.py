"""`--analysis ica`: tensorial group ICA of the effects, in a common space."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from boldscout.arrays import Floats
from boldscout.derivatives.effects import EffectFiles, effect_files, read_effects, read_geometry
from boldscout.derivatives.images import write_map
from boldscout.derivatives.names import common_space
from boldscout.derivatives.saved_models import load
from boldscout.derivatives.solutions import MODEL, Solution, result_file, write_solution
from boldscout.errors import Problem, raise_together, warn
from boldscout.evaluation.uncertainty import direction_errors, membership
from boldscout.geometry import Geometry
from boldscout.inputs.study import Task
from boldscout.models.ica import TensorICA
from boldscout.preprocess.template import TEMPLATE_SPACE
from boldscout.workflows.evidence import add_evidence, chosen_count
from boldscout.workflows.settings import Settings
from boldscout.workflows.steps import Graph, Step, describe_outcome
from boldscout.workflows.variants import Variant, errors_meaning, read_variant

_N_RESTARTS = 5
_BECKMANN_2005 = """Beckmann CF, Smith SM (2005). Tensorial extensions of independent component
    analysis for multisubject FMRI analysis. NeuroImage 25, 294–311."""
_MINKA_2001 = "Minka TP (2001). Automatic choice of dimensionality for PCA. NIPS, 598–604."


def check(task: Task, settings: Settings) -> list[Problem]:
    # Raw runs have no space yet. Those with a T1w image will be brought to the template.
    planned = (
        replace(one, space=TEMPLATE_SPACE) if one.anatomy else one for one in task.participants
    )
    problems = _check_space(replace(task, participants=tuple(planned)))
    if settings.n_components and settings.n_components[0] > len(task.conditions):
        cause = f"ICA has at most one component for each of the {len(task.conditions)} conditions"
        problems.append(Problem("--n-components", cause, "Lower it, or leave it to be estimated"))
    return problems


def _check_space(task: Task) -> list[Problem]:
    if len(task.participants) == 1 or common_space(task):
        return []
    if task.has_unplaced_maps:
        warn("The effect maps name no space. ICA takes those on one grid to be aligned.")
        return []
    cause = f"it compares voxels across people, who are not in a common space for task {task.name}"
    remedy = "Add T1w images, give derivatives in a template, or use --analysis profiles"
    return [Problem("--analysis ica", cause, remedy)]


def init_group_wf(task: Task, settings: Settings) -> Graph:
    raise_together(_check_space(task))
    graph = Graph("ica")
    everyone = [effect_files(settings.output_dir, person) for person in task.participants]
    count, n_init = chosen_count(settings, "ica"), settings.n_restarts or _N_RESTARTS
    size = len(everyone) * _union(everyone).n_voxels * len(task.conditions)

    def add_fit(name: str, variant: Variant, files: list[EffectFiles]) -> Step:
        return graph.step(
            name,
            fit_ica,
            mem_gb=0.4 + 4 * 8e-9 * size,
            threads=settings.omp_nthreads,
            files=files,
            conditions=task.conditions,
            variant=variant,
            count=count,
            n_init=1 if variant.seed_offset else n_init,
            seed=settings.random_seed + variant.seed_offset,
        )

    fit = add_fit("fit", Variant(), everyone)
    components = graph.step(
        "components",
        write_components,
        mem_gb=0.5,
        fit=fit,
        files=everyone,
        task=task.name,
        space=task.participants[0].space,
    )
    graph.publish(components)
    graph.describe(
        """The effects at voxels that responded in any participant were decomposed by tensorial
        group ICA (Beckmann and Smith, 2005).""",
        _BECKMANN_2005,
    )
    if count is None:
        graph.describe("The number of components was estimated (Minka, 2001).", _MINKA_2001)
    add_evidence(graph, task, settings, fit, add_fit)
    return graph


def fit_ica(
    out: Path,
    *,
    files: list[EffectFiles],
    conditions: tuple[str, ...],
    variant: Variant,
    count: int | None,
    n_init: int,
    seed: int,
    n_jobs: int,
) -> None:
    union = _union(files).mask
    conditions, responsive = read_variant(files, conditions, variant)
    # Halves of the runs are kept for responsive voxels only.
    whole_brain = variant.half is None
    effects = np.full((len(files), union.sum(), responsive[0].shape[1]), np.nan, np.float32)
    for subject, one in enumerate(files):
        values = responsive[subject]
        if whole_brain:
            values = read_effects(one, whole_brain=True).aligned(conditions).values
        mask = read_geometry(one, whole_brain=whole_brain).mask
        effects[subject, mask[union]] = values[union[mask]]
    model = TensorICA(count, n_init, random_state=seed, n_jobs=n_jobs, verbose=False).fit(effects)
    model.conditions_ = conditions
    model.save(out / MODEL)
    weights = [np.linalg.pinv(model.maps_) * loadings for loadings in model.loadings_]
    solution = Solution(
        conditions,
        model.profiles_,
        "relative response",
        [membership(model.transform(values)) for values in effects],
        direction_errors(model.profiles_, weights, list(effects)),
        errors_meaning(files),
        [_project(model, values) for values in responsive] if variant.check == "runs" else None,
        mask=union,
        loadings=model.loadings_,
    )
    write_solution(out, solution)


def write_components(
    out: Path, *, fit: Path, files: list[EffectFiles], task: str, space: str | None
) -> None:
    about = {"Description": "The group's independent maps, each of mean 0 and variance 1."}
    stem = result_file(out, task, "ica", "components", space)
    model = load(fit / MODEL)
    write_map(stem, _union(files), model.maps_.T, about)
    describe_outcome(out, f"The number of independent components was {model.n_components_}.")


def _union(files: list[EffectFiles]) -> Geometry:
    """The voxels that respond in anyone."""
    first = read_geometry(files[0])
    mask = first.mask.copy()
    for other in files[1:]:
        geometry = read_geometry(other)
        if not first.same_grid(geometry):
            cause = f"its grid differs from sub-{files[0].subject}'s, and ICA compares voxels"
            remedy = "Resample the study to one grid, or use --analysis profiles"
            raise Problem(other.responsive_mask, cause, remedy).error()
        mask |= geometry.mask
    return replace(first, mask=mask)


def _project(model: TensorICA, effects: Floats) -> Floats:
    """A subject's effects as far as the components can express them."""
    mean = np.nansum(effects, axis=0) / np.maximum(np.isfinite(effects).sum(axis=0), 1)
    projected: Floats = model.transform(effects).T @ model.profiles_ + mean
    return projected
