"""The step that compares refits with each other and with the main fit."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from boldscout.arrays import Floats
from boldscout.derivatives.archive import write_scratch
from boldscout.derivatives.effects import EffectFiles
from boldscout.derivatives.tables import write_table
from boldscout.evaluation import (
    TooFewError,
    agreement_test,
    classification_score,
    match_profiles,
    prediction_score,
)
from boldscout.evaluation.matching import standardise
from boldscout.evaluation.requirements import require
from boldscout.workflows.stages.evidence.solutions import Analysed, Solution, read_solution
from boldscout.workflows.stages.evidence.variants import Refit, Variant, variant_effects

REPRODUCIBILITY = "_reproducibility.npz"
#: The column of the summary that each check adds, and what it holds.
CHECK_COLUMNS = {
    "subjects": (
        "r_subject_halves",
        "The correlation between its counterparts in fits to two halves of the participants.",
    ),
    "runs": (
        "r_run_halves",
        "The correlation between its counterparts in fits to two halves of the runs.",
    ),
    "categories": (
        "r_split_conditions",
        "In a fit with each condition split in two, the correlation between the two copies.",
    ),
    "restarts": ("r_restarts", "The mean correlation with its counterparts from other starts."),
    "hyperparameters": (
        "r_hyperparameters",
        "The mean correlation with its counterparts when α or γ is halved or doubled.",
    ),
}
_REFIT_COLUMNS = {
    "check": "The choice of --reproducibility.",
    "refit": "How this fit differs from the main one.",
    "n_systems": "The profiles it has.",
    "r_with_main": "The mean correlation of the main fit's profiles with it; 0 for one it lacks.",
    "classification": "Its classification score.",
}


@dataclass
class Evidence:
    """Scores as they are gathered."""

    columns: dict[str, Any] = field(default_factory=dict)  #: each with a value for every system
    figures: dict[str, Any] = field(default_factory=dict)  #: of the whole fit
    notes: list[str] = field(default_factory=list)  #: why a score is missing

    @contextmanager
    def where_possible(self) -> Iterator[None]:
        """Turn a score that the study is too small for into a note."""
        try:
            yield
        except TooFewError as error:
            self.notes.append(str(error))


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
        chosen = [at for at, (variant, _) in enumerate(plan) if variant.check == check]
        solutions = [_on_conditions(read_solution(refits[at]), main) for at in chosen]
        with evidence.where_possible():
            require("Comparing two fits", _shared(solutions).sum(), 3, "conditions in both")
            evidence.columns[CHECK_COLUMNS[check][0]] = _per_system(
                check, main, solutions, analysed
            )
            if check != "categories":
                rows += [
                    _row(plan[at][0], profiles, main, analysed)
                    for at, profiles in zip(chosen, solutions, strict=True)
                ]
            if check in ("subjects", "runs"):
                first, second = (profiles[:, _shared(solutions)] for profiles in solutions)
                score, p = agreement_test(
                    first, second, n_permutations, signed=analysed.signed, random_state=seed
                )
                tested = {"P": p} if n_permutations else {}
                evidence.figures[f"Split{check.title()}"] = {"Correlation": score, **tested}
            if check == "runs":
                halves = [read_solution(refits[at]) for at in chosen]
                evidence.figures["HeldOutPrediction"] = _predict(halves, plan[chosen[0]][1], main)
    if rows:
        write_table(analysed.file(out, "refits.tsv"), pd.DataFrame(rows), _REFIT_COLUMNS)
    write_scratch(out / REPRODUCIBILITY, vars(evidence))


def _on_conditions(refit: Solution, main: Solution) -> Floats:
    """A refit's profiles as (systems, copies × the main fit's conditions), NaN where lacking."""
    copies = refit.profiles.reshape(-1, len(refit.conditions))
    table = pd.DataFrame(copies, columns=list(refit.conditions)).reindex(columns=main.conditions)
    values: Floats = table.to_numpy(dtype=float).reshape(len(refit.profiles), -1)
    return values


def _shared(solutions: list[Floats]) -> Any:
    return np.isfinite(np.vstack(solutions)).all(axis=0)


def _counterparts(main: Floats, other: Floats, signed: bool) -> Floats:
    """`other`, standardised and in the order and signs of `main`; zero where it has no partner."""
    partner = match_profiles(main, other, signed=signed).partner
    matched = standardise(other)[partner] * (partner >= 0)[:, None]
    signs = 1 if signed else np.sign(np.vecdot(matched, standardise(main)))[:, None]
    aligned: Floats = matched * signs
    return aligned


def _per_system(check: str, main: Solution, solutions: list[Floats], analysed: Analysed) -> Floats:
    if check == "categories":
        first, second = np.hsplit(solutions[0], 2)
        known = _shared([first, second])
        require("The split-category check", known.sum(), 3, "conditions")
        first, second = first[:, known], second[:, known]
        partner = match_profiles(main.profiles[:, known], first + second, signed=analysed.signed)
        agreement = np.vecdot(standardise(first), standardise(second))
        return np.append(agreement, 0)[partner.partner]
    known = _shared(solutions)
    reference = main.profiles[:, known]
    found = [
        _counterparts(reference, profiles[:, known], analysed.signed) for profiles in solutions
    ]
    scores: Floats = (
        np.vecdot(*found)
        if check in ("subjects", "runs")
        else np.vecdot(np.array(found), standardise(reference)).mean(axis=0)
    )
    return scores


def _row(variant: Variant, profiles: Floats, main: Solution, analysed: Analysed) -> dict[str, Any]:
    known = _shared([profiles])
    matched = match_profiles(main.profiles[:, known], profiles[:, known], signed=analysed.signed)
    row = {
        "check": variant.check,
        "refit": variant.label,
        "n_systems": len(profiles),
        "r_with_main": matched.score,
    }
    # The main fit's note already says why there is no score.
    with suppress(TooFewError):
        categories = np.array(analysed.categories(main))[known].tolist()
        row["classification"] = classification_score(profiles[:, known], categories).score
    return row


def _predict(halves: list[Solution], files: list[EffectFiles], main: Solution) -> dict[str, float]:
    """Predict each half of the runs from the other, by the model and by the effects themselves."""
    model, own, sizes = [], [], []
    for subject, one in enumerate(files):
        effects = [variant_effects(one, main.conditions, Variant(half=half)) for half in (0, 1)]
        for solution, fitted, held_out in zip(halves, effects, effects[::-1], strict=True):
            assert solution.predictions is not None
            predicted = pd.DataFrame(solution.predictions[subject], columns=solution.conditions)
            with suppress(TooFewError):
                own_score = prediction_score(fitted, held_out)
                model.append(prediction_score(predicted.reindex(columns=main.conditions), held_out))
                own.append(own_score)
                sizes.append(len(held_out))
    require("Held-out prediction", len(sizes), 1, "subject with three conditions in both halves")
    return {
        "Model": float(np.average(model, weights=sizes)),
        "OwnEffects": float(np.average(own, weights=sizes)),
    }
