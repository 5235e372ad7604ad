"""Figures of a participant's GLM: the responsive voxels, the response shape and the design."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from boldscout.arrays import Booleans, Floats
from boldscout.derivatives.colors import color
from boldscout.geometry import Geometry
from boldscout.glm.hrf import Hrf
from boldscout.grayordinates import structures_of
from boldscout.plotting.style import GREY, fix_margins, name_ticks, new_figure, plain

_MOST_SLICES = 12
_SLICES_PER_ROW = 6


def plot_shares(analysed: Geometry, responsive: Booleans) -> Figure:
    """The share of each structure's grayordinates that are responsive."""
    structures = structures_of(analysed.brain_models)[analysed.mask]
    names, structure = np.unique(structures, return_inverse=True)
    shares = 100 * np.bincount(structure, responsive) / np.bincount(structure)
    figure, axes = new_figure(6, 0.8 + 0.2 * len(names))
    labels = [name.removeprefix("CIFTI_STRUCTURE_").replace("_", " ").lower() for name in names]
    axes.barh(labels, shares, color=color(1))
    axes.set(xlabel="Responsive (%)", xlim=(0, None))
    return figure


def plot_slices(
    analysed: Geometry, responsive: Booleans, f: Floats, reference: Path | None
) -> Figure:
    """The responsive voxels' F, on slices of the reference or else of the mask."""
    orientation = nib.io_orientation(analysed.affine)
    background = analysed.mask if reference is None else nib.load(reference).get_fdata()
    shown = analysed.unmask(np.where(responsive, f, np.nan), fill=np.nan)
    background, shown, brain = (
        nib.apply_orientation(grid.reshape(analysed.mask.shape), orientation)
        for grid in (np.nan_to_num(background.astype(float)), shown, analysed.mask)
    )
    sizes = nib.affines.voxel_sizes(analysed.affine)[np.argsort(orientation[:, 0])]
    # Axial slices, unless the image is a thin slab in another plane.
    across = int(np.argmin(brain.shape)) if min(brain.shape[:2]) < 4 else 2
    plane = [axis for axis in range(3) if axis != across]
    filled = np.flatnonzero(brain.any(axis=tuple(plane)))
    count = min(_MOST_SLICES, len(filled))
    slices = filled[(2 * np.arange(count) + 1) * len(filled) // (2 * count)]

    columns, rows = min(count, _SLICES_PER_ROW), -(-count // _SLICES_PER_ROW)
    side = min(3.0, 8 / columns)
    figure, panel = new_figure(side * columns + 0.8, 1.1 * side * rows)
    fix_margins(figure, 0.05, 0.05, 0.8, 0.05)
    panel.set_axis_off()

    def montage(volume: Floats) -> Floats:
        tiles = np.full((rows * columns, *(brain.shape[axis] for axis in plane[::-1])), np.nan)
        tiles[:count] = [volume.take(at, across).T for at in slices]
        return np.vstack([np.hstack(list(row)) for row in np.split(tiles, rows)[::-1]])

    aspect = sizes[plane[1]] / sizes[plane[0]]
    style = {"origin": "lower", "aspect": aspect, "interpolation": "none"}
    norm = LogNorm(f[responsive].min(), 1.01 * f[responsive].max()) if responsive.any() else None
    darkest, brightest = min(background.min(), 0), np.percentile(background[brain], 99)
    panel.imshow(montage(background), "gray", vmin=darkest, vmax=brightest, **style)
    overlay = panel.imshow(montage(shown), "autumn", norm, **style)
    if norm is not None:
        bar = figure.colorbar(overlay, panel.inset_axes((1.015, 0.1, 0.02, 0.8)), format="%.3g")
        bar.set_label("F")
        bar.set_ticks(np.geomspace(f[responsive].min(), f[responsive].max(), 4).tolist())
        bar.minorticks_off()
        bar.ax.tick_params(labelsize=8)
    return figure


def plot_hrf(hrf: Hrf, learned: bool) -> Figure:
    """The canonical response and, if it was `learned`, the participant's."""
    figure, axes = new_figure(5, 2.4)
    times = hrf.basis.times
    axes.axhline(0, color=GREY, linewidth=0.5)
    axes.axvline(0, color=GREY, linewidth=0.5)
    axes.plot(times, hrf.basis.functions[:, 0], "--", color=GREY, label="canonical")
    if learned:
        axes.plot(times, hrf.curve, color=color(1), label="this participant")
    axes.set(xlabel="Time after onset (s)", ylabel="Response", xlim=(times[0], times[-1]))
    axes.legend(frameon=False, fontsize=8)
    return figure


def plot_designs(designs: Sequence[Mapping[str, Any]], most: int) -> Figure:
    """The regressors of the first `most` runs, on the scale of all."""
    conditions = sorted({name for design in designs for name in design["conditions"]})
    row = {name: at for at, name in enumerate(conditions)}
    shown = designs[:most]
    height = min(1.2 + 0.16 * len(conditions), 5)
    figure, panels = new_figure(9, height, 1, len(shown), sharey=True)
    largest = max(np.abs(design["regressors"]).max(initial=0) for design in designs)
    for number, (panel, design) in enumerate(zip(np.ravel(panels), shown, strict=True), start=1):
        matrix = np.full((len(conditions), len(design["regressors"])), np.nan)
        matrix[[row[name] for name in design["conditions"]]] = design["regressors"].T
        extent = (0, matrix.shape[1] * design["t_r"], len(conditions) - 0.5, -0.5)
        limits = {"vmin": -largest, "vmax": largest, "extent": extent}
        panel.imshow(matrix, "RdBu_r", aspect="auto", interpolation="none", **limits)
        entities = design["entities"]
        name = " ".join(f"{key}-{entities[key]}" for key in ("ses", "run") if key in entities)
        panel.set_title(plain(name or f"run {number}"), fontsize=8)
        panel.set(xlabel="Time (s)", facecolor=GREY)
    name_ticks(np.ravel(panels)[0], conditions, axis="y")
    return figure
