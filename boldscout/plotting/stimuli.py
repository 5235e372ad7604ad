"""Each system's stimuli, ranked by its response to them."""

import re
import textwrap
from collections.abc import Mapping
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from boldscout.arrays import Array
from boldscout.derivatives.colors import color
from boldscout.evaluation.categories import extreme_conditions
from boldscout.plotting.profiles import row_label
from boldscout.plotting.style import INK, new_figure, plain

_MOST_ROWS = 12
_GAP = 0.4  # between the strongest and the weakest, in places


def stimuli_figure(
    ranked: pd.DataFrame, profiles: pd.DataFrame, pictures: Mapping[str, Array]
) -> Figure:
    """A row for each system of `ranked`. A stimulus without a picture is shown by its name.

    `profiles` has two leading columns and then one for each condition.
    """
    ranked, conditions = ranked.head(_MOST_ROWS), profiles.columns[2:]
    values = profiles.iloc[:, 2:].to_numpy(float)
    ranks, _ = extreme_conditions(values[0])
    places = np.arange(len(ranks)) + _GAP * (ranks != np.arange(len(ranks)))
    figure, axes = new_figure(
        2.3 + 0.62 * len(ranks), 0.3 + (0.62 if pictures else 0.4) * len(ranked)
    )
    for row, index in enumerate(ranked["index"]):
        _, shown = extreme_conditions(values[index - 1])
        named = []
        for place, name in zip(places, conditions[shown], strict=True):
            if name in pictures:
                extent = (place - 0.47, place + 0.47, row + 0.47, row - 0.47)
                axes.imshow(pictures[name], extent=extent)
            else:
                named.append((place - 0.47, 0.94))
                axes.text(place, row, _wrapped(name), ha="center", va="center", size=6.5, color=INK)
        axes.broken_barh(named, (row - 0.47, 0.94), color=color(index), alpha=0.2, linewidth=0)
    labels = [row_label(index, name, 28) for index, name in ranked[["index", "name"]].to_numpy()]
    axes.set_yticks(range(len(ranked)), labels)
    axes.set_xticks(places, [str(rank + 1) for rank in ranks])
    axes.set(xlim=(-0.5, places[-1] + 0.5), ylim=(len(ranked) - 0.5, -0.5), frame_on=False)
    axes.set_anchor("E")  # square pictures can narrow the axes, which must not push the names out
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    return figure


def _wrapped(name: str) -> str:
    """A name, or the last part of a path, on at most three short lines."""
    words = re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", PurePosixPath(name).name or name)
    lines = textwrap.wrap(words, 10)
    return "\n".join(plain(line, 10) for line in [*lines[:2], "".join(lines[2:])] if line)
