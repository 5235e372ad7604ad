"""A label map with what to draw it on: an anatomical volume, the inflated cortex, or both."""

from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy.spatial import KDTree

from boldscout import cifti
from boldscout.arrays import Array, Floats, Integers
from boldscout.atlases import is_adult_template
from boldscout.grayordinates import expand
from boldscout.meshes import FSAVERAGE5_VERTICES, FSLR_VERTICES, SIDES, Mesh, cortex_mesh
from boldscout.preprocess.template import full_size_t1w
from boldscout.preprocess.volume import Volume, transform

#: Each fsaverage mesh begins with the vertices of the coarser ones, so fsaverage5 shows them all.
_FINER_FSAVERAGE = (40_962, 163_842)
_BRIGHTEST_PERCENTILE = 99
_DARKEST = 0.05  #: of the brightest; what is darker may be cropped
_MARGIN = 6  #: voxels kept around the rest


@dataclass(frozen=True, eq=False)
class BrainMap:
    """Labels count from 1, and 0 is none."""

    volume: Volume | None
    anatomy: Volume | None  #: from 0 to 1, for the volume
    hemispheres: dict[str, tuple[Mesh, Integers]]  #: by side, for data that lie on a known mesh
    in_template: bool

    @classmethod
    def load(cls, path: Path, background: Path | None = None) -> "BrainMap":
        """A `dseg` volume or CIFTI file. In a template, that is its background."""
        image = cifti.load(path)
        entities = dict(part.split("-", 1) for part in path.name.split("_") if "-" in part)
        in_template = is_adult_template(entities.get("space"))
        hemispheres = {}
        if isinstance(image, nib.Cifti2Image):
            volume, by_structure = _dense(np.asarray(image.dataobj)[0], image.header.get_axis(1))
            for structure, labels in by_structure.items():
                size = FSAVERAGE5_VERTICES if len(labels) in _FINER_FSAVERAGE else len(labels)
                if structure in SIDES and (mesh := cortex_mesh(SIDES[structure], size)):
                    hemispheres[SIDES[structure]] = mesh, labels[:size]
        else:
            volume = Volume(np.asarray(image.dataobj).astype(np.uint16), image.affine)
        anatomy = None
        if volume is not None:
            anatomy = _template() if in_template else _background(background, volume)
        return cls(volume, anatomy, hemispheres, in_template)

    @cached_property
    def voxels(self) -> tuple[Floats, Integers]:
        """The labelled voxels' places in mm, and their labels."""
        if self.volume is None:
            return np.empty((0, 3)), np.empty(0, int)
        indices = np.argwhere(self.volume.data)
        return transform(self.volume.affine, 1.0 * indices), self.volume.data[tuple(indices.T)]

    def centre(self, label: int | None = None) -> Floats | None:
        """The voxel of a label, or of any, through which three slices show most of it."""
        places, labels = self.voxels
        if self.volume is None or not len(own := places[(labels == label) | (label is None)]):
            return None
        indices = transform(np.linalg.inv(self.volume.affine), own).round().astype(int)
        shown = np.sum([np.bincount(along)[along] for along in indices.T], axis=0)
        return np.asarray(own[shown.argmax()])

    def on_cortex(self) -> dict[str, tuple[Mesh, Integers]]:
        """The hemispheres; for a volume in a template, with the label of the nearest voxel."""
        places, labels = self.voxels
        if self.hemispheres or not self.in_template or self.volume is None or not len(places):
            return self.hemispheres
        tree, reach = KDTree(places), self.volume.grid.voxel_size.max()
        meshes = {side: cortex_mesh(side, FSLR_VERTICES) for side in SIDES.values()}
        return {
            side: (
                mesh,
                np.r_[labels, 0][tree.query(mesh.midthickness, distance_upper_bound=reach)[1]],
            )
            for side, mesh in meshes.items()
            if mesh
        }


def _dense(values: Array, axis: Any) -> tuple[Volume | None, dict[str, Integers]]:
    """The volume of a CIFTI map, and the labels of each surface's vertices."""
    surfaces = {name: np.zeros(size, np.uint16) for name, size in axis.nvertices.items()}
    data = np.zeros(axis.volume_shape or (1, 1, 1), np.uint16)
    dense, rows = expand(axis)
    values = values[rows]
    data[tuple(dense.voxel[dense.volume_mask].T)] = values[dense.volume_mask]
    for name, labels in surfaces.items():
        labels[dense.vertex[dense.name == name]] = values[dense.name == name]
    return Volume(data, axis.affine) if data.any() else None, surfaces


@cache
def _template() -> Volume:
    whole = full_size_t1w()
    bright = whole.data > _DARKEST
    ends = [np.flatnonzero(bright.any(axis=others))[[0, -1]] for others in ((1, 2), (0, 2), (0, 1))]
    return _cropped(whole, np.transpose(ends))


def _cropped(image: Volume, voxels: Array) -> Volume:
    """To the box around these voxels."""
    if not len(voxels):
        return image
    low = np.maximum(voxels.min(axis=0).astype(int) - _MARGIN, 0)
    box = tuple(map(slice, low, voxels.max(axis=0).astype(int) + _MARGIN))
    return Volume(image.data[box], image.affine @ nib.affines.from_matvec(np.eye(3), low))


def _background(path: Path | None, labels: Volume) -> Volume:
    """The image at `path`; without one, the labelled voxels in grey."""
    anatomy = Volume(np.float32(0.4) * (labels.data > 0), labels.affine)
    if path is not None and path.exists():
        image = nib.load(path)
        values = np.nan_to_num(image.get_fdata(dtype=np.float32)).reshape(image.shape[:3])
        if values.max() > 0:
            brightest = np.percentile(values[values > 0], _BRIGHTEST_PERCENTILE)
            anatomy = Volume((values / brightest).clip(0, 1), image.affine)
    to_anatomy = np.linalg.solve(anatomy.affine, labels.affine)
    labelled = transform(to_anatomy, 1.0 * np.argwhere(labels.data))
    return _cropped(anatomy, np.vstack([np.argwhere(anatomy.data > _DARKEST), labelled]))
