"""The steps of the ICA analysis."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from boldscout.derivatives.effects import EffectFiles, read_effects, read_geometry
from boldscout.derivatives.images import write_map
from boldscout.errors import Problem
from boldscout.evaluation.uncertainty import component_errors, membership
from boldscout.geometry import Geometry
from boldscout.models.ica import TensorICA
from boldscout.models.ica.reduction import stack_subjects
from boldscout.workflows.engine.step_folder import describe_outcome, record_decision, writes
from boldscout.workflows.stages.evidence.solutions import (
    FIT_OUTPUTS,
    MODEL,
    Solution,
    result_file,
    write_solution,
)
from boldscout.workflows.stages.evidence.variants import Variant, errors_meaning, read_variant

#: The ending of each file of group maps, the model's attribute, and what it holds.
_MAPS = {
    "components": ("maps_", "The group's independent maps, each of mean 0 and variance 1."),
    "zmaps": ("z_maps_", "The independent maps over their standard errors."),
    "probmaps": (
        "probability_maps_",
        "The probability that a voxel is activated or deactivated in each component, under a "
        "mixture of a Gaussian and Gamma distributions. Threshold it at 0.5.",
    ),
}


@writes(**FIT_OUTPUTS)
def fit_ica(
    out: Path,
    *,
    parameters: dict[str, Any],
    files: list[EffectFiles],
    conditions: tuple[str, ...],
    task: str,
    space: str | None,
    n_jobs: int,
) -> None:
    model = TensorICA(**parameters, n_jobs=n_jobs, verbose=False)
    write_solution(out, solve(model, files, conditions, Variant()))
    model.save(out / MODEL)
    voxels = responsive_union(files)
    for ending, (attribute, description) in _MAPS.items():
        if hasattr(model, attribute):
            stem, maps = result_file(out, task, "ica", ending, space), getattr(model, attribute)
            write_map(stem, voxels, maps.T, {"Description": description})
    describe_outcome(out, f"The number of independent components was {model.n_components_}.")
    record_decision(
        out,
        "n_components",
        model.n_components_,
        given=model.n_components is not None,
        explained_variance_ratio=model.explained_variance_ratio_,
        converged=model.converged_,
    )


def solve(
    model: TensorICA, files: list[EffectFiles], conditions: tuple[str, ...], variant: Variant
) -> Solution:
    union = responsive_union(files).mask
    conditions, responsive = read_variant(files, conditions, variant)
    # Halves of the runs are kept for responsive voxels only.
    whole_brain = variant.half is None
    masks = [read_geometry(subject, whole_brain=whole_brain).mask for subject in files]
    everywhere = (
        read_effects(subject, whole_brain=True).aligned(conditions).values for subject in files
    )
    effects = stack_subjects(union, masks, everywhere if whole_brain else responsive)
    model.fit(effects)
    model.conditions_ = conditions
    return Solution(
        conditions,
        model.profiles_,
        "relative response",
        [membership(model.transform(values)) for values in effects],
        component_errors(model, effects),
        errors_meaning(files),
        list(map(model.project, responsive)) if variant.check == "runs" else None,
        mask=union,
        loadings=model.loadings_,
    )


def responsive_union(files: list[EffectFiles]) -> Geometry:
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
