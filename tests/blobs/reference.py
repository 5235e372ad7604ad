"""The model of activation blobs in plain NumPy: its densities, and draws from them."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from scipy.special import softmax

from boldscout.models.blobs.priors import CENTRE, LOG_SPREAD, LOG_WIDTH, SHEAR, Prior

CUTOFF = 12


@dataclass
class Blob:
    parameters: np.ndarray
    sign: float
    values: np.ndarray  # (images, 4): height and centre, NaN where absent

    def copy(self):
        return replace(self, parameters=self.parameters.copy(), values=self.values.copy())

    @property
    def present(self):
        return ~np.isnan(self.values[:, 0])

    @property
    def count(self):
        return int(self.present.sum())

    @property
    def mean(self):
        mean = self.parameters[:4].copy()
        mean[0] = self.sign * np.exp(mean[0])
        return mean

    @property
    def widths(self):
        return np.exp(self.parameters[LOG_WIDTH])


def pack(blobs, n_images):
    """As `Sampler.export` gives them."""
    return (
        np.reshape([blob.parameters for blob in blobs], (-1, 14)),
        np.array([blob.sign for blob in blobs], dtype=float),
        np.reshape([blob.values for blob in blobs], (-1, n_images, 4)),
    )


def unpack(parameters, signs, values):
    return [Blob(*parts) for parts in zip(parameters, signs, values, strict=True)]


class Likelihood:
    def __init__(self, values, weights, coupling, spacing):
        self.values, self.weights, self.coupling, self.spacing = values, weights, coupling, spacing
        self.places = np.indices(values.shape[1:]) * np.reshape(spacing, (3, 1, 1, 1))
        self.axes = [axis for axis in range(3) if values.shape[axis + 1] > 1]

    def bump(self, blob, image):
        height, centre = blob.values[image, 0], blob.values[image, 1:]
        squares = distance(self.places - centre.reshape(3, 1, 1, 1), blob)
        floor = np.exp(-CUTOFF / 2)
        return height * np.maximum(np.exp(-squares / 2) - floor, 0) / (1 - floor)

    def surface(self, blobs, image, overlap):
        bumps = [self.bump(blob, image) for blob in blobs if blob.values[image, 0] > -np.inf]
        bumps = np.array([np.zeros(self.values.shape[1:]), *bumps])
        return overlap * bumps.sum(axis=0) + (1 - overlap) * (bumps.max(0) + bumps.min(0))

    def inner_product(self, image, left, right):
        weight = self.weights[image]
        left, right = weight * left, weight * right
        total = np.vdot(left, right)
        for axis in self.axes:
            ahead = (slice(None),) * axis + (slice(1, None),)
            behind = (slice(None),) * axis + (slice(-1),)
            joined = weight[ahead] * weight[behind] > 0
            steps = joined * (left[ahead] - left[behind]), right[ahead] - right[behind]
            total += self.coupling[axis] * np.vdot(*steps)
        return total

    def log_density(self, image, mean):
        residual = self.values[image] - mean
        return -0.5 * self.inner_product(image, residual, residual)

    def noise_factor(self, image):
        """Times a standard normal vector, the noise at the image's voxels."""
        inside = self.weights[image] > 0
        basis = np.eye(inside.size)[inside.ravel()].reshape(-1, *inside.shape)
        precision = [[self.inner_product(image, a, b) for a in basis] for b in basis]
        return np.linalg.cholesky(np.linalg.inv(precision))


def log_normal(deviation, variance):
    return -0.5 * np.sum(deviation**2 / variance + np.log(2 * np.pi * variance))


def variances(blob, prior):
    """Of height and coordinates, within and between groups."""
    spread = np.exp(2 * blob.parameters[LOG_SPREAD]) * (prior.deviation[LOG_SPREAD] > 0)
    spread[:2] *= np.exp(2 * blob.parameters[0])
    return spread[[0, 2, 2, 2]], spread[[1, 3, 3, 3]]


def cell(blob, prior):
    index = np.floor(blob.parameters[CENTRE] / prior.spacing + 0.5).astype(int)
    inside = ((index >= 0) & (index < prior.support.shape)).all() and prior.support[tuple(index)]
    return tuple(index) if inside else None


def log_density(blob, prior):
    """Of a template and its instances, given which images have one."""
    if cell(blob, prior) is None:
        return -np.inf
    normal = (prior.deviation > 0) & np.isfinite(prior.deviation)
    total = log_normal((blob.parameters - prior.mean)[normal], prior.deviation[normal] ** 2)
    total -= np.log(2 * prior.support.sum() * prior.spacing.prod())
    varying, present = prior.components, blob.present
    within, between = (variance[varying] for variance in variances(blob, prior))
    deviations = (blob.values - blob.mean)[present][:, varying]
    members = prior.groups[present] == np.arange(len(prior.log_patterns))[:, np.newaxis]
    inflation = 1 + members.sum(axis=1, keepdims=True) * between / within
    shared = (members @ deviations) ** 2 * between / within**2 / inflation
    return total + log_normal(deviations, within) + 0.5 * np.sum(shared - np.log(inflation))


def log_rates(present, prior):
    """The joint probability of each rate and this set of images."""
    counts = np.bincount(prior.groups, present).astype(int)
    return prior.log_rate_weights + prior.log_patterns[np.arange(len(counts)), counts].sum(axis=0)


def log_prior(blob, prior):
    if blob is None or blob.count == 0:
        return 0
    odds = np.log(prior.mean_count / (1 + prior.mean_count))
    return odds + log_density(blob, prior) + np.logaddexp.reduce(log_rates(blob.present, prior))


def distance(offsets, blob):
    """The squared Mahalanobis length of (3, ...) offsets from the blob's centre."""
    z, (a, b, c) = (offsets.T / blob.widths).T, blob.parameters[SHEAR]
    return z[0] ** 2 + (z[1] + a * z[0]) ** 2 + (z[2] + b * z[0] + c * z[1]) ** 2


def are_separate(blobs, prior):
    return all(
        distance(other.parameters[CENTRE] - blob.parameters[CENTRE], blob) >= prior.separation**2
        for blob, other in permutations([blob for blob in blobs if blob.count], 2)
    )


def draw_blobs(prior: Prior, generator):
    """From the prior, top down, with the groups' effects explicit."""
    odds = prior.mean_count / (1 + prior.mean_count)
    probabilities = softmax(np.log(odds) * np.r_[: prior.capacity + 1])
    while True:
        count = generator.choice(prior.capacity + 1, p=probabilities)
        blobs = [_draw_blob(prior, generator) for _ in range(count)]
        if are_separate(blobs, prior):
            return blobs


def _draw_blob(prior, generator):
    n_images, n_groups = len(prior.groups), len(prior.log_patterns)
    present = np.zeros(n_images, dtype=bool)
    while not present.any():
        rate = generator.choice(prior.rates, p=softmax(-0.3 * prior.rates))
        rates = generator.gamma(2 * rate, 1 / 2, n_groups) if n_groups > 1 else np.array([rate])
        present = generator.poisson(rates[prior.groups]) > 0
    parameters = generator.normal(prior.mean, np.nan_to_num(prior.deviation, posinf=0))
    voxel = generator.choice(np.argwhere(prior.support))
    free = prior.deviation[CENTRE] > 0
    parameters[CENTRE] = (voxel + generator.uniform(-0.5, 0.5, 3)) * prior.spacing * free
    blob = Blob(parameters, generator.choice([-1.0, 1.0]), np.full((n_images, 4), np.nan))
    within, between = (np.sqrt(v) * (prior.deviation[:4] > 0) for v in variances(blob, prior))
    groups = generator.normal(blob.mean, between, (n_groups, 4))
    blob.values[present] = generator.normal(groups[prior.groups], within)[present]
    return blob
