"""Figures of profiles: a bar for each condition, with the conditions grouped by category."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.collections import Collection, LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from boldscout.arrays import Floats, Integers
from boldscout.derivatives.colors import color
from boldscout.evaluation import name_systems
from boldscout.models.profiles import ProfileMixture
from boldscout.plotting.small_chart import small_chart
from boldscout.plotting.style import INK, name_ticks, new_figure, plain, spaced_names

_MOST_BARS = 150  # beyond this, bars are thinner than a pixel and only make the file large
_MOST_BANDS = 60  # beyond this, the shading of categories blurs to an even grey
_LETTERS_ACROSS = 48  # that fit side by side under a card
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
    limits = _limits(profiles, [system])
    return small_chart(_marks(profiles, system, limits), limits, *_labels(profiles), profiles.unit)


def overview_figure(profiles: Profiles) -> Figure:
    """All profiles, on one scale."""
    count = len(profiles.values)
    columns = min(count, 2 if count <= 4 else 3)
    rows = -(-count // columns)
    figure, axes = new_figure(
        3.6 * columns + 0.4, 1.2 * rows + 1.2, rows, columns, sharey=True, squeeze=False
    )
    limits, (places, labels, style) = _limits(profiles, range(count)), _labels(profiles)
    for system, panel in enumerate(axes.flat[:count]):
        for mark in _marks(profiles, system, limits):
            panel.add_collection(mark)
        panel.set(xlim=limits.intervalx, ylim=limits.intervaly, xticks=[])
        if system // columns == rows - 1:
            panel.set_xticks(places, labels, **style)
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


def _margins(profiles: Profiles) -> Floats:
    return np.zeros_like(profiles.values) if profiles.errors is None else 1.96 * profiles.errors


def _limits(profiles: Profiles, systems: Iterable[int]) -> Bbox:
    rows = list(systems)
    values, margins = profiles.values[rows], np.nan_to_num(_margins(profiles)[rows], posinf=0)
    low, high = np.nanmin(values - margins, initial=0), np.nanmax(values + margins, initial=0)
    room = 0.05 * (high - low) or 1
    return Bbox([(-0.5, low - room), (values.shape[1] - 0.5, high + room)])


def _labels(profiles: Profiles) -> tuple[Floats, list[str], dict[str, Any]]:
    """The places and names of the categories, and how to write them."""
    _, names, edges = group_conditions(profiles.categories)
    places, labels = spaced_names(names, ((edges[:-1] + edges[1:]) / 2).tolist(), most=30)
    upright = len(names) * max(map(len, names)) > _LETTERS_ACROSS
    return places, labels, {"size": 7 if len(names) <= 16 else 6, "rotation": 90 * upright}


def _marks(profiles: Profiles, system: int, limits: Bbox) -> Iterator[Collection]:
    order, names, edges = group_conditions(profiles.categories)
    values, margin = profiles.values[system, order], _margins(profiles)[system, order]
    if len(names) < len(order) and len(names) <= _MOST_BANDS:
        pairs = zip(edges[1:-1:2], edges[2::2], strict=True)
        corners = [np.c_[np.repeat(pair, 2), limits.intervaly[[0, 1, 1, 0]]] for pair in pairs]
        yield PolyCollection(corners, color=_BAND, linewidth=0, zorder=0)
    thickness = min(0.8 * 220 / len(order), 22)
    yield _bars(0 * values, values, thickness, color=color(system + 1))
    if profiles.errors is not None:
        alpha = 1 if len(order) <= _MOST_BARS else 0.3
        yield _bars(values - margin, values + margin, 0.6, color=INK, alpha=alpha)
    yield LineCollection([np.c_[limits.intervalx, (0, 0)]], color=INK, linewidth=0.6)


def _bars(lows: Floats, highs: Floats, thickness: float, **style: Any) -> Collection:
    """A line for each condition or, where they are many, one stepped area."""
    places = np.arange(len(lows))
    if len(places) <= _MOST_BARS:
        ends = np.c_[places, lows, places, highs].reshape(-1, 2, 2)
        return LineCollection(list(ends), linewidth=thickness, capstyle="butt", **style)
    steps = np.c_[places - 0.5, places + 0.5].ravel()
    outline = np.r_[np.c_[steps, lows.repeat(2)], np.c_[steps, highs.repeat(2)][::-1]]
    return PolyCollection(
        [np.nan_to_num(outline, posinf=0, neginf=0)], linewidth=0, rasterized=True, **style
    )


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
