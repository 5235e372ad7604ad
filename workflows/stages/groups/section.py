"""The part of an analysis's report on groups and covariates."""

from pathlib import Path

import pandas as pd

from boldscout.derivatives.tables import read_table
from boldscout.evaluation.group_differences import LEVEL
from boldscout.plotting.groups import contrast_figure
from boldscout.reports.blocks import Block, Figure, Heading, Section, Table
from boldscout.workflows.stages.groups.steps import TEXT_COLUMNS, tests_file

#: A page stays readable with this many figures and rows. The file has all.
_MAX_FIGURES = 6
_MAX_ROWS = 15
_ABOUT_FIGURE = (
    "Left: the effect on each size, with its 95% interval. Right: the effect on each profile or "
    "coupling, in standard deviations between people. A filled dot has a corrected p below "
    f"{LEVEL}."
)


def with_group_tests(section: Section, root: Path, task: str, analysis: str) -> Section:
    """The section with the tests added, if there are any."""
    if not (path := tests_file(root, task, analysis)).exists():
        return section
    tests = read_table(path, TEXT_COLUMNS)
    blocks: list[Block] = [Heading("Differences between people")]
    contrasts = list(tests.groupby(["term", "contrast"], sort=False))[:_MAX_FIGURES]
    for number, ((term, name), rows) in enumerate(contrasts, start=1):
        title = term if name == term else f"{term}: {name}"
        blocks.append(Figure(f"groups{number}", title, contrast_figure(rows), _ABOUT_FIGURE))
    strongest = tests.dropna(subset="t").sort_values(["p_corrected", "p"], kind="stable")
    shown = strongest.head(_MAX_ROWS).drop(columns=["n", "t", "p"])
    how_to_read = (
        "The fit did not see these columns, and each is adjusted for the others. p is corrected "
        f"over all tests of one column and measure; the intervals are not. All rows are in "
        f"{path.name}."
    )
    titles = {
        "ci_low": "from",
        "ci_high": "to",
        "effect_size": "effect size",
        "p_corrected": "corrected p",
    }
    blocks.append(Table("The strongest differences", shown.rename(columns=titles), how_to_read))
    sentences = [_sentence(term, rows) for term, rows in tests.groupby("term", sort=False)]
    return Section(section.title, [*section.blocks, *blocks], [*section.summary, *sentences])


def _sentence(term: str, tests: pd.DataFrame) -> str:
    tested = tests.dropna(subset="p_corrected")
    if tested.empty:
        return f"Differences by {term} were not tested."
    counts = [
        f"{(rows['p_corrected'] < LEVEL).sum()} of {len(rows)} tests of {measure}"
        for measure, rows in tested.groupby("measure", sort=False)
    ]
    return f"By {term}, {' and '.join(counts)} have a corrected p below {LEVEL}."
