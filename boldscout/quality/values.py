"""Which numbers of an image are measurements, and which are background, rounding or filler."""

import numpy as np

from boldscout.arrays import Array, Booleans

#: Of an image's largest values. Interpolation in single precision leaves errors below this.
ROUNDING = 1e-6
_WILD_VALUES = 10  #: so many of the largest values may be wild, and do not set an image's scale
BRIGHT_FRACTION = 0.4  #: of the tissue's median intensity; what is dimmer is background
_CENTRED_SHARE = 0.25  #: an image with a larger share of negative means has been centred
_FEWEST_FILLED = 20  #: voxels that share a value, for it to be a filler and not a tie
_FILLER_RATIO = 10  #: how many times as common a filler is as any other value


def rounding_error(values: Array) -> float:
    """The size below which a value of this image is zero."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not sizes.size:
        return 0.0
    rank = sizes.size - 1 - min(_WILD_VALUES, sizes.size // 100)
    return ROUNDING * float(np.partition(sizes, rank)[rank])


def nonzero(values: Array) -> Booleans:
    """Where an image is neither NaN nor zero, up to rounding error beside its largest value."""
    sizes = np.abs(np.nan_to_num(values, posinf=1, neginf=1))
    inside: Booleans = sizes > ROUNDING * sizes.max(initial=0)
    return inside


def is_binary(values: Array) -> bool:
    """Whether all that is not zero is one value, up to rounding error."""
    inside = np.nan_to_num(values[nonzero(values)], posinf=1, neginf=1)
    return not inside.size or bool(np.ptp(inside) <= 1e3 * ROUNDING * np.abs(inside).max())


def bright_level(values: Array) -> float:
    """A threshold between air and tissue: a fixed fraction of the median of the values above it."""
    level = max(float(values.mean()), 0.0)
    for _ in range(10):
        level = BRIGHT_FRACTION * float(np.median(values[values >= min(level, values.max())]))
    return level


def is_centred(means: Array) -> bool:
    """Whether voxels' means over time are those of a run whose baseline was removed."""
    return bool(np.mean(means < 0) > _CENTRED_SHARE)


def filler(values: Array) -> Booleans:
    """Where a map holds one value, such as 0 or -999, far more often than a measurement would."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < _FEWEST_FILLED:  # a picture drawn with a few values
        return np.zeros(values.shape, bool)
    second, first = np.argsort(counts, kind="stable")[-2:]
    if counts[first] < max(_FEWEST_FILLED, _FILLER_RATIO * counts[second]):
        return np.zeros(values.shape, bool)
    filled: Booleans = values == distinct[first]
    return filled
