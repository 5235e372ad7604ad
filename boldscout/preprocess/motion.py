"""Non-steady-state volumes, and head motion within a run."""

import numpy as np
from scipy import ndimage

from boldscout.arrays import Booleans, Floats
from boldscout.preprocess.masks import UNMASKED_SHARE
from boldscout.preprocess.resampling import spline_values
from boldscout.preprocess.rigid_fit import fit_rigid
from boldscout.preprocess.volume import Volume
from boldscout.quality.volumes import sample_voxels

FEWEST_SLICES = 6  #: fewer cannot constrain a rotation out of their plane
_REFERENCE_VOLUMES = 15  #: whose median is the reference
_EARLY_VOLUMES = 50  #: give the steady-state level, the noise and the reference
_MOST_DUMMY_SCANS = 20  #: a longer bright stretch is drift
_OUTLIER_SCORE = 3.5  #: robust SDs by which a dummy scan is brighter than the steady state
_LEAST_EXCESS = 0.01  #: and the least fraction of that level by which it is
_LARGEST_ERROR = 0.05  #: voxels; the standard error above which motion is not estimated


def count_dummy_scans(series: Floats) -> int:
    """How many volumes at the start are brighter than the steady state."""
    level = series[..., :_EARLY_VOLUMES].mean(axis=(0, 1, 2), dtype=float)
    excess = level - np.median(level)
    spread = 1.4826 * np.median(np.abs(excess))
    bright = excess > max(_OUTLIER_SCORE * spread, _LEAST_EXCESS * abs(np.median(level)))
    return int(np.cumprod(bright[:_MOST_DUMMY_SCANS]).sum())


def why_motion_is_unknowable(series: Floats, valid: Booleans) -> str | None:
    """The reason that a rigid fit to these volumes would be noise, if there is one."""
    if min(valid.shape) < FEWEST_SLICES:
        return f"the images have fewer than {FEWEST_SLICES} slices"
    early = series[..., :_EARLY_VOLUMES]
    noise = np.median(np.diff(_sample(early, valid), axis=-1).var(axis=-1)) / 2
    # Slopes from two halves of the volumes share the anatomy, but not the noise.
    first, second = (
        _rigid_jacobian(half.mean(axis=-1), valid) for half in np.array_split(early, 2, axis=-1)
    )
    information = np.linalg.eigvalsh(first.T @ second + second.T @ first)[0] / 2
    if information * _LARGEST_ERROR**2 <= noise:
        return "the images show too little anatomy"
    return None


def _rigid_jacobian(volume: Floats, valid: Booleans) -> Floats:
    """(voxels, 6): the change for each shift and turn that moves a typical voxel by one."""
    slopes = np.column_stack([along[valid] for along in np.gradient(volume.astype(float))])
    arms = np.argwhere(valid) - np.argwhere(valid).mean(axis=0)
    return np.hstack([slopes, np.cross(arms, slopes) / max(np.sqrt(3) * arms.std(), 1)])


def estimate_motion(series: Volume, valid: Booleans, dummy_scans: int) -> tuple[Volume, Floats]:
    """A reference volume, and (volumes, 4, 4) matrices from it to each volume."""
    early = series.data[..., dummy_scans : dummy_scans + _EARLY_VOLUMES]
    region = np.ones_like(valid)
    # What lies outside a mask stands still, and would hold the fit back.
    if valid.mean() < UNMASKED_SHARE:
        interior = ndimage.binary_erosion(valid)
        knowable = interior.any() and why_motion_is_unknowable(early, interior) is None
        region = interior if knowable else valid
    reference = _reference(Volume(early, series.affine), region)
    return reference, fit_rigid(reference, series.data, region)


def _reference(early: Volume, region: Booleans) -> Volume:
    """The median of the most typical volumes, after each is registered to the most typical."""
    sample = _sample(early.data, region)
    departures = np.square(sample - np.median(sample, axis=1, keepdims=True)).sum(axis=0)
    volumes = early.data.T[np.argsort(departures, kind="stable")[:_REFERENCE_VOLUMES]].T
    typical = volumes[..., 0]
    matrices = fit_rigid(Volume(typical, early.affine), volumes, region)
    moves = np.linalg.inv(early.affine) @ matrices @ early.affine
    voxels = np.indices(region.shape, np.float32).reshape(3, -1)
    aligned = spline_values(volumes, moves, voxels)
    aligned = np.sort(np.where(np.isnan(aligned), typical.ravel(), aligned), axis=0)
    return Volume(aligned[len(aligned) // 2].reshape(region.shape), early.affine)


def _sample(series: Floats, region: Booleans) -> Floats:
    """(voxels, volumes) for some voxels, spread over the region."""
    voxels = np.argwhere(region)
    sample: Floats = series[tuple(voxels[sample_voxels(len(voxels))].T)]
    return sample
