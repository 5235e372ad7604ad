"""Time courses for connectivity: without confounds, within a band, and of unit variance."""

from collections.abc import Iterable

import numpy as np

from boldscout.arrays import Floats
from boldscout.errors import Problem
from boldscout.glm.design import nuisance_basis, project_out
from boldscout.glm.run import Run

#: Degrees of freedom below which a correlation between time courses is ±1 or undefined.
_FEWEST_FREE = 3
#: A residual this small beside the signal's own size is float32's rounding error.
_ROUNDING = 1e-6


def low_pass_problem(low_pass: float | None, high_pass: float) -> Problem | None:
    if low_pass is None or low_pass > high_pass:
        return None
    cause = f"{low_pass:g} Hz is not above --high-pass ({high_pass:g} Hz), so no signal is left"
    return Problem("--low-pass", cause, "Give it in Hz, such as 0.1")


def clean_run(run: Run, high_pass: float, low_pass: float | None, where: str = "run") -> Floats:
    """Return (time, voxels) float32. A voxel with nothing left is all zero.

    Confounds and the cosines outside the band go in one regression: done in turn, each step
    would put back some of what the other took out.
    """
    if problem := low_pass_problem(low_pass, high_pass):
        raise problem.error()
    n_volumes = len(run.bold)
    orders = np.arange(n_volumes)
    too_fast = orders[orders / (2 * n_volumes * run.t_r) > (low_pass or np.inf)]
    unwanted = np.cos(np.pi / n_volumes * np.outer(orders + 0.5, too_fast))
    if run.confounds is not None:
        unwanted = np.hstack([unwanted, run.confounds])
    basis = nuisance_basis(n_volumes, run.t_r, high_pass, unwanted)
    if (n_free := n_volumes - basis.shape[1]) < _FEWEST_FREE:
        cause = f"filters and confounds leave {n_free} of its {n_volumes} degrees of freedom"
        remedy = "Widen the band from --high-pass to --low-pass, or use fewer --confounds"
        raise Problem(where, cause, remedy).error()
    means = run.bold.mean(axis=0, dtype=np.float64).astype(run.bold.dtype)
    residual = project_out(basis.astype(np.float32), np.asarray(run.bold - means, np.float32))
    deviations = np.sqrt(np.einsum("tv,tv->v", residual, residual) / n_volumes)
    varies = deviations > _ROUNDING * np.maximum(np.abs(means), np.ptp(run.bold, axis=0))
    residual *= np.divide(1, deviations, out=np.zeros_like(deviations), where=varies)
    return residual


def join_runs(cleaned: Iterable[Floats]) -> Floats:
    """(time, voxels) runs, one after the other, as one C-ordered (voxels, time) array."""
    runs = list(cleaned)
    series = np.empty((runs[0].shape[1], sum(map(len, runs))), dtype=np.float32)
    return np.concatenate([run.T for run in runs], axis=1, out=series)
