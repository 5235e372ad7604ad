"""Any estimator fitted to NIfTI or CIFTI images, with its maps as images."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from boldscout.arrays import Array
from boldscout.derivatives.images import map_image
from boldscout.errors import InputError
from boldscout.geometry import Geometry
from boldscout.imaging.adapters import ADAPTERS, Subjects
from boldscout.imaging.masking import as_subjects, find_voxels, read_stack
from boldscout.models.base import Model

_NEED_NO_SHARED_VOXELS = ("systems", "profiles", "sources")


@dataclass(frozen=True)
class ImageFit:
    """A fitted model, and its maps as images."""

    model: Any
    #: By the model's attribute without its underscore: an image, or a list with one a subject.
    images: dict[str, Any]
    geometries: list[Geometry]  #: each subject's voxels, in the order of the model's arrays

    def to_image(self, values: Array, subject: int = 0) -> Any:
        """Any (voxels,) or (voxels, maps) array of a subject as an image."""
        return map_image(self.geometries[subject], np.asarray(values))


def fit_images(model: Model, images: Any, mask: Any = None, **arguments: Any) -> ImageFit:
    """Fit an estimator to NIfTI or CIFTI images, and return its maps as images.

    Parameters
    ----------
    model : estimator
        Any of boldscout's. It is fitted in place.
    images : image, or list with an entry for each subject
        An image is a path or a nibabel image, and a list of single maps counts as one image. Its
        maps are the conditions' effects for systems, profiles and ICA, time points for networks,
        trials for sources, and contrast maps for blobs. A subject's entry may be a list of images,
        which are repeats or runs.
    mask : image, or list with one for each subject, optional
        It is resampled to the images by nearest neighbours. One mask for several subjects says
        that they share a space, which turns on the systems' spatial prior. Without a mask, every
        voxel that holds data is used.
    **arguments
        For the model's `fit`, such as `conditions`, the sources' `design` or the blobs' `groups`.
        The blobs' `standard_errors` are images. To fit systems to time series, give `t_r` and
        `events`, and perhaps `confounds`: each a list over subjects of lists over runs, or a
        single table for all.

    Returns
    -------
    ImageFit
        With the fitted `model`, and `images`, a dict by the name of each attribute that is a map:
        `images["labels"][0]` is the first subject's label image. Labels count from 1, with 0
        outside. `to_image(values, subject=0)` makes an image of any other array of voxels.

    References
    ----------
    Abraham A, et al. (2014). Machine learning for neuroimaging with scikit-learn. Frontiers in
    Neuroinformatics 8, 14. The conventions for images and masks are nilearn's.

    Examples
    --------
    >>> import nibabel as nib
    >>> from boldscout import ProfileMixture
    >>> effects = np.random.default_rng(0).normal(size=(8, 8, 8, 3))
    >>> effects[:4, ..., 0] += 5
    >>> effects[4:, ..., 1] += 5
    >>> fit = fit_images(ProfileMixture(2), nib.Nifti1Image(effects, np.eye(4)))
    >>> fit.images["probabilities"][0].shape
    (8, 8, 8, 2)
    """
    if (fit := ADAPTERS.get(getattr(model, "analysis", ""))) is None or isinstance(model, type):
        raise InputError(f"{model!r} is no estimator of boldscout. Give one such as TensorICA().")
    stacks = as_subjects(images)
    if isinstance(mask, list | tuple):
        if len(mask) != len(stacks):
            raise InputError(
                f"There are {len(mask)} masks for {len(stacks)} subjects. Give one each."
            )
        geometries = list(map(find_voxels, stacks, mask))
    elif mask is None and model.analysis in _NEED_NO_SHARED_VOXELS:
        geometries = [find_voxels(own, None) for own in stacks]
    elif mask is None:
        geometries = [find_voxels([stack for own in stacks for stack in own], None)] * len(stacks)
    else:
        geometries = [find_voxels(own, mask) for own in stacks]
    runs = [
        [read_stack(stack, geometry) for stack in own]
        for own, geometry in zip(stacks, geometries, strict=True)
    ]
    subjects = Subjects(runs, geometries, not isinstance(mask, list | tuple | None))
    return ImageFit(model, fit(model, subjects, arguments), geometries)
