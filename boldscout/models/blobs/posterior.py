"""What either model's inference returns, and its draws in grid indices and the images' units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models.blobs.draws import Draws
from boldscout.models.blobs.images import spatial_axes
from boldscout.models.blobs.priors import LOG_WIDTH, SHEAR

#: The levels of the variance components: between groups, and between the images of a group.
LEVELS = ("between", "within")
#: From this posterior probability on, a map counts as having a blob.
PRESENT = 0.5
#: A fitted model keeps this many draws, to score new images by.
PREDICTIVE_DRAWS = 40
#: `blob_map` reaches this many SDs from the centre.
_REACH = 4

#: Tells a progress bar of this many more sweeps.
Advance = Callable[[int], None]


@dataclass(frozen=True)
class Options:
    """The estimator's checked parameters."""

    random_effects: bool
    sweeps: range  #: from the end of the burn-in to `n_iter`
    max_iter: int | None
    min_existence: float
    n_jobs: int | None
    verbose: bool | None


@dataclass(frozen=True, eq=False)
class Coordinates:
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


@dataclass(frozen=True, eq=False)
class Posterior:
    draws: Draws  #: of all chains, one chain after another
    matches: Integers  #: (draws, reported blobs): rows of `draws`, or -1
    coordinates: Coordinates
    by_row: dict[str, Floats]  #: more quantities of each row, in the user's axes and units
    activation_probability: Floats  #: (images, *volume)
    fitted: Floats
    backgrounds: Floats
    noise_smoothness: Floats
    move_counts: dict[str, Integers]  #: how often each was refused and accepted
    n_iter: int
    capacity: int  #: the most blobs that a draw could have
    for_prediction: dict[str, Any]  #: private attributes of the estimator


def blob_samples(posterior: Posterior, matches: Integers) -> dict[str, Floats]:
    """Arrays of shape (draws, blobs, ...), NaN (but for occurrence) where a draw lacks a blob."""
    draws, coordinates = posterior.draws, posterior.coordinates
    covariances = coordinates.to_indices @ _covariances(draws.parameters) @ coordinates.to_indices.T
    axes = spatial_axes(coordinates.grid)
    by_row = {
        "height": draws.means[:, 0] * coordinates.unit,
        "center": draws.means[:, 1:] @ coordinates.to_indices.T,
        "covariance": covariances,
        "extent": _half_maximum_volume(covariances[:, axes][:, :, axes]),
        "occurrence": draws.present.mean(axis=1),
        **posterior.by_row,
    }
    samples = {name: _matched(values, matches) for name, values in by_row.items()}
    return samples | {"occurrence": np.nan_to_num(samples["occurrence"])}


def group_occurrence(draws: Draws, groups: Integers, generator: np.random.Generator) -> Floats:
    """(rows, groups): draws of the rate at which a group's images have a blob (Jeffreys' prior)."""
    members = groups[:, np.newaxis] == np.arange(groups.max() + 1)
    counts = draws.present @ members.astype(int)
    rates: Floats = generator.beta(counts + 0.5, members.sum(axis=0) - counts + 0.5)
    return rates


def mean_where_known(samples: Floats) -> Floats:
    """Over the draws that are not NaN, and NaN without a warning where all are."""
    counts = np.isfinite(samples).sum(axis=0)
    means: Floats = np.nansum(samples, axis=0) / np.where(counts > 0, counts, np.nan)
    return means


def image_summaries(posterior: Posterior) -> tuple[Floats, Floats, Floats]:
    """(images, blobs, ...): the probability of having each blob, and its mean height and centre."""
    values = _matched(posterior.draws.instances, posterior.matches).swapaxes(1, 2)
    means, coordinates = mean_where_known(values), posterior.coordinates
    presence = np.isfinite(values[..., 0]).mean(axis=0)
    return presence, means[..., 0] * coordinates.unit, means[..., 1:] @ coordinates.to_indices.T


def quantiles(samples: Floats, levels: Any) -> Floats:
    """Over the draws that are not NaN, and NaN without a warning where all are."""
    empty = np.isnan(samples).all(axis=0)
    if empty.all():
        return np.full(np.shape(levels) + samples.shape[1:], np.nan)
    return np.where(empty, np.nan, np.nanquantile(np.where(empty, 0, samples), levels, axis=0))


def blob_map(grid: tuple[int, ...], center: Floats, covariance: Floats) -> Floats:
    """The probability that each voxel lies in a blob, whose edge is as in the fitted maps."""
    reach = _REACH * np.sqrt(np.diag(covariance))
    low, high = np.clip([center - reach, center + reach + 1], 0, grid).astype(int)
    offsets = np.moveaxis(np.indices(high - low), 0, -1) + low - center
    distances = (offsets @ np.linalg.pinv(covariance) * offsets).sum(axis=-1)
    probability = np.zeros(grid, dtype=np.float32)
    probability[tuple(map(slice, low, high))] = np.minimum(2 * np.exp(-distances / 2), 1)
    return probability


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
