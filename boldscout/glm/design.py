"""Design matrices: the responses to events, and the nuisance that is projected out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid
from scipy.linalg.lapack import dpotrf, dpotri

from boldscout.arrays import Floats, Integers
from boldscout.errors import Problem
from boldscout.glm.hrf import HrfBasis
from boldscout.glm.run import Run

DEFAULT_HIGH_PASS = 1 / 128  #: Hz, as in SPM

# An event this close to the last volume, or this long before the first, leaves no usable trace.
_RISE_TIME = 2.0
_DECAY_TIME = 10.0
# Eigenvalues of the regressors' correlation matrix below this count as zero.
_SMALLEST_EIGENVALUE = 1e-9
# Singular values of the nuisance below this share of the largest mark redundant confounds.
_RANK_TOLERANCE = 1e-7
# Voxels cleaned at once: no power of two, whose strides would collide in the cache.
_CACHED_VOXELS = 240


@dataclass(frozen=True, eq=False)
class RunDesign:
    """The model of one run. It holds only the conditions that the run shows."""

    conditions: tuple[str, ...]  #: sorted
    regressors: Floats  #: (time, conditions, HRF functions)
    nuisance: Floats  #: (time, n), orthonormal: constant, drift and confounds
    t_r: float
    session: str | None = None

    @property
    def dof(self) -> int:
        """Volumes, less the nuisance regressors."""
        return len(self.nuisance) - int(self.nuisance.shape[1])

    def columns(self, conditions: Sequence[str]) -> Integers:
        """Where this run's conditions stand among `conditions`."""
        position = {name: index for index, name in enumerate(conditions)}
        return np.array([position[name] for name in self.conditions], dtype=np.intp)

    def task(self, hrf_weights: Floats) -> Floats:
        """(time, conditions): the regressors for one HRF, free of the nuisance."""
        return project_out(self.nuisance, self.regressors @ hrf_weights)

    def clean(self, bold: Floats) -> Floats:
        """(time, voxels) to (voxels, time) in single precision, free of the nuisance."""
        nuisance = self.nuisance.astype(np.float32)
        cleaned = np.empty(bold.shape[::-1], dtype=np.float32)
        for start in range(0, len(cleaned), _CACHED_VOXELS):
            chunk = bold[:, start : start + _CACHED_VOXELS]
            # Centring first keeps a large baseline from costing precision.
            centred = (chunk - chunk[0]).astype(np.float32, copy=False)
            cleaned[start : start + _CACHED_VOXELS] = project_out(nuisance, centred).T
        return cleaned


def run_design(run: Run, basis: HrfBasis, high_pass: float = DEFAULT_HIGH_PASS) -> RunDesign:
    conditions, regressors = condition_regressors(run.events, run.times, basis)
    nuisance = nuisance_basis(len(run.bold), run.t_r, high_pass, run.confounds)
    return RunDesign(conditions, regressors, nuisance, run.t_r, run.session)


def all_conditions(designs: Sequence[RunDesign]) -> tuple[str, ...]:
    return tuple(sorted({name for design in designs for name in design.conditions}))


def observed_events(events: pd.DataFrame, times: Floats) -> pd.DataFrame:
    """The events whose response the volumes at `times` can show."""
    onsets, ends = events["onset"], events["onset"] + events["duration"]
    return events[(onsets <= times[-1] - _RISE_TIME) & (ends >= times[0] - _DECAY_TIME)]


def event_regressors(events: pd.DataFrame, times: Floats, basis: HrfBasis) -> Floats:
    """(time, events, HRF functions). Boxcars are convolved exactly, by the HRF's integral."""
    durations = events["duration"].to_numpy(dtype=float)
    lags = times[:, None] - events["onset"].to_numpy(dtype=float)
    responses = np.empty((*lags.shape, basis.n_functions))
    impulse = durations == 0
    for index, function in enumerate(basis.functions.T):
        area = cumulative_trapezoid(function, basis.times, initial=0)
        responses[..., index] = np.interp(lags, basis.times, area)
        responses[..., index] -= np.interp(lags - durations, basis.times, area)
        responses[:, impulse, index] = np.interp(lags[:, impulse], basis.times, function, 0, 0)
    return responses


def condition_regressors(
    events: pd.DataFrame, times: Floats, basis: HrfBasis
) -> tuple[tuple[str, ...], Floats]:
    """The conditions that are observed, and their (time, conditions, HRF functions) regressors."""
    groups = dict(list(observed_events(events, times).groupby("trial_type")))
    conditions = tuple(sorted(groups))
    regressors = np.empty((len(times), len(conditions), basis.n_functions))
    for index, name in enumerate(conditions):
        regressors[:, index] = event_regressors(groups[name], times, basis).sum(axis=1)
    return conditions, regressors


def high_pass_problem(high_pass: float, t_r: float) -> Problem | None:
    if 0 <= high_pass < 0.5 / t_r:
        return None
    cause = f"a cut-off of {high_pass:g} Hz does not suit a TR of {t_r:g} s"
    remedy = "Give it in Hz, such as 0.008 for a period of 125 s, or 0 for none"
    return Problem("--high-pass", cause, remedy)


def nuisance_basis(
    n_volumes: int, t_r: float, high_pass: float, confounds: Floats | None = None
) -> Floats:
    """Orthonormal columns that span a constant, cosines below `high_pass` Hz and the confounds."""
    if problem := high_pass_problem(high_pass, t_r):
        raise problem.error()
    orders = np.arange(int(2 * n_volumes * t_r * high_pass) + 1)
    columns = np.cos(np.pi / n_volumes * np.outer(np.arange(n_volumes) + 0.5, orders))
    if confounds is not None:
        varying = confounds[:, np.ptp(confounds, axis=0) > 0]
        columns = np.hstack([columns, varying - varying.mean(axis=0)])
    vectors, values, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0), False)
    spanning: Floats = vectors[:, values > _RANK_TOLERANCE * values[0]]
    return spanning


def project_out(orthonormal: Floats, values: Floats) -> Floats:
    """What is left of `values`, of shape (time, n), after regression on orthonormal columns."""
    return values - orthonormal @ (orthonormal.T @ values)


def invert_gram(gram: Floats) -> tuple[Floats, int]:
    """A generalised inverse of XᵀX and its rank, whatever the scales of the regressors."""
    scales = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny ** 0.5))
    scaled = gram / np.outer(scales, scales)
    factor, failed = dpotrf(scaled, lower=True)
    if not failed:
        # Ten times as fast as the eigenvalues, and enough for all but a near-singular design.
        lower = dpotri(factor, lower=True)[0]
        if np.trace(lower) < 1 / _SMALLEST_EIGENVALUE:
            return (lower + np.tril(lower, -1).T) / np.outer(scales, scales), len(gram)
    values, vectors = np.linalg.eigh(scaled)
    kept = values > _SMALLEST_EIGENVALUE
    root = vectors[:, kept] / np.sqrt(values[kept]) / scales[:, None]
    return root @ root.T, int(kept.sum())
