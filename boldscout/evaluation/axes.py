"""Names for the axes of a continuum."""

from collections.abc import Sequence

import pandas as pd

from boldscout.arrays import Floats

#: A category names an end of an axis if it lies at least this share of the way to that end.
_NEAR_THE_END = 0.5
_MOST_NAMED = 3


def name_axes(axes: Floats, categories: Sequence[str]) -> list[str]:
    """For each of (axes, conditions), the categories at either end, as in "face vs house"."""
    names = []
    for axis in axes:
        means = pd.Series(axis).groupby(list(categories), sort=False).mean()
        ends = (sign * (means - means.mean()) for sign in (1, -1))
        near = (end[end >= _NEAR_THE_END * end.max()].nlargest(_MOST_NAMED) for end in ends)
        names.append(" vs ".join(", ".join(end.index) for end in near))
    return names
