"""One subject's data as a regression on the stimuli, from time courses or from effects."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.glm.hrf import HrfBasis
from boldscout.glm.statistics import SufficientStatistics
from boldscout.models.binary_systems.time_courses import FirStatistics


@dataclass(frozen=True, eq=False)
class Measurements:
    """Sums over the samples y, stimulus regressors Ξ and orthonormal nuisance regressors F.

    y⊥ is y less its projection on F. Only the stimuli that the subject saw are held.
    """

    columns: Integers  #: (stimuli,) their places among the model's conditions; -1 if it lacks one
    gram: Floats  #: (stimuli, stimuli, lags, lags) ΞᵀΞ
    cross: Floats  #: (lags, stimuli, voxels) Ξᵀy⊥, float32
    energy: Floats  #: (voxels,) y⊥ᵀy⊥
    overlap: Floats  #: (regressors, stimuli, lags) FᵀΞ
    nuisance: Floats  #: (regressors, voxels) Fᵀy
    n_samples: int
    unit: float  #: one unit of y in the units of the input, chosen to suit single precision
    basis: HrfBasis | None = None  #: None for effects, which have one lag of weight 1
    centred: bool = False  #: whether a baseline common to all stimuli was taken out

    @classmethod
    def from_effects(cls, effects: Floats, centred: bool = False) -> Self:
        """From (voxels, conditions) or (repeats, voxels, conditions), NaN where not measured.

        Each effect is one sample with white noise. A value that only some voxels lack is taken
        from their other repeats.
        """
        repeats = np.asarray(effects, dtype=np.float64).reshape(-1, *effects.shape[-2:])
        measured = np.asarray(~np.isnan(repeats).all(axis=1))
        columns = np.flatnonzero(measured.any(axis=0))
        kept = np.flatnonzero(measured.any(axis=1))[:, None], columns
        design = measured[kept].astype(np.float64)
        values = repeats.swapaxes(1, 2)[kept]
        if np.isnan(values).any():
            values = np.where(np.isnan(values), np.nanmean(values, axis=0), values)
            values *= design[..., None]
        gram, n_samples = np.diag(design.sum(axis=0)), int(design.sum())
        if centred:
            shares = design / design.sum(axis=1, keepdims=True)
            values -= shares[..., None] * values.sum(axis=1, keepdims=True)
            gram, n_samples = gram - design.T @ shares, n_samples - len(design)
        energy = np.sum(values**2, axis=(0, 1))
        unit = _typical_size(energy, n_samples)
        return cls(
            columns,
            gram[..., None, None],
            np.ascontiguousarray(values.sum(axis=0)[None] / unit, dtype=np.float32),
            energy / unit**2,
            np.empty((0, len(columns), 1)),
            np.empty((0, len(energy))),
            n_samples,
            unit,
            centred=centred,
        )

    @classmethod
    def from_statistics(cls, statistics: SufficientStatistics, columns: Integers) -> Self:
        """From time courses. `columns` places their conditions among the model's.

        Only `FirStatistics` keep the nuisance. In others it is already integrated out.
        """
        shown = np.unique(np.concatenate([part.columns for part in statistics.parts]))
        n_lags, n_voxels = statistics.basis.n_functions, statistics.n_voxels
        runs = statistics.nuisance if isinstance(statistics, FirStatistics) else ()
        overlap = np.concatenate(
            [np.empty((0, len(shown), n_lags)), *(run.overlap[:, shown] for run in runs)]
        )
        nuisance = np.concatenate([np.empty((0, n_voxels)), *(run.coefficients.T for run in runs)])
        energy = np.sum([part.energy for part in statistics.parts], axis=0)
        dof = sum(part.dof for part in statistics.parts)
        unit = _typical_size(energy, dof)
        gram = np.ascontiguousarray(np.tensordot(overlap, overlap, (0, 0)).swapaxes(1, 2))
        cross = np.zeros((n_lags, len(shown), n_voxels), dtype=np.float32)
        for part in statistics.parts:
            places = np.searchsorted(shown, part.columns)
            gram[np.ix_(places, places)] += part.gram.swapaxes(1, 2)
            cross[:, places] += part.cross.T / unit
        return cls(
            columns[shown],
            gram,
            cross,
            energy / unit**2,
            overlap,
            nuisance / unit,
            dof + len(overlap),
            unit,
            statistics.basis,
        )

    def __len__(self) -> int:
        return len(self.energy)

    @property
    def canonical_hrf(self) -> Floats:
        return np.ones(1) if self.basis is None else self.basis.prior_mean

    def gram_under(self, hrf_moment: Floats) -> Floats:
        """(stimuli, stimuli): the regressors' expected products, given E[hhᵀ]."""
        flat = self.gram.reshape(-1, hrf_moment.size) @ hrf_moment.ravel()
        return flat.reshape(self.gram.shape[:2])

    def cross_under(self, hrf: Floats) -> Floats:
        """(stimuli, voxels): the regressors' products with y⊥."""
        if self.basis is None:
            return np.asarray(self.cross[0])
        flat = hrf.astype(np.float32) @ self.cross.reshape(len(hrf), -1)
        return flat.reshape(self.cross.shape[1:])


def _typical_size(energy: Floats, n_samples: int) -> float:
    return float(np.sqrt(np.median(energy) / n_samples)) or 1.0
