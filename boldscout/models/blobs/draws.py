"""The states that a chain has kept."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.models.blobs.priors import CENTRE, LOG_HEIGHT, LOG_SPREAD, SHAPE

#: A chain keeps about this many states.
_MOST_KEPT = 250


def kept_sweeps(sweeps: range) -> range:
    """After how many sweeps a state is kept: evenly spaced within `sweeps`, up to the last."""
    return range(sweeps.stop, sweeps.start, len(sweeps) // -_MOST_KEPT)[::-1]


@dataclass(frozen=True, eq=False)
class Draws:
    """The first four fields have a row for each draw, the rest one for each blob of each draw."""

    counts: Integers
    overlap: Floats
    log_likelihood: Floats
    backgrounds: Floats  #: (draws, images)
    parameters: Floats  #: (blobs, 14); see priors.py
    signs: Floats
    instances: Floats  #: (blobs, images, 4): height and centre, NaN where the image lacks it

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.counts)

    def rows(self) -> list[Integers]:
        """The rows of each draw's blobs."""
        return np.split(np.arange(len(self.signs)), np.cumsum(self.counts)[:-1])

    def thinned(self, most: int) -> Self:
        """At most this many, evenly spread."""
        return self.take(np.linspace(0, len(self) - 1, min(most, len(self))).astype(int))

    def take(self, kept: Integers) -> Self:
        """The draws with these indices."""
        all_rows = self.rows()
        rows = np.concatenate([all_rows[draw] for draw in kept])
        values = [getattr(self, field.name) for field in fields(self)]
        return type(self)(*(value[kept if at < 4 else rows] for at, value in enumerate(values)))

    @property
    def present(self) -> Booleans:
        return ~np.isnan(self.instances[:, :, 0])

    @property
    def means(self) -> Floats:
        """(blobs, 4): the height and centre of each template."""
        heights = self.signs * np.exp(self.parameters[:, LOG_HEIGHT])
        return np.column_stack([heights, self.parameters[:, CENTRE]])

    def variances(self, free: Booleans) -> tuple[Floats, Floats]:
        """(blobs, 4) each: of instances within and between groups. `free` is over parameters."""
        spreads = np.exp(2 * self.parameters[:, LOG_SPREAD]) * free[LOG_SPREAD]
        spreads[:, :2] *= self.means[:, :1] ** 2
        return spreads[:, [0, 2, 2, 2]] * free[:4], spreads[:, [1, 3, 3, 3]] * free[:4]

    def group_effects(self, members: Booleans, free: Booleans) -> tuple[Floats, Floats]:
        """(blobs, 4) each: the posterior mean and variance of a group's height and centre."""
        within, between = self.variances(free)
        count = self.present[:, members].sum(axis=1, keepdims=True)
        share = between / np.maximum(within + count * between, 1e-300)
        deviations = np.nansum(self.instances[:, members] - self.means[:, np.newaxis], axis=1)
        return self.means + share * deviations, share * within

    def bumps(self, rows: Integers, image: int) -> Floats:
        """Those of these blobs that an image has, as a `Likelihood` takes them."""
        values = self.instances[rows, image]
        bumps = np.concatenate([values, self.parameters[rows, SHAPE]], axis=1)
        return np.compress(~np.isnan(values[:, 0]), bumps, axis=0)
