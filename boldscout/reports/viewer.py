"""Label maps in the compact form that the page's viewer draws."""

import base64
import hashlib
import zlib
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from boldscout.arrays import Array, Floats
from boldscout.reports.blocks import LabelMap
from boldscout.reports.surfaces import surface_picture

_MOST_VOXELS_ACROSS = 112
_GREY_LEVELS = 48


class ViewerData:
    """The arrays of one page. Each is stored once, however many maps share it."""

    def __init__(self) -> None:
        self.arrays: dict[str, str] = {}

    def add(self, labels: LabelMap) -> dict[str, Any]:
        """Describe a map to the page: a volume, a picture of the cortex, or both."""
        image = nib.load(labels.path)
        values = np.asanyarray(image.dataobj).astype(np.uint16)
        described: dict[str, Any] = {"title": labels.title}
        if not isinstance(image, nib.Cifti2Image):
            anatomy = _anatomy(labels.background) or (np.sign(values) * 0.4, image.affine)
            return described | {"volume": self._volume(values, image.affine, *anatomy)}
        models = image.header.get_axis(1)
        if models.volume_mask.any():
            volume, inside = np.zeros((2, *models.volume_shape), dtype=np.uint16)
            voxels = tuple(models.voxel[models.volume_mask].T)
            volume[voxels], inside[voxels] = values[0, models.volume_mask], 1
            described["volume"] = self._volume(volume, models.affine, inside * 0.4, models.affine)
        if models.surface_mask.any():
            picture, shading, caption = surface_picture(values[0], models)
            described["surface"] = self._layers(picture, shading) | {"caption": caption}
        return described

    def _volume(
        self, labels: Array, affine: Floats, anatomy: Array, anatomy_affine: Floats
    ) -> dict[str, Any]:
        shape, grid = _upright_grid(labels.shape, affine)

        def on_grid(values: Array, source: Floats, order: int) -> Array:
            to_source = np.linalg.inv(source) @ grid
            options = {"output_shape": shape, "order": order, "mode": "grid-constant"}
            resampled: Array = ndimage.affine_transform(values, to_source, **options)
            return resampled

        layers = self._layers(on_grid(labels, affine, 0), on_grid(anatomy, anatomy_affine, 1))
        return layers | {"affine": grid.round(4).tolist()}

    def _layers(self, labels: Array, shading: Array) -> dict[str, Any]:
        grey = (shading.clip(0, 1) * _GREY_LEVELS).round() * (255 // _GREY_LEVELS)
        return {
            "shape": labels.shape,
            "labels": self._store(labels.astype("<u2")),
            "grey": self._store(grey.astype(np.uint8)),
        }

    def _store(self, array: Array) -> str:
        data = array.tobytes()
        key = hashlib.sha256(data).hexdigest()[:16]
        if key not in self.arrays:
            self.arrays[key] = base64.b64encode(zlib.compress(data)).decode()
        return key


def _anatomy(path: Path | None) -> tuple[Floats, Floats] | None:
    """A volume scaled to about 0..1, and its affine."""
    if path is None or not path.exists():
        return None
    image = nib.load(path)
    values = np.nan_to_num(image.get_fdata(dtype=np.float32)).reshape(image.shape[:3])
    return (
        (values / np.percentile(values[values > 0], 99), image.affine) if values.max() > 0 else None
    )


def _upright_grid(shape: tuple[int, ...], affine: Floats) -> tuple[tuple[int, ...], Floats]:
    """A grid of cubes along right, anterior and superior, through the centre of the first voxel."""
    corners = apply_affine(affine, np.array(list(np.ndindex(2, 2, 2))) * (np.array(shape) - 1))
    low, extent = corners.min(axis=0), np.ptp(corners, axis=0)
    size = max(nib.affines.voxel_sizes(affine).min(), extent.max() / _MOST_VOXELS_ACROSS)
    counts = np.round(extent / size).astype(int) + 1
    # The viewer sizes its three panels by the grid, so a thin slab needs room around it.
    margin = np.maximum(0, counts.max() // 2 - counts + 1) // 2
    grid = nib.affines.from_matvec(np.eye(3) * size, low - margin * size)
    return tuple((counts + 2 * margin).tolist()), grid
