"""The search for the affine transform from the MNI template to a head."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from boldscout.arrays import Booleans, Floats
from boldscout.preprocess.brain_extraction import dilated
from boldscout.preprocess.fit_checks import small_brain
from boldscout.preprocess.registration import LEVELS, centres_aligned, register
from boldscout.preprocess.template import template
from boldscout.preprocess.volume import Volume, rigid_matrix, transform
from boldscout.quality.values import bright_level

_USUAL_SCALE = 0.92  #: the template is larger than most brains
_PITCHES = np.radians([0, -25, 25])  #: the tilts of the head that the search starts from
_SCALP_AND_SKULL = 14.0  #: mm from the top of the head to the top of the brain
_CROWN = 90.0  #: mm from the top of the head, which leave out face and neck
_TOP_OF_BRAIN = np.array([0.0, -18.0, 81.0])  #: in MNI space
RIM = 4.0  #: mm around the template's brain that count too, so that its edge does


def fit_affine(image: Volume, starts: Sequence[Floats]) -> Floats:
    """From the template to an image of any contrast: the best of the fits from each start."""
    small, small_template = image.halved(), template().halved()
    region = ndimage.binary_dilation(small_brain().data)
    start = register(small_template, small, starts, region, levels=LEVELS[:1])
    start = register(small_template, small, [start], region, False, LEVELS[:2])
    return register(template(), image, [start], _near_brain(), False, LEVELS[2:])


def centred_starts(brain: Volume) -> list[Floats]:
    """The template's brain on the centre of a bare one, at its usual size and at each tilt."""
    centre = transform(template().affine, np.array(ndimage.center_of_mass(template().data)))
    shrunk = np.diag([*[_USUAL_SCALE] * 3, 1.0])
    shrunk[:3, 3] = (1 - _USUAL_SCALE) * centre
    return _tilted(centres_aligned(template(), brain) @ shrunk, centre)


def affine_fits(t1w: Volume, brain: Booleans) -> Iterator[Floats]:
    """Fits to try in turn: to the extracted brain, then to the whole head from several starts.

    The template has no skull, so a fit to the whole head can put the scalp on its cortex.
    """
    stripped = Volume(t1w.data * brain, t1w.affine)
    yield fit_affine(stripped, centred_starts(stripped))
    for start in (*_hanging_from_the_crown(t1w.halved()), np.eye(4)):
        yield fit_affine(t1w, [start])


def _hanging_from_the_crown(head: Volume) -> list[Floats]:
    tissue = ndimage.binary_opening(head.data > bright_level(head.data.ravel()))
    if not tissue.any():
        return []
    positions = transform(head.affine, np.argwhere(tissue).astype(float))
    top = np.percentile(positions[:, 2], 99.9)
    crown = positions[positions[:, 2] > top - _CROWN]
    middle = np.percentile(crown[:, :2], [1, 99], axis=0).mean(axis=0)
    upright = np.diag([*[_USUAL_SCALE] * 3, 1.0])
    upright[:3, 3] = np.r_[middle, top - _SCALP_AND_SKULL] - _USUAL_SCALE * _TOP_OF_BRAIN
    return _tilted(upright, _TOP_OF_BRAIN * [1, 1, 0.1])


def _tilted(upright: Floats, pivot: Floats) -> list[Floats]:
    return [upright @ rigid_matrix(np.r_[0, 0, 0, pitch, 0, 0], pivot) for pitch in _PITCHES]


def _near_brain() -> Booleans:
    return dilated(template("brain").data > 0.5, RIM, template().grid.voxel_size)
