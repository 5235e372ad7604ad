"""The step that compares refits with each other and with the main fit."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import compress
from pathlib import Path
from typing import Any

import pandas as pd

from boldscout.arrays import Floats
from boldscout.derivatives.archive import write_scratch
from boldscout.derivatives.effects import EffectFiles
from boldscout.derivatives.tables import write_table
from boldscout.evaluation import TooFewError, classification_score, match_profiles
from boldscout.evaluation.prediction import held_out_scores
from boldscout.evaluation.refits import (
    correlation_between_copies,
    correlation_between_halves,
    correlation_with_refits,
    halves_agreement,
    in_order,
    shared_conditions,
)
from boldscout.workflows.engine.step_folder import writes
from boldscout.workflows.stages.evidence.solutions import (
    Analysed,
    Evidence,
    Solution,
    read_refits,
    read_solution,
)
from boldscout.workflows.stages.evidence.variants import Refit, Variant, variant_effects

_EVIDENCE = "_evidence.npz"
#: The column of the summary that each check adds, what it holds, and what computes it.
CHECKS = {
    "subjects": (
        "r_subject_halves",
        "The correlation between its counterparts in fits to two halves of the participants.",
        correlation_between_halves,
    ),
    "runs": (
        "r_run_halves",
        "The correlation between its counterparts in fits to two halves of the runs.",
        correlation_between_halves,
    ),
    "categories": (
        "r_split_conditions",
        "In a fit with each condition split in two, the correlation between the two copies.",
        correlation_between_copies,
    ),
    "restarts": (
        "r_restarts",
        "The mean correlation with its counterparts from other starts.",
        correlation_with_refits,
    ),
    "hyperparameters": (
        "r_hyperparameters",
        "The mean correlation with its counterparts when α or γ is halved or doubled.",
        correlation_with_refits,
    ),
}
_REFIT_COLUMNS = {
    "check": "The choice of --reproducibility.",
    "refit": "How this fit differs from the main one.",
    "n_systems": "The profiles it has.",
    "r_with_main": "The mean correlation of the main fit's profiles with it; 0 for one it lacks.",
    "classification": "Its classification score.",
}


@writes(evidence=_EVIDENCE)
def compare_refits(
    out: Path,
    *,
    fit: Path,
    analysed: Analysed,
    refits: list[Path],
    plan: list[Refit],
    notes: list[str],
    n_permutations: int,
    seed: int,
) -> None:
    main, evidence, rows = read_solution(fit), Evidence(notes=list(notes)), []
    for check in dict.fromkeys(variant.check for variant, _ in plan):
        chosen = [index for index, (variant, _) in enumerate(plan) if variant.check == check]
        column, _, compare = CHECKS[check]
        with evidence.where_possible():
            solutions = read_refits([refits[index] for index in chosen])
            profiles = [refit.profiles_on(main.conditions) for refit in solutions]
            evidence.columns[column] = compare(main.profiles, profiles, analysed.signed)
            if check != "categories":
                rows += [
                    _row(plan[index][0], refit, main, analysed)
                    for index, refit in zip(chosen, profiles, strict=True)
                ]
            if check in ("subjects", "runs"):
                score, p = halves_agreement(profiles, n_permutations, analysed.signed, seed)
                tested = {"P": p} if n_permutations else {}
                evidence.figures[f"Split{check.title()}"] = {"Correlation": score, **tested}
            if check == "runs":
                model, baseline = held_out_scores(_folds(solutions, plan[chosen[0]][1], main))
                evidence.figures["HeldOutPrediction"] = {"Model": model, "OwnEffects": baseline}
    if rows:
        write_table(analysed.file(out, "refits.tsv"), pd.DataFrame(rows), _REFIT_COLUMNS)
    write_scratch(out / _EVIDENCE, evidence)


def _row(variant: Variant, profiles: Floats, main: Solution, analysed: Analysed) -> dict[str, Any]:
    known = shared_conditions([profiles])
    matched = match_profiles(main.profiles[:, known], profiles[:, known], signed=analysed.signed)
    row = {
        "check": variant.check,
        "refit": variant.label,
        "n_systems": len(profiles),
        "r_with_main": matched.score,
    }
    # The main fit's note already says why there is no score.
    with suppress(TooFewError):
        categories = list(compress(analysed.categories(main), known))
        row["classification"] = classification_score(profiles[:, known], categories).score
    return row


def _folds(
    halves: list[Solution], files: list[EffectFiles], main: Solution
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each subject and half of the runs: its predictions, its effects, and the other half's."""
    for index, subject in enumerate(files):
        effects = [variant_effects(subject, main.conditions, Variant(half=half)) for half in (0, 1)]
        for solution, fitted, held_out in zip(halves, effects, effects[::-1], strict=True):
            assert solution.predictions is not None
            predicted = in_order(solution.predictions[index], solution.conditions, main.conditions)
            yield predicted, fitted, held_out
