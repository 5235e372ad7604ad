"""Design matrices: the responses to events, and the nuisance that is projected out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid
from scipy.linalg.lapack import dpotrf, dpotri

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.errors import Problem
from boldscout.glm.hrf import Hrf, HrfBasis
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
#: Begins the name of a nuisance regressor that stands among the conditions, and sorts it first.
NUISANCE_MARK = "\0"


@dataclass(frozen=True, eq=False)
class RunDesign:
    """The model of one run. It holds only the conditions that the run shows."""

    conditions: tuple[str, ...]  #: sorted
    regressors: Floats  #: (time, conditions, HRF functions)
    nuisance: Floats  #: (time, n), orthonormal: constant, drift, confounds and nuisance events
    t_r: float
    session: str | None = None
    #: The same model with its nuisance events, if it has any, as its first conditions. Their
    #: response depends on the HRF, so the HRF is learned from this one.
    joint: "RunDesign | None" = None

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

    def with_hrf(self, hrf_weights: Floats) -> "RunDesign":
        """The same model, with its nuisance events convolved with this HRF."""
        if self.joint is None:
            return self
        n_events = len(self.joint.conditions) - len(self.conditions)
        responses = self.joint.regressors[:, :n_events] @ hrf_weights
        return replace(self, nuisance=_orthonormal(np.hstack([self.joint.nuisance, responses])))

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
    """The run's model, with its nuisance events convolved with the canonical HRF."""
    nuisance = nuisance_basis(len(run.bold), run.t_r, high_pass, run.confounds)
    events = run.events
    if run.modulations is not None:
        events = pd.concat([events.assign(modulation=1.0), run.modulations])
    conditions, regressors = condition_regressors(events, run.times, basis)
    design = RunDesign(conditions, regressors, nuisance, run.t_r, run.session)
    if run.nuisance_events is None:
        return design
    return with_nuisance(
        design, *condition_regressors(run.nuisance_events, run.times, basis), basis
    )


def with_nuisance(
    design: RunDesign, names: Sequence[str], responses: Floats, basis: HrfBasis
) -> RunDesign:
    """`design`, with the canonical responses to nuisance events among its nuisance."""
    joint = replace(
        design,
        conditions=(*(NUISANCE_MARK + name for name in names), *design.conditions),
        regressors=np.concatenate([responses, design.regressors], axis=1),
    )
    return replace(design, joint=joint).with_hrf(basis.prior_mean)


def run_nuisance(run: Run, hrf: Hrf, high_pass: float = DEFAULT_HIGH_PASS) -> Floats:
    """Orthonormal columns that span the run's drift, confounds and nuisance events."""
    return run_design(run, hrf.basis, high_pass).with_hrf(hrf.weights).nuisance


def all_conditions(designs: Sequence[RunDesign]) -> tuple[str, ...]:
    return tuple(sorted({name for design in designs for name in design.conditions}))


def observed_events(events: pd.DataFrame, times: Floats) -> pd.DataFrame:
    """The events whose response the volumes at `times` can show."""
    return events[_are_observed(*_timing(events), times)]


def event_regressors(events: pd.DataFrame, times: Floats, basis: HrfBasis) -> Floats:
    """(time, events, HRF functions). Boxcars are convolved exactly, by the HRF's integral."""
    return _responses(*_timing(events), times, basis)


def condition_regressors(
    events: pd.DataFrame, times: Floats, basis: HrfBasis
) -> tuple[tuple[str, ...], Floats]:
    """The conditions that are observed, and their (time, conditions, HRF functions) regressors.

    A column `modulation` scales the events.
    """
    amplitudes = events["modulation"] if "modulation" in events else np.ones(len(events))
    rows = zip(*_timing(events), events["trial_type"], amplitudes, strict=True)
    return regressors_of_rows(list(rows), times, basis)


def regressors_of_rows(
    rows: Sequence[tuple[float, float, str, float]], times: Floats, basis: HrfBasis
) -> tuple[tuple[str, ...], Floats]:
    """The same from rows of onset, duration, condition and amplitude."""
    onsets, durations, amplitudes = (np.array([row[i] for row in rows], float) for i in (0, 1, 3))
    members: dict[str, list[int]] = {}
    for row in np.flatnonzero(_are_observed(onsets, durations, times) & (amplitudes != 0)).tolist():
        members.setdefault(rows[row][2], []).append(row)
    conditions = tuple(sorted(members))
    regressors = np.empty((len(times), len(conditions), basis.n_functions))
    for index, chosen in enumerate(members[name] for name in conditions):
        responses = _responses(onsets[chosen], durations[chosen], times, basis)
        regressors[:, index] = (responses * amplitudes[chosen, None]).sum(axis=1)
    return conditions, regressors


def _timing(events: pd.DataFrame) -> tuple[Floats, Floats]:
    return events["onset"].to_numpy(dtype=float), events["duration"].to_numpy(dtype=float)


def _are_observed(onsets: Floats, durations: Floats, times: Floats) -> Booleans:
    ends = onsets + durations
    observed: Booleans = (onsets <= times[-1] - _RISE_TIME) & (ends >= times[0] - _DECAY_TIME)
    return observed


def _responses(onsets: Floats, durations: Floats, times: Floats, basis: HrfBasis) -> Floats:
    lags = times[:, None] - onsets
    responses = np.empty((*lags.shape, basis.n_functions))
    impulse = durations == 0
    for index, (function, area) in enumerate(zip(basis.functions.T, _areas(basis), strict=True)):
        responses[..., index] = np.interp(lags, basis.times, area)
        responses[..., index] -= np.interp(lags - durations, basis.times, area)
        if impulse.any():
            responses[:, impulse, index] = np.interp(lags[:, impulse], basis.times, function, 0, 0)
    return responses


@cache
def _areas(basis: HrfBasis) -> list[Floats]:
    return [cumulative_trapezoid(curve, basis.times, initial=0) for curve in basis.functions.T]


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
    return _orthonormal(columns)


def _orthonormal(columns: Floats) -> Floats:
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
