"""How far to trust a subject's own data, and how far the group's partition."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from boldscout.arrays import Floats

#: The ranges of sharpness and departure rate. A rate of 1% keeps any network possible anywhere.
_BOUNDS = np.array([(0.1, 1000), (0.01, 0.9)])
_START = (5, 0.05)


@dataclass(frozen=True)
class BaseMap:
    sharpness: float  #: β, which turns affinities into log probabilities
    departure_rate: float  #: ε, the chance that a voxel ignores the group's partition

    def probabilities(self, affinities: Floats, weights: Floats) -> Floats:
        """(1 - ε) softmax(β affinities) + ε weights"""
        following = softmax(self.sharpness * affinities, axis=1)
        values: Floats = (1 - self.departure_rate) * following + self.departure_rate * weights
        return values


def estimate_tempering(log_likelihoods: Floats) -> float:
    """The power, at most 1, that calibrates (cases, networks) log likelihoods.

    A true Gaussian log likelihood ratio has a variance of twice its mean. Correlated volumes and
    voxels that fit no network well raise that variance, and the power takes it back.
    """
    if log_likelihoods.shape[1] < 2:
        return 1.0
    second, best = np.sort(log_likelihoods, axis=1)[:, -2:].T
    mean, variance = float(np.mean(best - second)), float(np.var(best - second))
    return 2 * mean / variance if variance > 2 * mean else 1.0


def fit_base_map(affinities: Floats, log_likelihoods: Floats, weights: Floats) -> BaseMap:
    """β and ε by maximum likelihood. A row of the arrays is one voxel of one subject."""
    # In this order, sums over the few networks are vectorised along the rows.
    affinities = np.asfortranarray(affinities)
    likelihoods = np.asfortranarray(softmax(log_likelihoods, axis=1))

    def loss(logarithms: Floats) -> float:
        prior = BaseMap(*np.exp(logarithms)).probabilities(affinities, weights)
        return -float(np.log((prior * likelihoods).sum(axis=1)).mean())

    best = minimize(loss, np.log(_START), method="L-BFGS-B", bounds=np.log(_BOUNDS), tol=1e-6)
    return BaseMap(*np.exp(best.x).tolist())
