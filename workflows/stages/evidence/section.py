"""What the sections of systems, profiles and ica share: a card for each finding, then evidence."""

from pathlib import Path
from typing import Any

import pandas as pd

from boldscout.derivatives.names import common_space, find_image, subject_file
from boldscout.evaluation.consistency import LEVEL
from boldscout.inputs.study import Task
from boldscout.phrases import counted
from boldscout.plotting.profiles import Profiles, card_figure
from boldscout.reports.blocks import Card, Findings, LabelMap, Paragraph, Section
from boldscout.workflows.stages.evidence.results import Results, read_results
from boldscout.workflows.stages.evidence.section_blocks import evidence_blocks, p_text
from boldscout.workflows.stages.evidence.solutions import NOUNS, result_file

_MOST_NAMED = 6


def evidence_section(
    root: Path, task: Task, analysis: str, title: str, introduction: str
) -> Section:
    """The cards and the evidence of one analysis, after a paragraph that says what it does."""
    results = read_results(root, task.name, analysis)
    ranked, profiles, noun = _ranked(results.summary), _profiles(results), NOUNS[analysis]
    cards = [
        Card(
            row["index"], row["name"], _facts(row, results), card_figure(profiles, row["index"] - 1)
        )
        for row in ranked.to_dict("records")
    ]
    how_to_read = (
        f"Each card is one {noun}, and each bar its {profiles.unit} for one condition; the thin "
        f"line is ±1.96 times the {results.figures['Uncertainty']}. A {noun} is named after what "
        "it prefers, and only numbered if it prefers nothing."
    )
    if "rank" in ranked:
        first = (
            "Consistent ones come first, and then those" if "p" in ranked else "First come those"
        )
        how_to_read += f" {first} that occur most evenly across subjects."
    findings = Findings(cards, _maps(root, task, analysis), how_to_read)
    blocks = [Paragraph(introduction), findings, *evidence_blocks(results, ranked)]
    return Section(title, blocks, _summary(results, ranked))


def _ranked(summary: pd.DataFrame) -> pd.DataFrame:
    if "rank" not in summary:
        return summary
    doubtful = summary["p_corrected"] > LEVEL if "p_corrected" in summary else False
    return summary.assign(doubtful=doubtful).sort_values(["doubtful", "rank"])


def _profiles(results: Results) -> Profiles:
    values, errors = (
        None if table is None else table.iloc[:, 2:].to_numpy(float)
        for table in (results.table("profiles"), results.table("uncertainty"))
    )
    assert values is not None
    names, figures = results.summary["name"].tolist(), results.figures
    return Profiles(values, errors, names, figures["Categories"], figures["Unit"])


def _facts(row: dict[str, Any], results: Results) -> dict[str, str]:
    facts = {"Size": f"{counted(row['n_voxels'], 'voxel')}, {row['share']:.0%}"}
    if results.n_participants > 1:
        facts["Found in"] = f"{row['n_participants']} of {results.n_participants} subjects"
    if "consistency" in row:
        facts["Consistency"] = f"{row['consistency']:.2f}"
    if "p_corrected" in row:
        facts["Corrected p"] = p_text(row["p_corrected"]).removeprefix("p ").removeprefix("= ")
        facts["Verdict"] = "beyond chance" if row["p_corrected"] <= LEVEL else "could be chance"
    return facts


def _maps(root: Path, task: Task, analysis: str) -> list[LabelMap]:
    maps = []
    group = find_image(result_file(root, task.name, analysis, "dseg", common_space(task)))
    if group is not None:
        maps.append(LabelMap("group", group, task.participants[0].reference))
    for person in task.participants:
        if (path := find_image(subject_file(root, person, f"desc-{analysis}_dseg"))) is not None:
            maps.append(LabelMap(f"sub-{person.subject}", path, person.reference))
    return maps


def _summary(results: Results, ranked: pd.DataFrame) -> list[str]:
    noun = NOUNS[results.analysis]
    sentences = [f"{counted(len(ranked), noun)} in {counted(results.n_participants, 'subject')}."]
    if (consistent := results.consistent) is not None:
        sentences.append(
            f"{counted(len(consistent), noun)} {'recurs' if len(consistent) == 1 else 'recur'} "
            f"across subjects more than chance allows (corrected p ≤ {LEVEL})."
        )
    believed = ranked if consistent is None else ranked[ranked["index"].isin(consistent["index"])]
    preferred = (results.figures["Preferred"][index - 1] for index in believed["index"])
    if names := list(dict.fromkeys(" and ".join(names) for names in preferred if names)):
        listed = "; ".join(names[:_MOST_NAMED]) + ("; and more" if names[_MOST_NAMED:] else "")
        sentences.append(f"Preferences{'' if consistent is None else ' among those'}: {listed}.")
    return sentences
