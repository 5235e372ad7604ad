"""Real heads, and ways to make one hard to place, which also return how its brain moved."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from boldscout.preprocess.brain_extraction import dilated
from boldscout.preprocess.template import template
from boldscout.preprocess.volume import Volume, rigid_matrix, transform

COLIN = Path("/usr/share/mricron/templates/ch2.nii.gz")  # from Debian's mricron-data


def real_heads(data):
    found = {
        "IXI 012": data / "heads" / "ixi012_T1w.nii.gz",
        "IXI 015": data / "heads" / "ixi015_T1w.nii.gz",
        "studyforrest": next(data.glob("studyforrest/sub-*/anat/*_T1w.nii.gz")),
        "field-map study": next(data.glob("fieldmap-epi/sub-*/anat/*_T1w.nii.gz")),
    }
    return found | ({"ch2": COLIN} if COLIN.exists() else {})


def in_head(mask, head, mni_to_head):
    return Volume(1.0 * mask, mni_to_head @ template().affine).on(head.grid).data > 0.5


def aged(head, mni_to_head, atrophy=0.94):
    """Ventricles 8 mm wider on every side, a shrunken brain in fluid, and a brighter scalp."""
    size, brain = head.grid.voxel_size, ndimage.binary_fill_holes(template("brain").data > 0.5)
    deep = ndimage.binary_erosion(brain, iterations=14)
    ventricles = deep & (template("grey").data + template("white").data < 0.3)
    ventricles &= template().grid.positions()[..., 2] > 0
    ventricles, brain = (in_head(mask, head, mni_to_head) for mask in (ventricles, brain))
    fluid, cranium = np.percentile(head.data[ventricles], 15), dilated(brain, 2, size)
    tissue = np.where(cranium & ~dilated(ventricles, 8, size), head.data, fluid)
    shrink = np.diag([*[atrophy] * 3, 1.0])
    shrink[:3, 3] = (1 - atrophy) * transform(mni_to_head, np.array([0.0, -18, 5]))
    shrunken = Volume(tissue, shrink @ head.affine).on(head.grid).data
    return Volume(np.where(cranium, shrunken, 1.4 * head.data), head.affine), shrink


def shaded(head, mni_to_head):
    """Three times as bright at one end of the brain as at the other."""
    position = transform(np.linalg.inv(mni_to_head), head.grid.positions())
    return Volume(head.data * 3 ** (position @ [0.3, 0.7, -0.65] / 160), head.affine), np.eye(4)


def displaced(head, axis):
    """A header that is turned by 30° and shifted by 10 cm."""
    move = rigid_matrix(np.r_[60, -64, 48, np.radians(30) * np.eye(3)[axis]], head.grid.centre)
    return Volume(head.data, move @ head.affine), move


def with_everything(head, mni_to_head, axis):
    head, shrink = aged(head, mni_to_head)
    head, move = displaced(shaded(head, mni_to_head)[0], axis)
    return head, move @ shrink


def distance(first, second):
    """The mean over the template's brain, in mm, between where two matrices put it."""
    points = template().grid.positions()[template("brain").data > 0.5][::50]
    return float(
        np.linalg.norm(transform(first, points) - transform(second, points), axis=1).mean()
    )


def _scaled(factor):
    matrix = np.diag([*[factor] * 3, 1.0])
    matrix[:3, 3] = (1 - factor) * np.array([0.0, -18, 10])
    return matrix


#: Changes of a good matrix from the template to a head, which the check must catch.
BAD_FITS = {
    "scalp on the cortex": _scaled(1.17),
    "cortex outside the template": _scaled(0.83),
    "15 mm too high": rigid_matrix(np.array([0, 0, 15, 0, 0, 0]), np.zeros(3)),
    "15 mm to one side": rigid_matrix(np.array([15, 0, 0, 0, 0, 0]), np.zeros(3)),
    "pitched by 30°": rigid_matrix(np.radians([0, 0, 0, 30, 0, 0]), np.array([0, -18, 10])),
    "back to front": rigid_matrix(np.radians([0, 0, 0, 0, 0, 180]), np.array([0, -18, 10])),
}
