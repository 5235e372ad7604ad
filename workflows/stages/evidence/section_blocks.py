"""The evidence under the cards, in plain words."""

from collections.abc import Iterator

import pandas as pd

from boldscout.derivatives.archive import read_archive
from boldscout.evaluation.categories import N_EXTREME, SELECTIVITY_RATIO
from boldscout.evaluation.consistency import LEVEL
from boldscout.inputs.study import Task
from boldscout.phrases import counted
from boldscout.plotting.evidence import null_figure, pairs_figure, subjects_figure
from boldscout.plotting.stimuli import stimuli_figure
from boldscout.reports.blocks import Block, Figure, Heading, Paragraph, Table
from boldscout.workflows.stages.evidence.results import Results
from boldscout.workflows.stages.evidence.section_contrasts import contrast_blocks
from boldscout.workflows.stages.evidence.section_replication import replication_blocks, twin_blocks
from boldscout.workflows.stages.evidence.solutions import result_file

#: With fewer conditions than this, the report warns that the permutation test is weak.
_FEW_CONDITIONS = 12


def evidence_blocks(results: Results, task: Task) -> Iterator[Block]:
    """Each question that has an answer, and then the reasons why others have none."""
    ranked, noun = results.ranked, results.noun
    questions = {
        "Do they recur across subjects?": _consistency(results, ranked, noun),
        "Would they be found again?": replication_blocks(results),
        "Which are near-twins?": twin_blocks(results),
        "Which stimuli drive them?": _stimuli(results, ranked, noun),
        "Do they know the categories?": _categories(results, ranked, noun),
        "Do they agree with the contrasts?": contrast_blocks(results, task),
        "Where are they?": _peaks(results, ranked, noun),
        "What could not be checked": map(Paragraph, results.figures["Notes"]),
    }
    for question, answer in questions.items():
        if blocks := list(answer):
            yield Heading(question)
            yield from blocks


def _consistency(results: Results, ranked: pd.DataFrame, noun: str) -> Iterator[Block]:
    if "rank" not in ranked:
        return
    test, consistent = results.figures.get("Permutations"), results.consistent
    if test and consistent is not None:
        text = (
            f"{len(consistent)} of {counted(len(ranked), noun)} passed. Each subject was also "
            f"fitted alone, and a {noun}'s consistency is its mean correlation with the matching "
            f"profile of each. Chance was measured with {test['Count']:,} permutations, which "
            "shuffled every subject's conditions and rebuilt the group's profiles from theirs. "
            f"By chance, the best {noun} scores above {test['Threshold']:.2f} in {LEVEL:.0%} "
            "of studies."
        )
        if (n_conditions := len(results.figures["Categories"])) < _FEW_CONDITIONS:
            text += (
                f" With only {n_conditions} conditions, shuffled profiles often resemble each "
                f"other, so a real {noun} can fail this test."
            )
        yield Paragraph(text)
    figure = subjects_figure(ranked, results.participants, test["Threshold"] if test else None)
    how_to_read = f"A dot is a subject, and a bar the mean. Doubt a {noun} that few subjects have."
    if test:
        how_to_read += (
            f" The dashed line is the level of chance. A * marks corrected p ≤ {LEVEL}, for which "
            "the subjects' own fits must also match each other that well."
        )
    yield Figure("subjects", f"Each {noun} in each subject", figure, how_to_read)
    if test and (null := results.table("null")) is not None:
        yield Figure(
            "null",
            f"Each {noun}'s score against chance",
            null_figure(ranked, null, test["Threshold"]),
            f"Grey, the consistency of all {noun}s in the permutations, and of the best in each. "
            f"A dot is a {noun}'s tested score: the lower of its consistency and that of the "
            "subjects' consensus. To the right of the dashed line it passes this test.",
        )


def _stimuli(results: Results, ranked: pd.DataFrame, noun: str) -> Iterator[Block]:
    path = result_file(results.root, results.task, results.analysis, "pictures.npz")
    pictures = read_archive(path) if path.exists() else {}
    # A card's bars say as much, where the stimuli are few and have no pictures.
    if (profiles := results.table("profiles")) is None or not (
        pictures or len(results.conditions) > N_EXTREME
    ):
        return
    yield Figure(
        "stimuli",
        "Stimuli ranked by response",
        stimuli_figure(ranked, profiles, pictures),
        f"For the first {noun}s in the order of the cards, the conditions from the strongest "
        "response at the left to the weakest at the right; a gap stands for those between. A "
        "condition of several pictures is shown by one of them.",
    )


def _categories(results: Results, ranked: pd.DataFrame, noun: str) -> Iterator[Block]:
    if (pairs := results.table("classification")) is None:
        return
    found = results.figures["Classification"]
    yield Paragraph(
        f"The fit never saw the categories. From the {noun}s' responses alone, a linear classifier "
        f"told the category of a held-out condition with an accuracy of {found['Score']:.2f} ± "
        f"{found['StandardDeviation']:.2f} (mean and standard deviation over "
        f"{counted(found['Pairs'], 'pair')} of categories). Chance is 0.5."
    )
    if len(pairs) > 1:
        how_to_read = (
            "Yellow pairs are told apart without error, and dark ones no better than chance."
        )
        yield Figure("categories", "Pairs of categories", pairs_figure(pairs), how_to_read)
    if "r_split_categories" in ranked:
        table = ranked[["index", "name"]].assign(
            selective=ranked["selective"].astype(bool),
            **{"halves of categories": ranked["r_split_categories"].round(2)},
        )
        yield Table(
            "Selectivity",
            table,
            f"A selective {noun} responds to one category at least {SELECTIVITY_RATIO} times as "
            "much as to any other. The last column correlates its responses to two halves of every "
            "category: near 1, it follows the categories and not single conditions.",
        )


def _peaks(results: Results, ranked: pd.DataFrame, noun: str) -> Iterator[Block]:
    if (peaks := results.table("peaks")) is None:
        return
    highest = ranked[["index"]].merge(peaks.drop_duplicates("index"), on="index")
    table = highest.round({"x": 0, "y": 0, "z": 0, "probability": 2})
    yield Table(
        "Peaks of the group's maps",
        table.rename(columns={"probability": "share of subjects", "n_voxels": "voxels"}),
        f"Where, in mm, each {noun} is found in the most subjects, and the size of the cluster "
        "at half that height. The peaks table in the group folder lists further clusters.",
    )
