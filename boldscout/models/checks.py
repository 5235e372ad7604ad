"""Checks of what an estimator is given, and of the clusters it returns."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from boldscout.arrays import Array, Integers
from boldscout.errors import InputError, warn


def check_count(
    name: str, value: object, most: int | None = None, of: str = "", *, least: int = 1
) -> None:
    """Refuse anything but a whole number from `least` to `most`, a number `of` something."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} is {value}, but there are only {most} {of}. Ask for fewer.")


def as_real_array(name: str, values: ArrayLike, *axes: str) -> Array:
    """`values` as real numbers with the named axes, copied only if need be."""
    expected = f"Give an array of real numbers, of shape ({', '.join(axes)})."
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiuc":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not one array of numbers. {expected}") from error
    if array.ndim != len(axes) or not array.size or array.dtype.kind == "c":
        raise InputError(f"{name} has shape {array.shape} and type {array.dtype}. {expected}")
    return array


def warn_of_empty_clusters(labels: Integers, n_clusters: int) -> None:
    n_used = np.count_nonzero(np.bincount(labels[labels >= 0]))
    if n_used < n_clusters:
        warn(
            f"Only {n_used} of the {n_clusters} clusters are the best fit to any voxel. "
            "The others stay empty: the data support fewer."
        )
