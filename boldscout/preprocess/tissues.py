"""A person's grey matter, white matter and fluid, and the voxels that give nuisance signals."""

import numpy as np
from scipy import ndimage

from boldscout.arrays import Booleans
from boldscout.preprocess.brain_extraction import eroded
from boldscout.preprocess.template import template
from boldscout.preprocess.volume import Grid, Volume

#: The probability of each tissue, by its BIDS label: CSF, GM and WM.
Tissues = dict[str, Volume]

_PRIOR_FWHM = 6.0  #: mm, for what a warp leaves unaligned
_LEAST_PRIOR = 0.05  #: so that a clear image overrules the template, as in a large ventricle
_N_STEPS = 15  #: of EM, which starts near its end
_VENTRICLE_DEPTH = 20.0  #: mm below the brain's surface; shallower fluid lies against the cortex
_LEAST_FWHM = 4.0  #: mm of blur, within which a nuisance voxel must be nearly pure
_PURITY = {"white_matter": 0.95, "csf": 0.8}  #: of the purest voxel's


def template_tissues() -> Tissues:
    grey, white, brain = (template(kind) for kind in ("grey", "white", "brain"))
    fluid = ndimage.binary_fill_holes(brain.data > 0.5) * (1 - grey.data - white.data).clip(0)
    return {"CSF": Volume(fluid, brain.affine), "GM": grey, "WM": white}


def segment(t1w: Volume) -> Tissues:
    """From a T1w image of even brightness in MNI space.

    A mixture of three Gaussians of one variance, whose weights at each voxel are the template's.
    """
    expected = {name: one.on(t1w.grid) for name, one in template_tissues().items()}
    brain = np.sum([one.data for one in expected.values()], axis=0) > 0.5
    values = t1w.data[brain] / t1w.data[brain].mean()
    prior = np.array([one.blurred(_PRIOR_FWHM).data[brain] for one in expected.values()])
    prior += _LEAST_PRIOR
    means, variance = np.percentile(values, [2, 40, 85]).astype(np.float32), values.var() / 4
    for _ in range(_N_STEPS):
        squares = (values - means[:, None]) ** 2
        weights = prior * np.exp((squares.min(axis=0) - squares) / (2 * variance))
        weights /= weights.sum(axis=0)
        variance = (weights * squares).sum() / len(values)
        means = weights @ values / weights.sum(axis=1)
    maps = np.zeros((len(prior), *brain.shape), np.float32)
    maps[:, brain] = weights
    return {name: Volume(one, t1w.affine) for name, one in zip(expected, maps, strict=True)}


def nuisance_masks(tissues: Tissues, grid: Grid) -> dict[str, Booleans]:
    """Deep white matter and the ventricles, by the names of their confounds."""
    fluid = tissues["CSF"]
    brain = ndimage.binary_fill_holes(sum(one.data for one in tissues.values()) > 0.5)
    deep = eroded(brain, _VENTRICLE_DEPTH, fluid.grid.voxel_size)
    maps = {"white_matter": tissues["WM"], "csf": Volume(fluid.data * deep, fluid.affine)}
    fwhm = max(_LEAST_FWHM, grid.voxel_size.max())
    shares = {name: one.blurred(fwhm).on(grid).data for name, one in maps.items()}
    return {name: share > _PURITY[name] * share.max() for name, share in shares.items()}
