"""The evidence under the cards, in plain words."""

from collections.abc import Iterator

import pandas as pd

from boldscout.evaluation.consistency import LEVEL
from boldscout.evaluation.maps import CONTRAST_P
from boldscout.phrases import counted
from boldscout.plotting.evidence import pairs_figure, subjects_figure
from boldscout.reports.blocks import Block, Figure, Heading, Paragraph, Table
from boldscout.workflows.stages.evidence.results import Results
from boldscout.workflows.stages.evidence.solutions import NOUNS

_FEW_CONDITIONS = 12
_BEST_OVERLAPS = 5
_REFIT_TITLES = {
    "r_subject_halves": "halves of subjects",
    "r_run_halves": "halves of runs",
    "r_split_conditions": "split conditions",
    "r_restarts": "other starts",
    "r_hyperparameters": "other α and γ",
}


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def evidence_blocks(results: Results, ranked: pd.DataFrame) -> Iterator[Block]:
    """Each question that has an answer, and then the reasons why others have none."""
    noun = NOUNS[results.analysis]
    questions = {
        "Do they recur across subjects?": _consistency(results, ranked, noun),
        "Do they know the categories?": _categories(results, ranked, noun),
        "Would they be found again?": _reproducibility(results, ranked, noun),
        "Do they agree with the contrasts?": _contrasts(results, noun),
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
            f"A selective {noun} responds to one category at least 1.5 times as much as to any "
            "other. The last column correlates its responses to two halves of every category: "
            "near 1, it follows the categories and not single conditions.",
        )


def _reproducibility(results: Results, ranked: pd.DataFrame, noun: str) -> Iterator[Block]:
    if not (columns := [column for column in _REFIT_TITLES if column in ranked]):
        yield Paragraph(
            "No refit was made. --reproducibility fits the model again to halves of the subjects "
            "or of the runs, and from other starts."
        )
        return
    for half in ("subjects", "runs"):
        if found := results.figures.get(f"Split{half.title()}"):
            tested = f" ({p_text(found['P'])})" if "P" in found else ""
            yield Paragraph(
                f"Fitted separately to two halves of the {half}, the matched profiles correlate "
                f"at {found['Correlation']:.2f} on average{tested}."
            )
    if found := results.figures.get("HeldOutPrediction"):
        yield Paragraph(
            "Fitted to one half of the runs, the model predicts a voxel's responses in the other "
            f"with a mean correlation of {found['Model']:.3f}. The voxel's own effects reach "
            f"{found['OwnEffects']:.3f}."
        )
    yield Table(
        f"Each {noun} in the refits",
        ranked[["index", "name", *columns]].round(2).rename(columns=_REFIT_TITLES),
        f"Correlations between matched profiles: 1 is the same {noun}, and 0 means that a refit "
        "had no counterpart. For halves, they are between the two halves.",
    )
    if (refits := results.table("refits")) is not None:
        titles = {"n_systems": f"{noun}s", "r_with_main": "correlation with the main fit"}
        table = refits.drop(columns="check").round(2).rename(columns=titles)
        yield Table("The refits", table, "Similar rows mean that the choice matters little.")


def _contrasts(results: Results, noun: str) -> Iterator[Block]:
    if (overlap := results.table("overlap")) is None:
        return
    for contrast, rows in overlap.groupby("contrast", sort=False):
        weighted = rows.assign(t=rows["mean_t"] * rows["n_voxels"]).groupby(["index", "name"])
        sums = weighted[["n_voxels", "n_shared", "n_significant", "t"]].sum()
        voxels = sums["n_voxels"].clip(lower=1)
        table = pd.DataFrame(
            {
                "Dice": 2 * sums["n_shared"] / (voxels + sums["n_significant"]),
                "share of it that is significant": sums["n_shared"] / voxels,
                "mean t": sums["t"] / voxels,
            }
        )
        yield Table(
            f"Overlap with {contrast}",
            table.nlargest(_BEST_OVERLAPS, ["Dice", "mean t"]).round(2).reset_index(),
            f"The {noun}s that overlap most with the {sums['n_significant'].iloc[0]:,} voxels at "
            f"p < {CONTRAST_P:g} (one-sided, uncorrected), over all subjects. Both come from the "
            "same data, so this describes their agreement and is no test.",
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
