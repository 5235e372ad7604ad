"""The step of the profiles analysis."""

from pathlib import Path

from boldscout.derivatives.effects import EffectFiles
from boldscout.evaluation.uncertainty import mixture_errors
from boldscout.models.profiles import ProfileMixture
from boldscout.workflows.engine.step_folder import writes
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
    files: list[EffectFiles],
    conditions: tuple[str, ...],
    variant: Variant,
    count: int,
    n_init: int,
    seed: int,
    n_jobs: int,
) -> None:
    conditions, effects = read_variant(files, conditions, variant)
    model = ProfileMixture(count, n_init, random_state=seed, n_jobs=n_jobs, verbose=False)
    model.fit(effects)
    model.conditions_ = conditions
    model.save(out / MODEL)
    predicts = variant.check == "runs"
    solution = Solution(
        conditions,
        model.profiles_,
        "relative response",
        model.probabilities_,
        mixture_errors(model.profiles_, model.probabilities_, effects),
        errors_meaning(files),
        model.project(effects) if predicts else None,
    )
    write_solution(out, solution)
