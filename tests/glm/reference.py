"""Generalised least squares with dense matrices."""

import numpy as np
from scipy.linalg import block_diag, solve_triangular, toeplitz


def ar2_whitener(process, n_volumes):
    """The inverse Cholesky factor of the covariance of an AR(2) process with unit innovations."""
    first, second = np.tanh(process)
    correlations = [1.0, first]
    while len(correlations) < n_volumes:
        correlations.append(first * (1 - second) * correlations[-1] + second * correlations[-2])
    covariance = toeplitz(correlations) / (1 - first**2) / (1 - second**2)
    return solve_triangular(np.linalg.cholesky(covariance), np.eye(n_volumes), lower=True)


def least_squares(runs, designs, conditions, hrf_weights, whiteners):
    """Effects, their unit covariance, noise variance and F, with the nuisance in the design."""
    tasks = []
    for design in designs:
        tasks.append(np.zeros((len(design.nuisance), len(conditions))))
        tasks[-1][:, design.columns(conditions)] = design.regressors @ hrf_weights
    whitener = block_diag(*whiteners)
    nuisance = whitener @ block_diag(*(design.nuisance for design in designs))
    full = np.hstack([whitener @ np.vstack(tasks), nuisance])
    data = whitener @ np.vstack([run.bold for run in runs]).astype(float)
    coefficients, residual = np.linalg.lstsq(full, data)[:2]
    variance = residual / (len(full) - full.shape[1])
    count = len(conditions)
    f = (np.linalg.lstsq(nuisance, data)[1] - residual) / count / variance
    return coefficients[:count].T, np.linalg.inv(full.T @ full)[:count, :count], variance, f
