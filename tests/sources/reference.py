"""The kernels in NumPy: dense, in float64, with Gaussian algebra on whole matrices."""

from dataclasses import dataclass

import numpy as np

from boldscout.models.sources.layout import Tiling, Voxels
from boldscout.models.sources.state import Prior, Scales
from boldscout.models.sources.statistics import Statistics


@dataclass
class Case:
    """A small problem. Lists are over subjects; targets are (channels, voxels), times `roots`."""

    positions: list
    roots: list
    targets: list
    information: np.ndarray
    prior: Prior
    scales: Scales
    dispersion: float = 1.0  # of the source in hand

    def statistics(self):
        tilings = [Tiling.of(points) for points in self.positions]
        targets = np.concatenate(
            [t.pack(part) for t, part in zip(tilings, self.targets, strict=True)]
        )
        sizes = np.array([part.size for part in self.targets], float)
        voxels = Voxels.of(tilings, self.roots)
        return Statistics(voxels, targets, self.information, 0 * sizes, sizes, None, None, None, 1)

    def bases(self, geometry):
        places = zip(self.positions, self.roots, geometry[1:], strict=True)
        return [root * basis(points, own) for points, root, own in places]

    def residuals(self, geometry, weights):
        left = [part.copy() for part in self.targets]
        for place, heights in zip(geometry, weights, strict=True):
            for part, own, image in zip(left, heights[1:], self.bases(place), strict=True):
                part -= np.outer(own, image)
        return left

    def sums(self, geometry, left):
        """(subjects, channels) the precision and the linear term that the data give a weight."""
        bases = self.bases(geometry)
        norms = np.array([image @ image for image in bases])
        cross = np.array([part @ image for part, image in zip(left, bases, strict=True)])
        return self.scales.precision * norms[:, None], self.scales.precision * cross

    def weight_prior(self, channel):
        """The covariance of the group's weight and the subjects'."""
        spread = [0] + [self.dispersion * self.scales.weight_spread[channel]] * len(self.positions)
        return self.scales.weight_variance[channel] + np.diag(spread)

    def weight_posterior(self, geometry, left):
        """The log Bayes factor, and each channel's mean and covariance of the weights."""
        precision, linear = (np.pad(part, [(1, 0), (0, 0)]) for part in self.sums(geometry, left))
        evidence, means, covariances = 0, [], []
        for channel in range(precision.shape[1]):
            prior = self.weight_prior(channel)
            widening = np.eye(len(prior)) + prior * precision[:, channel]
            covariances.append(np.linalg.solve(widening, prior))
            means.append(covariances[-1] @ linear[:, channel])
            evidence += (means[-1] @ linear[:, channel] - np.linalg.slogdet(widening)[1]) / 2
        return evidence, np.transpose(means), covariances

    def log_prior(self, geometry):
        prior, spread = self.prior, self.scales.geometry_spread
        if np.any(geometry[0, :3] < prior.low) or np.any(geometry[0, :3] > prior.high):
            return -np.inf
        scatter = np.sum((geometry[1:] - geometry[0])[:, spread > 0] ** 2 / spread[spread > 0])
        return -((geometry[0, 3] - prior.log_width) ** 2 / prior.log_width_variance + scatter) / 2

    def log_posterior(self, geometry, left):
        return self.log_prior(geometry) + self.weight_posterior(geometry, left)[0]


def basis(positions, geometry):
    squares = np.sum((positions - geometry[:3]) ** 2, axis=1)
    return np.maximum(np.exp(-squares / (2 * np.exp(2 * geometry[3]))) - np.exp(-8), 0)


def sweep(case, geometry, weights, active, steps, dispersion, log_odds, uniforms, moves, noise):
    """One untuned sweep of the sampler, in place."""
    prior, spread = case.prior, case.scales.geometry_spread
    for k, (chance, move) in enumerate(zip(uniforms, moves, strict=True)):
        group_weights, tests = weights[k, 0].copy(), np.log(chance[6:])
        weights[k], case.dispersion = 0, dispersion[k]
        left = case.residuals(geometry, weights)
        if chance[0] < 0.25 and active[k]:
            evidence = case.weight_posterior(geometry[k], left)[0]
            active[k] = np.log(chance[1]) > -log_odds - evidence
        elif chance[0] < 0.25:
            centre = prior.low + chance[3:6] * (prior.high - prior.low)
            group = np.append(centre, prior.log_width + prior.log_width_variance**0.5 * move[0, 3])
            born = np.vstack([group, group + np.sqrt(spread) * move[1:]])
            if np.log(chance[1]) < log_odds + case.weight_posterior(born, left)[0]:
                active[k], geometry[k] = True, born
        elif active[k] and prior.hierarchical and chance[2] < 0.5:
            _move_subjects(case, geometry[k], group_weights, left, steps[k], tests, move)
        elif active[k]:
            moved = geometry[k] + _step(prior, geometry[k, 0], steps[k, 0], move[0])
            if tests[0] < case.log_posterior(moved, left) - case.log_posterior(geometry[k], left):
                geometry[k] = moved
        if active[k]:
            _, means, covariances = case.weight_posterior(geometry[k], left)
            for c, covariance in enumerate(covariances):
                root = np.linalg.cholesky(covariance + 1e-14 * np.eye(len(covariance)))
                weights[k, :, c] = means[:, c] + root @ noise[k, :, c]


def _step(prior, geometry, size, move):
    widening = 0.6 * size * move[3]
    return prior.free * np.append(size * np.exp(geometry[3] + widening / 2) * move[:3], widening)


def _move_subjects(case, geometry, group_weights, left, steps, tests, move):
    prior, spread = case.prior, case.scales.geometry_spread

    def log_posterior(places):
        precision, linear = case.sums(places, left)
        variance = case.dispersion * case.scales.weight_spread
        fit = (linear + group_weights / variance) ** 2 / (precision + 1 / variance)
        return case.log_prior(places) + np.sum(fit - np.log1p(variance * precision)) / 2

    for row in range(1, len(geometry)):
        moved = geometry.copy()
        moved[row] += _step(prior, geometry[row], steps[row], move[row])
        if tests[row] < log_posterior(moved) - log_posterior(geometry):
            geometry[:] = moved
    low, high = np.append(prior.low, -np.inf), np.append(prior.high, np.inf)
    for j in np.flatnonzero(spread):
        pull = (j == 3) / prior.log_width_variance
        precision = (len(geometry) - 1) / spread[j] + pull
        mean = (geometry[1:, j].sum() / spread[j] + pull * prior.log_width) / precision
        if low[j] <= (drawn := mean + move[0, j] / np.sqrt(precision)) <= high[j]:
            geometry[0, j] = drawn


def ascend(case, geometry, weights, dispersion):
    """One sweep of the variational fit with full Newton steps, in place."""
    for k in range(len(geometry)):
        weights[k], case.dispersion = 0, dispersion[k]
        left = case.residuals(geometry, weights)
        moved = _newton_step(case, geometry[k], *_slopes(case, geometry[k], left))
        if case.log_posterior(moved, left) > case.log_posterior(geometry[k], left):
            geometry[k] = moved
        weights[k] = case.weight_posterior(geometry[k], left)[1]


def _slopes(case, geometry, left):
    _, means, covariances = case.weight_posterior(geometry, left)
    squares = means**2 + np.transpose([np.diag(covariance) for covariance in covariances])
    gradient, curvature = np.zeros((2, len(left), 4))
    for s, image in enumerate(case.bases(geometry)):
        offsets = (case.positions[s] - geometry[1 + s, :3]).T
        changes = (
            np.vstack([offsets, np.sum(offsets**2, 0)]) * image / np.exp(2 * geometry[1 + s, 3])
        )
        precision = case.scales.precision[s]
        stiffness = precision @ squares[1 + s]
        gradient[s] = changes @ (precision * means[1 + s] @ left[s] - stiffness * image)
        curvature[s] = stiffness * (
            np.sum(changes**2, 1) - (changes @ image) ** 2 / (image @ image)
        )
    return gradient, curvature


def _newton_step(case, geometry, gradient, curvature):
    prior, spread = case.prior, case.scales.geometry_spread
    limit = np.append(np.full(3, np.exp(geometry[0, 3])), 0.5)
    precision = curvature + 0.1 / limit**2
    aims, trust = geometry[1:] + gradient / precision, 1 / (1 / precision + spread)
    pull = np.array([0, 0, 0, 1 / prior.log_width_variance])
    group = (np.sum(trust * aims, axis=0) + pull * prior.log_width) / (trust.sum(axis=0) + pull)
    group = np.clip(group, geometry[0] - limit, geometry[0] + limit)
    own = np.clip(
        group + spread * trust * (aims - group), geometry[1:] - limit, geometry[1:] + limit
    )
    group[:3] = np.clip(group[:3], prior.low, prior.high)
    return np.vstack([group, np.where(spread > 0, own, group)])


def bound(case, geometry, weights, dispersion):
    """The variational bound, up to a constant, with the best covariance for each source."""
    left = case.residuals(geometry, weights)
    total = -sum(
        p @ np.sum(part**2, 1) for p, part in zip(case.scales.precision, left, strict=True)
    )
    for place, means, case.dispersion in zip(geometry, weights, dispersion, strict=True):
        precision = np.pad(case.sums(place, left)[0], [(1, 0), (0, 0)])
        total += 2 * case.log_prior(place)
        for c, mean in enumerate(means.T):
            prior = case.weight_prior(c)
            total -= mean @ np.linalg.pinv(prior) @ mean
            total -= np.linalg.slogdet(np.eye(len(prior)) + prior * precision[:, c])[1]
    return total / 2
