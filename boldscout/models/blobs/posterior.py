"""Draws of each recurring blob, in grid indices and the images' units, and the maps they give."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.models.blobs._canvas import Canvas
from boldscout.models.blobs.draws import Draws
from boldscout.models.blobs.images import spatial_axes
from boldscout.models.blobs.priors import LOG_WIDTH, SHEAR, Prior
from boldscout.models.parallel import checkpoint

#: From this posterior probability on, a map counts as having a blob.
PRESENT = 0.5
_PAINTED_DRAWS = 200
_REACH = 4

#: Where a random effect varies: between groups, and between the images of one group.
LEVELS = ("between", "within")


@dataclass(frozen=True, eq=False)
class Frame:
    """From the sampler's three axes and units to the user's."""

    grid: tuple[int, ...]
    spacing: Floats  #: of the full grid, along the sampler's axes
    unit: float

    @property
    def to_indices(self) -> Floats:
        """(axes of the grid, 3)"""
        axes = spatial_axes(self.grid)
        matrix = np.zeros((len(self.grid), 3))
        matrix[axes] = np.diag(1 / self.spacing)[3 - len(axes) :]
        return matrix


def blob_samples(
    draws: Draws, matches: Integers, prior: Prior, frame: Frame, generator: np.random.Generator
) -> dict[str, Floats]:
    """Arrays of shape (draws, blobs, ...), NaN (but for occurrence) where a draw lacks a blob."""
    free = prior.deviation > 0
    within, between = draws.variances(free)
    covariances = frame.to_indices @ _covariances(draws.parameters) @ frame.to_indices.T
    axes = spatial_axes(frame.grid)
    by_row = {
        "height": draws.means[:, 0] * frame.unit,
        "center": draws.means[:, 1:] @ frame.to_indices.T,
        "covariance": covariances,
        "extent": _half_maximum_volume(covariances[:, axes][:, :, axes]),
        "occurrence": draws.present.mean(axis=1),
        "height_variance": np.c_[between[:, 0], within[:, 0]] * frame.unit**2,
        "position_variance": np.c_[between[:, 3], within[:, 3]],
    }
    if prior.groups.max() > 0:
        by_row |= _group_samples(draws, prior.groups, free, frame, generator)
    samples = {name: _matched(values, matches) for name, values in by_row.items()}
    return samples | {"occurrence": np.nan_to_num(samples["occurrence"])}


def image_summaries(draws: Draws, matches: Integers, frame: Frame) -> tuple[Floats, Floats, Floats]:
    """(images, blobs, ...): the probability of having each blob, and its mean height and centre."""
    n_images = draws.instances.shape[1]
    presence, means = np.zeros((n_images, matches.shape[1])), []
    for blob, rows in enumerate(matches.T):
        values = draws.instances[rows[rows >= 0]].astype(float)
        count = np.isfinite(values[:, :, :1]).sum(axis=0)
        presence[:, blob] = count[:, 0] / len(rows)
        means.append(np.nansum(values, axis=0) / np.where(count > 0, count, np.nan))
    mean = np.reshape(means, (-1, n_images, 4)).swapaxes(0, 1)
    return presence, mean[..., 0] * frame.unit, mean[..., 1:] @ frame.to_indices.T


def image_maps(draws: Draws, image: int, shape: tuple[int, ...], frame: Frame) -> Floats:
    """(2, *shape): the probability that a voxel lies in a blob, and the mean surface.

    A Gaussian has no edge, so the edge is taken to lie anywhere between half its peak and zero.
    """
    ones = np.ones((1, *shape), dtype=np.float32)
    canvas = Canvas(ones, ones, np.zeros(3), frame.spacing)
    draws = draws.thinned(_PAINTED_DRAWS)
    totals = np.zeros((2, *shape), dtype=np.float32)
    for rows, overlap in zip(draws.rows(), draws.overlap, strict=True):
        checkpoint()
        bumps = draws.bumps(rows, image)
        canvas.overlap = overlap
        canvas.paint(0, bumps)
        totals[1] += canvas.surfaces[0]
        bumps[:, 0], canvas.overlap = 2, 0
        canvas.paint(0, bumps)
        totals[0] += np.minimum(canvas.surfaces[0], 1)
    totals[1] *= frame.unit
    return totals / len(draws)


def quantiles(samples: Floats, levels: Any) -> Floats:
    """Over the draws that are not NaN, and NaN without a warning where all are."""
    empty = np.isnan(samples).all(axis=0)
    if empty.all():
        return np.full(np.shape(levels) + samples.shape[1:], np.nan)
    return np.where(empty, np.nan, np.nanquantile(np.where(empty, 0, samples), levels, axis=0))


def blob_map(grid: tuple[int, ...], center: Floats, covariance: Floats) -> Floats:
    """The probability that each voxel lies in one given blob, with the edge of `image_maps`."""
    reach = _REACH * np.sqrt(np.diag(covariance))
    low, high = np.clip([center - reach, center + reach + 1], 0, grid).astype(int)
    offsets = np.moveaxis(np.indices(high - low), 0, -1) + low - center
    distances = (offsets @ np.linalg.pinv(covariance) * offsets).sum(axis=-1)
    probability = np.zeros(grid, dtype=np.float32)
    probability[tuple(map(slice, low, high))] = np.minimum(2 * np.exp(-distances / 2), 1)
    return probability


def _group_samples(
    draws: Draws, groups: Integers, free: Booleans, frame: Frame, generator: np.random.Generator
) -> dict[str, Floats]:
    effects, rates = [], []
    for group in range(groups.max() + 1):
        members = groups == group
        count = draws.present[:, members].sum(axis=1)
        mean, variance = draws.group_effects(members, free)
        effect = generator.normal(mean, np.sqrt(variance))
        effects.append(np.where(count[:, np.newaxis] > 0, effect, np.nan))
        rates.append(generator.beta(count + 0.5, members.sum() - count + 0.5))
    values = np.stack(effects, axis=1)
    return {
        "group_height": values[..., 0] * frame.unit,
        "group_center": values[..., 1:] @ frame.to_indices.T,
        "group_occurrence": np.stack(rates, axis=1),
    }


def _covariances(parameters: Floats) -> Floats:
    whitening = np.tile(np.eye(3), (len(parameters), 1, 1))
    whitening[:, [1, 2, 2], [0, 0, 1]] = parameters[:, SHEAR]
    root = np.linalg.inv(whitening / np.exp(parameters[:, np.newaxis, LOG_WIDTH]))
    covariances: Floats = root @ root.swapaxes(1, 2)
    return covariances


def _half_maximum_volume(covariances: Floats) -> Floats:
    n_axes = covariances.shape[1]
    ball = (np.pi if n_axes == 2 else 4 / 3 * np.pi) * (2 * np.log(2)) ** (n_axes / 2)
    volumes: Floats = ball * np.sqrt(np.linalg.det(covariances))
    return volumes


def _matched(values: Floats, matches: Integers) -> Floats:
    """Row -1, a draw without the blob, is the NaN that is appended here."""
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[matches]
