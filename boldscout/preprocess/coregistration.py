"""Refining a run's registration to the T1w image by the tissue contrast within its brain."""

import numpy as np
from scipy import ndimage

from boldscout.arrays import Booleans, Floats
from boldscout.preprocess.brain_extraction import eroded
from boldscout.preprocess.registration import LEVELS, correlation, register
from boldscout.preprocess.volume import Volume, transform

_SHADING_FWHM = 20.0  #: mm; what varies more slowly is the coil's doing
_SHADING_PASSES = 3  #: a mean is one-sided near the edge, so that one pass leaves a slope there
_FEWEST_VOXELS = 1000
_EDGE = 8.0  #: mm
_LEAST_CONTRAST = 0.15  #: a correlation with the T1w image, of either sign
_LARGEST_CHANGE = 8.0  #: mm on average; a fit that goes farther has lost its way


def refine_within_brain(run: Volume, brain: Booleans, t1w: Volume, run_to_t1w: Floats) -> Floats:
    """A better matrix, or the same one if the run shows too little of its tissues.

    A fit to the whole image is held by the brain's outline, which a coil's shading and lost signal
    move by a few mm. This one leaves out the outline, and divides out the shading.
    """
    core = ndimage.binary_erosion(brain)
    if core.sum() < _FEWEST_VOXELS or np.median(run.data[core]) <= 0:
        return run_to_t1w
    even = without_shading(run, core)
    refined = register(even, t1w, [run_to_t1w], core, levels=LEVELS[-1:])
    # Near the edge, what is left of the shading can pass for contrast.
    deep = eroded(core, _EDGE, run.grid.voxel_size)
    points = run.grid.positions()[core]
    contrast = abs(correlation(even.data[deep], t1w.at(transform(refined, points[deep[core]]))))
    change = np.linalg.norm(transform(refined - run_to_t1w, points), axis=1).mean()
    return refined if contrast >= _LEAST_CONTRAST and change <= _LARGEST_CHANGE else run_to_t1w


def without_shading(image: Volume, region: Booleans) -> Volume:
    """Divided by its local mean within `region`."""
    weight = Volume(region, image.affine).blurred(_SHADING_FWHM).data
    data = image.data.astype(np.float32)
    for _ in range(_SHADING_PASSES):
        total = Volume(data * region, image.affine).blurred(_SHADING_FWHM).data
        data = np.divide(data * weight, total, np.ones_like(total), where=total > 0)
    return Volume(data, image.affine)
