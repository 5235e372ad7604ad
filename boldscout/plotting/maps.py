"""Figures of label maps: slices over anatomy, and the inflated cortex."""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from boldscout.arrays import Array, Floats, Integers
from boldscout.derivatives.colors import PALETTE
from boldscout.plotting import surfaces
from boldscout.plotting.label_maps import BrainMap
from boldscout.preprocess.volume import transform

_COLORS = np.array([to_rgb(color) for color in PALETTE])
_ANATOMY_BRIGHTNESS = 0.8  #: so that colours stand out
_DARKEST_LABEL = 0.5  #: of a colour's brightness, over black
_N_SLICES = 7
_SLICE_PIXELS = 170  #: along a slice's longer side
_THUMBNAIL_PIXELS = 92
_MOST_IN_LEGEND = 26
_WIDTH = 10.0  #: inches
_TALLEST = 2.2  #: inches, of one row of pictures
_LEGEND_ROW = 0.17  #: inches
_LEGEND_LETTERS, _KEY_LETTERS = 170, 8  #: across the figure, and in the width of one key


def plot_brain_map(brain: BrainMap, names: Mapping[int, str]) -> Figure | None:
    """The cortex of surface data and the slices of a volume, over a legend. None for neither.

    `names` are drawn as they are, so a user's must have been through `style.plain`.
    """
    rows = []
    if brain.hemispheres:
        titles = [f"{side}, {view}" for side in brain.hemispheres for view in ("lateral", "medial")]
        rows.append((_cortex(brain), titles))
    if brain.volume is not None:
        axis, places = _slice_axis(brain), brain.voxels[0]
        shares = (np.arange(_N_SLICES) + 0.5) / _N_SLICES
        along = places[:, axis] if len(places) else brain.volume.grid.centre[[axis]]
        positions = np.unique(np.quantile(along, shares, method="nearest"))
        slices = [_slice(brain, axis, position, _SLICE_PIXELS) for position in positions]
        titles = [f"{'xyz'[axis]} = {position:.0f}" for position in positions]
        titles[0] = f"{'L' if axis else 'P'}    {titles[0]}"
        rows.append((np.hstack(slices), titles))
    return _figure(rows, names) if rows else None


def thumbnail(brain: BrainMap, label: int) -> Array | None:
    """(rows, columns, 3) from 0 to 1: the view that shows most of one label."""
    on_cortex = {side: (own == label).sum() for side, (_, own) in brain.hemispheres.items()}
    if sum(on_cortex.values()) > (brain.voxels[1] == label).sum():
        views = np.hsplit(_cortex(brain, label), 2 * len(on_cortex))
        return max(views, key=lambda view: np.ptp(view, axis=2).sum())[::2, ::2]
    if (centre := brain.centre(label)) is None:
        return None
    axis = _slice_axis(brain)
    return _slice(brain, axis, centre[axis], _THUMBNAIL_PIXELS, label)


def _figure(rows: list[tuple[Array, list[str]]], names: Mapping[int, str]) -> Figure:
    heights = [min(_TALLEST, _WIDTH * len(picture) / picture.shape[1]) for picture, _ in rows]
    keys, n_columns = _legend(names)
    legend = 0.1 + _LEGEND_ROW * -(-len(keys) // n_columns)
    height = legend + sum(heights) + 0.2 * len(rows)
    figure, top = Figure(figsize=(_WIDTH, height), facecolor="black"), height
    for (picture, titles), own in zip(rows, heights, strict=True):
        top -= own + 0.2
        axes = figure.add_axes((0, top / height, 1, own / height))
        axes.imshow(picture, interpolation="none")
        axes.set_axis_off()
        for index, title in enumerate(titles):
            where = (index + 0.5) / len(titles), 1.01
            axes.text(*where, title, color="white", size=8, ha="center", transform=axes.transAxes)
    options = {
        "frameon": False,
        "labelcolor": "white",
        "fontsize": 7.5,
        "columnspacing": 1,
        "borderaxespad": 0.1,
    }
    figure.legend(handles=keys, loc="lower center", ncols=n_columns, **options)
    return figure


def _legend(names: Mapping[int, str]) -> tuple[list[Patch], int]:
    """Its keys, and the most columns that fit."""
    keys = [
        Patch(color=_COLORS[(label - 1) % len(_COLORS)], label=f"{label}  {name}")
        for label, name in list(names.items())[:_MOST_IN_LEGEND]
    ]
    if left_out := len(names) - len(keys):
        keys.append(Patch(color="none", label=f"and {left_out} more"))
    lengths = np.array([_KEY_LETTERS + len(str(key.get_label())) for key in keys])
    for count in (4, 3):
        if sum(own.max(initial=0) for own in np.array_split(lengths, count)) <= _LEGEND_LETTERS:
            return keys, count
    return keys, 2


def _slice_axis(brain: BrainMap) -> int:
    """Axial, but for a slab that is thinner along another axis."""
    extent = np.ptp(_box(brain), axis=0)
    return int(extent.argmin()) if extent.min() < extent[2] / 2 else 2


def _box(brain: BrainMap) -> Floats:
    """Opposite corners of the anatomy, in mm."""
    assert brain.anatomy is not None
    corners = np.array(list(np.ndindex(2, 2, 2))) * brain.anatomy.data.shape - 0.5
    corners = transform(brain.anatomy.affine, corners)
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def _slice(brain: BrainMap, axis: int, position: float, pixels: int, only: int = 0) -> Array:
    assert brain.anatomy is not None and brain.volume is not None
    low, high = np.delete(_box(brain), axis, axis=1)
    step = (high - low).max() / pixels
    across, up = np.arange(low[0], high[0], step), np.arange(high[1], low[1], -step)
    points = np.insert(np.stack(np.meshgrid(across, up), axis=-1), axis, position, axis=-1)
    grey = _ANATOMY_BRIGHTNESS * brain.anatomy.at(points)
    return _painted(grey, brain.volume.at(points, order=0), only)


def _cortex(brain: BrainMap, only: int = 0) -> Array:
    pictures = []
    for side, (mesh, labels) in brain.hemispheres.items():
        vertices, light = surfaces.views(mesh, side)
        picture = _painted(surfaces.shading(mesh)[vertices], labels[vertices], only)
        pictures.append(picture * (light * (vertices >= 0))[..., None])
    return np.hstack(pictures)


def _painted(grey: Floats, labels: Integers, only: int) -> Array:
    shown = labels == only if only else labels > 0
    colors = _COLORS[(labels.astype(int) - 1) % len(_COLORS)]
    grey = grey[..., None].clip(0, 1)
    # Sulci and ventricles show through labels that cover the whole brain.
    return np.where(shown[..., None], colors * np.minimum(1, _DARKEST_LABEL + grey * 0.8), grey)
