"""Each voxel's scores on the principal components of everyone's joined recordings.

The components are those of a sample of voxels, so the recordings are never joined in memory. Each
volume first loses its mean over the sample, so that a signal of the whole brain splits no network.
"""

import numpy as np
from scipy.linalg.blas import ssyrk
from sklearn.utils.extmath import randomized_svd

from boldscout.arrays import Floats, Integers
from boldscout.models.networks.recordings import Recordings

#: Power iterations of the randomised eigensolver. The last kept components are close to the next.
_POWER_ITERATIONS = 7
#: Eigenvalues below this share of the largest are float32's rounding error.
_NULL = 1e-5


def embed(recordings: Recordings, sample: Integers, n_dimensions: int, seed: int) -> Floats:
    """Return (voxels, at most `n_dimensions`) scores. A voxel that no one has gets zeros."""

    def products(subject: int) -> Floats:
        centred = _centred(recordings.read(subject, sample))
        upper: Floats = ssyrk(1 / centred.shape[1], centred.T, trans=1)
        return upper

    upper = sum(recordings.map(products), start=np.float32(0))
    vectors, values, _ = randomized_svd(
        upper + np.triu(upper, 1).T,
        min(n_dimensions, len(sample)),
        n_oversamples=n_dimensions,
        n_iter=_POWER_ITERATIONS,
        random_state=seed,
    )
    kept = values > _NULL * values[0]
    loadings = vectors[:, kept] / np.sqrt(values[kept])

    def scores(subject: int) -> Floats:
        rows = recordings.read(subject)
        courses = _centred(rows[sample]).T @ loadings / (rows.shape[1] - 1)
        # The last column, 1 in every usable voxel, takes off the mean of each volume.
        projected = rows @ np.vstack([courses, -_mean(rows[sample]) @ courses])
        return np.column_stack([projected, rows[:, -1]])

    sums = np.asarray(sum(recordings.map(scores)))
    means: Floats = sums[:, :-1] / np.maximum(sums[:, -1:], 1)
    return means


def _mean(rows: Floats) -> Floats:
    mean: Floats = rows[:, :-1].sum(axis=0) / max(rows[:, -1].sum(), 1)
    return mean


def _centred(rows: Floats) -> Floats:
    return rows[:, :-1] - rows[:, -1:] * _mean(rows)
