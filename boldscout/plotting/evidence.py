"""Figures of the evidence: consistency, chance, replication, near-twins and categories."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from boldscout.arrays import Floats
from boldscout.derivatives.colors import color
from boldscout.evaluation.consistency import LEVEL
from boldscout.evaluation.matching import standardise
from boldscout.evaluation.tree import TWIN_SIMILARITY
from boldscout.plotting.profiles import group_conditions, row_label
from boldscout.plotting.style import GREY, INK, name_ticks, new_figure

_ROW_INCHES = 0.2
_MOST_WRITTEN = 10  # categories; with more, the accuracies no longer fit in their cells
_MOST_POINTS = 150  # of a curve; with more, two curves blur into one band
_N_BINS = 40


def subjects_figure(
    ranked: pd.DataFrame, participants: pd.DataFrame, threshold: float | None
) -> Figure:
    """A row for each system of `ranked` and a dot for each subject: consistency, then size."""
    size = "loading" if "loading" in participants else "share"
    labels = {"consistency": "Correlation with the subject's own fit", "share": "Share of voxels"}
    columns = [column for column in ("consistency", size) if column in participants]
    figure, panels = new_figure(
        1.6 + 3.2 * len(columns),
        0.8 + 0.24 * len(ranked),
        1,
        len(columns),
        sharey=True,
        squeeze=False,
    )
    rows = np.arange(len(ranked))
    colours = np.array([color(index) for index in ranked["index"]])
    for column, axes in zip(columns, panels[0], strict=True):
        table = participants.pivot(index="index", columns="participant_id", values=column)
        values = table.loc[ranked["index"]].to_numpy()
        count = values.shape[1]
        heights = rows[:, None] + np.linspace(-0.22, 0.22, count)
        dots = {"s": 14 if count <= 20 else 4, "linewidths": 0, "rasterized": count > 20}
        axes.scatter(values.ravel(), heights.ravel(), c=colours.repeat(count), **dots)
        axes.vlines(values.mean(axis=1), rows - 0.36, rows + 0.36, INK, linewidth=1.2)
        axes.set_xlabel(labels.get(column, "Loading"))
        axes.set_xlim(left=min(0, axes.get_xlim()[0]))
        if column == "consistency" and threshold is not None:
            axes.axvline(threshold, color=GREY, linestyle="--", linewidth=1, zorder=0)
    passed = ranked["p_corrected"] <= LEVEL if "p_corrected" in ranked else [False] * len(ranked)
    names = [
        f"{'* ' if star else ''}{row_label(index, name)}"
        for index, name, star in zip(ranked["index"], ranked["name"], passed, strict=True)
    ]
    panels[0, 0].set_yticks(rows, names)
    panels[0, 0].set_ylim(len(ranked) - 0.4, -0.6)
    return figure


def null_figure(ranked: pd.DataFrame, null: pd.DataFrame, threshold: float) -> Figure:
    """The distribution of consistency by chance, above a row for each system's tested score."""
    height = _ROW_INCHES * len(ranked) + 0.2
    figure, (top, bottom) = new_figure(7, height + 1.8, 2, sharex=True, height_ratios=[1.2, height])
    for column, label, alpha in (
        ("any", "any, by chance", 0.35),
        ("best", "the best, by chance", 0.8),
    ):
        top.fill_between(
            null["consistency"],
            null[column],
            step="mid",
            color=GREY,
            alpha=alpha,
            label=label,
            linewidth=0,
        )
    top.legend(frameon=False, fontsize=8)
    top.set(
        yticks=[], ylim=(0, None), xlim=(min(0, ranked["tested_consistency"].min() - 0.03), 1.02)
    )
    top.spines["left"].set_visible(False)
    colours = [color(index) for index in ranked["index"]]
    bottom.scatter(ranked["tested_consistency"], range(len(ranked)), s=30, c=colours, zorder=2)
    bottom.grid(axis="y", color=GREY, alpha=0.2, linewidth=0.5)
    bottom.set_xlabel("Consistency")
    _name_rows(bottom, ranked)
    for axes in (top, bottom):
        axes.axvline(threshold, color=INK, linestyle="--", linewidth=0.8)
    return figure


def halves_figure(ranked: pd.DataFrame, halves: pd.DataFrame, categories: Sequence[str]) -> Figure:
    """A row for each system, with its counterparts from both halves drawn over each other.

    `halves` has three leading columns and then the conditions: all systems of one half, then of
    the other. Very many conditions are ranked by the first half, and averaged in bins.
    """
    order, names, edges = group_conditions(categories)
    values = halves.iloc[:, 3:].to_numpy(float)[:, order]
    shared = np.isfinite(values).all(axis=0)
    curves = standardise(values[:, shared]).reshape(2, len(ranked), -1)
    figure, axes = new_figure(8, 1.2 + 2 * _ROW_INCHES * len(ranked))
    places, is_binned = np.flatnonzero(shared), shared.sum() > _MOST_POINTS
    if is_binned:
        curves, places = _binned_by_rank(curves), np.linspace(1, shared.sum(), _N_BINS)
        axes.set_xlabel("Conditions, ranked by the response in one half and averaged in bins")
    else:
        name_ticks(axes, names, ((edges[:-1] + edges[1:]) / 2).tolist(), most=30)
    for row, (index, score) in enumerate(zip(ranked["index"], ranked["replication"], strict=True)):
        pair = curves[:, index - 1]
        scale = 0.45 / max(np.abs(pair).max(), 1e-12)
        for curve, ink, width in zip(pair, (color(index), INK), (2, 0.8), strict=True):
            if curve.any():
                axes.plot(places, row - scale * curve, color=ink, linewidth=width)
        beside = {"transform": axes.get_yaxis_transform(), "va": "center", "size": 8, "color": INK}
        outcome = ("neither half", "one half", f"{score:.2f}")[pair.any(axis=1).sum()]
        axes.text(1.01, row, outcome, **beside)
    _name_rows(axes, ranked)
    axes.set_xlim(-0.5, len(order) - 0.5)
    return figure


def _binned_by_rank(curves: Floats) -> Floats:
    """Of (halves, systems, conditions). The second half stays flat unless it follows the first."""
    leading = np.where(curves[0].any(axis=1, keepdims=True), curves[0], curves[1])
    ordered = np.take_along_axis(curves, np.argsort(-leading)[None], axis=2)
    return np.stack([part.mean(axis=2) for part in np.array_split(ordered, _N_BINS, 2)], axis=2)


def tree_figure(summary: pd.DataFrame, tree: pd.DataFrame, level: float | None) -> Figure:
    """A dendrogram. If there is a `level`, a node whose replication reaches it is filled."""
    joins = list(zip(tree["node"], *tree[["first", "second"]].to_numpy(int).T, strict=True))
    leaves = {index: [index] for index in summary["index"]}
    for node, first, second in joins:
        leaves[node] = leaves[first] + leaves[second]
    order = leaves[joins[-1][0]]
    places = {index: (1.0, float(row)) for row, index in enumerate(order)}
    figure, axes = new_figure(7, 0.8 + _ROW_INCHES * len(order))
    for (node, first, second), similarity in zip(joins, tree["similarity"], strict=True):
        (x1, y1), (x2, y2) = places[first], places[second]
        axes.plot([x1, similarity, similarity, x2], [y1, y1, y2, y2], color=GREY, linewidth=1)
        places[node] = (similarity, (y1 + y2) / 2)
    inks = [*map(color, summary["index"]), *[INK] * len(tree)]
    if level is not None:
        scores = [*summary["replication"], *tree["replication"]]
        faces = [
            ink if score >= level else "white" for ink, score in zip(inks, scores, strict=True)
        ]
        x, y = np.transpose([places[node] for node in sorted(places)])
        axes.scatter(x, y, s=26, c=faces, edgecolors=inks, zorder=3)
    axes.axvline(TWIN_SIMILARITY, color=INK, linestyle="--", linewidth=0.8)
    axes.set(
        xlabel="Similarity", xlim=(1.03, min(tree["similarity"].min(), TWIN_SIMILARITY) - 0.05)
    )
    axes.spines["left"].set_visible(False)
    _name_rows(axes, summary.iloc[np.subtract(order, 1)])
    return figure


def _name_rows(axes: Axes, rows: pd.DataFrame) -> None:
    names = [row_label(index, name) for index, name in rows[["index", "name"]].to_numpy()]
    axes.set_yticks(range(len(rows)), names)
    axes.set_ylim(len(rows) - 0.4, -0.6)


def pairs_figure(pairs: pd.DataFrame) -> Figure:
    """The accuracy for each pair of categories."""
    names, positions = np.unique(pairs[["first", "second"]].to_numpy(str), return_inverse=True)
    first, second = positions.reshape(-1, 2).T
    accuracy = np.full((len(names), len(names)), np.nan)
    accuracy[second, first] = pairs["accuracy"]
    side = min(1.8 + 0.28 * len(names), 6)
    figure, axes = new_figure(side + 0.9, side)
    image = axes.imshow(accuracy[1:, :-1], vmin=0.5, vmax=1, interpolation="nearest")
    if len(names) <= _MOST_WRITTEN:
        for column, row, value in zip(first, second, pairs["accuracy"], strict=True):
            ink = INK if value > 0.75 else "white"
            axes.text(column, row - 1, f"{value:.2f}", ha="center", va="center", size=7, color=ink)
    name_ticks(axes, names[:-1].tolist())
    name_ticks(axes, names[1:].tolist(), axis="y")
    axes.tick_params(axis="x", rotation=90)
    bar = figure.colorbar(image, shrink=0.7, extend="min")
    bar.set_label("Accuracy", fontsize=9)
    bar.ax.tick_params(labelsize=8)
    return figure
