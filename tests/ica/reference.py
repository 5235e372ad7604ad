"""Probabilistic ICA's first and last steps in plain NumPy, to check the estimator against."""

import numpy as np
from scipy import optimize, stats


def normalise(effects):
    return (effects - effects.mean(axis=2, keepdims=True)) / effects.std(axis=2, keepdims=True)


def z_maps(effects, loadings, profiles):
    """Regress each voxel on the columns loadings ⊗ profile, and divide by the standard errors."""
    data = normalise(effects)
    data = np.hstack(list(data - data.mean(axis=1, keepdims=True))).T
    mixing = np.column_stack(list(map(np.kron, loadings.T, profiles)))
    maps, residual, *_ = np.linalg.lstsq(mixing, data)
    variance = residual / (np.linalg.matrix_rank(data) - len(maps))
    return maps / np.sqrt(np.outer(np.diag(np.linalg.inv(mixing.T @ mixing)), variance))


def mixture_posterior(z, n_iter):
    """EM for a Gaussian, a Gamma and a mirrored Gamma, with each Gamma fitted numerically."""
    posterior = np.array([np.abs(z) <= 2, z > 2, z < -2], float)
    for _ in range(n_iter):
        mean = np.average(z, weights=posterior[0])
        deviation = np.sqrt(np.average((z - mean) ** 2, weights=posterior[0]))
        densities = [stats.norm.pdf(z, mean, deviation)]
        densities += [gamma_density(z, posterior[1]), gamma_density(-z, posterior[2])]
        joint = posterior.mean(axis=1, keepdims=True) * densities
        posterior = joint / joint.sum(axis=0)
    return posterior


def gamma_density(z, weights):
    mean, positive = np.average(z, weights=weights), z > 0

    def cost(shape):
        return -weights[positive] @ stats.gamma.logpdf(z[positive], shape, scale=mean / shape)

    shape = optimize.minimize_scalar(cost, bounds=(1, 100), options={"xatol": 1e-8}).x
    return stats.gamma.pdf(z, shape, scale=mean / shape)
