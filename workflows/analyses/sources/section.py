"""The report on topographic sources."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from boldscout.derivatives.names import (
    common_space,
    find_image,
    group_file,
    sidecar_of,
    subject_file,
)
from boldscout.derivatives.saved_models import load
from boldscout.derivatives.tables import read_json, read_table
from boldscout.evaluation.source_maps import CONFIDENCE
from boldscout.evaluation.source_tables import against_baselines, mean_scores, worst_diagnostics
from boldscout.inputs.study import Task
from boldscout.models.diagnostics import R_HAT_LIMIT
from boldscout.plotting import sources as figures
from boldscout.reports.blocks import (
    Block,
    Card,
    Figure,
    Findings,
    LabelMap,
    Paragraph,
    Section,
    Table,
)
from boldscout.workflows.analyses.sources import outputs

_MOST_CARDS = 12  # the summary table has the rest
_MOST_PEOPLE = 6  # in a figure
_PRESENT = 0.5  # the presence from which a source counts


def build(root: Path, task: Task) -> Section:
    def table(ending: str) -> pd.DataFrame | None:
        path = group_file(root, task.name, ending)
        return read_table(path) if path.exists() else None

    summary = read_table(group_file(root, task.name, outputs.SUMMARY))
    scores, diagnostics = table(outputs.SCORES), table(outputs.DIAGNOSTICS)
    blocks: list[Block] = []
    if "participant_id" in summary:
        blocks.append(
            Paragraph(
                "The participants are in no common space, so each was fitted alone. They share no "
                "source, and each one's coordinates are in their own space."
            )
        )
    blocks += [_findings(root, task, summary), *_place_figures(root, task, summary)]
    blocks += _contrasts(root, task)
    if scores is not None:
        blocks += _scores(scores)
    if (selection := table(outputs.SELECTION)) is not None:
        how_to_read = (
            "The error on images that were held out, where 1 is that of predicting no response. "
            "The smallest number within a standard error of the best, in blue, was used."
        )
        figure = figures.selection_figure(selection)
        blocks.append(Figure("selection", "How many sources", figure, how_to_read))
    if diagnostics is not None:
        how_to_read = (
            f"R-hat above {R_HAT_LIMIT} means that the chains disagree. The effective sample size "
            "counts independent draws. Each row is the worst of its kind."
        )
        worst = worst_diagnostics(diagnostics)
        worst = worst.reset_index().set_axis(["quantity", "R-hat", "effective sample size"], axis=1)
        blocks.append(Table("Convergence", worst, how_to_read))
    return Section("Sources", blocks, list(_sentences(summary, scores, diagnostics)))


def _sentences(
    summary: pd.DataFrame, scores: pd.DataFrame | None, diagnostics: pd.DataFrame | None
) -> Iterator[str]:
    whose = ", over participants fitted one by one" if "participant_id" in summary else ""
    present = len(summary[summary["presence"] >= _PRESENT])
    yield f"Of {len(summary)} sources{whose}, {present} keep their place in most of the posterior."
    if scores is not None:
        change, accuracy, best_other = against_baselines(scores)
        yield (
            f"On held-out runs their reconstruction error is {abs(change):.1%} "
            f"{'below' if change < 0 else 'above'} that of per-condition voxel means. They decode "
            f"{accuracy:.0%} of the images, and the best baseline {best_other:.0%}."
        )
    if diagnostics is not None and pd.notna(worst := diagnostics["r_hat"].max()):
        verdict = "disagree" if worst > R_HAT_LIMIT else "agree"
        yield f"The chains {verdict}: R-hat is up to {worst:.2f}."


def _findings(root: Path, task: Task, summary: pd.DataFrame) -> Findings:
    profiles = read_table(group_file(root, task.name, outputs.PROFILES)).iloc[:, 2:]
    people = summary.get("participant_id", pd.Series("", summary.index))
    ranked = summary.sort_values("presence", key=lambda p: p < _PRESENT, kind="stable")
    shown = ranked.groupby(people).head(max(1, _MOST_CARDS // people.nunique())).sort_index()
    cards = []
    for index, row in shown.iterrows():
        facts = {"participant": people[index]} if people[index] else {}
        facts["centre"] = ", ".join(str(round(row[axis])) for axis in "xyz") + " mm"
        facts |= {"width": f"{row['width']:.1f} mm", "presence": f"{row['presence']:.2f}"}
        figure = figures.weights_figure(profiles.loc[index], list(profiles.columns), row["index"])
        cards.append(Card(row["index"], row["name"], facts, figure))
    maps = [
        LabelMap(title, path, background)
        for title, stem, background in _owners(root, task)
        if (path := find_image(stem.with_name(stem.name + outputs.LABELS)))
    ]
    how_to_read = (
        f"The {len(cards)} strongest of {len(summary)} sources, with their height in each "
        "condition; the summary table in group/ has them all. The width is a standard deviation. "
        "Presence is the probability that a source like this one is needed at this place."
    )
    return Findings(cards, maps, how_to_read)


def _owners(root: Path, task: Task) -> list[tuple[str, Path, Path | None]]:
    """The group and each participant: a title, how their files begin, and a background."""
    people = task.participants
    group = ("group", group_file(root, task.name, "", common_space(task)), people[0].reference)
    return [group, *((f"sub-{p.subject}", subject_file(root, p, ""), p.reference) for p in people)]


def _place_figures(root: Path, task: Task, summary: pd.DataFrame) -> Iterator[Figure]:
    model = load(group_file(root, task.name, outputs.MODEL))
    people: Sequence[str] = (
        list(summary["participant_id"].unique()) if "participant_id" in summary else [""]
    )
    how_to_read = (
        "Each disc is a source at half its height, seen through the brain, and is fainter where "
        "its presence is in doubt. Broad sources often carry what all conditions share."
    )
    for index, who in enumerate(people[:_MOST_PEOPLE]):
        title = f"Where the sources {f'of {who} ' if who else ''}are"
        yield Figure(
            f"places{index + 1}", title, figures.model_places(model, index, " (mm)"), how_to_read
        )


def _contrasts(root: Path, task: Task) -> Iterator[Figure]:
    rows: dict[str, list[figures.ContrastMap]] = defaultdict(list)
    ending = outputs.CONTRAST_MAP.format(name="*", statistic="thresholded")
    for title, stem, _ in _owners(root, task):
        for path in sorted(stem.parent.glob(f"{stem.name}{ending}.nii.gz")):
            shown = rows[read_json(sidecar_of(path))["Contrast"]]
            if len(shown) < _MOST_PEOPLE:
                shown.append(figures.read_contrast_map(title, path))
    how_to_read = (
        f"The fitted contrast where its sign has a probability above {CONFIDENCE}. "
        "Left is on the left. This is a posterior belief under the model, not a corrected p-value."
    )
    for index, (expression, maps) in enumerate(rows.items(), start=1):
        yield Figure(
            f"contrast{index}",
            f"Contrast: {expression}",
            figures.contrast_figure(maps),
            how_to_read,
        )


def _scores(scores: pd.DataFrame) -> list[Block]:
    how_to_read = (
        "Each run was left out in turn. Dots are means and ticks are participants; the error is "
        "relative to that of per-condition voxel means. Predictive probability is what a method "
        "gave the true condition. Reproducibility is the correlation of maps between folds, which "
        "share most of their data."
    )
    means = mean_scores(scores).reset_index()
    about = "Means over participants. Log loss, lower when better, punishes misplaced certainty."
    return [
        Figure("scores", "Held-out runs", figures.scores_figure(scores), how_to_read),
        Table("Held-out scores", means.rename(columns=lambda name: name.replace("_", " ")), about),
    ]
