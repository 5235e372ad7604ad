"""The refit of an estimator that needs nothing but the effects."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from boldscout.derivatives.effects import EffectFiles
from boldscout.workflows.engine.step_folder import writes
from boldscout.workflows.stages.evidence.solutions import REFIT_OUTPUTS, Solution, write_refit
from boldscout.workflows.stages.evidence.variants import Variant


@writes(**REFIT_OUTPUTS)
def refit_estimator(
    out: Path,
    *,
    estimator: type[Any],
    solve: Callable[[Any, list[EffectFiles], tuple[str, ...], Variant], Solution],
    parameters: dict[str, Any],
    files: list[EffectFiles],
    conditions: tuple[str, ...],
    variant: Variant,
    n_jobs: int,
) -> None:
    """`solve` fits the model to the variant's effects, as it does in the main fit."""
    model = estimator(**variant.restarted(parameters), n_jobs=n_jobs, verbose=False)
    write_refit(out, lambda: solve(model, files, conditions, variant))
