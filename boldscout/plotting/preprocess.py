"""Figures of preprocessing: outlines on slices, head motion, and the carpet plot."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from boldscout.arrays import Array
from boldscout.inputs.confounds import MOTION_COLUMNS
from boldscout.plotting.style import GREY, INK, fix_margins, new_figure, plain
from boldscout.preprocess.confounds import OUTLIER_DISPLACEMENT
from boldscout.preprocess.volume import Volume
from boldscout.quality.runs import CARPET_LEFT_OUT, CARPET_STEPS_PER_SD

_ORANGE, _BLUE = "#e66100", "#56b4e9"
_CARPET_RANGE = 2.5  #: SDs from the mean to black or white
_MOST_NAMED_RUNS = 12  #: under a carpet, so that their names do not overlap
_AXIS_COLORS = ("#0072b2", "#e69f00", "#009e73")
#: The axis that each panel cuts, and where, as a fraction of the brain's extent.
_CUTS = ((0, 0.44), (1, 0.5), (2, 0.3), (2, 0.5), (2, 0.75))


def plot_outlines(image: Volume, outlines: Sequence[Array]) -> Figure:
    """Slices of an image in RAS order, under one or two masks on its grid: orange, then blue."""
    inside = outlines[0] > 0.5
    thinnest = int(np.argmin(inside.shape))
    cuts = _CUTS if inside.shape[thinnest] > 2 else ((thinnest, 0.5),)
    figure, panels = new_figure(2 * max(len(cuts), 2), 2.3, 1, len(cuts), squeeze=False)
    fix_margins(figure, 0.05, 0.02, 0.05, 0.02, wspace=0.03)
    low, high = min(0, image.data[inside].min()), np.percentile(image.data[inside], 99.5)
    for panel, (axis, fraction) in zip(panels[0], cuts, strict=True):
        along = np.nonzero(inside)[axis]
        index = round(along.min() + fraction * np.ptp(along))
        width, height = np.delete(image.grid.voxel_size, axis)
        options = {"origin": "lower", "aspect": height / width, "cmap": "gray"}
        options |= {"interpolation": "none"}
        panel.imshow(image.data.take(index, axis).T, vmin=low, vmax=high, **options)
        for outline, color in zip(outlines, (_ORANGE, _BLUE), strict=False):
            # A border of zeros closes the outline where it touches the image's edge.
            plane = np.pad(outline.take(index, axis).T, 1)
            if plane.max() > 0.5:
                columns, rows = (np.arange(length) - 1 for length in plane.shape[::-1])
                panel.contour(columns, rows, plane, [0.5], colors=color, linewidths=0.7)
        panel.text(0.02, 0.02, "L" if axis else "P", color=GREY, transform=panel.transAxes)
        panel.set_axis_off()
    return figure


def plot_motion(motion: pd.DataFrame) -> Figure:
    """The six parameters and framewise displacement of runs, which the column `run` names."""
    figure, (shifts, turns, jumps) = new_figure(10, 4, 3, 1, sharex=True)
    fix_margins(figure, 0.75, 0.45, 0.65, 0.08, hspace=0.12)
    for axis, color in enumerate(_AXIS_COLORS):
        shifts.plot(motion[MOTION_COLUMNS[axis]], color=color, linewidth=0.8, label="xyz"[axis])
        turns.plot(np.degrees(motion[MOTION_COLUMNS[axis + 3]]), color=color, linewidth=0.8)
    jumps.plot(motion["framewise_displacement"], color=INK, linewidth=0.8)
    jumps.axhline(OUTLIER_DISPLACEMENT, color=_ORANGE, linewidth=0.8, linestyle="--")
    labels = ("Shift (mm)", "Turn (°)", "FD (mm)")
    for panel, label in zip((shifts, turns, jumps), labels, strict=True):
        panel.set_ylabel(label)
        for start in motion.drop_duplicates("run").index[1:]:
            panel.axvline(start - 0.5, color=GREY, linewidth=0.5)
    jumps.set(xlabel="Volume, counted through all runs", xlim=(0, len(motion) - 1))
    shifts.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return figure


def plot_carpet(carpets: Sequence[Array], names: Sequence[str]) -> Figure:
    """The named runs' (rows, time) carpets from `quality.runs.measure_run`, side by side."""
    figure, panel = new_figure(10, 2.4)
    fix_margins(figure, 0.3, 0.26, 0.05, 0.05)
    greys = colormaps["gray"].with_extremes(bad=_ORANGE)
    limit = _CARPET_RANGE * CARPET_STEPS_PER_SD
    values = np.ma.masked_equal(np.hstack(carpets), CARPET_LEFT_OUT)
    options = {"aspect": "auto", "origin": "lower", "interpolation": "none"}
    panel.imshow(values, greys, vmin=-limit, vmax=limit, **options)
    edges = np.cumsum([0, *(carpet.shape[1] for carpet in carpets)]) - 0.5
    panel.vlines(edges[1:-1], *panel.get_ylim(), color=_BLUE, linewidth=1)
    shown = slice(None, None, -(-len(names) // _MOST_NAMED_RUNS))
    panel.set_xticks(((edges[:-1] + edges[1:]) / 2)[shown], [plain(name) for name in names[shown]])
    panel.set(yticks=[], ylabel="Voxels")
    return figure
