"""Where a NIfTI header puts its voxels: in which unit, and with which side on the left."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from boldscout.errors import Problem, warn

#: mm; from the finest images of small animals to a slab that is one voxel thick.
VOXEL_SIZES = (0.02, 50.0)
#: mm; a median size outside these is possible, but more often a slip of a factor of 10.
_USUAL_SIZES = (0.35, 15.0)
#: By NIfTI's code. Any other is taken for mm.
_UNITS = {1: ("metres", 1000.0), 3: ("microns", 0.001)}


def in_millimetres(image: Any, path: Path) -> Any:
    """The image with its affine in mm. A unit that gives an impossible voxel is a wrong label."""
    unit, factor = _stated_unit(image)
    if factor != 1 and _is_plausible(image, factor):
        affine = np.diag([factor, factor, factor, 1]) @ image.affine
        converted = type(image)(image.dataobj, affine, image.header)
        converted.header["xyzt_units"] = int(image.header["xyzt_units"]) & 0b111000 | 2
        for form in ("sform_code", "qform_code"):
            converted.header[form] = image.header[form]
        return converted
    if not _is_plausible(image, 1):
        sizes = " × ".join(f"{size:g}" for size in nib.affines.voxel_sizes(image.affine))
        cause = f"its header gives voxels of {sizes} {unit}, which no brain image has"
        remedy = "Correct its sform and qform, or the spatial unit in its xyzt_units"
        raise Problem(path, cause, remedy).error()
    return image


def warn_of_placement(image: Any, path: Path) -> None:
    """Tell what the header of an image from `in_millimetres` leaves in doubt."""
    unit, factor = _stated_unit(image)
    if factor != 1:
        warn(
            f"{path}: the header's unit is {unit}, but its voxel size fits only mm, which is used."
        )
    size = float(np.median(nib.affines.voxel_sizes(image.affine)))
    if not _USUAL_SIZES[0] <= size <= _USUAL_SIZES[1]:
        warn(
            f"{path}: voxels of {size:.3g} mm are unusual for a human head. If the header's unit "
            "is wrong, so are smoothing and all distances; correct its sform and qform."
        )
    has_sform, has_qform = image.header["sform_code"], image.header["qform_code"]
    handedness = np.linalg.det(image.affine) * (image.header["pixdim"][0] or 1)
    if not has_sform and not has_qform:
        warn(
            f"{path}: the header has no sform and no qform, so left and right are unknown, and "
            "results may be mirrored. Convert the image again, or set its orientation."
        )
    elif has_sform and has_qform and handedness < 0:
        warn(
            f"{path}: the header's sform and qform disagree about left and right. The sform is "
            "used; check that it is the true one."
        )


def _stated_unit(image: Any) -> tuple[str, float]:
    return _UNITS.get(int(image.header["xyzt_units"]) & 0b111, ("mm", 1.0))


def _is_plausible(image: Any, factor: float) -> bool:
    """Along the axes that have more than one voxel."""
    sizes = factor * nib.affines.voxel_sizes(image.affine)[np.array((*image.shape, 1, 1)[:3]) > 1]
    return bool(((sizes >= VOXEL_SIZES[0]) & (sizes <= VOXEL_SIZES[1])).all())
