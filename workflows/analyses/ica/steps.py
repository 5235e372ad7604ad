"""The steps of the ICA analysis."""

from dataclasses import replace
from pathlib import Path

from boldscout.derivatives.effects import EffectFiles, read_effects, read_geometry
from boldscout.derivatives.images import write_map
from boldscout.derivatives.saved_models import load
from boldscout.errors import Problem
from boldscout.evaluation.uncertainty import component_errors, membership
from boldscout.geometry import Geometry
from boldscout.models.ica import TensorICA
from boldscout.models.ica.reduction import stack_subjects
from boldscout.workflows.engine.step_folder import describe_outcome, writes
from boldscout.workflows.stages.evidence.solutions import (
    FIT_OUTPUTS,
    MODEL,
    Solution,
    result_file,
    write_solution,
)
from boldscout.workflows.stages.evidence.variants import Variant, errors_meaning, read_variant


@writes(**FIT_OUTPUTS)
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
    union = responsive_union(files).mask
    conditions, responsive = read_variant(files, conditions, variant)
    # Halves of the runs are kept for responsive voxels only.
    whole_brain = variant.half is None
    masks = [read_geometry(subject, whole_brain=whole_brain).mask for subject in files]
    everywhere = (
        read_effects(subject, whole_brain=True).aligned(conditions).values for subject in files
    )
    effects = stack_subjects(union, masks, everywhere if whole_brain else responsive)
    model = TensorICA(count, n_init, random_state=seed, n_jobs=n_jobs, verbose=False).fit(effects)
    model.conditions_ = conditions
    model.save(out / MODEL)
    solution = Solution(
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
    write_solution(out, solution)


def write_components(
    out: Path, *, saved: Path, files: list[EffectFiles], task: str, space: str | None
) -> None:
    about = {"Description": "The group's independent maps, each of mean 0 and variance 1."}
    stem = result_file(out, task, "ica", "components", space)
    model = load(saved)
    write_map(stem, responsive_union(files), model.maps_.T, about)
    describe_outcome(out, f"The number of independent components was {model.n_components_}.")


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
