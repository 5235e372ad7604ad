"""A small chart without Matplotlib's Axes, whose ticks take five times as long as all the rest."""

from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.collections import Collection, LineCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, BboxTransform

from boldscout.arrays import Floats
from boldscout.plotting.style import INK

_SIZE = (4.0, 2.1)  #: inches, as are the margins and ticks
_LEFT, _MARGIN, _TICK = 0.66, 0.08, 0.035
_POINTS_PER_INCH = 72


def small_chart(
    marks: Iterable[Collection],
    limits: Bbox,
    places: Floats,
    labels: Sequence[str],
    label_style: dict[str, Any],
    unit: str,
) -> Figure:
    """`marks`, `limits` and the `places` of the labels along x are in the data's units."""
    figure, font = Figure(figsize=_SIZE), FontProperties(size=label_style["size"])
    longest = sorted(labels, key=len)[-2:] if label_style["rotation"] else ["Mg"]
    depth = max(text_to_path.get_text_width_height_descent(one, font, False)[0] for one in longest)
    bottom = _MARGIN + 2 * _TICK + depth / _POINTS_PER_INCH
    box = Bbox.from_extents(_LEFT, bottom, _SIZE[0] - _MARGIN, _SIZE[1] - _MARGIN)
    to_inches, inches = BboxTransform(limits, box), figure.dpi_scale_trans
    for mark in marks:
        mark.set_transform(to_inches + inches)
        figure.add_artist(mark)
    lines: list[Any] = [[(_LEFT, box.y1), (_LEFT, bottom), (box.x1, bottom)]]
    ink: dict[str, Any] = {"color": INK, "transform": inches}
    for place, label in zip(places, labels, strict=True):
        x = to_inches.transform((place, 0))[0]
        lines.append([(x, bottom), (x, bottom - _TICK)])
        figure.text(x, bottom - 2 * _TICK, label, ha="center", va="top", **label_style, **ink)
    for value in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(limits.y0, limits.y1):
        if limits.containsy(value):
            y, label = to_inches.transform((0, value))[1], f"{value + 0:.4g}".replace("-", "−")
            lines.append([(_LEFT, y), (_LEFT - _TICK, y)])
            figure.text(_LEFT - 2 * _TICK, y, label, ha="right", va="center", size=8, **ink)
    figure.add_artist(LineCollection(lines, linewidth=0.8, **ink))
    figure.text(_MARGIN, box.intervaly.mean(), unit, va="center", rotation=90, size=7, **ink)
    return figure
