"""The steps that fit each subject alone, score the systems, and write the group's tables."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from boldscout.arrays import Floats
from boldscout.derivatives.archive import read_archive, write_scratch
from boldscout.derivatives.effects import read_effects
from boldscout.derivatives.tables import write_json, write_table
from boldscout.evaluation import (
    classification_score,
    consistency_test,
    evenness_rank,
    individual_profiles,
    preferred_categories,
    size_variation,
    split_category_scores,
)
from boldscout.evaluation.requirements import require
from boldscout.workflows.stages.evidence.maps import MAP_NOTES
from boldscout.workflows.stages.evidence.reproducibility import (
    CHECK_COLUMNS,
    REPRODUCIBILITY,
    Evidence,
)
from boldscout.workflows.stages.evidence.solutions import MODEL, Analysed, Solution, read_solution

_INDIVIDUALS = "_individuals.npz"
_SUMMARY_COLUMNS = {
    "n_voxels": "The voxels with this label, over all participants.",
    "share": "The mean share of a participant's labelled voxels.",
    "n_participants": "The participants who have a voxel with this label.",
    "selective": "1 if it prefers one category, by 1.5 times the response to any other; else 0.",
    "size_variation": "The standard deviation over participants of its share (for ICA, of its "
    "loading), divided by the mean.",
    "rank": "1 for the lowest size_variation: the most even across participants.",
    "consistency": "The mean correlation with the matched profile of each participant's own fit.",
    "p": "The uncorrected permutation p-value of the consensus of participants that it matches.",
    "p_corrected": "The p-value of its consistency, corrected family-wise over the rows.",
    "r_split_categories": "The correlation, over categories, between its responses to two halves "
    "of each category's conditions.",
    **dict(CHECK_COLUMNS.values()),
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
        for effects in (read_effects(files).aligned(solution.conditions) for files in subjects)
    ]
    write_scratch(out / _INDIVIDUALS, profiles)


def write_scores(
    out: Path,
    *,
    fit: Path,
    analysed: Analysed,
    individuals: Path,
    maps: Path,
    reproducibility: Path,
    n_permutations: int,
    seed: int,
    n_jobs: int,
) -> None:
    solution, evidence = read_solution(fit), Evidence()
    own: list[Floats] = read_archive(individuals / _INDIVIDUALS)
    by_subject = _score_sizes(solution, evidence)
    with evidence.where_possible():
        by_subject["consistency"] = _score_consistency(
            solution, own, analysed, evidence, n_permutations, seed, n_jobs
        )
    _score_categories(out, solution, analysed, evidence)
    refitted = Evidence(**read_archive(reproducibility / REPRODUCIBILITY))

    names = analysed.names(solution)
    rows = {"index": np.arange(1, len(names) + 1), "name": names}
    summary = pd.DataFrame(rows | evidence.columns | refitted.columns)
    write_table(analysed.file(out, "summary.tsv"), summary, _SUMMARY_COLUMNS)
    people = pd.concat(
        pd.DataFrame({"participant_id": who} | rows | {k: v[at] for k, v in by_subject.items()})
        for at, who in enumerate(analysed.participant_ids)
    )
    write_table(analysed.file(out, "participants.tsv"), people, _PARTICIPANT_COLUMNS)
    _write_profiles(out, solution, analysed, rows, own)
    shutil.copyfile(fit / MODEL, analysed.file(out, "model.npz"))
    notes = [*evidence.notes, *refitted.notes, *read_archive(maps / MAP_NOTES)]
    about = {
        "Unit": solution.unit,
        "Uncertainty": solution.errors_meaning,
        "Categories": analysed.categories(solution),
        "Preferred": preferred_categories(solution.profiles, analysed.categories(solution)),
        "Notes": list(dict.fromkeys(notes)),
    }
    write_json(analysed.file(out, "evidence.json"), evidence.figures | refitted.figures | about)


def _score_sizes(solution: Solution, evidence: Evidence) -> dict[str, Any]:
    """Add how large and how even the systems are. Return (subjects, systems) columns."""
    n_systems, subjects = len(solution.profiles), range(len(solution.probabilities))
    counts = np.array(
        [np.bincount(solution.labels(j) + 1, minlength=n_systems + 1) for j in subjects]
    )
    counts = counts[:, 1:]
    expected = np.array([values.sum(axis=0, dtype=float) for values in solution.probabilities])
    shares = expected / np.maximum(expected.sum(axis=1, keepdims=True), 1e-12)
    labelled = counts.any(axis=1)
    evidence.columns |= {
        "n_voxels": counts.sum(axis=0),
        "share": shares[labelled].mean(axis=0),
        "n_participants": np.count_nonzero(counts, axis=0),
    }
    sizes = (shares if solution.loadings is None else solution.loadings)[labelled]
    with evidence.where_possible():
        evidence.columns |= {"size_variation": size_variation(sizes), "rank": evenness_rank(sizes)}
    loadings = {} if solution.loadings is None else {"loading": solution.loadings}
    return {"n_voxels": counts, "share": shares, **loadings}


def _score_consistency(
    solution: Solution,
    own: list[Floats],
    analysed: Analysed,
    evidence: Evidence,
    n_permutations: int,
    seed: int,
    n_jobs: int,
) -> Floats:
    """Add the scores and their test. Return the (subjects, systems) correlations."""
    fitted = [at for at, profiles in enumerate(own) if len(profiles)]
    require("The consistency score", len(analysed.files), 2, "subjects")
    require("The consistency score", len(fitted), 2, "subjects with responsive voxels")
    effects = (read_effects(analysed.files[at]).aligned(solution.conditions) for at in fitted)
    found = consistency_test(
        solution.profiles,
        [own[at] for at in fitted],
        max(n_permutations, 1),
        covariances=(one.covariance for one in effects),
        signed=analysed.signed,
        random_state=seed,
        n_jobs=n_jobs,
    )
    evidence.columns["consistency"] = found.scores
    if n_permutations:
        evidence.columns |= {"p": found.p, "p_corrected": found.p_corrected}
        evidence.figures["Permutations"] = {"Count": n_permutations, "Threshold": found.threshold}
        if all(files.statistics is None for files in analysed.files):
            evidence.notes.append(
                "Effect maps do not say how their noise is correlated. If all subjects had the "
                "same order of trials, noise alone can recur and pass the permutation test."
            )
    else:
        evidence.notes.append("Consistency was not tested, because --n-permutations is 0.")
    correlations = np.zeros((len(own), len(solution.profiles)))
    correlations[fitted] = found.correlations
    return correlations


def _score_categories(
    out: Path, solution: Solution, analysed: Analysed, evidence: Evidence
) -> None:
    categories = analysed.categories(solution)
    preferred = preferred_categories(solution.profiles, categories)
    evidence.columns["selective"] = [int(len(found) == 1) for found in preferred]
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
    out: Path, solution: Solution, analysed: Analysed, rows: dict[str, Any], own: list[Floats]
) -> None:
    def write(ending: str, leading: dict[str, Any], values: Floats, meaning: str) -> None:
        # Joined by position, since a condition may be called "index" or "name".
        parts = [pd.DataFrame(leading), pd.DataFrame(values, columns=list(solution.conditions))]
        explained = dict.fromkeys(solution.conditions, f"{meaning} for this condition.")
        write_table(analysed.file(out, ending), pd.concat(parts, axis=1), explained)

    write("profiles.tsv", rows, solution.profiles, f"The {solution.unit}")
    if solution.errors is not None:
        write("uncertainty.tsv", rows, solution.errors, f"The profile's {solution.errors_meaning}")
    if any(map(len, own)):
        owners = np.repeat(analysed.participant_ids, [len(profiles) for profiles in own])
        meaning = "A profile of unit length from a fit to this participant alone,"
        write("individuals.tsv", {"participant_id": owners}, np.vstack(own), meaning)
