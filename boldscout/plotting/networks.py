"""Figures of networks: their time courses, correlations and stability."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from boldscout.arrays import Floats
from boldscout.derivatives.colors import color
from boldscout.evaluation.networks import NetworkModel
from boldscout.models.networks import GroupNetworks
from boldscout.plotting.style import GREY, INK, name_ticks, new_figure

#: With more networks, the numbers no longer fit in the cells.
_MAX_ANNOTATED = 12
#: More would not be told apart at a card's width.
_VOLUMES_ON_A_CARD = 300


def card_figure(course: Floats, index: int, whose: str) -> Figure:
    figure, axes = new_figure(4, 1.5)
    axes.axhline(0, color=GREY, linewidth=0.5)
    axes.plot(course[:_VOLUMES_ON_A_CARD], color=color(index), linewidth=0.9)
    axes.set(xlabel=f"Volume of {whose}", ylabel="Signal (SD)", xmargin=0)
    return figure


def courses_figure(courses: Floats) -> Figure:
    """(networks, time), one above the other on one scale."""
    figure, axes = new_figure(7, min(0.8 + 0.4 * len(courses), 12))
    centred = courses - courses.mean(axis=1, keepdims=True)
    scaled = centred / (6 * centred.std() or 1)
    for at, course in enumerate(scaled):
        axes.plot(course - at, color=color(at + 1), linewidth=0.8)
    axes.set_yticks(-np.arange(len(courses)), [str(at + 1) for at in range(len(courses))])
    axes.set(xlabel="Volume", ylabel="Network", xmargin=0)
    return figure


def correlation_figure(correlations: Floats) -> Figure:
    count = len(correlations)
    side = min(2.2 + 0.25 * count, 6)
    figure, axes = new_figure(side + 0.8, side)
    between = np.where(np.eye(count, dtype=bool), np.nan, correlations)
    image = axes.imshow(between, cmap="RdBu_r", vmin=-1, vmax=1)
    for axis in "xy":
        name_ticks(axes, [str(at + 1) for at in range(count)], axis=axis)
    axes.set(xlabel="Network", ylabel="Network")
    if count <= _MAX_ANNOTATED:
        for (row, column), value in np.ndenumerate(between):
            if row != column:
                text = f"{round(value, 2) + 0:.2f}".replace("-", "−")
                shade = "white" if abs(value) > 0.6 else INK
                axes.text(column, row, text, ha="center", va="center", size=7, color=shade)
    bar = figure.colorbar(image, shrink=0.8, ticks=[-1, -0.5, 0, 0.5, 1])
    bar.set_label("Correlation", size=9, color=INK)
    bar.ax.tick_params(labelsize=8, colors=INK)
    return figure


def stability_figure(table: pd.DataFrame, chosen: int | None) -> Figure:
    """`table` has n_networks and stability, for one participant or with a participant_id."""
    figure, axes = new_figure(5, 2.8)
    several = table["n_networks"].duplicated().any()
    if several:
        for at, (_, curve) in enumerate(table.groupby("participant_id")):
            label = None if at else "each participant"
            axes.plot(
                curve["n_networks"], curve["stability"], color=GREY, linewidth=0.7, label=label
            )
    mean = table.groupby("n_networks")["stability"].mean()
    axes.plot(mean, "o-", color=color(1), markersize=4, label="mean" if several else None)
    if chosen:
        ring = {"markersize": 11, "markerfacecolor": "none", "color": INK}
        axes.plot(chosen, mean[chosen], "o", label="chosen", **ring)
        figure.legend(loc="outside upper right", ncols=3, frameon=False, fontsize=8)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    limits = (min(0, table["stability"].min() - 0.05), 1.06)
    axes.set(xlabel="Number of networks", ylabel="Split-half stability (κ)", ylim=limits)
    return figure


def sizes_figure(model: GroupNetworks) -> Figure:
    """Each network's share of the voxels, in the group's map and in each subject's."""
    figure, axes = new_figure(min(2.5 + 0.3 * model.n_components, 9), 2.8)
    indices = np.arange(1, model.n_components + 1)
    group, *subjects = (
        100 * probabilities.sum(axis=0) / probabilities.sum()
        for probabilities in (model.group_probabilities_, *model.probabilities_)
    )
    axes.bar(indices, group, color=[color(index) for index in indices.tolist()])
    for offset, shares in zip(np.linspace(-0.25, 0.25, len(subjects)), subjects, strict=True):
        axes.plot(indices + offset, shares, ".", color=INK, markersize=3)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Network (bars: the group; dots: subjects)", ylabel="Voxels (%)")
    return figure


def plot_model(model: NetworkModel | GroupNetworks) -> Figure:
    if isinstance(model, GroupNetworks):
        return sizes_figure(model)
    return courses_figure(model.means_)
