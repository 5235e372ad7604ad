"""The kernels' work in plain, vectorised NumPy."""

from functools import cache

import numpy as np
from scipy.special import gammaln, log_ndtr, logsumexp

from boldscout.models.systems.angular import AMPLITUDE_DOF

_LOG_GAPS = np.linspace(np.log(1e-4), np.log(2), 4001)


@cache
def _scores(n):
    """f on `_LOG_GAPS`, by quadrature over the angle of (r, a) once the radius is integrated."""
    angle = np.linspace(0, np.pi / 2, 2001)[1:-1]
    prior = (n - 1) * np.log(np.cos(angle)) + (AMPLITUDE_DOF - 1) * np.log(np.sin(angle))
    fit = np.log1p(np.expm1(_LOG_GAPS)[:, None] * np.sin(2 * angle))
    return logsumexp(prior - (n + AMPLITUDE_DOF) / 2 * fit, axis=1) - logsumexp(prior)


def score(cosines, n):
    """f(c) and f′(c) in n dimensions."""
    table, spacing = _scores(n), _LOG_GAPS[1] - _LOG_GAPS[0]
    position = (np.log1p(-cosines) - _LOG_GAPS[0]) / spacing
    below = position.astype(int)
    rise = np.diff(table)[below]
    return table[below] + rise * (position - below), rise / (spacing * (cosines - 1))


def _normalise(scores):
    best = scores.max(axis=1, keepdims=True)
    weights = np.exp(scores - best)
    totals = weights.sum(axis=1, keepdims=True)
    return weights / totals, np.sum(best + np.log(totals))


def graded_sweep(voxels, directions, offsets):
    cosines = voxels @ directions.T
    value, slope = score(cosines, voxels.shape[1])
    probabilities, evidence = _normalise(value + offsets)
    weights = probabilities * slope
    projection = weights * cosines
    sums = (probabilities.sum(axis=0), projection.sum(axis=0), weights.T @ voxels)
    return (evidence, projection.sum(axis=1), *sums), (probabilities, weights)


def binary_sweep(evidence, on, off, log_weights, sessions):
    """`sessions` holds a gram, cross, energy and priors for each. No constant is left out."""
    lit = on * np.exp(evidence)[:, None, :]
    terms = off + lit
    probabilities, bound = _normalise(np.log(terms).sum(axis=2) + log_weights)
    given_system = lit / terms
    activations = np.einsum("vk,vks->vs", probabilities, given_system)
    active = np.einsum("vk,vks->ks", probabilities, given_system)
    updates = [_signal(activations, *session) for session in sessions]
    bound += sum(update[0] for update in updates) - np.sum(activations * evidence)
    new_evidence = sum(update[1] for update in updates)
    return bound, probabilities, activations, active, new_evidence, [own[2] for own in updates]


def _signal(activations, gram, cross, energy, priors):
    dof, prior_mean, prior_variance, prior_shape, prior_rate = priors
    own = np.diag(gram)
    others = activations @ (gram - np.diag(own))
    fit, size = np.vecdot(activations, cross), np.vecdot(activations, own + others)
    shape = prior_shape + dof / 2
    precision = (shape - 0.5) / (prior_rate + (energy - fit.clip(0) ** 2 / size).clip(0) / 2)

    variance = 1 / (1 / prior_variance + precision * size)
    centre = variance * (prior_mean / prior_variance + precision * fit)
    z = centre / np.sqrt(variance)
    hazard = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
    mean = centre + np.sqrt(variance) * hazard
    square = variance + centre * mean
    entropy = np.log(2 * np.pi * np.e * variance) / 2 + log_ndtr(z) - z * hazard / 2
    log_prior = -(square - 2 * mean * prior_mean + prior_mean**2) / (2 * prior_variance)
    log_prior -= np.log(2 * np.pi * prior_variance) / 2
    log_prior -= log_ndtr(prior_mean / np.sqrt(prior_variance))

    rate = prior_rate + (energy - 2 * mean * fit + square * size) / 2
    likelihood = gammaln(shape) - shape * np.log(rate) - dof / 2 * np.log(2 * np.pi)
    likelihood += prior_shape * np.log(prior_rate) - gammaln(prior_shape)
    precision = shape / rate
    evidence = precision[:, None] * (mean[:, None] * cross - square[:, None] * (own / 2 + others))
    moments = np.column_stack([mean, square, precision])
    return np.sum(entropy + log_prior + likelihood), evidence, moments
