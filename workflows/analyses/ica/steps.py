"""The steps of the ICA analysis."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from boldscout.arrays import Floats
from boldscout.derivatives.effects import EffectFiles, read_effects, read_geometry
from boldscout.derivatives.images import write_map
from boldscout.derivatives.saved_models import load
from boldscout.errors import Problem
from boldscout.evaluation.uncertainty import direction_errors, membership
from boldscout.geometry import Geometry
from boldscout.models.ica import TensorICA
from boldscout.workflows.engine.step_folder import describe_outcome
from boldscout.workflows.stages.evidence.solutions import (
    MODEL,
    Solution,
    result_file,
    write_solution,
)
from boldscout.workflows.stages.evidence.variants import Variant, errors_meaning, read_variant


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


def _project(model: TensorICA, effects: Floats) -> Floats:
    """A subject's effects as far as the components can express them."""
    mean = np.nansum(effects, axis=0) / np.maximum(np.isfinite(effects).sum(axis=0), 1)
    projected: Floats = model.transform(effects).T @ model.profiles_ + mean
    return projected
