"""How far to trust the group's partition, and how far a subject's own data."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from boldscout.arrays import Floats

#: The ranges of sharpness, departure rate and tempering. A rate above 0 keeps every network
#: possible everywhere, and a tempering of 1 takes the volumes to be independent.
_BOUNDS = np.array([(0.1, 1000), (0.01, 0.9), (1e-3, 1)])
#: Where the networks never overlap, any tempering fits. The search then stays at none.
_START = (10, 0.05, 1)


@dataclass(frozen=True)
class Calibration:
    sharpness: float  #: β, which turns affinities into log probabilities
    departure_rate: float  #: ε, the chance that a voxel ignores the group's map
    tempering: float  #: τ, the power of the likelihood

    def prior(self, affinities: Floats, weights: Floats) -> Floats:
        """(1 - ε) softmax(β affinities) + ε weights"""
        following = softmax(self.sharpness * affinities, axis=1)
        prior: Floats = (1 - self.departure_rate) * following + self.departure_rate * weights
        return prior


def calibrate(affinities: Floats, log_likelihoods: Floats, weights: Floats) -> Calibration:
    """Fit β, ε and τ to (cases, networks) arrays, where a case is one voxel of one subject.

    A tempered density has no known normaliser, but its ratio to the density under the networks'
    overall `weights` needs none. The mean log of that ratio is maximised.
    """
    # In this order, sums over the few networks are vectorised along the cases.
    affinities = np.asfortranarray(affinities)
    gaps = np.asfortranarray(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))

    def loss(logarithms: Floats) -> float:
        trial = Calibration(*np.exp(logarithms))
        likelihoods = np.exp(trial.tempering * gaps)
        at_the_voxel = (trial.prior(affinities, weights) * likelihoods).sum(axis=1)
        return -float(np.log(at_the_voxel / (likelihoods @ weights)).mean())

    best = minimize(loss, np.log(_START), method="L-BFGS-B", bounds=np.log(_BOUNDS), tol=1e-6)
    return Calibration(*np.exp(best.x).tolist())
