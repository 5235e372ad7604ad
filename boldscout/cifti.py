"""CIFTI images that share the work of decoding their grayordinates.

nibabel decodes an axis whenever it needs an image's shape. For a whole cortex that takes far longer
than reading a map, and all the files of a study have the same one.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import nibabel as nib
from nibabel import cifti2

from boldscout.arrays import Array

_ENDINGS = ("scalar.nii", "label.nii", "tseries.nii")
_CACHED_AXES = 4


@dataclass(frozen=True)
class _Keyed:
    """Lets a cache take an object of nibabel's, which has no hash, and know it by `key`."""

    key: bytes | int
    value: Any = field(compare=False)


class _Matrix(cifti2.Cifti2Matrix):  # type: ignore[misc]
    def get_axis(self, index: int) -> Any:
        mapping = self.get_index_map(index)
        if index == 0:
            return cifti2.cifti2_axes.from_index_mapping(mapping)
        return _decoded(_Keyed(mapping.to_xml(), mapping))

    def get_data_shape(self) -> tuple[int, ...]:
        return tuple(len(self.get_axis(index)) for index in sorted(self.mapped_indices))


def load(path: Path) -> Any:
    """Any image, as `nibabel.load` gives it.

    Unlike nibabel 5.5, this takes CIFTI with voxel sizes of 0, as Connectome Workbench has written.
    """
    if Path(path).name.endswith(_ENDINGS) and nib.Nifti2Image.path_maybe_image(path)[0]:
        plain = nib.Nifti2Image.from_filename(path)
        for extension in plain.header.extensions:
            if isinstance(extension, cifti2.Cifti2Extension):
                matrix = extension.get_content().matrix
                header, data = _header(*matrix), plain.dataobj.reshape(plain.shape[4:])
                header.matrix.metadata = matrix.metadata
                return nib.Cifti2Image(data, header, plain.header, file_map=plain.file_map)
    return nib.load(path)


def image(rows: Array, maps: Any, places: Any) -> nib.Cifti2Image:
    """From (maps, places) values and nibabel's two axes."""
    # The cache keeps the axis alive, so no other can take its id.
    return nib.Cifti2Image(rows, _header(maps.to_mapping(0), _encoded(_Keyed(id(places), places))))


def _header(*mappings: Any) -> Any:
    matrix = _Matrix()
    matrix.extend(mappings)
    return cifti2.Cifti2Header(matrix)


@lru_cache(maxsize=_CACHED_AXES)
def _decoded(mapping: _Keyed) -> Any:
    """The axis that a header's mapping describes."""
    return cifti2.cifti2_axes.from_index_mapping(mapping.value)


@lru_cache(maxsize=_CACHED_AXES)
def _encoded(axis: _Keyed) -> Any:
    """The mapping that describes an axis of places in a header."""
    return axis.value.to_mapping(1)
