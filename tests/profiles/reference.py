"""The von Mises-Fisher mixture in plain NumPy, as the paper states it."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ive


def log_normaliser(dimensions, concentration):
    order = dimensions / 2 - 1
    log_bessel = np.log(ive(order, concentration)) + concentration
    return order * np.log(concentration) - dimensions / 2 * np.log(2 * np.pi) - log_bessel


def e_step(profiles, weights, means, concentration):
    """Return the probabilities and the mean log likelihood of (voxels, conditions) profiles."""
    scores = np.log(weights) + concentration * (profiles @ means.T)
    best = scores.max(axis=1, keepdims=True)
    odds = np.exp(scores - best)
    total = odds.sum(axis=1, keepdims=True)
    evidence = (best + np.log(total)).mean() + log_normaliser(profiles.shape[1], concentration)
    return odds / total, evidence


def m_step(profiles, probabilities):
    sums = probabilities.T @ profiles
    lengths = np.linalg.norm(sums, axis=1)
    resultant, half = lengths.sum() / len(profiles), profiles.shape[1] / 2
    guess = resultant * (2 * half - resultant**2) / (1 - resultant**2)
    concentration = brentq(
        lambda kappa: ive(half, kappa) / ive(half - 1, kappa) - resultant, guess / 2, guess * 2
    )
    return probabilities.mean(axis=0), sums / lengths[:, None], concentration


def climb(profiles, parameters, max_iter=500, tol=1e-4):
    """Return the parameters, their likelihood and the number of iterations."""
    probabilities, likelihood = e_step(profiles, *parameters)
    n_iter, change = 0, np.inf
    while n_iter < max_iter and change >= tol:
        parameters = m_step(profiles, probabilities)
        probabilities, updated = e_step(profiles, *parameters)
        n_iter, change, likelihood = n_iter + 1, abs(updated - likelihood), updated
    return parameters, likelihood, n_iter


def restart(profiles, n_components, rng):
    """One run of EM from randomly chosen voxels."""
    means = profiles[rng.choice(len(profiles), n_components, replace=False)]
    nearest = np.eye(n_components)[(profiles @ means.T).argmax(axis=1)]
    return climb(profiles, m_step(profiles, nearest))


def unit(effects):
    return effects / np.linalg.norm(effects, axis=1, keepdims=True)
