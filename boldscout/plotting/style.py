"""The look that all figures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from boldscout.arrays import Floats

INK = "#22272e"
GREY = "#8b949e"
_FONT_SIZE = 8


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **options: Any
) -> tuple[Figure, Any]:
    """Like `pyplot.subplots`, with the size in inches, but with no window and no global state."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=_FONT_SIZE, length=2.5, colors=INK)
        for text in (panel.xaxis.label, panel.yaxis.label):
            text.set(fontsize=_FONT_SIZE + 1, color=INK)
    return figure, axes


def fix_margins(
    figure: Figure, left: float, bottom: float, right: float, top: float, **gaps: float
) -> None:
    """In inches. This spares the figure a layout, which takes longer than its drawing."""
    width, height = figure.get_size_inches()
    figure.set_layout_engine(None)
    figure.subplots_adjust(
        left / width, bottom / height, 1 - right / width, 1 - top / height, **gaps
    )


def plain(name: str, longest: int = 18) -> str:
    """A user's name for something, cut to fit a figure and safe from Matplotlib's math mode."""
    short = name if len(name) <= longest else f"{name[: longest // 2]}…{name[1 - longest // 2 :]}"
    return short.replace("$", r"\$")


def name_ticks(
    axes: Axes,
    names: Sequence[str],
    positions: Sequence[float] | None = None,
    axis: str = "x",
    most: int = 24,
) -> None:
    """Label an axis with at most `most` of the names, so that none overlap."""
    places, labels = spaced_names(names, positions, most)
    if axis == "y":
        axes.set_yticks(places, labels)
    else:
        crowded = len(labels) * max(map(len, labels), default=0) > 2 * most
        axes.set_xticks(places, labels, rotation=90 if crowded else 0)


def spaced_names(
    names: Sequence[str], positions: Sequence[float] | None, most: int
) -> tuple[Floats, list[str]]:
    """The places and the labels of at most `most` of the names."""
    places = np.arange(len(names)) if positions is None else np.asarray(positions, dtype=float)
    gap = np.ptp(places) / most if len(places) > most or positions is not None else 0
    shown: list[int] = []
    for at, place in enumerate(places):
        if not shown or abs(place - places[shown[-1]]) >= gap:
            shown.append(at)
    return places[shown].astype(float), [plain(names[at]) for at in shown]
