"""The kernels in NumPy: dense, in float64, with Gaussian algebra on whole matrices."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from boldscout.models.diagnostics import effective_sample_size
from boldscout.models.sources.layout import Tiling, Voxels
from boldscout.models.sources.state import Prior, Scales
from boldscout.models.sources.statistics import Statistics


@dataclass
class Case:
    """A small problem. Lists are over subjects; targets are (channels, voxels), times `roots`."""

    positions: list
    roots: list
    targets: list
    relative: list  # (channels, voxels) precisions
    information: np.ndarray
    prior: Prior
    scales: Scales
    dispersion: float = 1.0  # of the source in hand

    def statistics(self):
        tilings = [Tiling.of(points) for points in self.positions]
        maps = (
            np.concatenate([t.pack(part, mode) for t, part in zip(tilings, parts, strict=True)])
            for parts, mode in ((self.targets, "constant"), (self.relative, "edge"))
        )
        sizes = np.array([part.size for part in self.targets], float)
        voxels = Voxels.of(tilings, self.roots)
        return Statistics(voxels, *maps, self.information, 0 * sizes, sizes, None, None, None, 1)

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
        parts = list(zip(self.relative, left, self.bases(geometry), strict=True))
        norms = np.array([relative @ image**2 for relative, _, image in parts])
        cross = np.array([relative * part @ image for relative, part, image in parts])
        return self.scales.precision * norms, self.scales.precision * cross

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
        outside = np.any(prior.region.faces @ np.append(geometry[0, :3], 1) > 0)
        if outside or geometry[0, 3] < prior.least_log_width:
            return -np.inf
        scatter = np.sum((geometry[1:] - geometry[0])[:, spread > 0] ** 2 / spread[spread > 0])
        return -((geometry[0, 3] - prior.log_width) ** 2 / prior.log_width_variance + scatter) / 2

    def log_posterior(self, geometry, left):
        return self.log_prior(geometry) + self.weight_posterior(geometry, left)[0]


def assert_same_means(independent, successive, least_size):
    """Geweke's comparison of (draws, quantities) from the prior with those from a chain."""
    varies = independent.std(axis=0) > 0
    independent, successive = independent[:, varies], successive[:, varies]
    sizes = effective_sample_size(successive[None])
    error = np.sqrt(independent.var(axis=0) / len(independent) + successive.var(axis=0) / sizes)
    assert sizes.min() > least_size
    assert np.abs((independent.mean(axis=0) - successive.mean(axis=0)) / error).max() < 3.5


def basis(positions, geometry):
    squares = np.sum((positions - geometry[:3]) ** 2, axis=1)
    return np.maximum(np.exp(-squares / (2 * np.exp(2 * geometry[3]))) - np.exp(-8), 0)


def sweep(case, proposals, geometry, weights, active, steps, dispersion, log_odds, *numbers):
    """One untuned sweep of the sampler, in place."""
    uniforms, moves, noise = numbers
    for k, (uniform, move) in enumerate(zip(uniforms, moves, strict=True)):
        group_weights, tests = weights[k, 0].copy(), np.log(uniform[3:])
        weights[k], case.dispersion = 0, dispersion[k]
        left = case.residuals(geometry, weights)
        for_jump, for_subjects, for_shift = move[:, :-1].reshape(3, -1, 4)
        if active[k] and case.prior.hierarchical:
            _move_subjects(case, geometry[k], group_weights, left, steps[k], tests, for_subjects)
        offer = _draw(proposals, uniform[1], for_jump, move[0, -1])
        here, there = (
            _log_importance(case, proposals, *state, left) + log_odds
            for state in ((geometry[k], dispersion[k]), offer)
        )
        relocating, test = uniform[0] < 0.2, np.log(uniform[2])
        if active[k] and not relocating:
            active[k] = test >= -here
        elif active[k] == relocating and test < there - (here if relocating else 0):
            active[k], (geometry[k], dispersion[k]) = True, offer
        case.dispersion = dispersion[k]
        moved = geometry[k] + _step(case.prior, geometry[k, 0], steps[k, 0], for_shift[0])
        if active[k] and (
            tests[0] < case.log_posterior(moved, left) - case.log_posterior(geometry[k], left)
        ):
            geometry[k] = moved
        if active[k]:
            _, means, covariances = case.weight_posterior(geometry[k], left)
            for c, covariance in enumerate(covariances):
                root = np.linalg.cholesky(covariance + 1e-14 * np.eye(len(covariance)))
                weights[k, :, c] = means[:, c] + root @ noise[k, :, c]


def _draw(proposals, uniform, normals, last):
    m = np.searchsorted(np.cumsum(proposals.shares), uniform)
    offsets = proposals.deviations[m] * normals
    geometry = proposals.means[m] + offsets + proposals.coupling[m] * offsets[0]
    return geometry, np.exp(proposals.log_dispersion[m] @ [1, last])


def _log_importance(case, proposals, geometry, dispersion, left):
    """Bayes factor × prior / proposal, each density normalised."""
    prior, spread, case.dispersion = case.prior, case.scales.geometry_spread, dispersion
    if case.log_prior(geometry) == -np.inf:
        return -np.inf
    width = stats.norm(prior.log_width, prior.log_width_variance**0.5)
    total = width.logpdf(geometry[0, 3]) - width.logsf(prior.least_log_width)
    offsets, varies = geometry - proposals.means, proposals.deviations[0] > 0
    offsets -= proposals.coupling * offsets[:, :1]
    densities = stats.norm.logpdf(offsets[:, varies], 0, proposals.deviations[:, varies]).sum(1)
    if prior.hierarchical:
        scatter = (geometry[1:] - geometry[0])[:, spread > 0]
        total += stats.norm.logpdf(scatter, 0, spread[spread > 0] ** 0.5).sum()
        shape = prior.dispersion_shape
        total += stats.invgamma.logpdf(dispersion, shape, scale=shape) + np.log(dispersion)
        densities += stats.norm.logpdf(np.log(dispersion), *proposals.log_dispersion.T)
    total += case.weight_posterior(geometry, left)[0] - prior.region.log_volume
    return total - logsumexp(densities, b=proposals.shares)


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
    drawn = geometry.copy()
    for j in np.flatnonzero(spread):
        pull = (j == 3) / prior.log_width_variance
        precision = (len(geometry) - 1) / spread[j] + pull
        mean = (geometry[1:, j].sum() / spread[j] + pull * prior.log_width) / precision
        drawn[0, j] = mean + move[0, j] / np.sqrt(precision)
    if case.log_prior(drawn) > -np.inf:
        geometry[:] = drawn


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
        precision = case.scales.precision[s, :, None] * case.relative[s]
        moment = squares[1 + s] @ precision
        gradient[s] = changes @ (means[1 + s] @ (precision * left[s]) - moment * image)
        curvature[s] = changes**2 @ moment - (changes @ (moment * image)) ** 2 / (moment @ image**2)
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
    group[:3] = np.clip(group[:3], prior.region.low, prior.region.high)
    group[3] = max(group[3], prior.least_log_width)
    return np.vstack([group, np.where(spread > 0, own, group)])


def bound(case, geometry, weights, dispersion):
    """The variational bound, up to a constant, with the best covariance for each source."""
    left = case.residuals(geometry, weights)
    parts = zip(case.scales.precision, case.relative, left, strict=True)
    total = -sum(precision @ np.sum(relative * part**2, 1) for precision, relative, part in parts)
    for place, means, case.dispersion in zip(geometry, weights, dispersion, strict=True):
        precision = np.pad(case.sums(place, left)[0], [(1, 0), (0, 0)])
        total += 2 * case.log_prior(place)
        for c, mean in enumerate(means.T):
            prior = case.weight_prior(c)
            total -= mean @ np.linalg.pinv(prior) @ mean
            total -= np.linalg.slogdet(np.eye(len(prior)) + prior * precision[:, c])[1]
    return total / 2
