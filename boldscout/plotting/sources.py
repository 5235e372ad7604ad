"""Figures of topographic sources."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from boldscout.arrays import Array, Booleans, Floats
from boldscout.derivatives.colors import color
from boldscout.evaluation.sources import APART, HIERARCHICAL, SOURCES, each_fit
from boldscout.geometry import FWHM_PER_SIGMA
from boldscout.models.sources import TopographicSources
from boldscout.models.sources.alignment import LIKELY_PRESENCE
from boldscout.plotting.labels import label_point
from boldscout.plotting.style import GREY, INK, name_ticks, new_figure, plain

#: A title, the thresholded volume, its mask and its affine.
ContrastMap = tuple[str, Array, Array, Floats]

_MOST_NUMBERED = 12  # sources that get their number in a figure
_MOST_SLICES = 6  # in a row
_MOST_CONDITIONS = 8  # in a row
_COLOUR_PERCENTILE = 99  # of the least-squares maps' sizes, at which the colours end
_CURVES = SOURCES, HIERARCHICAL, APART, "SVD, naive Bayes", "SVD, logistic"
_SCORE_TITLES = {
    "accuracy": "Accuracy",
    "predictive_probability": "Predictive\nprobability",
    "reconstruction_error": "Reconstruction error\n(lower is better)",
    "class_reproducibility": "Class\nreproducibility",
    "component_reproducibility": "Component\nreproducibility",
}


def places_figure(
    coords: Floats,
    centers: Floats,
    widths: Floats,
    presence: Floats,
    first: int = 1,
    unit: str = "",
    stable: Booleans | None = None,
) -> Figure:
    """The sources at half their height, over the voxels, as seen along each axis."""
    stable = presence >= LIKELY_PRESENCE if stable is None else stable
    if coords.shape[1] == 1:
        coords, centers = (np.pad(points, [(0, 0), (0, 1)]) for points in (coords, centers))
    extent = np.ptp(coords, axis=0)
    pairs = [(a, b) for a, b in ((0, 1), (0, 2), (1, 2)) if b < len(extent)]
    pairs = [pair for pair in pairs if extent[list(pair)].min() > extent.max() / 10] or pairs[:1]
    figure, panels = new_figure(2.2 * len(pairs) + 2, 3.2, columns=len(pairs), squeeze=False)
    for panel, pair in zip(panels[0], pairs, strict=True):
        outline = np.unique(coords[:, pair].round(1), axis=0)
        panel.plot(*outline.T, ".", color="#dde1e6", markersize=3, zorder=0, rasterized=True)
        for index in reversed(range(len(centers))):
            place, shade = tuple(centers[index, pair]), color(first + index)
            radius = FWHM_PER_SIGMA / 2 * widths[index]
            if stable[index]:
                panel.add_patch(Circle(place, radius, color=shade, alpha=0.45, lw=0))
            elif presence[index] >= LIKELY_PRESENCE:
                panel.add_patch(Circle(place, radius, color=GREY, fill=False, lw=0.5))
        for index in np.flatnonzero(stable)[:_MOST_NUMBERED].tolist():
            label_point(panel, centers[index, pair[0]], centers[index, pair[1]], str(first + index))
        low, high = outline.min(axis=0) - extent.max() / 15, outline.max(axis=0) + extent.max() / 15
        panel.set(aspect="equal", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        panel.set(xlabel="xyz"[pair[0]] + unit, ylabel="xyz"[pair[1]] + unit)
    return figure


def weights_figure(weights: Floats, conditions: Sequence[str], index: int, unit: str) -> Figure:
    figure, panel = new_figure(4, 1.8)
    panel.bar(range(len(weights)), weights, color=color(index))
    panel.axhline(0, color=INK, linewidth=0.6)
    panel.set_ylabel(f"weight ({unit})")
    name_ticks(panel, conditions)
    return figure


def selection_figure(table: pd.DataFrame) -> Figure:
    figure, panel = new_figure(4.5, 2.4)
    for _, curve in table.groupby(table.get("participant_id", np.zeros(len(table)))):
        panel.plot(curve["n_sources"], curve["held_out_error"], ".-", color=GREY, linewidth=1)
        best = curve[curve["chosen"] == 1]
        panel.plot(best["n_sources"], best["held_out_error"], "o", color=color(1))
    panel.set_xscale("log", base=2)
    panel.xaxis.set_major_formatter("{x:g}")
    panel.set(xlabel="sources", ylabel="held-out error")
    return figure


def scores_figure(table: pd.DataFrame) -> Figure:
    """Errors are relative to each participant's first baseline, the voxel means."""
    methods = list(table["method"].unique())
    error = table["reconstruction_error"]
    baseline = error.groupby(table["participant_id"]).transform(lambda rows: rows.iloc[1])
    table = table.assign(reconstruction_error=error / baseline)
    figure, panels = new_figure(8.5, 2.5, columns=len(_SCORE_TITLES), sharey=True)
    for panel, (score, title) in zip(panels, _SCORE_TITLES.items(), strict=True):
        for row, method in enumerate(methods):
            values = table[score][table["method"] == method]
            shade = color(1) if method == SOURCES else GREY
            panel.plot(values, np.full(len(values), row), "|", color=shade, markersize=5)
            panel.plot(values.mean(), row, "o", color=shade, markersize=5)
        panel.set_title(title, fontsize=9, color=INK)
        _two_ticks(panel, table[score])
    panels[0].set_yticks(range(len(methods)), methods)
    panels[0].invert_yaxis()
    return figure


def curves_figure(table: pd.DataFrame) -> Figure:
    """Each score against the number of sources, as in Figures 7 to 10 of the paper."""
    means = table.groupby(["method", "n_sources"]).mean(numeric_only=True)
    figure, panels = new_figure(9.5, 2.7, columns=len(_SCORE_TITLES))
    styles = [(color(1), "-"), (color(1), "-"), (color(2), "-"), (GREY, "--"), (GREY, ":")]
    for panel, (score, title) in zip(panels, _SCORE_TITLES.items(), strict=True):
        for method, (shade, line) in zip(_CURVES, styles, strict=True):
            if method in means.index:
                panel.plot(means.loc[method, score], line, marker=".", color=shade, label=method)
        panel.set_xscale("log")
        counts = table["n_sources"].unique()
        panel.set_xticks(counts, list(map(str, counts)))
        panel.minorticks_off()
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.set_title(title, fontsize=9, color=INK)
        panel.set_xlabel("sources")
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=4, fontsize=8, frameon=False)
    return figure


def fitted_figure(
    fitted: Path,
    discrepancy: Path | None,
    least_squares: Path,
    fitted_names: Sequence[str],
    names: Sequence[str],
    unit: str,
) -> Figure:
    """One axial slice of each condition that has a least-squares map, as in the paper's Fig. 6."""
    names = names[:_MOST_CONDITIONS]
    columns = [fitted_names.index(name) for name in names]
    _, own, _, affine = read_contrast_map("", least_squares)
    own, whole = _volumes(own)[..., : len(names)], _volumes(read_contrast_map("", fitted)[1])
    rows = {"sources": whole[..., columns]}
    if discrepancy is not None:
        sources = whole - _volumes(read_contrast_map("", discrepancy)[1])
        rows = {"sources": sources[..., columns], "whole fit": whole[..., columns]}
    rows["least squares"], mask = own, np.asarray(own.any(axis=3))
    level = int(np.sum(rows["sources"] ** 2 + 1e-9 * own**2, axis=(0, 1, 3)).argmax())
    limit = float(np.percentile(np.abs(own[:, :, level][mask[:, :, level]]), _COLOUR_PERCENTILE))
    figure, panels = new_figure(
        1.1 * len(names) + 1.4, 1.2 * len(rows) + 0.4, len(rows), len(names), squeeze=False
    )
    for row, (title, volumes) in zip(panels, rows.items(), strict=True):
        for column, panel in enumerate(row):
            panel.set(xticks=[], yticks=[], frame_on=False)
            values = np.ma.array(volumes[..., column], mask=~mask)
            _draw_slice(panel, values, mask, affine, level, limit)
            panel.set_title(plain(names[column], 14) * (title == "sources"), fontsize=8, color=INK)
        row[0].set_ylabel(title)
    bar = figure.colorbar(panels[0, 0].images[-1], ax=panels, shrink=0.8)
    bar.set_label(f"response ({unit})", size=8)
    bar.ax.tick_params(labelsize=8)
    return figure


def _volumes(values: Array) -> Array:
    return values.reshape(*values.shape[:3], -1)


def _two_ticks(panel: Axes, values: pd.Series) -> None:
    """Mark the ends of the range, well inside the panel, so that no two labels can meet."""
    low, high = np.nan_to_num([values.min(), values.max()])
    span = max(high - low, 0.004)
    panel.set_xlim(low - span / 4, low + 1.25 * span)
    panel.set_xticks([low, low + span], [f"{end:.3f}" for end in (low, low + span)])


def read_contrast_map(title: str, path: Path) -> ContrastMap:
    image = nib.as_closest_canonical(nib.load(path))
    values = np.asarray(image.dataobj)
    return title, np.nan_to_num(values), np.isfinite(values), image.affine


def contrast_figure(maps: Sequence[ContrastMap], unit: str) -> Figure:
    """A row of axial slices for each map, which must be upright."""
    n_slices = min(_MOST_SLICES, max(mask.any(axis=(0, 1)).sum() for _, _, mask, _ in maps))
    size = 1.3 if n_slices > 2 else 2.6
    figure, panels = new_figure(
        size * n_slices + 1.2, size * len(maps) + 0.2, len(maps), n_slices, squeeze=False
    )
    limit = max(float(np.abs(volume).max()) for _, volume, _, _ in maps) or 1.0
    for row, (title, volume, mask, affine) in zip(panels, maps, strict=True):
        for panel in row:
            panel.set(xticks=[], yticks=[], frame_on=False)
        for panel, level in zip(row, _telling_slices(volume, mask, n_slices), strict=False):
            _draw_slice(panel, np.ma.masked_equal(volume, 0), mask, affine, level, limit)
        row[0].set_ylabel(plain(title))
    bar = figure.colorbar(panels[0, 0].images[-1], ax=panels, shrink=0.8, aspect=12 * len(maps))
    bar.set_label(f"contrast ({unit})", size=8)
    bar.ax.tick_params(labelsize=8)
    return figure


def _telling_slices(volume: Array, mask: Array, count: int) -> list[int]:
    """In each band of slices, the one with the most effect, or else the middle one."""
    levels, totals = np.flatnonzero(mask.any(axis=(0, 1))), np.abs(volume).sum(axis=(0, 1))
    bands = np.array_split(levels, min(count, len(levels)))
    return [band[totals[band].argmax() if totals[band].any() else len(band) // 2] for band in bands]


def _draw_slice(
    panel: Axes, volume: Array, mask: Array, affine: Floats, level: int, limit: float
) -> None:
    box: tuple[Any, ...] = (
        *(slice(index.min(), index.max() + 1) for index in np.nonzero(mask.any(axis=2))),
        level,
    )
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    values, aspect = volume[box].T, sizes[1] / sizes[0]
    panel.imshow(mask[box].T, origin="lower", aspect=aspect, cmap="Greys", vmin=0, vmax=3.5)
    panel.imshow(values, origin="lower", aspect=aspect, cmap="RdBu_r", vmin=-limit, vmax=limit)
    height = affine[2] @ (*np.divide(mask.shape[:2], 2), level, 1)
    panel.set_title(f"z = {height:.0f} mm", fontsize=8, color=INK)


def plot_model(model: TopographicSources) -> Figure:
    """The group's sources or, if subjects were fitted one by one, the first subject's."""
    return model_places(model, 0, "")


def model_places(model: TopographicSources, index: int, unit: str) -> Figure:
    coords, centers, widths, presence, stable = (
        each_fit(model, name)[index]
        for name in ("coords_", "centers_", "widths_", "presence_", "stable_")
    )
    first = 1 + sum(each_fit(model, "n_sources_")[:index])
    return places_figure(coords, centers, widths, presence, first, unit, stable)
