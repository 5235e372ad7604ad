"""Read back the tables of the systems, profiles and ica analyses."""

from dataclasses import dataclass
from functools import cached_property
from math import inf, nan
from pathlib import Path
from typing import Any

import pandas as pd

from boldscout.derivatives.tables import read_json, read_table
from boldscout.evaluation.consistency import LEVEL
from boldscout.evaluation.replication import FINDING, NOT_REPLICATED, VERDICTS, system_verdicts
from boldscout.workflows.stages.evidence.solutions import NOUNS, result_file

_TEXT = ("name", "participant_id", "contrast", "first", "second", "members")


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

    @property
    def noun(self) -> str:
        return NOUNS[self.analysis]

    @property
    def findings(self) -> pd.DataFrame:
        return self.ranked[self.ranked["verdict"] == FINDING]

    @cached_property
    def unions(self) -> pd.DataFrame:
        """The joins of the tree that replicate where no part does, with a member beyond chance."""
        if (tree := self.table("tree")) is None or "replicates_as" not in self.summary:
            return pd.DataFrame(columns=["node", "name", "members", "share"])
        doubted = self.summary[self.summary["verdict"] == NOT_REPLICATED]
        return tree[tree["node"].isin(doubted["replicates_as"])]

    @cached_property
    def ranked(self) -> pd.DataFrame:
        """The summary by verdict, with each union together; then by evenness, or else selectivity.

        It gains the columns `union` (NaN for none) and `breadth`, the categories that it prefers
        (infinite for none).
        """
        summary = self.summary
        nodes = summary.get("replicates_as", 0 * summary["index"])
        order = summary.assign(
            doubt=summary["verdict"].map(VERDICTS.index),
            union=nodes.where(nodes.isin(self.unions["node"])),
            breadth=[len(preferred) or inf for preferred in self.figures["Preferred"]],
        )
        return order.sort_values(
            ["doubt", "union", "rank" if "rank" in order else "breadth", "index"]
        )

    @cached_property
    def conditions(self) -> list[str]:
        profiles = self.table("profiles")
        assert profiles is not None
        return list(profiles.columns[2:])

    def table(self, kind: str) -> pd.DataFrame | None:
        path = result_file(self.root, self.task, self.analysis, f"{kind}.tsv")
        return read_table(path, _TEXT) if path.exists() else None


def read_results(root: Path, task: str, analysis: str) -> Results:
    summary, participants = (
        read_table(result_file(root, task, analysis, f"{kind}.tsv"), _TEXT)
        for kind in ("summary", "participants")
    )
    if "verdict" not in summary:  # written before replication was scored
        summary["verdict"] = system_verdicts(summary.get("p_corrected", nan), [nan] * len(summary))
    figures = read_json(result_file(root, task, analysis, "evidence.json"))
    return Results(root, task, analysis, summary, participants, figures)


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
