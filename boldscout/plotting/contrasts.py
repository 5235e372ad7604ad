"""A system's map beside that of a contrast, in the same slices."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from boldscout.arrays import Array, Floats
from boldscout.derivatives.colors import color
from boldscout.geometry import Geometry
from boldscout.plotting.style import INK, fix_margins, new_figure, plain

_N_SLICES = 3
_MARGIN = 2  # voxels around the analysed ones
_AS_VOXELS: dict[str, Any] = {"origin": "lower", "interpolation": "none"}


@dataclass(frozen=True, eq=False)
class MapPair:
    """Two maps of one subject, each of shape (voxels of `brain`,)."""

    brain: Geometry
    reference: Path | None  #: a volume on the same grid to draw them on
    index: int  #: of the system, which sets its colour
    title: str
    probability: Floats
    contrast: str
    values: Floats
    threshold: float | None  #: of a t map; None for effects, which are shown whole


def pairs_of_maps_figure(pairs: Sequence[MapPair]) -> Figure:
    """A row for each pair: the system at the left, and the contrast at the right."""
    strips = list(map(_slices, pairs))
    tallest = max(aspect * len(strip) / strip.shape[1] for strip, _, _, aspect in strips)
    height = 0.4 + min(3.7 * tallest, 1.8)
    figure, panels = new_figure(9, height * len(pairs), len(pairs), 2, squeeze=False)
    fix_margins(figure, 0.05, 0.08, 0.75, 0.3, wspace=0.22, hspace=0.4 / (height - 0.4))
    for pair, strip, (left, right) in zip(pairs, strips, panels, strict=True):
        background, probability, values, aspect = strip
        brightest = np.percentile(background[background > 0], 99) if background.max() > 0 else 1
        for panel, title in ((left, pair.title), (right, pair.contrast)):
            # Dimmed, so that the colours stand out.
            panel.imshow(background, "gray", vmin=0, vmax=1.6 * brightest, **_AS_VOXELS)
            panel.set_title(plain(title, 50), loc="left", fontsize=9, color=INK)
            panel.set_axis_off()
        fading = [(color(pair.index), 0.0), (color(pair.index), 1.0)]
        shades = LinearSegmentedColormap.from_list("", list(zip((0, 1), fading, strict=True)))
        _overlay(left, probability, shades, Normalize(0, 1), aspect, "Probability")
        if pair.threshold is None:
            top = np.percentile(np.abs(np.nan_to_num(pair.values)), 99.5) or 1
            _overlay(right, values, "RdBu_r", Normalize(-top, top), aspect, "Effect")
        else:
            scale = Normalize(
                pair.threshold, float(np.nanmax(pair.values, initial=pair.threshold + 1))
            )
            significant = np.where(values > pair.threshold, values, np.nan)
            _overlay(right, significant, "autumn", scale, aspect, "t")
    return figure


def _overlay(
    panel: Axes,
    values: Floats,
    shades: LinearSegmentedColormap | str,
    scale: Normalize,
    aspect: float,
    label: str,
) -> None:
    image = panel.imshow(values, shades, scale, aspect=aspect, **_AS_VOXELS)
    bar = panel.figure.colorbar(image, panel.inset_axes((1.02, 0.1, 0.025, 0.8)))
    bar.set_label(label, fontsize=8)
    bar.ax.locator_params(nbins=4)
    bar.ax.tick_params(labelsize=7)


def _slices(pair: MapPair) -> tuple[Floats, Floats, Floats, float]:
    """The background and both maps as strips of the same slices, and the aspect of a pixel."""
    brain, orientation = pair.brain, nib.io_orientation(pair.brain.affine)
    reference = brain.mask if pair.reference is None else nib.load(pair.reference).get_fdata()
    maps = (
        brain.unmask(values.astype(float), np.nan) for values in (pair.probability, pair.values)
    )
    volumes = (brain.mask, np.nan_to_num(reference.astype(float)).reshape(brain.mask.shape), *maps)
    oriented = [nib.apply_orientation(volume, orientation) for volume in volumes]
    # Axial slices, unless the image is a thin slab in another plane.
    shape = oriented[0].shape
    across = int(np.argmin(shape)) if min(shape[:2]) <= _N_SLICES else 2
    mask, background, probability, values = (np.moveaxis(grid, across, 0) for grid in oriented)
    amounts = np.nansum(probability, axis=(1, 2))
    chosen = np.sort(np.argsort(-amounts, kind="stable")[: min(_N_SLICES, mask.any((1, 2)).sum())])
    inside = np.argwhere(mask.any(axis=0))
    box = tuple(map(slice, np.maximum(inside.min(0) - _MARGIN, 0), inside.max(0) + _MARGIN + 1))

    def strip(volume: Array) -> Floats:
        return np.hstack([volume[index][box].T for index in chosen])

    sizes = np.delete(nib.affines.voxel_sizes(brain.affine)[np.argsort(orientation[:, 0])], across)
    return strip(background), strip(probability), strip(values), float(sizes[1] / sizes[0])
