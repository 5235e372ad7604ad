"""What the sections of systems, profiles and ica share: a card for each finding, then evidence."""

from pathlib import Path
from typing import Any

from boldscout.derivatives.names import common_space
from boldscout.inputs.study import Task
from boldscout.phrases import counted, listed
from boldscout.plotting.profiles import Profiles, card_figure, matrix_figure
from boldscout.reports.blocks import Block, Card, Figure, Findings, Paragraph, Section
from boldscout.workflows.stages.evidence.headline import headline
from boldscout.workflows.stages.evidence.results import Results, p_text, read_results
from boldscout.workflows.stages.evidence.section_blocks import evidence_blocks
from boldscout.workflows.stages.groups.section import with_group_tests
from boldscout.workflows.stages.label_maps import label_maps

#: With more than this many, the cards no longer fit on a screen, and an overview comes first.
_FEW_CARDS = 6


def evidence_section(
    root: Path, task: Task, analysis: str, title: str, introduction: str
) -> Section:
    """The cards and the evidence of one analysis, after a paragraph that says what it does."""
    results = read_results(root, task.name, analysis)
    ranked, profiles, noun = results.ranked, _profiles(results), results.noun
    cards = [
        Card(
            row["index"], row["name"], _facts(row, results), card_figure(profiles, row["index"] - 1)
        )
        for row in ranked.to_dict("records")
    ]
    how_to_read = (
        f"Each card is one {noun}, and each bar its {profiles.unit} for one condition; the thin "
        f"line is ±1.96 times the {results.figures['Uncertainty']}. A {noun} is named after what "
        "it prefers, or else after what it does. It is a finding only if it is beyond chance and "
        "also comes out again in separate halves of the data. Both tests look at differences "
        f"between conditions, so a {noun} that responds alike to all of them cannot pass. Findings "
        "come first, and within a verdict the most "
        + ("even in size across subjects." if "rank" in ranked else "selective.")
    )
    maps = label_maps(root, task, f"desc-{analysis}_dseg", common_space(task))
    findings = Findings(cards, maps, how_to_read)
    overview = [_overview(results, profiles)] if len(cards) > _FEW_CARDS else []
    blocks = [Paragraph(introduction), *overview, findings, *evidence_blocks(results, task)]
    return with_group_tests(Section(title, blocks, headline(results)), root, task.name, analysis)


def _overview(results: Results, profiles: Profiles) -> Block:
    ranked, noun = results.ranked, results.noun
    verdicts = [_verdict(row, results) for row in ranked.to_dict("records")]
    return Figure(
        "overview",
        f"All {noun}s",
        matrix_figure(profiles, (ranked["index"] - 1).tolist(), verdicts),
        f"A row is a {noun}'s profile over the conditions, scaled to its own largest response: red "
        "is positive and blue negative. Its verdict is at the right.",
    )


def _verdict(row: dict[str, Any], results: Results) -> str:
    members = results.ranked["index"][results.ranked["union"] == row["union"]]
    others = [index for index in members if index != row["index"]]
    return f"replicates only with {listed(others, 3)}" if others else str(row["verdict"])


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
    if (p := row.get("p_chance", row.get("p_corrected"))) is not None:
        facts["Corrected p"] = p_text(p).removeprefix("p ").removeprefix("= ")
    if "replication" in row:
        facts["Replication"] = f"{row['replication']:.2f}"
    facts["Verdict"] = _verdict(row, results)
    if "family" in row:
        family = results.summary["index"][results.summary["family"] == row["family"]]
        if twins := [index for index in family if index != row["index"]]:
            facts["Near-twins"] = listed(twins, 4)
    return facts
