"""The steps that fit each subject alone, score the systems, and write the group's tables."""

import shutil
from collections import Counter
from functools import partial
from math import nan
from pathlib import Path
from typing import Any

import pandas as pd

from boldscout.arrays import Floats
from boldscout.derivatives.archive import read_archive, write_scratch
from boldscout.derivatives.effects import read_effects_with_noise
from boldscout.derivatives.tables import write_json, write_table
from boldscout.evaluation import (
    classification_score,
    consistency_test,
    evenness_rank,
    individual_profiles,
    size_variation,
    split_category_scores,
    system_verdicts,
)
from boldscout.evaluation.categories import SELECTIVITY_RATIO
from boldscout.evaluation.consistency import LEVEL
from boldscout.evaluation.held_out import either_test
from boldscout.evaluation.replication import REPLICATION_LEVEL
from boldscout.evaluation.requirements import require
from boldscout.evaluation.sizes import system_sizes
from boldscout.workflows.engine.step_folder import record_decision, writes
from boldscout.workflows.stages.evidence.replication import REPLICATION_COLUMNS
from boldscout.workflows.stages.evidence.reproducibility import CHECKS
from boldscout.workflows.stages.evidence.solutions import (
    Analysed,
    Evidence,
    Solution,
    read_solution,
)

_INDIVIDUALS = "_individuals.npz"
_SUMMARY_COLUMNS = {
    "n_voxels": "The voxels with this label, over all participants.",
    "share": "The mean share of a participant's labelled voxels.",
    "n_participants": "The participants with a voxel of this label, before any spatial prior.",
    "selective": f"1 if it prefers one category, by {SELECTIVITY_RATIO} times the response to any "
    "other; else 0.",
    "size_variation": "The standard deviation over participants of its share (for ICA, of its "
    "loading), divided by the mean.",
    "rank": "1 for the lowest size_variation: the most even across participants.",
    "consistency": "The mean correlation with the matched profile of each participant's own fit.",
    "p": "The uncorrected permutation p-value of the consensus of participants that it matches.",
    "p_corrected": "The p-value of its consistency, corrected family-wise over the rows.",
    "r_split_categories": "The correlation, over categories, between its responses to two halves "
    "of each category's conditions.",
    **{column: meaning for column, meaning, _ in CHECKS.values()},
    **REPLICATION_COLUMNS,
    "p_chance": "The lower of p_corrected and p_held_out, doubled if there are both.",
    "verdict": f'"finding" if p_chance is at most {LEVEL} and its replication at least '
    f'{REPLICATION_LEVEL}; "could be chance" or "not replicated" if one of these fails; '
    '"untested" if one is missing.',
    "tested_consistency": "The score that p_corrected tests: the lower of its consistency and that "
    "of the consensus that it matches.",
}
_NULL_COLUMNS = {
    "consistency": "The centre of a bin.",
    "any": "The share of all profiles of all permutations whose score is in this bin.",
    "best": "The share of permutations whose highest score is in this bin.",
}
_PARTICIPANT_COLUMNS = {
    "n_voxels": "The participant's voxels with this label.",
    "share": "Their expected share of the participant's labelled voxels.",
    "loading": "The component's strength in this participant, in the units of the effects.",
    "consistency": "The correlation with the matched profile of the participant's own fit; 0 if "
    "there is none.",
}
_PAIR_COLUMNS = {
    "first": "A category.",
    "second": "Another category.",
    "accuracy": "The cross-validated, balanced accuracy of telling them apart; chance is 0.5.",
}


@writes(profiles=_INDIVIDUALS)
def fit_individuals(out: Path, *, fit: Path, analysed: Analysed, seed: int, n_jobs: int) -> None:
    """Fit as many profiles as the group has to each subject alone."""
    solution = read_solution(fit)
    subjects = analysed.files if len(analysed.files) > 1 else ()
    profiles = [
        individual_profiles(
            effects.values,
            len(solution.profiles),
            covariance=effects.covariance,
            independent=not analysed.signed,
            random_state=seed,
            n_jobs=n_jobs,
        )
        for effects in (read_effects_with_noise(files, solution.conditions) for files in subjects)
    ]
    write_scratch(out / _INDIVIDUALS, profiles)


def write_scores(
    out: Path,
    *,
    fit: Path,
    analysed: Analysed,
    individuals: Path,
    model: Path,
    map_notes: Path,
    refitted: list[Path],
    fitted_here: bool,
    n_permutations: int,
    seed: int,
    n_jobs: int,
) -> None:
    solution, evidence = read_solution(fit), Evidence()
    individual: list[Floats] = read_archive(individuals)
    by_subject = _score_sizes(solution, evidence)
    with evidence.where_possible():
        by_subject["consistency"] = _score_consistency(
            out, solution, individual, analysed, evidence, n_permutations, seed, n_jobs
        )
    _score_categories(out, solution, analysed, evidence)
    for path in refitted:
        evidence.include(read_archive(path))
    _judge(out, evidence, len(solution.profiles), fitted_here)

    names = analysed.names(solution)
    rows = {"index": range(1, len(names) + 1), "name": names}
    summary = pd.DataFrame(rows | evidence.columns)
    write_table(analysed.file(out, "summary.tsv"), summary, _SUMMARY_COLUMNS)
    people = pd.concat(
        pd.DataFrame(
            {"participant_id": participant}
            | rows
            | {key: value[index] for key, value in by_subject.items()}
        )
        for index, participant in enumerate(analysed.participant_ids)
    )
    write_table(analysed.file(out, "participants.tsv"), people, _PARTICIPANT_COLUMNS)
    _write_profiles(out, solution, analysed, rows, individual)
    shutil.copyfile(model, analysed.file(out, "model.npz"))
    notes = [*evidence.notes, *read_archive(map_notes)]
    about = {
        "Unit": solution.unit,
        "Uncertainty": solution.errors_meaning,
        "Categories": analysed.categories(solution),
        "Preferred": analysed.preferred(solution),
        "Notes": list(dict.fromkeys(notes)),
    }
    write_json(analysed.file(out, "evidence.json"), evidence.figures | about)


def _judge(out: Path, evidence: Evidence, n_systems: int, fitted_here: bool) -> None:
    """Add each system's verdict. For a model of another study, this study is the replication."""
    columns = evidence.columns
    if tests := [columns[name] for name in ("p_corrected", "p_held_out") if name in columns]:
        columns["p_chance"] = either_test(tests)
    p = columns.get("p_chance", [nan] * n_systems)
    replication = columns.get("replication", [nan if fitted_here else 1] * n_systems)
    columns["verdict"] = system_verdicts(p, replication)
    levels = {"corrected_p_level": LEVEL, "replication_level": REPLICATION_LEVEL}
    record_decision(out, "verdicts", Counter(columns["verdict"]), **levels)


def _score_sizes(solution: Solution, evidence: Evidence) -> dict[str, Any]:
    """Add how large and how even the systems are. Return (subjects, systems) columns."""
    sizes = separate = system_sizes(solution.probabilities)
    if solution.independent is not None:
        separate = system_sizes(solution.independent)
        evidence.notes.append(
            "Under the spatial prior, subjects inform each other's maps, so the agreement of those "
            "maps, and the height of the group's, are no evidence. Consistency, replication, "
            "evenness and the count of subjects who have a system are scored without the prior."
        )
    evidence.columns |= {
        "n_voxels": sizes.n_voxels,
        "share": sizes.mean_share,
        "n_participants": separate.n_subjects,
    }
    ranked = (separate.shares if solution.loadings is None else solution.loadings)[sizes.labelled]
    with evidence.where_possible():
        evidence.columns["size_variation"] = size_variation(ranked)
        evidence.columns["rank"] = evenness_rank(ranked)
    loadings = {} if solution.loadings is None else {"loading": solution.loadings}
    return {"n_voxels": sizes.counts, "share": sizes.shares, **loadings}


def _score_consistency(
    out: Path,
    solution: Solution,
    individual: list[Floats],
    analysed: Analysed,
    evidence: Evidence,
    n_permutations: int,
    seed: int,
    n_jobs: int,
) -> list[Floats | float]:
    """Add the scores and their test. Return each subject's correlations; 0 without a fit."""
    fitted = [index for index, profiles in enumerate(individual) if len(profiles)]
    require("The consistency score", len(analysed.files), 2, "subjects")
    require("The consistency score", len(fitted), 2, "subjects with responsive voxels")
    covariances = [
        read_effects_with_noise(analysed.files[index], solution.conditions).covariance
        for index in fitted
    ]
    found = consistency_test(
        solution.profiles,
        [individual[index] for index in fitted],
        max(n_permutations, 1),
        covariances=covariances,
        signed=analysed.signed,
        random_state=seed,
        n_jobs=n_jobs,
    )
    evidence.columns["consistency"] = found.scores
    if n_permutations:
        evidence.columns |= {"p": found.p, "p_corrected": found.p_corrected}
        evidence.columns["tested_consistency"] = found.tested
        null = pd.DataFrame(dict(zip(_NULL_COLUMNS, found.null_histograms(), strict=True)))
        write_table(analysed.file(out, "null.tsv"), null, _NULL_COLUMNS)
        evidence.figures["Permutations"] = {"Count": n_permutations, "Threshold": found.threshold}
    else:
        evidence.notes.append("Consistency was not tested, because --n-permutations is 0.")
    if any(covariance is None for covariance in covariances):
        evidence.notes.append(
            "Without repeats, effect maps do not show how their noise is correlated. If all "
            "subjects had the same order of trials, noise alone can recur, replicate and pass the "
            "tests. Give each run's maps."
        )
    correlations = dict(zip(fitted, found.correlations, strict=True))
    return [correlations.get(index, 0.0) for index in range(len(individual))]


def _score_categories(
    out: Path, solution: Solution, analysed: Analysed, evidence: Evidence
) -> None:
    categories = analysed.categories(solution)
    evidence.columns["selective"] = [int(len(found) == 1) for found in analysed.preferred(solution)]
    if not analysed.category_of:
        evidence.notes.append(
            "The classification score and the split-category check need categories of several "
            "conditions. With --category-column, name the column of the events that holds them, "
            "or the field of the effect maps' sidecars."
        )
        return
    with evidence.where_possible():
        found = classification_score(solution.profiles, categories)
        evidence.figures["Classification"] = {
            "Score": found.score,
            "StandardDeviation": found.spread,
            "Pairs": len(found.pairs),
        }
        table = pd.DataFrame(found.pairs, columns=["first", "second"])
        path = analysed.file(out, "classification.tsv")
        write_table(path, table.assign(accuracy=found.accuracies), _PAIR_COLUMNS)
    with evidence.where_possible():
        evidence.columns["r_split_categories"] = split_category_scores(
            solution.profiles, categories
        )


def _write_profiles(
    out: Path,
    solution: Solution,
    analysed: Analysed,
    rows: dict[str, Any],
    individual: list[Floats],
) -> None:
    write, leading = partial(analysed.write_profiles, out), pd.DataFrame(rows)
    write("profiles.tsv", solution, leading, solution.profiles, f"The {solution.unit}")
    if solution.errors is not None:
        meaning = f"The profile's {solution.errors_meaning}"
        write("uncertainty.tsv", solution, leading, solution.errors, meaning)
    pairs = zip(analysed.participant_ids, individual, strict=False)  # none for a single subject
    if owned := [(participant, profile) for participant, profiles in pairs for profile in profiles]:
        owners, profiles = zip(*owned, strict=True)
        meaning = "A profile of unit length from a fit to this participant alone,"
        write(
            "individuals.tsv", solution, pd.DataFrame({"participant_id": owners}), profiles, meaning
        )
