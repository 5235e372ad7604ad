"""Make the noise of the conditions exchangeable, as a test that permutes them assumes."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from boldscout.arrays import Booleans, Floats
from boldscout.errors import InputError

#: As a share of the largest. A difference with less noise than this, such as a baseline that was
#: removed, holds only rounding error, which whitening must not magnify.
_SMALLEST_VARIANCE = 1e-10


def equaliser(covariance: ArrayLike | None, shown: Booleans) -> Floats:
    """A matrix E such that the noise of `effects[:, shown] @ E` treats all conditions alike.

    A design makes some differences between conditions noisier than others. If subjects share the
    design, clusters of pure noise line up along those differences and recur. E whitens the
    differences, and replaces the mean by its estimate that is uncorrelated with them. It leaves a
    flat profile as it is, and is the identity for a balanced design or without a `covariance`.
    """
    count = int(shown.sum())
    if covariance is None or count < 2:
        return np.eye(count)
    noise = np.asarray(covariance, dtype=np.float64)
    if noise.shape != shown.shape * 2 or not np.isfinite(noise := noise[shown][:, shown]).all():
        raise InputError(
            f"A covariance of shape {np.shape(covariance)} does not cover the subject's "
            f"{len(shown)} conditions. Give a finite row and column for each that was shown."
        )
    differences = linalg.helmert(count).T
    variances, axes = np.linalg.eigh(differences.T @ noise @ differences)
    variances[variances < _SMALLEST_VARIANCE * variances[-1]] = variances[-1]
    axes = differences @ axes
    whitening = axes * np.sqrt(np.median(variances) / variances) @ axes.T
    mean = np.full(count, 1 / count)
    mean -= axes @ (axes.T @ noise @ mean / variances)
    matrix: Floats = whitening + mean[:, None]
    return matrix
