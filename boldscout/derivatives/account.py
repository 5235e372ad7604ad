"""The tables of the account of the data."""

from pathlib import Path

import pandas as pd

from boldscout.derivatives.names import group_file, subject_file
from boldscout.derivatives.tables import read_table, write_table
from boldscout.inputs.study import Participant
from boldscout.quality.account import explain

_ENDING = "desc-account_quality.tsv"


def account_file(root: Path, task: str, subject: str | None = None) -> Path:
    """One participant's table, or with None the group's."""
    if subject is None:
        return group_file(root, task, _ENDING)
    return subject_file(root, Participant(subject, task), _ENDING)


def write_account(path: Path, table: pd.DataFrame) -> None:
    write_table(path, table, {name: explain(name) for name in table.columns[1:]})


def read_account(path: Path) -> pd.DataFrame:
    return read_table(path, text=["run", "outlier", "copy_of"])
