"""The step of the profiles analysis."""

from pathlib import Path

import numpy as np

from boldscout.derivatives.effects import EffectFiles
from boldscout.evaluation.uncertainty import direction_errors
from boldscout.models.profiles import ProfileMixture
from boldscout.workflows.stages.evidence.solutions import MODEL, Solution, write_solution
from boldscout.workflows.stages.evidence.variants import Variant, errors_meaning, read_variant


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
    lengths = [np.sqrt(np.nansum(np.square(values), axis=1, keepdims=True)) for values in effects]
    directions = [
        values / np.maximum(size, 1e-30) for values, size in zip(effects, lengths, strict=True)
    ]
    predicts = variant.check == "runs"
    solution = Solution(
        conditions,
        model.profiles_,
        "relative response",
        model.probabilities_,
        direction_errors(model.profiles_, model.probabilities_, directions),
        errors_meaning(files),
        [weights @ model.profiles_ for weights in model.probabilities_] if predicts else None,
    )
    write_solution(out, solution)
