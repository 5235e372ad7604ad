"""Maps and label maps, as NIfTI volumes or CIFTI files, each with its sidecar."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from boldscout.arrays import Array, Integers
from boldscout.derivatives.atomic import atomic_path
from boldscout.derivatives.colors import color
from boldscout.derivatives.compression import GzipWriter
from boldscout.derivatives.names import sidecar_of
from boldscout.derivatives.tables import write_json
from boldscout.geometry import Geometry
from boldscout.grayordinates import is_parcellated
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


def write_map(
    stem: Path,
    geometry: Geometry,
    values: Array,
    metadata: Mapping[str, Any],
    names: Sequence[str] | None = None,
    fill: float = 0,
) -> Path:
    """Write (voxels,) or (voxels, maps) to `stem` plus the extension that fits the geometry.

    Booleans become a mask and all else float32. `names` names the maps of a CIFTI file, and
    those of a `probseg` in its sidecar.
    """
    grid = geometry.unmask(values.astype(np.uint8 if values.dtype == bool else np.float32), fill)
    if stem.name.endswith("_probseg") and values.ndim == 2:
        numbers = map(str, range(1, values.shape[1] + 1))
        metadata = {"LabelMap": list(names or numbers), **metadata}
    if not geometry.is_surface:
        return _write_volume(stem, geometry, grid, metadata)
    rows = grid.reshape(len(grid), -1).T
    maps = nib.cifti2.ScalarAxis(names or [f"map {at + 1}" for at in range(len(rows))])
    return _write_cifti(stem, "scalar", rows, (maps, geometry.brain_models), metadata)


def write_labels(
    stem: Path,
    geometry: Geometry,
    labels: Integers,
    names: Sequence[str],
    metadata: Mapping[str, Any],
) -> Path:
    """Write labels counted from 0 (-1 for none) as a map with 0 outside and then 1..K."""
    grid = geometry.unmask((labels + 1).astype(np.int16))
    if not geometry.is_surface:
        return _write_volume(stem, geometry, grid, metadata)
    table = {0: ("???", (0.0, 0.0, 0.0, 0.0))}
    for index, name in enumerate(names, start=1):
        red, green, blue = (byte / 255 for byte in bytes.fromhex(color(index)[1:]))
        table[index] = (f"{index} {name}", (red, green, blue, 1.0))
    axes = (nib.cifti2.LabelAxis(["labels"], table), geometry.brain_models)
    return _write_cifti(stem, "label", grid[np.newaxis], axes, metadata)


def _entities(path: Path) -> dict[str, str]:
    return dict(part.split("-", 1) for part in path.name.split("_") if "-" in part)


def _transform_code(space: str | None) -> int:
    """NIfTI's: 1 scanner, 3 Talairach, 4 MNI152, 5 another template. AFNI takes 2 for Talairach."""
    if space is None or space in INDIVIDUAL_SPACES:
        return 1
    if space.startswith(("MNI", "ICBM", "IXI549")):
        return 4
    return 3 if space == "Talairach" else 5


def _write_volume(stem: Path, geometry: Geometry, grid: Array, metadata: Mapping[str, Any]) -> Path:
    image = nib.Nifti1Image(grid, geometry.affine)
    image.set_qform(geometry.affine, code="aligned")
    image.header.set_xyzt_units("mm")
    path = stem.with_name(f"{stem.name}.nii.gz")
    write_sidecar(path, metadata)
    return save_image(path, image)


def _write_cifti(
    stem: Path, kind: str, rows: Array, axes: tuple[Any, Any], metadata: Mapping[str, Any]
) -> Path:
    image = nib.Cifti2Image(rows.astype(np.float32), axes)
    kind = f"{'p' if is_parcellated(axes[1]) else 'd'}{kind}"
    image.nifti_header.set_intent(_INTENTS[kind])
    path = stem.with_name(f"{stem.name}.{kind}.nii")
    write_sidecar(path, metadata)
    return save_image(path, image)
