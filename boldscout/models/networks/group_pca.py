"""Each voxel's scores on the principal components of everyone's joined recordings.

The components are those of a sample of voxels, so the recordings are never joined in memory. Each
volume first loses its mean over the sample, so that a signal of the whole brain splits no network.
"""

from functools import reduce
from operator import iadd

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

    upper = reduce(iadd, recordings.map(products))
    vectors, values, _ = randomized_svd(
        upper + np.triu(upper, 1).T,
        min(n_dimensions, len(sample)),
        n_oversamples=n_dimensions,
        n_iter=_POWER_ITERATIONS,
        random_state=seed,
    )
    kept = values > _NULL * values[0]
    loadings = vectors[:, kept] / np.sqrt(values[kept])

    def weights(rows: Floats) -> Floats:
        courses = _centred(rows).T @ loadings / (rows.shape[1] - 1)
        # A row's last column is 1 in a usable voxel. It takes off the mean of each volume, and in
        # a further column counts the subjects who have the voxel.
        matrix = np.pad(np.vstack([courses, -_mean(rows) @ courses]), ((0, 0), (0, 1)))
        matrix[-1, -1] = 1
        return matrix

    def scores(subject: int) -> Floats:
        return recordings.project(subject, sample, weights)

    sums = reduce(iadd, recordings.map(scores))
    means: Floats = sums[:, :-1] / np.maximum(sums[:, -1:], 1)
    return means


def _mean(rows: Floats) -> Floats:
    mean: Floats = rows[:, :-1].sum(axis=0) / max(rows[:, -1].sum(), 1)
    return mean


def _centred(rows: Floats) -> Floats:
    return rows[:, :-1] - rows[:, -1:] * _mean(rows)
