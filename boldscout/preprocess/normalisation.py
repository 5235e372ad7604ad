"""From a T1w image to the MNI template: an affine fit that is checked, then a nonlinear warp."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from joblib import effective_n_jobs

from boldscout.arrays import Booleans, Floats
from boldscout.errors import InputError, Problem, warn
from boldscout.inputs.images import load_image
from boldscout.inputs.placement import in_millimetres, warn_of_placement
from boldscout.preprocess.affine_fit import RIM, affine_fits
from boldscout.preprocess.anatomy import average_heads, correct_bias
from boldscout.preprocess.brain_extraction import dilated, extract_brain
from boldscout.preprocess.fit_checks import FitCheck, is_slab
from boldscout.preprocess.registration import correlation
from boldscout.preprocess.resampling import cubic_on
from boldscout.preprocess.template import template, template_grid
from boldscout.preprocess.trilinear import values_at
from boldscout.preprocess.volume import Grid, Volume
from boldscout.preprocess.warping import WARP_VOXEL, estimate_warp, jacobian
from boldscout.quality.values import bright_level

_MOST_FOLDED = 0.001  #: the share of the brain in which a warp that is kept may fold
_LARGEST_LOSS = 0.02  #: in correlation with the template, which only a near-perfect fit may lose


@dataclass(frozen=True, eq=False)
class Normalisation:
    """How a head lies in the template, whose points the warp moves first, and then the matrix."""

    t1w: Volume  #: of even brightness, in voxels of at least 2 mm
    mni_to_t1w: Floats
    brain: Booleans  #: as extracted, on the grid of `t1w`
    check: FitCheck  #: of the affine part
    warp: Volume | None = None  #: (x, y, z, 3) in mm; None if the fit is affine

    def warped(self, grid: Grid) -> Grid:
        """A grid in MNI space, with each voxel where the warp takes it."""
        if self.warp is None:
            return grid
        to_indices, positions = np.linalg.inv(self.warp.affine), grid.positions()
        shifts = [values_at(self.warp.data[..., axis], to_indices, positions) for axis in range(3)]
        return replace(grid, displacement=np.stack(shifts, axis=-1))

    def t1w_on(self, grid: Grid) -> Volume:
        """The T1w image on a grid in MNI space."""
        return self.t1w.on(self.warped(grid), self.mni_to_t1w)

    def apply(self, image: Any, order: int = 1) -> nib.Nifti1Image:
        """Resample an image in the T1w's space to the template's 2 mm grid.

        Parameters
        ----------
        image : nibabel image or path
            A volume or a series of them, on any grid.
        order : int
            Of the spline: 0 takes the nearest voxel, as labels need, 1 is linear and 3 cubic.

        Returns
        -------
        nibabel.Nifti1Image
        """
        image = _opened(image)
        data, grid = np.asanyarray(image.dataobj), self.warped(template().grid)
        data = data if order == 0 else data.astype(np.float32)
        if order > 1 and not np.isfinite(data).all():
            raise InputError(
                "The image has missing or infinite values, which a spline of this order would "
                "spread to every voxel. Fill them in, or use order=1."
            )
        volumes = np.moveaxis(data.reshape(*data.shape[:3], -1), -1, 0)
        moved = [Volume(one, image.affine).on(grid, self.mni_to_t1w, order).data for one in volumes]
        result = np.stack(moved, axis=-1).reshape(grid.shape + data.shape[3:])
        resampled = nib.Nifti1Image(result, grid.affine, dtype=result.dtype)
        resampled.set_sform(grid.affine, code="mni")
        return resampled


def to_template(t1w: Any, *, nonlinear: bool = True, n_jobs: int | None = None) -> Normalisation:
    """Place a head, with or without its skull, in the MNI152NLin2009aSym template.

    Parameters
    ----------
    t1w : nibabel image or path, or a list of them
        T1-weighted. Several images of one head are averaged, in the space of the first.
    nonlinear : bool
        Whether a warp follows the affine fit.
    n_jobs : int, optional
        Threads; by default all that are granted. The result is the same for any number.

    Returns
    -------
    Normalisation
        Its `apply(image, order=1)` resamples an image in the T1w's space to the template.

    Raises
    ------
    InputError
        If the fit cannot be trusted.

    References
    ----------
    The warp is made by greedy (the picsl-greedy package), and the bias field by niimath's N4.

    Examples
    --------
    >>> from nilearn.datasets import load_mni152_template
    >>> t1w = load_mni152_template(resolution=3)
    >>> to_template(t1w, nonlinear=False).apply(t1w).shape
    (99, 117, 95)
    """
    images = [_opened(one) for one in (t1w if isinstance(t1w, list | tuple) else [t1w])]
    names = [image.get_filename() or f"T1w image {n}" for n, image in enumerate(images, 1)]
    found = place(list(map(_head, images)), names)
    if fault := found.check.fault:
        cause = f"its fit to the template failed its check ({fault})"
        raise Problem(names[0], cause, "Give a T1-weighted image of a whole head").error()
    return with_warp(found, names[0], effective_n_jobs(n_jobs or -1)) if nonlinear else found


def place(
    images: Sequence[Volume], names: Sequence[str], scratch: Path | None = None
) -> Normalisation:
    """The first affine fit that passes its check, or else the best that was found."""
    t1w = average_heads(images, names)
    brain = t1w.data > bright_level(t1w.data[::2, ::2, ::2].ravel())
    if is_slab(t1w.grid) or not brain.any() or brain.all():
        return Normalisation(t1w, np.eye(4), brain, FitCheck(0.0, 0.0))
    # Bias correction and brain extraction each need the other.
    for _ in range(2):
        t1w = correct_bias(t1w, brain, scratch)
        brain = found if (found := extract_brain(t1w)).any() else brain
    fits = []
    for matrix in affine_fits(t1w, brain):
        placed = Volume(template("brain").data, matrix @ template().affine).on(t1w.grid).data > 0.5
        even = correct_bias(t1w, placed, scratch) if (t1w.data[placed] > 0).any() else t1w
        fits.append(Normalisation(even, matrix, brain, FitCheck.of(even, matrix)))
        if fits[-1].check.fault is None:
            return fits[-1]
    return max(fits, key=lambda fit: fit.check.template_match)


def with_warp(
    fit: Normalisation, name: str, n_jobs: int = 1, scratch: Path | None = None
) -> Normalisation:
    """The fit with its warp; or as it is, with a warning, if the warp folds or matches worse."""
    grid = template_grid(WARP_VOXEL)
    fixed, inside = template().on(grid), template("brain").on(grid).data > 0.5
    # Either mask may cut off some cortex, and neither holds scalp.
    kept = inside | (Volume(1.0 * fit.brain, fit.t1w.affine).on(grid, fit.mni_to_t1w).data > 0.5)
    moving = Volume(cubic_on(fit.t1w, grid, fit.mni_to_t1w) * kept, grid.affine)
    warp = estimate_warp(fixed, moving, dilated(inside, RIM, grid.voxel_size), n_jobs, scratch)
    after = moving.on(replace(grid, displacement=warp.data))
    before, now = (correlation(fixed.data[inside], one.data[inside]) for one in (moving, after))
    if (jacobian(warp)[inside] <= 0).mean() > _MOST_FOLDED or not now > before - _LARGEST_LOSS:
        warn(f"{name}: its warp to the template failed its check, so the fit is affine only.")
        return fit
    return replace(fit, warp=warp)


def _opened(image: Any) -> Any:
    image = load_image(Path(image)) if isinstance(image, str | PathLike) else image
    if not isinstance(image, nib.spatialimages.SpatialImage) or image.ndim < 3:
        raise InputError("A volume is needed. Give a NIfTI image or its path.")
    if isinstance(image, nib.Nifti1Image) and image.affine is not None:
        name = Path(image.get_filename() or "The image")
        warn_of_placement(image := in_millimetres(image, name), name)
    return image


def _head(image: Any) -> Volume:
    data = np.nan_to_num(np.asarray(image.dataobj, np.float32), posinf=0, neginf=0)
    return Volume(data.reshape(*data.shape[:3], -1).mean(axis=-1), image.affine)
