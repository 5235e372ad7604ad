"""Figures of activation blobs. Tables have the columns of the blobs' published tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.patheffects import withStroke
from nibabel.processing import resample_to_output

from boldscout.arrays import Floats
from boldscout.derivatives.colors import color
from boldscout.geometry import FWHM_PER_SIGMA
from boldscout.models.blobs import ActivationBlobs
from boldscout.models.blobs.posterior import LEVELS, PRESENT
from boldscout.plotting.labels import label_point
from boldscout.plotting.style import INK, new_figure, plain

MOST_DRAWN = 30
_VIEWS = ((1, 2), (0, 2), (0, 1))
_MAP_COLUMNS = 5
_MARKERS = "osD^vP"
_HALO = [withStroke(linewidth=2.6, foreground="white")]


@dataclass(frozen=True, eq=False)
class Backdrop:
    """A volume whose axes run along x, y and z."""

    values: Floats
    origin: Floats
    sizes: Floats

    @classmethod
    def load(cls, path: Path) -> Self:
        image = nib.as_closest_canonical(nib.load(path))
        if np.abs(nib.affines.obliquity(image.affine)).max() > 0.01:
            image = resample_to_output(image, nib.affines.voxel_sizes(image.affine), order=1)
        values = np.nan_to_num(image.get_fdata()).reshape(image.shape[:3])
        return cls(values, image.affine[:3, 3], nib.affines.voxel_sizes(image.affine))

    @property
    def views(self) -> list[tuple[int, int]]:
        """The pairs of axes worth showing: one for a slice."""
        return [view for view in _VIEWS if min(np.take(self.values.shape, view)) > 1]

    def draw(self, panel: Axes, view: tuple[int, int], through: Floats | None = None) -> None:
        """A slice through a point, or else a faint mean along the third axis."""
        across = 3 - sum(view)
        if through is None:
            picture, shades = self.values.mean(axis=across), "Greys"
        else:
            index = round((through[across] - self.origin[across]) / self.sizes[across])
            picture, shades = self.values.take(index, across, mode="clip"), "gray"
        low = self.origin - self.sizes / 2
        high = low + self.sizes * self.values.shape
        top = (np.quantile(picture, 0.995) or 1) * (2.6 if through is None else 1.1)
        extent = (low[view[0]], high[view[0]], low[view[1]], high[view[1]])
        options = {"cmap": shades, "vmax": top, "interpolation": "bilinear"}
        panel.imshow(picture.T, origin="lower", extent=extent, **options)  # type: ignore[arg-type]
        panel.set_autoscale_on(False)


def overview_figure(
    blobs: pd.DataFrame, maps: pd.DataFrame, backdrop: Backdrop, unit: str = " (mm)"
) -> Figure:
    views = backdrop.views
    extent = backdrop.sizes * backdrop.values.shape
    ratios = [extent[view[0]] / extent[view[1]] for view in views]
    figure, panels = new_figure(
        min(9, 3.4 * sum(ratios) + 0.6), 3.4, 1, len(views), squeeze=False, width_ratios=ratios
    )
    for panel, view in zip(panels[0], views, strict=True):
        backdrop.draw(panel, view)
        for _, blob in blobs.iterrows():
            _draw_blob(panel, view, blob, maps)
            across, up = ("xyz"[axis] for axis in view)
            top = min(blob[up] + blob[f"fwhm_{up}"] / 2, np.dot(panel.get_ylim(), (0.04, 0.96)))
            label_point(panel, blob[across], top, str(blob["index"]), path_effects=_HALO)
        panel.set(xlabel="xyz"[view[0]] + unit, ylabel="xyz"[view[1]] + unit)
    return figure


def card_figure(blob: pd.Series, maps: pd.DataFrame, backdrop: Backdrop) -> Figure:
    """The blob's scatter, close up, in the slices through its centre."""
    centre = blob[[*"xyz"]].to_numpy(float)
    reach = max(35, 0.8 * blob[["fwhm_x", "fwhm_y", "fwhm_z"]].max())
    figure, panels = new_figure(4, 1.6, 1, len(backdrop.views), squeeze=False)
    for panel, view in zip(panels[0], backdrop.views, strict=True):
        backdrop.draw(panel, view, centre)
        _draw_blob(panel, view, blob, maps)
        across, limits = 3 - sum(view), centre[list(view), np.newaxis] + [-reach, reach]
        panel.set(xlim=limits[0], ylim=limits[1], xticks=[], yticks=[], facecolor="black")
        panel.set_title(f"{'xyz'[across]} = {round(centre[across])} mm", size=8, color=INK)
    return figure


def maps_figure(
    blobs: pd.DataFrame, maps: pd.DataFrame, names: Sequence[str], backdrop: Backdrop
) -> Figure:
    """A panel for each named map, with the blobs as it has them (Kim et al. 2010, Fig. 3)."""
    view, n_columns = backdrop.views[-1], min(len(names), _MAP_COLUMNS)
    n_rows = -(-len(names) // n_columns)
    figure, panels = new_figure(1.7 * n_columns, 1.9 * n_rows, n_rows, n_columns, squeeze=False)
    shown = maps[maps["index"].isin(blobs["index"]) & (maps["presence"] >= PRESENT)]
    # The first release gave no widths for single maps.
    widths = blobs.set_index("index").filter(like="fwhm")
    shown = shown.join(widths.drop(columns=shown.columns, errors="ignore"), on="index")
    highest = shown["height"].abs().max()
    for panel in panels.flat:
        panel.set_axis_off()
    for panel, name in zip(panels.flat, names, strict=False):
        backdrop.draw(panel, view)
        panel.set_title(plain(name, longest=24), size=7, color=INK)
        for _, blob in shown[shown["map"] == name].iterrows():
            _draw_outline(panel, view, blob, 0.6 + 1.6 * abs(blob["height"]) / highest)
    return figure


def count_figure(counts: Floats) -> Figure:
    """The posterior of the number of blobs, from (chains, draws) (Kim et al. 2010, Fig. 4)."""
    figure, panel = new_figure(5, 2)
    edges = np.arange(counts.min() - 1, counts.max() + 3) - 0.5
    shades = [color(chain + 1) for chain in range(len(counts))]
    panel.hist(counts.T, edges, density=True, color=shades)
    panel.set(xlabel="number of blobs", ylabel="posterior probability")
    panel.locator_params(axis="x", integer=True)
    return figure


def variance_figure(blobs: pd.DataFrame, names: Mapping[str, str]) -> Figure:
    """`names` says what "between" and "within" stand for."""
    figure, panels = new_figure(8, 1.3 + 0.24 * len(blobs), 1, 3, sharey=True)
    rows = np.arange(len(blobs), dtype=float)
    _intervals(panels[0], rows, blobs, "occurrence", 1, color=INK)
    panels[0].set(xlabel="share of maps with the blob", xlim=(0, 1.04))
    labels = {"height": "deviation of height", "position": "deviation of position (mm)"}
    for panel, (quantity, label) in zip(panels[1:], labels.items(), strict=True):
        for level, offset, shade in zip(LEVELS, (-0.17, 0.17), (color(6), color(1)), strict=True):
            if blobs[name := f"{quantity}_variance_{level}"].notna().any():
                _intervals(panel, rows + offset, blobs, name, 0.5, color=shade, label=names[level])
        panel.set(xlabel=label, xlim=(0, None))
    panels[0].set_yticks(rows, blobs["name"])
    panels[0].set_ylim(len(blobs) - 0.4, -0.6)
    handles = panels[1].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper right", ncols=2, frameon=False, fontsize=8)
    return figure


def traces_figure(traces: Mapping[str, Floats]) -> Figure:
    figure, panels = new_figure(8, 2, 1, 2)
    labels = {"log_likelihood": "log-likelihood", "n_blobs": "number of blobs"}
    for panel, (name, label) in zip(panels, labels.items(), strict=True):
        for chain, trace in enumerate(traces[name], start=1):
            panel.plot(trace, color=color(chain), linewidth=0.6, alpha=0.8)
        panel.set(xlabel="kept draw", ylabel=label)
    panels[1].locator_params(axis="y", integer=True)
    return figure


def _draw_outline(panel: Axes, view: tuple[int, int], blob: pd.Series, thickness: float) -> None:
    """At half its height, and dashed if it is negative."""
    axes = ["xyz"[axis] for axis in view]
    widths = [blob[f"fwhm_{axis}"] for axis in axes]
    line = "-" if blob["height"] > 0 else (0, (2, 1.5))
    outline = Ellipse(tuple(blob[axes]), *widths, fill=False, color=color(blob["index"]), ls=line)
    halo = withStroke(linewidth=thickness + 1.3, foreground="white")
    outline.set(linewidth=thickness, path_effects=[halo])
    panel.add_patch(outline)


def _draw_blob(panel: Axes, view: tuple[int, int], blob: pd.Series, maps: pd.DataFrame) -> None:
    """Its outline, its scatter, and a mark at its centre in each map that has it."""
    axes, shade = ["xyz"[axis] for axis in view], color(blob["index"])
    _draw_outline(panel, view, blob, thickness=1.3)
    scatter = 4 * np.sqrt(sum(np.nan_to_num(blob[f"position_variance_{at}"]) for at in LEVELS))
    panel.add_patch(Ellipse(tuple(blob[axes]), scatter, scatter, color=shade, alpha=0.35, lw=0))
    own = maps[maps["index"] == blob["index"]]
    groups, names = pd.factorize(own["group"], sort=True, use_na_sentinel=False)
    groups = groups if len(names) <= len(_MARKERS) else 0 * groups
    for group in np.unique(groups):
        shown = own[(groups == group) & (own["presence"] >= PRESENT)]
        style = {"color": shade, "mec": "white", "mew": 0.4, "markersize": 3.5}
        panel.plot(shown[axes[0]], shown[axes[1]], _MARKERS[group], **style)  # type: ignore[arg-type]


def _intervals(
    panel: Axes, rows: Floats, blobs: pd.DataFrame, name: str, power: float, **style: str
) -> None:
    middle, low, high = (blobs[name + end] ** power for end in ("", "_low", "_high"))
    panel.hlines(rows, low, high, color=style["color"], linewidth=1)
    label = plain(style.get("label", ""), longest=40)
    panel.plot(middle, rows, "o", markersize=3.5, color=style["color"], label=label)


def plot_model(model: ActivationBlobs) -> Figure:
    """Each blob's outline and scatter over the mean activation probability, in grid indices."""
    padding = [(0, 3 - model.centers_.shape[1])]
    probability = np.atleast_3d(model.activation_probability_.mean(axis=0))
    centers = np.pad(model.centers_, [(0, 0), *padding])
    widths = FWHM_PER_SIGMA * np.sqrt(np.diagonal(model.covariances_, axis1=1, axis2=2))
    columns = [*"xyz", "fwhm_x", "fwhm_y", "fwhm_z", "height"]
    columns += [f"position_variance_{level}" for level in LEVELS]
    values = np.c_[centers, np.pad(widths, [(0, 0), *padding]), model.heights_]
    values = np.c_[values, model.position_variance_]
    blobs = pd.DataFrame(values, columns=columns, dtype=object)
    blobs["index"] = range(1, len(blobs) + 1)
    places = np.pad(model.image_centers_, [(0, 0), (0, 0), *padding]).reshape(-1, 3)
    maps = pd.DataFrame(places, columns=[*"xyz"]).assign(
        index=np.tile(blobs["index"], len(model.presence_)),
        presence=model.presence_.ravel(),
        group="",
    )
    backdrop = Backdrop(probability, np.zeros(3), np.ones(3))
    return overview_figure(blobs.head(MOST_DRAWN), maps, backdrop, unit="")
