"""One subject's data in the form that both response models read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.glm.statistics import SufficientStatistics
from boldscout.models.systems.repeats import Noise, mean_of_repeats, noise_of_repeats, noise_of_runs

#: A sample keeps this many of each subject's voxels, however small the subject's share.
_FEWEST_SAMPLED = 100


@dataclass(frozen=True, eq=False)
class Measurement:
    """What is known of effects that come from time series."""

    statistics: SufficientStatistics  #: with the HRF that the effects assume
    columns: Integers  #: where its conditions stand among the model's; -1 if the model lacks one
    covariance: Floats  #: (conditions, conditions) that the design gives effects, at unit noise


@dataclass(frozen=True, eq=False)
class Subject:
    """The usable voxels of one subject, on the model's conditions."""

    effects: Floats  #: (voxels, conditions) float32 of about unit size; 0 where missing
    unit: float  #: one unit of `effects` in the units of the input
    present: Booleans  #: (conditions,)
    centred: bool  #: each voxel's mean over its conditions is unknown
    measurement: Measurement | None = None
    noise: Noise | None = None  #: in the squared units of `effects`; None if nothing measures it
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
    def from_repeats(cls, repeats: Floats, present: Booleans) -> Self:
        subject = cls.from_effects(mean_of_repeats(repeats), present)
        return replace(subject, noise=noise_of_repeats(repeats / subject.unit))

    @classmethod
    def from_statistics(
        cls, statistics: SufficientStatistics, columns: Integers, n_conditions: int
    ) -> Self:
        fitted = statistics.effects()
        placement = np.eye(n_conditions)[columns] * (fitted.present & (columns >= 0))[:, None]
        covariance = placement.T @ np.nan_to_num(fitted.covariance) @ placement
        subject = cls.from_effects(
            np.nan_to_num(fitted.values) @ placement, np.diag(covariance) > 0
        )
        noise = noise_of_runs(statistics, fitted)
        noise = Noise(
            placement.T @ noise.covariance @ placement, noise.variance / subject.unit**2, noise.dof
        )
        return replace(
            subject, measurement=Measurement(statistics, columns, covariance), noise=noise
        )

    @property
    def noise_source(self) -> str:
        """What measures the noise. A design gives its shape, but can be far out in its size."""
        return "none" if not self.noise else "repeats" if np.isfinite(self.noise.dof) else "design"

    def __len__(self) -> int:
        return len(self.effects)

    def with_statistics(self, statistics: SufficientStatistics) -> Self:
        """The same voxels under another HRF."""
        assert self.measurement is not None
        other = self.from_statistics(statistics, self.measurement.columns, len(self.present))
        return replace(other, neighbours=self.neighbours)

    def restrict(self, voxels: Integers) -> Self:
        known, noise = self.measurement, self.noise
        return replace(
            self,
            effects=self.effects[voxels],
            measurement=known and replace(known, statistics=known.statistics.restrict(voxels)),
            noise=noise and replace(noise, variance=noise.variance[voxels]),
            neighbours=None,
        )

    def contrasts(self, values: Floats) -> Floats:
        """(rows, conditions) less each row's mean over this subject's conditions; 0 elsewhere."""
        weights = (self.present / self.present.sum()).astype(values.dtype)
        centred: Floats = (values - (values @ weights)[:, None]) * self.present
        return centred

    def without_baseline(self, values: Floats) -> Floats:
        """(rows, conditions) as this subject would show them: 0 where missing, centred if it is."""
        return self.contrasts(values) if self.centred else values * self.present


def sample_voxels(subjects: Sequence[Subject], most: int) -> Sequence[Subject]:
    """About `most` voxels in all, in proportion. The choice depends on the sizes alone."""
    fraction = most / sum(map(len, subjects))
    if fraction >= 1:
        return subjects
    sizes = [max(round(fraction * len(subject)), _FEWEST_SAMPLED) for subject in subjects]
    generator = np.random.default_rng(0)
    return [
        subject.restrict(np.sort(generator.choice(len(subject), size, replace=False)))
        if size < len(subject)
        else subject
        for subject, size in zip(subjects, sizes, strict=True)
    ]
