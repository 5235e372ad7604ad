"""One table that sets systems, profiles and ica side by side."""

from pathlib import Path
from typing import Any

import pandas as pd

from boldscout.inputs.study import Task
from boldscout.reports.blocks import Section, Table
from boldscout.workflows.stages.evidence.results import Results, read_results
from boldscout.workflows.stages.evidence.solutions import NOUNS, result_file

_MEANINGS = {
    "findings": "Findings are both beyond chance and replicated.",
    "consistent": "Consistent counts those that pass the permutation test.",
    "mean consistency": "Consistency comes easier to an analysis with fewer profiles.",
    "classification": "Classification is the accuracy for pairs of categories; chance is 0.5.",
    "halves of subjects": "Halves of subjects correlates the profiles of two separate fits.",
    "held-out prediction": "Held-out prediction correlates voxels' responses in unseen runs.",
}


def build(root: Path, task: Task) -> Section | None:
    """None unless at least two of the analyses ran."""
    ran = [name for name in NOUNS if result_file(root, task.name, name, "evidence.json").exists()]
    if len(ran) < 2:
        return None
    table = pd.DataFrame([_scores(read_results(root, task.name, name)) for name in ran]).round(2)
    meanings = [meaning for column, meaning in _MEANINGS.items() if column in table]
    how_to_read = " ".join(["The same scores for each analysis.", *meanings])
    return Section("The analyses compared", [Table("Scores", table, how_to_read)])


def _scores(results: Results) -> dict[str, Any]:
    summary, consistent = results.summary, results.consistent

    def figure(name: str, part: str) -> float | None:
        value: float | None = results.figures.get(name, {}).get(part)
        return value

    scores = {
        "analysis": results.analysis,
        "subjects": results.n_participants,
        "profiles": len(summary),
        "findings": len(results.findings),
        "consistent": None if consistent is None else len(consistent),
        "selective": summary["selective"].sum(),
        "mean consistency": summary["consistency"].mean() if "consistency" in summary else None,
        "classification": figure("Classification", "Score"),
        "halves of subjects": figure("SplitSubjects", "Correlation"),
        "halves of runs": figure("SplitRuns", "Correlation"),
        "held-out prediction": figure("HeldOutPrediction", "Model"),
    }
    return {name: score for name, score in scores.items() if score is not None}
