"""One subject's data in the form that both response models read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.glm.statistics import SufficientStatistics

_FEWEST_SAMPLED = 100


@dataclass(frozen=True, eq=False)
class Measurement:
    """What is known of effects that come from time series."""

    statistics: SufficientStatistics  #: with the HRF that the effects assume
    columns: Integers  #: where its conditions stand among the model's; -1 if the model lacks one
    covariance: Floats  #: (conditions, conditions) of a voxel's effects, at unit noise
    noise_variance: Floats  #: (voxels,) in the squared units of `Subject.effects`


@dataclass(frozen=True, eq=False)
class Subject:
    """The usable voxels of one subject, on the model's conditions."""

    effects: Floats  #: (voxels, conditions) float32 of about unit size; 0 where missing
    unit: float  #: one unit of `effects` in the units of the input
    present: Booleans  #: (conditions,)
    centred: bool  #: each voxel's mean over its conditions is unknown
    measurement: Measurement | None = None
    neighbours: Integers | None = None  #: (pairs, 2)

    @classmethod
    def from_effects(cls, values: Floats, present: Booleans) -> Self:
        values = np.where(present, values, 0)
        unit = float(np.median(np.abs(values).max(axis=1))) or 1.0
        effects = np.ascontiguousarray(values / unit, dtype=np.float32)
        # Loose enough for maps that were centred and then rounded.
        sums, lengths = np.abs(effects.sum(axis=1)), np.linalg.norm(effects, axis=1)
        return cls(effects, unit, present, bool(np.mean(sums <= 0.02 * lengths) > 0.9))

    @classmethod
    def from_statistics(
        cls, statistics: SufficientStatistics, columns: Integers, n_conditions: int
    ) -> Self:
        fitted = statistics.effects()
        own = np.flatnonzero(fitted.present & (columns >= 0))
        values = np.zeros((statistics.n_voxels, n_conditions))
        values[:, columns[own]] = fitted.values[:, own]
        covariance = np.zeros((n_conditions, n_conditions))
        covariance[np.ix_(columns[own], columns[own])] = fitted.covariance[np.ix_(own, own)]
        subject = cls.from_effects(values, np.diag(covariance) > 0)
        variance = fitted.noise_variance / subject.unit**2
        return replace(subject, measurement=Measurement(statistics, columns, covariance, variance))

    def __len__(self) -> int:
        return len(self.effects)

    def with_statistics(self, statistics: SufficientStatistics) -> Self:
        """The same voxels under another HRF, or in some of the runs."""
        assert self.measurement is not None
        other = self.from_statistics(statistics, self.measurement.columns, len(self.present))
        return replace(other, neighbours=self.neighbours)

    def restrict(self, voxels: Integers) -> Self:
        known = self.measurement
        if known is not None:
            statistics, variance = known.statistics.restrict(voxels), known.noise_variance[voxels]
            known = replace(known, statistics=statistics, noise_variance=variance)
        return replace(self, effects=self.effects[voxels], measurement=known, neighbours=None)

    def without_baseline(self, values: Floats) -> Floats:
        """(..., conditions) as this subject would show them: 0 where missing, centred if it is."""
        values = values * self.present
        if self.centred:
            mean = values.sum(axis=-1, keepdims=True) / int(self.present.sum())
            values -= mean * self.present
        return values


def sample_voxels(subjects: Sequence[Subject], most: int) -> list[Subject]:
    """About `most` voxels in all, in proportion. The choice depends on the sizes alone."""
    fraction = most / sum(map(len, subjects))
    sizes = [max(round(fraction * len(subject)), _FEWEST_SAMPLED) for subject in subjects]
    generator = np.random.default_rng(0)
    return [
        subject.restrict(np.sort(generator.choice(len(subject), size, replace=False)))
        if size < len(subject)
        else subject
        for subject, size in zip(subjects, sizes, strict=True)
    ]
