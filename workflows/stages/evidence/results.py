"""Read back the tables of the systems, profiles and ica analyses."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from boldscout.derivatives.tables import read_json, read_table
from boldscout.evaluation.consistency import LEVEL
from boldscout.workflows.stages.evidence.solutions import result_file

_TEXT = ("name", "participant_id", "contrast", "first", "second")


@dataclass(frozen=True, eq=False)
class Results:
    """One analysis of one task in the output folder."""

    root: Path
    task: str
    analysis: str
    summary: pd.DataFrame
    participants: pd.DataFrame
    figures: dict[str, Any]  #: the content of evidence.json

    @property
    def n_participants(self) -> int:
        return len(self.participants) // len(self.summary)

    @property
    def consistent(self) -> pd.DataFrame | None:
        """The rows of the summary that pass the permutation test, if there was one."""
        tested = "p_corrected" in self.summary
        return self.summary[self.summary.p_corrected <= LEVEL] if tested else None

    def table(self, kind: str) -> pd.DataFrame | None:
        path = result_file(self.root, self.task, self.analysis, f"{kind}.tsv")
        return read_table(path, _TEXT) if path.exists() else None


def read_results(root: Path, task: str, analysis: str) -> Results:
    summary, participants = (
        read_table(result_file(root, task, analysis, f"{kind}.tsv"), _TEXT)
        for kind in ("summary", "participants")
    )
    figures = read_json(result_file(root, task, analysis, "evidence.json"))
    return Results(root, task, analysis, summary, participants, figures)
