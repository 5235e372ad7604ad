"""Maps and label maps, as NIfTI volumes or CIFTI files, each with its sidecar."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from boldscout import cifti
from boldscout.arrays import Array, Integers
from boldscout.derivatives.atomic import atomic_path
from boldscout.derivatives.colors import color
from boldscout.derivatives.compression import GzipWriter
from boldscout.derivatives.names import sidecar_of
from boldscout.derivatives.tables import write_json
from boldscout.geometry import Geometry
from boldscout.inputs.spaces import INDIVIDUAL_SPACES

#: CIFTI gives parcellated labels no code of their own.
_INTENTS = {
    "dscalar": "ConnDenseScalar",
    "dlabel": "ConnDenseLabel",
    "pscalar": "ConnParcelScalr",
    "plabel": "ConnUnknown",
}


def save_image(path: Path, image: Any, n_jobs: int = 1) -> Path:
    """Write a nibabel image, whole or not at all, with no name or date in its gzip header.

    A volume's header gets the code of the space in the file's name.
    """
    if isinstance(image, nib.Nifti1Image):
        code = _transform_code(_entities(path).get("space"))
        image.header["sform_code"] = code
        image.header["qform_code"] = code if image.header["qform_code"] else 0
    with atomic_path(path) as partial, partial.open("wb") as file:
        if path.suffix == ".gz":
            with GzipWriter(file, n_jobs) as packed:
                image.to_stream(packed)
        else:
            image.to_stream(file)
    return path


def write_sidecar(image: Path, metadata: Mapping[str, Any]) -> Path:
    """Write an image's sidecar, with the reference that BIDS asks of a `space-` entity."""
    entities = _entities(image)
    reference = {"SpatialReference": "orig"} if "space" in entities else {}
    if entities.get("space", "").startswith(("MNI", "fs")) and entities["space"] != "fsnative":
        reference["SpatialReference"] = f"https://templateflow.org/browse/#tpl-{entities['space']}"
    return write_json(sidecar_of(image), {**reference, **metadata})


def map_image(
    geometry: Geometry, values: Array, names: Sequence[str] | None = None, fill: float = 0
) -> Any:
    """(voxels,) or (voxels, maps) as an image. Booleans become a mask and all else float32."""
    grid = geometry.unmask(values.astype(np.uint8 if values.dtype == bool else np.float32), fill)
    if not geometry.is_surface:
        return _volume(geometry, grid)
    rows = grid.reshape(len(grid), -1).T
    maps = nib.cifti2.ScalarAxis(names or [f"map {at + 1}" for at in range(len(rows))])
    return _cifti("scalar", rows, maps, geometry)


def label_image(geometry: Geometry, labels: Integers, names: Sequence[str]) -> Any:
    """Labels counted from 0 (-1 for none) as an image with 0 outside and then 1..K."""
    grid = geometry.unmask((labels + 1).astype(np.int16))
    if not geometry.is_surface:
        return _volume(geometry, grid)
    table = {0: ("???", (0.0, 0.0, 0.0, 0.0))}
    for index, name in enumerate(names, start=1):
        red, green, blue = (byte / 255 for byte in bytes.fromhex(color(index)[1:]))
        table[index] = (f"{index} {name}", (red, green, blue, 1.0))
    return _cifti("label", grid[np.newaxis], nib.cifti2.LabelAxis(["labels"], table), geometry)


def write_map(
    stem: Path,
    geometry: Geometry,
    values: Array,
    metadata: Mapping[str, Any],
    names: Sequence[str] | None = None,
    fill: float = 0,
) -> Path:
    """Write `map_image` to `stem` plus the extension that fits the geometry.

    `names` names the maps of a CIFTI file, and those of a `probseg` in its sidecar.
    """
    if stem.name.endswith("_probseg") and values.ndim == 2:
        numbers = map(str, range(1, values.shape[1] + 1))
        metadata = {"LabelMap": list(names or numbers), **metadata}
    return _write(stem, "scalar", geometry, map_image(geometry, values, names, fill), metadata)


def write_labels(
    stem: Path,
    geometry: Geometry,
    labels: Integers,
    names: Sequence[str],
    metadata: Mapping[str, Any],
) -> Path:
    """Write `label_image` to `stem` plus the extension that fits the geometry."""
    return _write(stem, "label", geometry, label_image(geometry, labels, names), metadata)


def _entities(path: Path) -> dict[str, str]:
    return dict(part.split("-", 1) for part in path.name.split("_") if "-" in part)


def _transform_code(space: str | None) -> int:
    """NIfTI's: 1 scanner, 3 Talairach, 4 MNI152, 5 another template. AFNI takes 2 for Talairach."""
    if space is None or space in INDIVIDUAL_SPACES:
        return 1
    if space.startswith(("MNI", "ICBM", "IXI549")):
        return 4
    return 3 if space == "Talairach" else 5


def _volume(geometry: Geometry, grid: Array) -> nib.Nifti1Image:
    image = nib.Nifti1Image(grid, geometry.affine)
    image.set_qform(geometry.affine, code="aligned")
    image.header.set_xyzt_units("mm")
    return image


def _cifti(content: str, rows: Array, maps: Any, geometry: Geometry) -> nib.Cifti2Image:
    image = cifti.image(rows.astype(np.float32), maps, geometry.brain_models)
    image.nifti_header.set_intent(_INTENTS[_cifti_kind(content, geometry)])
    return image


def _cifti_kind(content: str, geometry: Geometry) -> str:
    return f"{'p' if geometry.is_parcellated else 'd'}{content}"


def _write(
    stem: Path, content: str, geometry: Geometry, image: Any, metadata: Mapping[str, Any]
) -> Path:
    extension = f"{_cifti_kind(content, geometry)}.nii" if geometry.is_surface else "nii.gz"
    path = stem.with_name(f"{stem.name}.{extension}")
    write_sidecar(path, metadata)
    return save_image(path, image)
