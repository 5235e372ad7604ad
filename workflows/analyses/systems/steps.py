"""The steps of the systems analysis."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from boldscout.derivatives.archive import read_archive, write_scratch
from boldscout.derivatives.effects import (
    EffectFiles,
    read_effects,
    read_geometry,
    read_repeats,
    read_statistics,
)
from boldscout.derivatives.saved_models import load
from boldscout.evaluation.axes import name_axes
from boldscout.inputs.study import Participant
from boldscout.models.systems import UNITS, FunctionalSystems
from boldscout.workflows.analyses.systems import outputs
from boldscout.workflows.analyses.systems.methods import decisions, describe_fit
from boldscout.workflows.engine.step_folder import describe_outcome, record_decision, writes
from boldscout.workflows.stages.evidence.solutions import (
    FIT_OUTPUTS,
    MODEL,
    REFIT_OUTPUTS,
    Solution,
    write_refit,
    write_solution,
)
from boldscout.workflows.stages.evidence.variants import Variant, read_variant

_RESTART = "restart.npz"


@dataclass(frozen=True)
class Fit:
    """A model's parameters, and whom it is fitted to."""

    parameters: dict[str, Any]
    files: list[EffectFiles]
    conditions: tuple[str, ...]
    spatial: bool  #: whether to use the spatial prior

    def model(self, n_jobs: int, **changes: Any) -> FunctionalSystems:
        chosen: dict[str, Any] = self.parameters | changes | {"n_jobs": n_jobs, "verbose": False}
        return FunctionalSystems(**chosen)

    def data(self, variant: Variant) -> dict[str, Any]:
        """The arguments of `fit`: time series or repeats where there are any, or else effects."""
        subjects: list[Any]
        conditions, subjects = read_variant(self.files, self.conditions, variant)
        if variant.half == "both":
            conditions = tuple(f"{half} {name}" for half in (1, 2) for name in conditions)
        elif all(files.statistics for files in self.files):
            subjects = [read_statistics(files) for files in self.files]
            if variant.half is not None:
                subjects = [statistics.half(variant.half) for statistics in subjects]
        else:
            chosen = slice(None) if variant.half is None else slice(variant.half, None, 2)
            for index, files in enumerate(self.files):
                if (repeats := read_repeats(files, conditions)) is not None:
                    subjects[index] = repeats[chosen]
        neighbours = [read_geometry(files).neighbours() for files in self.files]
        return {"subjects": subjects, "conditions": conditions, "neighbours": neighbours}

    def positions(self) -> list[Any] | None:
        """None without a common space, and for a mesh whose vertices have no known positions."""
        points = [read_geometry(files).coordinates() for files in self.files if self.spatial]
        return points if points and all(own is not None for own in points) else None


@writes(restart=_RESTART)
def run_restart(out: Path, *, job: Fit, index: int, n_jobs: int) -> None:
    write_scratch(out / _RESTART, job.model(n_jobs).run_restart(index=index, **job.data(Variant())))


@writes(**FIT_OUTPUTS)
def fit_systems(
    out: Path,
    *,
    job: Fit,
    restarts: list[Path],
    people: list[Participant],
    task: str,
    category_of: dict[str, str],
    n_jobs: int,
) -> None:
    done = [read_archive(path) for path in restarts] or None
    model = job.model(n_jobs).fit(**job.data(Variant()), restarts=done, positions=job.positions())
    model.save(out / MODEL)
    write_solution(out, _fitted_solution(model, model.conditions_))
    subjects = [files.subject for files in job.files]
    categories = [category_of.get(name) or name for name in model.conditions_]
    axes = [] if model.published else name_axes(model.axes_, categories)
    outputs.write_model(out, task, model, fitted_here=True)
    outputs.write_fit(out, task, model, subjects)
    if not model.published:
        outputs.write_axes(out, task, model, axes)
    for index, (person, files) in enumerate(zip(people, job.files, strict=True)):
        outputs.write_maps(out, person, read_geometry(files), model, index, axes)
    describe_outcome(out, " ".join(describe_fit(model)))
    for name, value, figures in decisions(model, subjects):
        record_decision(out, name, value, **figures)


@writes(**REFIT_OUTPUTS)
def refit_systems(out: Path, *, job: Fit, variant: Variant, n_jobs: int) -> None:
    """Fit a variant of the data or the settings."""
    chosen = job.parameters
    model = job.model(
        n_jobs,
        n_restarts=1 if variant.seed_offset else chosen["n_restarts"],
        random_state=chosen["random_state"] + variant.seed_offset,
        alpha=chosen["alpha"] * variant.alpha_factor,
        gamma=chosen["gamma"] * variant.gamma_factor,
    )

    def refit() -> Solution:
        positions = job.positions() if variant.check == "runs" else None
        model.fit(**job.data(variant), positions=positions)
        conditions = read_variant(job.files, job.conditions, variant)[0]
        predictions = model.responses_ if variant.check == "runs" else None
        return replace(_fitted_solution(model, conditions), predictions=predictions)

    write_refit(out, refit)


@writes(**FIT_OUTPUTS)
def map_onto(out: Path, *, saved: Path, files: list[EffectFiles], task: str, n_jobs: int) -> None:
    model = load(saved).set_params(n_jobs=n_jobs)
    probabilities = []
    for one in files:
        if one.statistics:
            probabilities.append(model.predict_proba(read_statistics(one)))
        else:
            effects, repeats = read_effects(one), read_repeats(one)
            values = effects.values if repeats is None else repeats
            probabilities.append(model.predict_proba(values, conditions=effects.conditions))
    shutil.copyfile(saved, out / MODEL)
    write_solution(out, _solution(model, model.conditions_, probabilities))
    outputs.write_model(out, task, model, fitted_here=False)


def _fitted_solution(model: FunctionalSystems, conditions: Any) -> Solution:
    def without_left_out(memberships: list[Any]) -> list[Any]:
        pairs = zip(memberships, model.labels_, strict=True)
        return [probabilities * (labels >= 0)[:, None] for probabilities, labels in pairs]

    solution = _solution(model, conditions, without_left_out(model.probabilities_))
    if model.spatial_weights_ is None:
        return solution
    return replace(solution, independent=without_left_out(model.independent_probabilities_))


def _solution(model: FunctionalSystems, conditions: Any, probabilities: Any) -> Solution:
    unit = UNITS[model.response_]
    return Solution(tuple(conditions), model.profiles_, unit, probabilities, model.profile_sd_)
