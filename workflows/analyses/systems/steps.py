"""The steps of the systems analysis."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from boldscout.derivatives.archive import read_archive, write_scratch
from boldscout.derivatives.effects import EffectFiles, read_effects, read_geometry, read_statistics
from boldscout.derivatives.saved_models import load
from boldscout.models.systems import UNITS, FunctionalSystems
from boldscout.workflows.analyses.systems import outputs as tables
from boldscout.workflows.engine.step_folder import describe_outcome, writes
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

    def model(self, n_jobs: int, **changes: Any) -> FunctionalSystems:
        chosen: dict[str, Any] = self.parameters | changes | {"n_jobs": n_jobs, "verbose": False}
        return FunctionalSystems(**chosen)

    def data(self, variant: Variant) -> dict[str, Any]:
        """The arguments of `fit`: time series where there are any, and otherwise effects."""
        subjects: list[Any]
        conditions, subjects = read_variant(self.files, self.conditions, variant)
        if variant.half == "both":
            conditions = tuple(f"{half} {name}" for half in (1, 2) for name in conditions)
        elif all(files.statistics for files in self.files):
            subjects = [read_statistics(files) for files in self.files]
            if variant.half is not None:
                subjects = [statistics.half(variant.half) for statistics in subjects]
        neighbours = [read_geometry(files).neighbours() for files in self.files]
        return {"subjects": subjects, "conditions": conditions, "neighbours": neighbours}


def run_restart(out: Path, *, job: Fit, index: int, n_jobs: int) -> None:
    write_scratch(out / _RESTART, job.model(n_jobs).run_restart(index=index, **job.data(Variant())))


@writes(**FIT_OUTPUTS)
def fit_systems(out: Path, *, job: Fit, restarts: list[Path], task: str, n_jobs: int) -> None:
    done = [read_archive(folder / _RESTART) for folder in restarts]
    model = job.model(n_jobs).fit(**job.data(Variant()), restarts=done or None)
    model.save(out / MODEL)
    write_solution(out, _solution(model, model.conditions_, _memberships(model)))
    tables.write_model(out, task, model, fitted_here=True)
    describe_outcome(
        out, f"The fit, with {model.response_} responses, gave {model.n_systems_} systems."
    )
    tables.write_fit(out, task, model, [files.subject for files in job.files])


@writes(**REFIT_OUTPUTS)
def refit_systems(out: Path, *, job: Fit, variant: Variant, main: Path, n_jobs: int) -> None:
    """Fit a variant of the data or the settings, with the response model of the main fit."""
    chosen = job.parameters
    model = job.model(
        n_jobs,
        response=load(main / MODEL).response_,
        n_restarts=1 if variant.seed_offset else chosen["n_restarts"],
        random_state=chosen["random_state"] + variant.seed_offset,
        alpha=chosen["alpha"] * variant.alpha_factor,
        gamma=chosen["gamma"] * variant.gamma_factor,
    )

    def refit() -> Solution:
        model.fit(**job.data(variant))
        conditions = read_variant(job.files, job.conditions, variant)[0]
        predictions = model.responses_ if variant.check == "runs" else None
        return _solution(model, conditions, _memberships(model), predictions)

    write_refit(out, refit)


@writes(**FIT_OUTPUTS)
def map_onto(out: Path, *, saved: Path, files: list[EffectFiles], task: str, n_jobs: int) -> None:
    model = load(saved).set_params(n_jobs=n_jobs)
    probabilities = []
    for one in files:
        if one.statistics:
            probabilities.append(model.predict_proba(read_statistics(one)))
        else:
            effects = read_effects(one)
            probabilities.append(model.predict_proba(effects.values, conditions=effects.conditions))
    shutil.copyfile(saved, out / MODEL)
    write_solution(out, _solution(model, model.conditions_, probabilities))
    tables.write_model(out, task, model, fitted_here=False)


def _memberships(model: FunctionalSystems) -> list[Any]:
    """The probabilities, with none for a voxel that was left out of the fit."""
    pairs = zip(model.probabilities_, model.labels_, strict=True)
    return [probabilities * (labels >= 0)[:, None] for probabilities, labels in pairs]


def _solution(
    model: FunctionalSystems, conditions: Any, probabilities: Any, predictions: Any = None
) -> Solution:
    unit = UNITS[model.response_]
    errors = model.profile_sd_
    return Solution(
        tuple(conditions), model.profiles_, unit, probabilities, errors, predictions=predictions
    )
