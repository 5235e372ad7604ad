"""Checks of what an estimator is given, and of the clusters it returns."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from boldscout.arrays import Array, Booleans, Integers
from boldscout.errors import InputError, warn


def check_count(
    name: str, value: object, most: int | None = None, of: str = "", *, least: int = 1
) -> None:
    """Refuse anything but a whole number from `least` to `most`, a number `of` something."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} is {value}, but there are only {most} {of}. Ask for fewer.")


class _NotNumbersError(InputError, TypeError):
    """An `InputError` that is also the `TypeError` that scikit-learn's conventions ask for."""


def as_real_array(name: str, values: ArrayLike, *axes: str) -> Array:
    """`values` as real numbers with the named axes, copied only if need be.

    The messages hold the phrases that scikit-learn's users and estimator checks know.
    """
    shape = f"of shape ({', '.join(axes)})."
    expected = f"Give an array of real numbers, {shape}"
    if issparse(values):
        raise InputError(f"{name} is sparse, and sparse input is not supported. {expected}")
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiuc":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        message = f"{name} is not one array of numbers ({error}). {expected}"
        raise _NotNumbersError(message) from error
    if array.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {name} has type {array.dtype}. {expected}")
    if array.ndim != len(axes):
        raise InputError(f"{name} has shape {array.shape}. Reshape your data to an array {shape}")
    if not array.size:
        lacking = "feature(s)" if len(array) else "sample(s)"
        raise InputError(
            f"{name} has 0 {lacking} (shape={array.shape}) while a minimum of 1 is required. "
            + expected
        )
    return array


def check_not_infinite(effects: Array) -> None:
    if np.isinf(effects).any():
        raise InputError("The effects hold infinite values. Mark missing effects with NaN.")


def check_columns_observed(observed: Booleans) -> None:
    """Refuse effects if any of the (conditions,) is observed in no voxel."""
    if (unseen := np.flatnonzero(~observed)).size:
        raise InputError(f"No voxel has an effect in columns {unseen.tolist()}. Remove them.")


def check_fitted_conditions(effects: Array, model: str, n_fitted: int) -> None:
    """Refuse (voxels, conditions) of another width than was fitted, in scikit-learn's words."""
    if effects.shape[1] != n_fitted:
        raise InputError(
            f"X has {effects.shape[1]} features, but {model} is expecting {n_fitted} features as "
            "input, one for each condition. Give the columns that were fitted, with NaN for those "
            "missing."
        )


def has_subject_axis(effects: object) -> bool:
    """Whether these are several subjects' (voxels, conditions) effects, in a list or stacked."""
    if isinstance(effects, list | tuple):
        return len(effects) > 0 and np.ndim(effects[0]) > 1
    return getattr(effects, "ndim", 0) == 3


def warn_of_empty_clusters(labels: Integers, n_clusters: int) -> None:
    n_used = np.count_nonzero(np.bincount(labels[labels >= 0]))
    if n_used < n_clusters:
        warn(
            f"Only {n_used} of the {n_clusters} clusters are the best fit to any voxel. "
            "The others stay empty: the data support fewer."
        )
