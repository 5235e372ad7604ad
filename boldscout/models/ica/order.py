"""How many components the data hold: Minka's (2001) Laplace evidence for probabilistic PCA."""

import numpy as np
from scipy.special import gammaln

from boldscout.arrays import Floats

_TINY = 1e-300  # keeps the logarithm of equal eigenvalues' difference finite


def log_evidence(spectrum: Floats, n_samples: int) -> Floats:
    """The evidence for 1 to D - 1 components, from D positive eigenvalues in falling order."""
    width = len(spectrum)
    ranks = np.arange(1, width)
    noise = spectrum[::-1].cumsum()[::-1][1:] / (width - ranks)
    halves = (width - ranks + 1) / 2
    prior = np.cumsum(gammaln(halves) - halves * np.log(np.pi) - np.log(2))
    likelihood = -n_samples / 2 * (np.log(spectrum).cumsum()[:-1] + (width - ranks) * np.log(noise))
    n_angles = width * ranks - ranks * (ranks + 1) / 2

    # The Hessian has a factor for each kept axis with each later axis, kept or not.
    gaps = np.triu(_log(spectrum[:, None] - spectrum), 1).sum(axis=1).cumsum()[:-1]
    with_kept = np.triu(_log(1 / spectrum - 1 / spectrum[:, None]), 1).sum(axis=0).cumsum()[:-1]
    with_noise = np.triu(_log(1 / noise - 1 / spectrum[:-1, None])).sum(axis=0) * (width - ranks)
    hessian = gaps + with_kept + with_noise + n_angles * np.log(n_samples)
    volume = (n_angles + ranks) * np.log(2 * np.pi) - hessian - ranks * np.log(n_samples)
    evidence: Floats = prior + likelihood + volume / 2
    return evidence


def _log(differences: Floats) -> Floats:
    return np.log(np.maximum(differences, _TINY))
