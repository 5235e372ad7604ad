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
from boldscout.evaluation.source_tables import (
    against_baselines,
    compare_hierarchies,
    mean_scores,
    stable_sources,
    worst_diagnostics,
)
from boldscout.evaluation.sources import APART, HIERARCHICAL, each_fit
from boldscout.inputs.study import Task
from boldscout.models.diagnostics import R_HAT_LIMIT
from boldscout.models.sources import TopographicSources
from boldscout.models.sources.alignment import STABLE_PRESENCE
from boldscout.models.sources.selection import MOST_SOURCES
from boldscout.plotting import sources as figures
from boldscout.reports.blocks import (
    Block,
    Card,
    Figure,
    Findings,
    Paragraph,
    Section,
    Table,
)
from boldscout.workflows.analyses.sources import outputs
from boldscout.workflows.stages.label_maps import label_maps

_MOST_CARDS = 12  # the summary table has the rest
_MOST_PEOPLE = 6  # in a figure


def build(root: Path, task: Task) -> Section:
    def table(ending: str) -> pd.DataFrame | None:
        path = group_file(root, task.name, ending)
        return read_table(path) if path.exists() else None

    summary = read_table(group_file(root, task.name, outputs.SUMMARY), ("name", "preferred"))
    model = load(group_file(root, task.name, outputs.MODEL))
    scores, curves = table(outputs.SCORES), table(outputs.CURVES)
    diagnostics, unit = table(outputs.DIAGNOSTICS), "z" if model.published else "%"
    blocks: list[Block] = []
    if "participant_id" in summary:
        blocks.append(
            Paragraph(
                "Each participant was fitted alone, so they share no source. Without a common "
                "space, each one's coordinates are their own."
            )
        )
    blocks += [_findings(root, task, summary, unit), *_place_figures(model, summary)]
    blocks += [*_contrasts(root, task, model.published), *_fitted_maps(root, task, unit)]
    if scores is not None:
        blocks += _scores(scores)
    if curves is not None:
        blocks += _curves(curves, model.published)
    if (selection := table(outputs.SELECTION)) is not None:
        how_to_read = (
            "The error of the sources alone on images that were held out, where 1 is that of "
            "predicting no response. Blue marks the smallest number within a standard error of the "
            "best. Most of these only patch shapes that are not round, so far fewer are stable."
        )
        figure = figures.selection_figure(selection)
        blocks.append(Figure("selection", "How many sources predict best", figure, how_to_read))
    if diagnostics is not None:
        how_to_read = (
            f"R-hat above {R_HAT_LIMIT} means that the chains disagree. The effective sample size "
            "counts independent draws. Each row is the worst of its kind."
        )
        worst = worst_diagnostics(diagnostics)
        worst = worst.reset_index().set_axis(["quantity", "R-hat", "effective sample size"], axis=1)
        blocks.append(Table("Convergence", worst, how_to_read))
    return Section("Sources", blocks, list(_sentences(model, summary, scores, curves, diagnostics)))


def _sentences(
    model: TopographicSources,
    summary: pd.DataFrame,
    scores: pd.DataFrame | None,
    curves: pd.DataFrame | None,
    diagnostics: pd.DataFrame | None,
) -> Iterator[str]:
    whose = ", over participants fitted one by one" if "participant_id" in summary else ""
    stable = stable_sources(summary)
    sentence = f"Stable sources: {len(stable)} of the {len(summary)} fitted{whose}."
    if all(each_fit(model, "held_out_error_")):
        best = each_fit(model, "n_predictive_sources_")
        limit = ", the most that are tried" * (max(best) == MOST_SOURCES and not whose)
        sentence += f" The number that predicts best is {sum(best)}{limit}."
    yield sentence
    if len(stable) and not whose:
        first = stable.iloc[0]
        yield f"The strongest is at {_centre(first)}, and is highest for {first['preferred']}."
    if scores is not None:
        change, accuracy, best_other = against_baselines(scores)
        yield (
            f"On held-out runs the model's reconstruction error is {abs(change):.1%} "
            f"{'below' if change < 0 else 'above'} that of per-condition voxel means. It decodes "
            f"{accuracy:.0%} of the images, and the best baseline {best_other:.0%}."
        )
    if curves is not None and (both := compare_hierarchies(curves)) is not None:
        count = both.index[-1][0]
        accuracies = both.loc[count, "accuracy"]
        yield (
            f"With {count} sources and half of the runs, the hierarchical model decodes "
            f"{accuracies[HIERARCHICAL]:.0%}, and the non-hierarchical {accuracies[APART]:.0%}."
        )
    if diagnostics is not None and pd.notna(worst := diagnostics["r_hat"].max()):
        verdict = "disagree" if worst > R_HAT_LIMIT else "agree"
        yield f"The chains {verdict} on the fit as a whole: R-hat is up to {worst:.2f}."


def _centre(source: pd.Series) -> str:
    return ", ".join(str(round(source[axis])) for axis in "xyz") + " mm"


def _findings(root: Path, task: Task, summary: pd.DataFrame, unit: str) -> Findings:
    profiles = read_table(group_file(root, task.name, outputs.PROFILES)).iloc[:, 2:]
    people = summary.get("participant_id", pd.Series("", summary.index))
    stable = stable_sources(summary)
    reported = stable if len(stable) else summary
    cards = []
    for index, row in (
        reported.groupby(people).head(max(1, _MOST_CARDS // people.nunique())).iterrows()
    ):
        facts = {"participant": people[index]} if people[index] else {}
        facts |= {"centre": _centre(row), "width": f"{row['width']:.1f} mm"}
        facts["presence"] = f"{row['presence']:.2f}"
        if pd.notna(row.get("r_hat")):
            facts["R-hat"] = f"{row['r_hat']:.2f}"
        figure = figures.weights_figure(profiles.loc[index], list(profiles), row["index"], unit)
        cards.append(Card(row["index"], row["name"], facts, figure))
    maps = label_maps(root, task, outputs.LABELS, common_space(task))
    which = (
        f"The {len(cards)} strongest of the {len(stable)} stable sources"
        if len(stable)
        else f"No source is stable, so do not interpret these singly. The {len(cards)} strongest"
    )
    how_to_read = (
        f"{which}, with their height in each condition; the summary table in group/ has all "
        f"{len(summary)}. The width is a standard deviation. Presence is the probability that a "
        f"source like this one is at this place. A stable source is in {STABLE_PRESENCE:.0%} of "
        "the draws, and the chains agree on its centre, width and height."
    )
    return Findings(cards, maps, how_to_read)


def _owners(root: Path, task: Task) -> list[tuple[str, Path]]:
    """The group and each participant: a title, and how their files begin."""
    people = [(f"sub-{one.subject}", subject_file(root, one, "")) for one in task.participants]
    return [("group", group_file(root, task.name, "", common_space(task))), *people]


def _place_figures(model: TopographicSources, summary: pd.DataFrame) -> Iterator[Figure]:
    people: Sequence[str] = (
        list(summary["participant_id"].unique()) if "participant_id" in summary else [""]
    )
    how_to_read = (
        "Each disc is a stable source at half its height, seen through the brain. The outlines "
        "are other sources that most draws have. Broad sources often carry slow noise."
    )
    for index, who in enumerate(people[:_MOST_PEOPLE]):
        title = f"Where the sources {f'of {who} ' if who else ''}are"
        yield Figure(
            f"places{index + 1}", title, figures.model_places(model, index, " (mm)"), how_to_read
        )


def _contrasts(root: Path, task: Task, published: bool) -> Iterator[Figure]:
    rows: dict[str, list[figures.ContrastMap]] = defaultdict(list)
    ending = outputs.CONTRAST_MAP.format(name="*", statistic="thresholded")
    for title, stem in _owners(root, task):
        for path in sorted(stem.parent.glob(f"{stem.name}{ending}.nii.gz")):
            shown = rows[read_json(sidecar_of(path))["Contrast"]]
            if len(shown) < _MOST_PEOPLE:
                shown.append(figures.read_contrast_map(title, path))
    what = "The sum of the sources whose" if published else "The sources' contrast where its"
    how_to_read = (
        f"{what} sign has a probability above {CONFIDENCE}. "
        "Left is on the left. This is a posterior belief under the model, not a corrected p-value."
    )
    for index, (expression, maps) in enumerate(rows.items(), start=1):
        yield Figure(
            f"contrast{index}",
            f"Contrast: {expression}",
            figures.contrast_figure(maps, "z" if published else "%"),
            how_to_read,
        )


def _fitted_maps(root: Path, task: Task, unit: str) -> Iterator[Figure]:
    person = task.participants[0]
    fitted, discrepancy, least_squares = (
        find_image(subject_file(root, person, ending))
        for ending in (outputs.MAPS, outputs.DISCREPANCY, outputs.LEAST_SQUARES)
    )
    if fitted is None or least_squares is None:
        return
    how_to_read = (
        "Each condition in the axial slice with the most response; left is on the left. Least "
        "squares is each voxel's own estimate, noise included."
    )
    if discrepancy is not None:
        how_to_read += " The whole fit adds the detail that round sources miss."
    names = [read_json(sidecar_of(path))["Conditions"] for path in (fitted, least_squares)]
    figure = figures.fitted_figure(fitted, discrepancy, least_squares, names[0], names[1], unit)
    yield Figure(
        "fitted", f"Fitted and least-squares maps of sub-{person.subject}", figure, how_to_read
    )


def _curves(curves: pd.DataFrame, published: bool) -> Iterator[Block]:
    how_to_read = (
        "Even runs were fitted and odd runs scored, and the reverse; points are means over "
        "participants. Reproducibility is the correlation of maps between the two halves. SVD "
        "gets as many components as there are sources, up to 60."
    )
    if not published:
        how_to_read += " These fits are variational."
    yield Figure(
        "curves", "Scores by the number of sources", figures.curves_figure(curves), how_to_read
    )
    if (both := compare_hierarchies(curves)) is not None:
        about = "The same halves. --source-hierarchy chooses which model gives the results above."
        both = both.reset_index().rename(columns=lambda name: name.replace("_", " "))
        yield Table("With and without the hierarchy", both, about)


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
