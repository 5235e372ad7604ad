"""Autoregressive processes, described by their partial autocorrelations.

These are kept as Fisher z values, so that any sum or average of them is a stationary process.
Time is the last axis throughout.
"""

import numpy as np
from scipy.linalg import get_blas_funcs

from boldscout.arrays import Floats

# Keeps a process stationary, and its Fisher z finite, in a voxel that is nearly all drift.
_LARGEST_CORRELATION = 0.99


def autocovariances(series: Floats, order: int) -> Floats:
    """(n, order + 1) sums of lagged products of (n, time) series."""
    n_volumes = series.shape[1]
    lags = range(order + 1)
    sums = [np.vecdot(series[:, lag:], series[:, : max(n_volumes - lag, 0)]) for lag in lags]
    return np.stack(sums, axis=1).astype(np.float64)


def partial_autocorrelations(covariances: Floats) -> Floats:
    """(..., order) Fisher z values from (..., order + 1) autocovariances (Levinson-Durbin)."""
    variance = covariances[..., 0] + np.finfo(float).tiny
    coefficients = covariances[..., :0]
    partials = []
    for lag in range(1, covariances.shape[-1]):
        predicted = np.sum(coefficients * covariances[..., lag - 1 : 0 : -1], axis=-1)
        partial = (covariances[..., lag] - predicted) / variance
        partials.append(np.clip(partial, -_LARGEST_CORRELATION, _LARGEST_CORRELATION))
        coefficients = _extend(coefficients, partials[-1])
        variance = variance * (1 - partials[-1] ** 2)
    process: Floats = np.arctanh(np.stack(partials, axis=-1))
    return process


def whiten(series: Floats, process: Floats) -> Floats:
    """The innovations of (n, time) series that share one process. The first volumes are exact."""
    predictors, deviations = _predictors(process)
    order = len(process)
    series = np.ascontiguousarray(series)
    # All series are filtered as one, in place. What spills into the next is overwritten below.
    flat = series.ravel()
    white: Floats = flat.copy()
    add_multiple = get_blas_funcs("axpy", [flat])
    for lag, coefficient in enumerate(predictors[order][: max(len(flat) - 1, 0)].tolist(), start=1):
        white = add_multiple(flat, white, n=len(flat) - lag, a=-coefficient, offy=lag)
    white = white.reshape(series.shape)
    for time in range(min(order, series.shape[1])):
        predicted = series[:, :time] @ predictors[time][::-1]
        white[:, time] = (series[:, time] - predicted) / deviations[time]
    return white


def colour(innovations: Floats, processes: Floats) -> Floats:
    """The inverse of `whiten`, with a process of its own for each of the (n, time) series."""
    predictors, deviations = _predictors(processes)
    oldest_first = [np.ascontiguousarray(predictor.T[::-1]) for predictor in predictors]
    series = np.array(innovations.T, dtype=np.float64, order="C")
    for time in range(len(series)):
        known = min(time, processes.shape[1])
        series[time] *= deviations[known]
        series[time] += np.einsum("ln,ln->n", oldest_first[known], series[time - known : time])
    return series.T


def _predictors(process: Floats) -> tuple[list[Floats], list[Floats]]:
    """For 0 to `order` past values: the best predictor, and its error over an innovation's."""
    partials = np.clip(np.tanh(process), -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    order = partials.shape[-1]
    predictors = [partials[..., :0]]
    for lag in range(order):
        predictors.append(_extend(predictors[-1], partials[..., lag]))
    remaining = (1 - partials**2) ** -0.5
    return predictors, [np.prod(remaining[..., lag:], axis=-1) for lag in range(order + 1)]


def _extend(coefficients: Floats, partial: Floats) -> Floats:
    last = np.asarray(partial)[..., None]
    return np.concatenate([coefficients - last * coefficients[..., ::-1], last], axis=-1)
