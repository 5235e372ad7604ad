"""Figures of the evidence: consistency, sizes across subjects, and pairs of categories."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from boldscout.derivatives.colors import color
from boldscout.evaluation.consistency import LEVEL
from boldscout.plotting.style import GREY, INK, name_ticks, new_figure, plain

_MOST_WRITTEN = 10  # categories; with more, the accuracies no longer fit in their cells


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
        f"{'* ' if star else ''}{index}  {plain(name, 24)}"
        for index, name, star in zip(ranked["index"], ranked["name"], passed, strict=True)
    ]
    panels[0, 0].set_yticks(rows, names)
    panels[0, 0].set_ylim(len(ranked) - 0.4, -0.6)
    return figure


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
