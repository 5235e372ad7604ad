"""The report's answers on refits, and on near-twins."""

from collections.abc import Iterator

import pandas as pd

from boldscout.evaluation.consistency import LEVEL
from boldscout.evaluation.tree import TWIN_SIMILARITY
from boldscout.phrases import counted
from boldscout.plotting.evidence import halves_figure, tree_figure
from boldscout.reports.blocks import Block, Figure, Paragraph, Table
from boldscout.workflows.stages.evidence.results import Results, p_text

_COLUMN_TITLES = {
    "replication": "replication",
    "r_subject_halves": "halves of subjects",
    "r_run_halves": "halves of runs",
    "r_split_conditions": "split conditions",
    "r_restarts": "other starts",
    "r_hyperparameters": "other α and γ",
}


def replication_blocks(results: Results) -> Iterator[Block]:
    ranked, noun = results.ranked, results.noun
    if not (columns := [column for column in _COLUMN_TITLES if column in ranked]):
        yield Paragraph(f"No refit was made, so nothing shows that a {noun} would be found again.")
        return
    if (halves := results.table("halves")) is not None:
        yield from _halves(results, halves)
    for half in ("subjects", "runs"):
        if found := results.figures.get(f"Split{half.title()}"):
            tested = f" ({p_text(found['P'])})" if "P" in found else ""
            yield Paragraph(
                f"Matched one to one, the profiles from two halves of the {half} correlate at "
                f"{found['Correlation']:.2f} on average{tested}."
            )
    if found := results.figures.get("HeldOutPrediction"):
        yield Paragraph(
            "Fitted to one half of the runs, the model predicts a voxel's responses in the other "
            f"with a mean correlation of {found['Model']:.3f}. The voxel's own effects reach "
            f"{found['OwnEffects']:.3f}."
        )
    yield Table(
        f"Each {noun} in the refits",
        ranked[["index", "name", *columns]].round(2).rename(columns=_COLUMN_TITLES),
        f"Correlations between profiles: 1 is the same {noun}, and 0 means that a refit had no "
        "counterpart. For halves, they are between the two halves. All but replication match "
        "profiles one to one, however poor the last pairs are.",
    )
    if (refits := results.table("refits")) is not None:
        titles = {"n_systems": f"{noun}s", "r_with_main": "correlation with the main fit"}
        table = refits.drop(columns="check").round(2).rename(columns=titles)
        yield Table("The refits", table, "Similar rows mean that the choice matters little.")


def _halves(results: Results, halves: pd.DataFrame) -> Iterator[Block]:
    ranked, noun, about = results.ranked, results.noun, results.figures["Replication"]
    text = (
        f"{len(ranked[ranked['replication'] >= about['Level']])} of {counted(len(ranked), noun)} "
        f"came out again in both of two fits to separate halves of the {about['Halves']}, with "
        f"profiles that correlate at {about['Level']} or more. A half has less data than the "
        f"study, so a real but weak {noun} can fail."
    )
    if about["Halves"] == "runs":
        text += (
            f" With one subject, a {noun} is beyond chance if its profile in one half predicts "
            "how its voxels respond in the other. That test has little power with few conditions."
        )
    else:
        text += (
            " The halves also give a second test against chance: whether the voxels of the "
            "subjects in one half gather around the other half's profile more than around random "
            f"ones. {len(ranked[ranked['p_held_out'] <= LEVEL])} passed it. A card's corrected p "
            "allows for both tests."
        )
    yield Paragraph(text)
    if len(results.unions):
        yield Table(
            "What replicates only when joined",
            results.unions.drop(columns=["first", "second"]).round(2),
            f"The halves found each of these unions, but did not divide it into the same {noun}s. "
            "Report the union. Its map is the sum of its members' probabilities.",
        )
    yield Figure(
        "halves",
        f"Each {noun} in two halves of the {about['Halves']}",
        halves_figure(ranked, halves, results.figures["Categories"]),
        "The coloured line is the profile from one half, and the black line that from the other, "
        "each centred and scaled. At the right is their correlation, or which halves had a "
        "counterpart if not both.",
    )


def twin_blocks(results: Results) -> Iterator[Block]:
    if (tree := results.table("tree")) is None:
        return
    summary, noun = results.summary, results.noun
    level = results.figures.get("Replication", {}).get("Level")
    families = tree[tree["node"].isin(summary["family"])]
    if len(families):
        yield Paragraph(
            f"With near-twins joined (similarity of {TWIN_SIMILARITY} or more), the {len(summary)} "
            f"{noun}s become {summary['family'].nunique()}."
        )
        table = families.drop(columns=["first", "second"]).round(2)
        how_to_read = "The tree table in the group folder has every join, for any coarser answer."
        yield Table("Families of near-twins", table.rename(columns={"node": "family"}), how_to_read)
    how_to_read = (
        f"The most alike {noun}s join first, at the left. Cut at any similarity for a coarser "
        "answer; the dashed line gives the families of near-twins."
    )
    if level is not None:
        how_to_read += f" A filled dot marks a {noun}, or a union of them, that replicates."
    yield Figure("tree", f"The tree of {noun}s", tree_figure(summary, tree, level), how_to_read)
