"""A user's atlas: a volume of labels, and the BIDS table that names them."""

from pathlib import Path

import nibabel as nib
import numpy as np

from boldscout.atlases import Atlas
from boldscout.errors import Problem
from boldscout.inputs.images import count_volumes, load_image, read_array
from boldscout.inputs.tables import read_table
from boldscout.phrases import listed

_ROUNDING = 1e-3  #: how far from a whole number a stored label may be


def table_of(image: Path) -> Path:
    """The `_dseg.tsv` beside an atlas. As in BIDS, its name may leave out some entities."""
    stem = image.name.removesuffix(".gz").removesuffix(".nii")
    own = image.with_name(f"{stem.removesuffix('_dseg')}_dseg.tsv")
    entities = {*stem.split("_"), "dseg"}
    inherited = [t for t in image.parent.glob("*dseg.tsv") if set(t.stem.split("_")) <= entities]
    inherited.sort(key=lambda table: -len(table.name))
    for table in (own, image.with_name(f"{stem}.tsv"), *inherited):
        if table.is_file():
            return table
    raise Problem(
        image, "no table names its labels", f"Add {own.name}, with index and name"
    ).error()


def read_atlas(image: Path, table: Path) -> Atlas:
    opened = load_image(image)
    if not isinstance(opened, nib.Nifti1Image) or count_volumes(opened) > 1:
        raise Problem(image, "it is not one volume of labels", "Give a 3-D NIfTI image").error()
    values = np.nan_to_num(read_array(image)[..., 0])
    labels = values.round().astype(int)
    if labels.min() < 0 or labels.max() == 0 or np.abs(values - labels).max() > _ROUNDING:
        cause = "its values are not labels: whole numbers from 1, on a background of 0"
        raise Problem(image, cause, "Resample an atlas by nearest neighbours").error()
    names = _names(table)
    if unnamed := sorted(set(np.unique(labels).tolist()) - {0, *names}):
        cause = f"it does not name the labels {listed(unnamed, 5)} of {image.name}"
        raise Problem(table, cause, "Add a row for each").error()
    return Atlas.of_volume(labels, opened.affine, names)


def _names(path: Path) -> dict[int, str]:
    table = read_table(path, key="index")
    names: dict[int, str] = {}
    rows = zip(table.lines, table.numbers("index"), table.text("name"), strict=True)
    for line, index, name in rows:
        if index is None or not index >= 0 or index % 1 or not name or index in names:
            cause = f"line {line} lacks a name, or a whole index of its own"
            raise Problem(path, cause, "Correct it").error()
        names[int(index)] = name
    return {index: name for index, name in names.items() if index}
