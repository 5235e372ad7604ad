"""Write each person's values, and the tests on them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from boldscout.derivatives.names import group_file
from boldscout.derivatives.tables import read_table, write_table
from boldscout.errors import warn
from boldscout.evaluation.group_design import build_design
from boldscout.evaluation.group_differences import LEVEL, compare_people

#: For `writes`, of a step that calls `write_values`.
VALUES = "_values.tsv"
TEXT_COLUMNS = ("participant_id", "name", "feature", "term", "contrast")
_COLUMNS = {
    "measure": "size: the share of the participant's labelled voxels, weighted by probability. "
    "profile: the mean effect of a condition, weighted likewise, in the effects' unit. "
    "coupling: Fisher's z of the correlation with another network's time course.",
    "feature": "The condition of a profile, or the other network of a coupling; n/a for a size.",
    "value": "The participant's value; n/a if they lack the system, network or condition.",
    "term": "The column of participants.tsv that is tested, adjusted for all the others.",
    "contrast": "The two levels that are subtracted, or the name of a numeric column.",
    "n": "The participants who have a value; n/a where no test was possible.",
    "estimate": "The difference between the levels, or the change for each unit of the column.",
    "ci_low": f"The lower end of the estimate's {1 - LEVEL:.0%} interval, not corrected.",
    "ci_high": "The upper end of that interval.",
    "effect_size": "The estimate in residual standard deviations: Cohen's d for two levels, and "
    "for a numeric column the change for each of its own standard deviations.",
    "t": "The estimate over its heteroscedasticity-consistent (HC2) standard error.",
    "p": "The two-sided permutation p-value, not corrected.",
    "p_corrected": "The p-value corrected over all rows of this term and measure.",
}


def tests_file(root: Path, task: str, analysis: str) -> Path:
    return group_file(root, task, f"desc-{analysis}_groups.tsv")


def write_values(
    out: Path, task: str, analysis: str, values: Mapping[str, pd.DataFrame], comparable: bool = True
) -> None:
    """Stack a table from `subject_values` for each participant_id.

    Unless an index means the same in everyone, so that they are `comparable`, none is tested.
    """
    table = pd.concat(values, names=["participant_id"]).reset_index(level=0)
    write_table(group_file(out, task, f"desc-{analysis}_values.tsv"), table, _COLUMNS)
    write_table(out / VALUES, table if comparable else table[:0], _COLUMNS)


def write_tests(
    out: Path,
    *,
    values: Path,
    task: str,
    analysis: str,
    people: Sequence[str],
    columns: Mapping[str, Sequence[str]],
    group_column: str | None,
    n_permutations: int,
    seed: int,
) -> None:
    table = read_table(values, TEXT_COLUMNS)
    if table.empty:
        warn(f"The participants' {analysis} are not matched, so groups cannot be compared.")
        return
    tests = compare_people(table, people, build_design(columns, group_column), n_permutations, seed)
    about = {"Permutations": n_permutations}
    write_table(tests_file(out, task, analysis), tests, _COLUMNS, about)
