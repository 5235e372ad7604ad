"""One subject's networks: a tempered Gaussian mixture with the group's map as its prior."""

from dataclasses import dataclass

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models import parallel
from boldscout.models.mixture.em import EMPTY
from boldscout.models.mixture.expectation import Scores, expect
from boldscout.models.networks.gaussians import VARIANCE_FLOOR

#: EM stops when no network's mean moves by more than this, in standard deviations of a voxel.
_TOLERANCE = 0.01
#: The prior leaves little to move, so this only bounds the loop.
_MAX_ITER = 30


@dataclass(frozen=True)
class SubjectMap:
    probabilities: Floats  #: (voxels, networks) float32; all 0 for a constant voxel
    means: Floats  #: (networks, time) of the standardised series, weighted by the probabilities
    trace: list[float]  #: at each iteration, a voxel's mean tempered log likelihood plus a constant


def map_subject(rows: Floats, log_prior: Floats, tempering: float) -> SubjectMap:
    """Run EM on `standardised_rows` with a spare column for each network of the (voxels, K) prior.

    The spare columns receive the log prior, which the kernel adds through unit slopes.
    """
    n_voxels, n_networks = log_prior.shape
    n_times = rows.shape[1] - 1 - n_networks
    usable = rows[:, n_times] > 0
    rows[:, n_times + 1 :] = log_prior
    slopes = np.zeros((1, rows.shape[1], n_networks))
    slopes[0, n_times + 1 :] = np.eye(n_networks)
    one_group, offsets = np.zeros(n_voxels, dtype=np.int32), np.zeros((1, n_networks))
    probabilities = np.empty_like(log_prior)
    # With no slopes for time yet, this weighs the rows by the prior, and faster than BLAS does.
    sums = expect(rows, one_group, Scores(slopes, offsets))
    means, variance = _maximise(sums.moments[0], n_times)
    # The variance stays that of the prior: tempering was calibrated for it, and EM stays monotone.
    precision = tempering / variance
    trace = []
    for _ in range(_MAX_ITER):
        parallel.checkpoint()
        slopes[0, :n_times] = precision * means.T
        slopes[0, n_times] = -precision / 2 * np.square(means).sum(axis=1)
        sums = expect(rows, one_group, Scores(slopes, offsets), 1, probabilities)
        trace.append(sums.log_likelihood)
        previous, (means, _) = means, _maximise(sums.moments[0], n_times)
        if np.square(means - previous).mean(axis=1).max() < _TOLERANCE**2:
            break
    probabilities[~usable] = 0
    return SubjectMap(probabilities, means, trace)


def held_out_log_likelihoods(rows: Floats, labels: Integers, n_networks: int) -> Floats:
    """(voxels, networks) log densities, up to a constant, of `standardised_rows` with `labels`.

    A voxel is left out of its own network's mean, and the error of each mean is allowed for.
    """
    members = np.eye(n_networks)[labels] * rows[:, -1:]
    n_times, sizes = rows.shape[1] - 1, members.sum(axis=0)
    means, variance = _maximise(members.T @ rows, n_times)
    distances = n_times - 2 * rows[:, :-1] @ means.T + np.square(means).sum(axis=1)
    correction = np.where(sizes > 1, sizes / np.maximum(sizes + 1 - 2 * members, 1), 1)
    values: Floats = -distances * correction / (2 * variance)
    return values


def _maximise(moments: Floats, n_times: int) -> tuple[Floats, float]:
    """Means, and the variance that all networks share, from (networks, width) weighted sums."""
    counts = moments[:, n_times] + EMPTY
    means = moments[:, :n_times] / counts[:, None]
    explained = np.average(np.square(means).mean(axis=1), weights=counts)
    return means, max(1 - float(explained), VARIANCE_FLOOR)
