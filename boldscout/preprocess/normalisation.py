"""The affine transform from the MNI template to a T1w image, and whether it can be trusted.

The template has no skull. A whole-image search, such as niimath's, can therefore fit the scalp of
a real head to the template's cortex. Here only the brain and the dark layer around it count, and
the search starts from where a brain lies within a head.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from boldscout.arrays import Array, Floats
from boldscout.preprocess.registration import LEVELS, centres_aligned, correlation, register
from boldscout.preprocess.template import template
from boldscout.preprocess.volume import Grid, Volume, rigid_matrix, transform
from boldscout.quality.values import bright_level

LEAST_MATCH = 0.4  #: of `template_match`, for a fit to be accepted
_PLAUSIBLE_SCALES = (0.55, 1.3)  #: of a brain along any axis, relative to the template
_USUAL_SCALE = 0.92  #: the template is larger than most brains
_PITCHES = np.radians([0, -18, 18])  #: the tilts of the head that the search starts from
_SCALP_AND_SKULL = 14.0  #: mm from the top of the head to the top of the brain
_CROWN = 90.0  #: mm from the top of the head, which leave out face and neck
_TOP_OF_BRAIN = np.array([0.0, -18.0, 81.0])  #: in MNI space
_MATCH_BAND = (6.0, 40.0)  #: mm; the FWHMs whose difference is the band-pass of `template_match`


@dataclass(frozen=True)
class Placement:
    t1w: Volume
    mni_to_t1w: Floats
    match: float  #: see `template_match`


def normalise(t1w: Volume) -> Placement:
    """Place a head, with or without its skull, in MNI space."""
    t1w = coarsened(t1w, 2.0)
    small, small_template = t1w.halved(), template().halved()
    region = ndimage.binary_dilation(_small_brain().data)
    fits = []
    for start in _starts(small):
        start = register(small_template, small, [start], region, levels=LEVELS[:1])
        fits.append(register(small_template, small, [start], region, False, LEVELS[1:2]))
    best = max(fits, key=lambda matrix: template_match(small, matrix))
    region = ndimage.binary_dilation(template("brain").data > 0.5, iterations=2)
    best = register(template(), t1w, [best], region, False, LEVELS[2:])
    return Placement(t1w, best, template_match(small, best))


def coarsened(image: Volume, voxel_size: float) -> Volume:
    """With no voxel finer than `voxel_size`."""
    steps = np.maximum(voxel_size / image.grid.voxel_size, 1)
    shape = np.floor((np.array(image.grid.shape) - 1) / steps).astype(int) + 1
    grid = Grid(tuple(shape.tolist()), image.affine @ np.diag([*steps, 1]))
    return image.blurred(image.grid.voxel_size * np.sqrt(steps**2 - 1)).on(grid)


@cache
def _small_brain() -> Volume:
    brain = template("brain").halved()
    return Volume(brain.data > 0.5, brain.affine)


def _starts(head: Volume) -> list[Floats]:
    """The header; the centres of brightness, for a bare brain; and hanging from the crown."""
    starts = [np.eye(4), centres_aligned(template(), head)]
    tissue = ndimage.binary_opening(head.data > bright_level(head.data.ravel()))
    if not tissue.any():
        return starts
    positions = transform(head.affine, np.argwhere(tissue).astype(float))
    top = np.percentile(positions[:, 2], 99.9)
    crown = positions[positions[:, 2] > top - _CROWN]
    middle = np.percentile(crown[:, :2], [1, 99], axis=0).mean(axis=0)
    upright = np.diag([*[_USUAL_SCALE] * 3, 1.0])
    upright[:3, 3] = np.r_[middle, top - _SCALP_AND_SKULL] - _USUAL_SCALE * _TOP_OF_BRAIN
    pivot = _TOP_OF_BRAIN * [1, 1, 0.1]
    return starts + [
        upright @ rigid_matrix(np.r_[0, 0, 0, pitch, 0, 0], pivot) for pitch in _PITCHES
    ]


def template_match(t1w: Volume, mni_to_t1w: Floats) -> float:
    """The correlation with the template within its brain, or 0 for a head of impossible size.

    Both images are band-passed: gyri cannot match, and a coil's shading should not count.
    """
    scales = np.linalg.svd(mni_to_t1w[:3, :3], compute_uv=False)
    if scales[-1] < _PLAUSIBLE_SCALES[0] or scales[0] > _PLAUSIBLE_SCALES[1]:
        return 0.0
    brain = _small_brain()

    def band(image: Volume) -> Array:
        fine, broad = (
            Volume(image.data * brain.data, brain.affine).blurred(fwhm).data[brain.data]
            / brain.blurred(fwhm).data[brain.data]
            for fwhm in _MATCH_BAND
        )
        return np.asarray(fine - broad)

    return correlation(band(template().halved()), band(t1w.on(brain.grid, mni_to_t1w)))
