"""Maps of fitted blobs, and the conditions' effects within them."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine

from boldscout.arrays import Floats, Integers
from boldscout.evaluation.blob_images import BlobImages, onto_grid
from boldscout.evaluation.blob_tables import fwhm_in_mm
from boldscout.evaluation.clusters import missed_clusters
from boldscout.geometry import Geometry
from boldscout.models.blobs import ActivationBlobs

#: A voxel is labelled where it lies in a blob in at least this share of the maps.
LEAST_SHARE = 0.25
#: A blob is near a cluster within its mean FWHM, or within this many mm if that is more.
_NEAR = 10.0


def blob_shares(model: ActivationBlobs, images: BlobImages, subject: str | None) -> Floats:
    """(blobs, voxels): the share of a subject's maps, or of all, in which a voxel is in a blob."""
    return model.blob_maps(images.of(subject))[:, images.geometry(subject).mask]


def segmentation(shares: Sequence[Floats], labels: Integers) -> tuple[Integers, Floats]:
    """From several fits' `blob_shares`: each voxel's label or -1, and (voxels, blobs) shares that
    sum to 1 at most. Without a blob, the shares are a single map of zeros.
    """
    joined = np.concatenate(shares).T
    # The first column wins where no blob is frequent enough.
    winners = np.c_[np.full(len(joined), LEAST_SHARE), joined].argmax(axis=1)
    joined /= joined.sum(axis=1, keepdims=True).clip(min=1)
    return np.r_[-1, labels][winners], joined if len(labels) else joined.sum(axis=1)


def statistic_map(volumes: Floats, images: BlobImages, subject: str | None) -> Floats:
    """(images, *grid) at the voxels: a column for each of a subject's maps, or the mean of all."""
    chosen = images.of(subject)
    values = volumes[chosen][:, images.geometry(subject).mask].T
    return values if subject and len(chosen) > 1 else values.mean(axis=1)


def clusters_without_blob(model: ActivationBlobs, images: BlobImages) -> pd.DataFrame | None:
    """The plain t map's `missed_clusters`, or None if there is no such map."""
    if (plain := images.t_map()) is None:
        return None
    radii = fwhm_in_mm(model.covariances_, images).mean(axis=1).clip(min=_NEAR)
    centres = apply_affine(images.affine, model.centers_)
    return missed_clusters(*plain, images.affine, centres, radii, model.heights_)


def blob_profiles(
    model: ActivationBlobs, images: BlobImages, effects: Iterable[tuple[str, Geometry, Floats]]
) -> Floats:
    """(blobs, conditions): mean effects, weighing voxels and people by having the blob.

    `effects` has each subject's label, voxels and (voxels, conditions) effects.
    """
    totals, weights = [], []
    for subject, geometry, values in effects:
        grid, shares = images.geometry(subject), blob_shares(model, images, subject)
        on_grid = np.array([onto_grid(column, geometry, grid)[grid.mask] for column in values.T]).T
        totals.append(shares @ np.nan_to_num(on_grid))
        weights.append(shares @ np.isfinite(on_grid))
    weight = np.sum(weights, axis=0, dtype=float)
    means: Floats = np.sum(totals, axis=0) / np.where(weight > 0, weight, np.nan)
    return means
