"""The steps of the profiles analysis."""

from pathlib import Path
from typing import Any

from boldscout.derivatives.effects import EffectFiles
from boldscout.evaluation.uncertainty import mixture_errors
from boldscout.models.profiles import ProfileMixture
from boldscout.workflows.engine.step_folder import record_decision, writes
from boldscout.workflows.stages.evidence.solutions import (
    FIT_OUTPUTS,
    MODEL,
    Solution,
    write_solution,
)
from boldscout.workflows.stages.evidence.variants import Variant, errors_meaning, read_variant


@writes(**FIT_OUTPUTS)
def fit_mixture(
    out: Path,
    *,
    parameters: dict[str, Any],
    files: list[EffectFiles],
    conditions: tuple[str, ...],
    n_jobs: int,
) -> None:
    model = ProfileMixture(**parameters, n_jobs=n_jobs, verbose=False)
    write_solution(out, solve(model, files, conditions, Variant()))
    model.save(out / MODEL)
    ends = model.restart_log_likelihoods_
    record_decision(out, "log_likelihood", model.log_likelihood_, of_each_start=ends)
    record_decision(out, "concentration", model.concentration_, converged=model.converged_)


def solve(
    model: ProfileMixture, files: list[EffectFiles], conditions: tuple[str, ...], variant: Variant
) -> Solution:
    conditions, effects = read_variant(files, conditions, variant)
    model.fit(effects)
    model.conditions_ = conditions
    return Solution(
        conditions,
        model.profiles_,
        "relative response",
        model.probabilities_,
        mixture_errors(model.profiles_, model.probabilities_, effects),
        errors_meaning(files),
        model.project(effects) if variant.check == "runs" else None,
    )
