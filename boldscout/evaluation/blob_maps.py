"""Maps of fitted blobs, and the conditions' effects within them."""

from collections.abc import Iterable, Sequence

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.evaluation.blob_images import BlobImages, onto_grid
from boldscout.geometry import Geometry
from boldscout.models.blobs import ActivationBlobs

#: A voxel is labelled where it lies in a blob in at least this share of the maps.
LEAST_SHARE = 0.25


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
