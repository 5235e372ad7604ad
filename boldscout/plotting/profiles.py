"""Figures of profiles: a bar for each condition, with the conditions grouped by category."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from boldscout.arrays import Floats, Integers
from boldscout.derivatives.colors import color
from boldscout.evaluation import name_systems
from boldscout.models.profiles import ProfileMixture
from boldscout.plotting.style import INK, fix_margins, label_depth, name_ticks, new_figure, plain

_MOST_BARS = 150  # beyond this, bars are thinner than a pixel and only make the file large
_MOST_BANDS = 60  # beyond this, the shading of categories blurs to an even grey
_BAND = "#f0f2f4"


@dataclass(frozen=True)
class Profiles:
    """What the figures show."""

    values: Floats  #: (systems, conditions)
    errors: Floats | None  #: standard errors, likewise
    names: Sequence[str]  #: of the systems
    categories: Sequence[str]  #: of the conditions
    unit: str


def card_figure(profiles: Profiles, system: int) -> Figure:
    """One profile, for its card."""
    figure, axes = new_figure(4, 2.1)
    _draw(axes, profiles, system)
    axes.set_ylabel(profiles.unit, fontsize=7)
    axes.locator_params(axis="y", nbins=4)
    fix_margins(figure, 0.7, 0.14 + label_depth(axes), 0.08, 0.08)
    return figure


def overview_figure(profiles: Profiles) -> Figure:
    """All profiles, on one scale."""
    count = len(profiles.values)
    columns = min(count, 2 if count <= 4 else 3)
    rows = -(-count // columns)
    figure, axes = new_figure(
        3.6 * columns + 0.4, 1.2 * rows + 1.2, rows, columns, sharey=True, squeeze=False
    )
    for system, panel in enumerate(axes.flat[:count]):
        _draw(panel, profiles, system, labelled=system // columns == rows - 1)
        title = row_label(system + 1, profiles.names[system], 40)
        panel.set_title(title, loc="left", fontsize=9, color=INK)
    for panel in axes.flat[count:]:
        panel.remove()
    figure.supylabel(profiles.unit, fontsize=9, color=INK)
    return figure


def matrix_figure(profiles: Profiles, systems: Sequence[int], notes: Sequence[str]) -> Figure:
    """A row of colours for each of `systems`, on its own scale, with its note at the right."""
    order, names, edges = group_conditions(profiles.categories)
    values = profiles.values[list(systems)][:, order]
    largest = np.abs(values).max(axis=1, keepdims=True)
    figure, axes = new_figure(min(6 + 0.2 * len(order), 10), 1.3 + 0.19 * len(systems))
    scaled = values / np.where(largest > 0, largest, 1)
    axes.imshow(scaled, "RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="none")
    name_ticks(axes, names, ((edges[:-1] + edges[1:]) / 2).tolist(), most=min(len(order), 30))
    labels = [row_label(system + 1, profiles.names[system], 44) for system in systems]
    axes.set_yticks(range(len(systems)), labels)
    beside: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "va": "center", "size": 8}
    for row, note in enumerate(notes):
        axes.text(1.01, row, note, color=INK, **beside)
    return figure


def row_label(index: int, name: str, longest: int = 32) -> str:
    """A system's number and name. A long name loses its end, since it starts with what matters."""
    return f"{index}  {plain(name if len(name) <= longest else name[: longest - 1] + '…', longest)}"


def group_conditions(categories: Sequence[str]) -> tuple[Integers, list[str], Floats]:
    """An order that keeps each category together; the categories in it, and their borders."""
    names, first, inverse, counts = np.unique(
        categories, return_index=True, return_inverse=True, return_counts=True
    )
    appearance = np.argsort(first)
    edges = np.cumsum([0, *counts[appearance]]) - 0.5
    return np.argsort(first[inverse], kind="stable"), names[appearance].tolist(), edges


def _draw(axes: Axes, profiles: Profiles, system: int, labelled: bool = True) -> None:
    order, names, edges = group_conditions(profiles.categories)
    values, places = profiles.values[system, order], np.arange(len(order))
    margin = None if profiles.errors is None else 1.96 * profiles.errors[system, order]
    grouped = len(names) < len(order)
    if grouped and len(names) <= _MOST_BANDS:
        for left, right in zip(edges[1:-1:2], edges[2::2], strict=True):
            axes.axvspan(left, right, color=_BAND, linewidth=0, zorder=0)
    if len(order) <= _MOST_BARS:
        thickness = min(0.8 * 220 / len(order), 22)
        axes.vlines(places, 0, values, color(system + 1), linewidth=thickness, capstyle="butt")
        if margin is not None:
            axes.vlines(places, values - margin, values + margin, INK, linewidth=0.6)
    else:
        shading: dict[str, Any] = {"step": "mid", "linewidth": 0, "rasterized": True}
        axes.fill_between(places, values, color=color(system + 1), **shading)
        if margin is not None:
            axes.fill_between(
                places, values - margin, values + margin, color=INK, alpha=0.3, **shading
            )
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.set_xlim(-0.5, len(order) - 0.5)
    if labelled:
        centres = ((edges[:-1] + edges[1:]) / 2).tolist()
        name_ticks(axes, names, centres, most=30)
        axes.tick_params(axis="x", labelsize=7 if len(names) <= 16 else 6)
        # Names that fit side by side in a wide figure would collide in a card.
        if len(names) * max(map(len, names)) > 48:
            axes.tick_params(axis="x", rotation=90)
    else:
        axes.set_xticks([])


def plot_profiles(
    profiles: Floats,
    conditions: Sequence[str] | None,
    unit: str,
    errors: Floats | None = None,
    noun: str = "system",
) -> Figure:
    """A fitted model's profiles. Conditions without names are numbered from 0."""
    numbers = range(profiles.shape[1])
    labels = [str(name) for name in (numbers if conditions is None else conditions)]
    names = name_systems(profiles, labels, noun)
    return overview_figure(Profiles(profiles, errors, names, labels, unit))


def plot_model(model: ProfileMixture) -> Figure:
    conditions = getattr(model, "conditions_", None)
    return plot_profiles(model.profiles_, conditions, "relative response", noun="cluster")
