"""Label maps in the compact form that the page hands to NiiVue."""

import base64
import gzip
import hashlib
from typing import Any

import numpy as np

from boldscout.arrays import Array
from boldscout.meshes import Mesh
from boldscout.plotting.label_maps import BrainMap
from boldscout.plotting.surfaces import shading
from boldscout.preprocess.volume import Volume

_GREY_LEVELS = 63  #: fewer pack better, and the eye tells no more apart
_STEPS_PER_MM = 50  #: of a mesh's coordinates, which are stored as 16-bit integers


class ViewerData:
    """The arrays of one page. Each is stored once, however many maps share it."""

    def __init__(self) -> None:
        self.arrays: dict[str, str] = {}
        self._described: dict[Volume | Mesh, Any] = {}

    def add(self, title: str, brain: BrainMap) -> dict[str, Any]:
        """Describe a map to the page: its volume, its cortex, or both."""
        described: dict[str, Any] = {"title": title, "onSurface": bool(brain.hemispheres)}
        present = set(np.unique(brain.voxels[1]).tolist())
        if brain.volume is not None and brain.anatomy is not None:
            centres = {0: brain.centre(), **{label: brain.centre(label) for label in present}}
            described["volume"] = {
                "labels": self._store(brain.volume.image().to_bytes()),
                "anatomy": self._anatomy(brain.anatomy),
                "centres": {
                    key: at.round(1).tolist() for key, at in centres.items() if at is not None
                },
            }
        if hemispheres := brain.on_cortex():
            described["cortex"] = [
                {"side": side, "labels": self._array(labels, "<u2"), **self._mesh(mesh)}
                for side, (mesh, labels) in hemispheres.items()
            ]
            present.update(*(np.unique(labels).tolist() for _, labels in hemispheres.values()))
        return described | {"present": sorted(present - {0})}

    def _anatomy(self, anatomy: Volume) -> str:
        if anatomy not in self._described:
            grey = (anatomy.data * _GREY_LEVELS).round().astype(np.uint8)
            self._described[anatomy] = self._store(Volume(grey, anatomy.affine).image().to_bytes())
        return str(self._described[anatomy])

    def _mesh(self, mesh: Mesh) -> dict[str, Any]:
        if mesh not in self._described:
            middle = (mesh.inflated.max(axis=0) + mesh.inflated.min(axis=0)) / 2
            self._described[mesh] = {
                "points": self._array(((mesh.inflated - middle) * _STEPS_PER_MM).round(), "<i2"),
                "stepsPerMm": _STEPS_PER_MM,
                "faces": self._array(mesh.faces, "<u2"),
                "shading": self._array(255 * shading(mesh), "u1"),
            }
        return dict(self._described[mesh])

    def _array(self, values: Array, dtype: str) -> str:
        return self._store(np.ascontiguousarray(values, dtype).tobytes())

    def _store(self, data: bytes) -> str:
        key = hashlib.sha256(data).hexdigest()[:16]
        if key not in self.arrays:
            self.arrays[key] = base64.b64encode(gzip.compress(data, 4, mtime=0)).decode()
        return key
