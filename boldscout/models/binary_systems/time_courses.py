"""Time courses reduced to what the signal model needs, for an HRF that is free at each lag."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.blas import serial_blas
from boldscout.glm.design import DEFAULT_HIGH_PASS, run_design
from boldscout.glm.hrf import HrfBasis, double_gamma, hrf_basis
from boldscout.glm.noise import estimate_noise
from boldscout.glm.run import Run
from boldscout.glm.statistics import (
    SufficientStatistics,
    accumulate,
    assign_halves,
    checked_designs,
)

#: ν of Eq. 5: the prior precision of each value of the HRF.
HRF_PRECISION = 100.0
#: Seconds that the HRF lasts. The paper gives no length; this one covers the undershoot.
HRF_LENGTH = 24.0
#: Lags are a whole number of volumes and at least this many seconds apart, which bounds the memory.
_MIN_LAG_STEP = 1.0
_SAMPLES_PER_LAG = 20


@dataclass(frozen=True, eq=False)
class RunNuisance:
    """What projecting out one run's whitened, orthonormal nuisance regressors F took away."""

    half: int
    overlap: Floats  #: (regressors, conditions, lags) FᵀΞ
    coefficients: Floats  #: (voxels, regressors) Fᵀy


@dataclass(frozen=True, eq=False)
class FirStatistics(SufficientStatistics):
    """Statistics for a finite impulse response, which let the nuisance have a prior."""

    nuisance: tuple[RunNuisance, ...]

    def half(self, half: int) -> Self:
        kept = tuple(run for run in self.nuisance if run.half == half)
        return replace(super().half(half), nuisance=kept)

    def restrict(self, voxels: Booleans | Integers) -> Self:
        kept = tuple(replace(run, coefficients=run.coefficients[voxels]) for run in self.nuisance)
        return replace(super().restrict(voxels), nuisance=kept)


@cache
def fir_basis(t_r: float) -> HrfBasis:
    """One weight for each lag, with the prior of Eq. 4 to 6. Between lags the HRF is linear."""
    step = t_r * np.ceil(_MIN_LAG_STEP / t_r)
    n_lags = int(HRF_LENGTH / step) + 1
    times = step * np.arange(-_SAMPLES_PER_LAG, _SAMPLES_PER_LAG * n_lags + 1) / _SAMPLES_PER_LAG
    lags = step * np.arange(n_lags)
    # Each tent has unit area, so that the weights of the canonical HRF sum to one.
    tents = np.maximum(1 - np.abs(times[:, None] - lags) / step, 0) / step
    differences = np.diff(np.eye(n_lags), axis=0)
    precision = HRF_PRECISION * np.eye(n_lags) + differences.T @ differences
    return HrfBasis(times, tents, step * double_gamma(lags), precision)


@serial_blas()
def summarise_fir(runs: Sequence[Run], high_pass: float = DEFAULT_HIGH_PASS) -> FirStatistics:
    """Whiten one subject's runs, and reduce them to their statistics."""
    runs, _ = checked_designs(runs, hrf_basis("canonical"), high_pass)
    basis = fir_basis(min(run.t_r for run in runs))
    designs = [run_design(run, basis, high_pass) for run in runs]
    series = [design.clean(run.bold) for design, run in zip(designs, runs, strict=True)]
    noise = estimate_noise(series, designs, basis.prior_mean)
    projected = accumulate(series, designs, noise, basis, basis.prior_mean)
    nuisance = []
    for index, (design, half) in enumerate(zip(designs, assign_halves(designs), strict=True)):
        regressors = design.regressors.reshape(len(design.regressors), -1)
        confounds, task, bold = (
            noise.whiten(values.T, index, noise.offsets[0])
            for values in (design.nuisance, regressors, runs[index].bold)
        )
        orthonormal = np.linalg.qr(confounds.T)[0]
        overlap = np.zeros((len(confounds), len(projected.conditions), basis.n_functions))
        overlap[:, design.columns(projected.conditions)] = (task @ orthonormal).T.reshape(
            len(confounds), -1, basis.n_functions
        )
        nuisance.append(RunNuisance(half, overlap, bold @ orthonormal))
    return FirStatistics(**vars(projected), nuisance=tuple(nuisance))
