"""Whether a design can tell its conditions apart."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.sparse.csgraph import connected_components

from boldscout.arrays import Floats
from boldscout.errors import Problem, raise_together
from boldscout.glm.design import (
    RunDesign,
    all_conditions,
    high_pass_problem,
    nuisance_basis,
    project_out,
    regressors_of_rows,
    with_nuisance,
)
from boldscout.glm.hrf import hrf_basis
from boldscout.inputs.study import BoldRun
from boldscout.phrases import quoted

#: Per subject. The Gram matrix of a part that shows them all takes 1.6 GB.
MOST_CONDITIONS = 2000

# A combination of regressors with less than this share of their variance counts as absent.
_SMALLEST_SHARE = 1e-6
# Two conditions are confounded if the projector on the design's null space couples them this much.
_SMALLEST_COUPLING = 1e-4
# Residual degrees of freedom that the noise model needs.
_FEWEST_DOF = 10
# Volumes that a run is taken to go on after its last event, while its image is unopened.
_ASSUMED_TAIL = 30
# A longer run most likely has its onsets in milliseconds, which the image will show.
_MOST_PLANNED_VOLUMES = 5000
_MOST_NAMED = 12  # conditions in a message


def require_estimable(designs: Sequence[RunDesign], where: str) -> None:
    raise_together(design_problems(designs, where))


def size_problem(n_conditions: int, where: str) -> Problem | None:
    if n_conditions <= MOST_CONDITIONS:
        return None
    cause = (
        f"there are {n_conditions:,} conditions; the limit for time series is {MOST_CONDITIONS:,}"
    )
    remedy = "Keep those that repeat with --min-repeats, or choose a coarser --condition-column"
    return Problem(where, cause, remedy)


def planned_problems(runs: Sequence[BoldRun], high_pass: float, where: str) -> list[Problem]:
    """The problems that show in the events and TR of each run, before any image is opened.

    Runs are taken to go on well past their last event, which can only help the design.
    """
    shown: set[str] = set()
    covering = []
    for run in runs:
        if run.conditions - shown:
            shown |= run.conditions
            covering.append(run)
    if problem := size_problem(len(shown), where):
        return [problem]
    # Further runs only add information, so a few that show every condition mostly settle it.
    problems = _planned_problems(covering, high_pass, where)
    return _planned_problems(runs, high_pass, where) if problems else []


def _planned_problems(runs: Sequence[BoldRun], high_pass: float, where: str) -> list[Problem]:
    designs, basis = [], hrf_basis("canonical")
    for run in runs:
        if math.isnan(run.t_r):
            return []  # The TR is in the image's header.
        if problem := high_pass_problem(high_pass, run.t_r):
            return [problem]
        rows = [*((*event, 1.0) for event in run.events or ()), *run.modulations]
        end = max(0, *(onset + duration for onset, duration, *_ in rows))
        n_volumes = int(end / run.t_r) + _ASSUMED_TAIL
        if n_volumes > _MOST_PLANNED_VOLUMES:
            return []  # Left to the fit, which knows the length of the run.
        times = run.t_r * np.arange(n_volumes, dtype=np.float64)
        conditions, regressors = regressors_of_rows(rows, times, basis)
        design = RunDesign(conditions, regressors, _drift(n_volumes, run.t_r, high_pass), run.t_r)
        if nuisance := [(*event, 1.0) for event in run.nuisance_events]:
            design = with_nuisance(design, *regressors_of_rows(nuisance, times, basis), basis)
        designs.append(design)
    return design_problems(designs, where)


@lru_cache(maxsize=64)
def _drift(n_volumes: int, t_r: float, high_pass: float) -> Floats:
    return nuisance_basis(n_volumes, t_r, high_pass)


def design_problems(designs: Sequence[RunDesign], where: str) -> list[Problem]:
    """What keeps one subject's runs, taken together, from giving an effect for each condition."""
    conditions = all_conditions(designs)
    if not conditions:
        return [Problem(where, "no event falls within a run", "Check the onsets and the TR")]
    if problem := size_problem(len(conditions), where):
        return [problem]
    if (dof := sum(design.dof for design in designs)) < len(conditions) + _FEWEST_DOF:
        cause = (
            f"after drift and confounds, {dof} degrees of freedom are left for "
            f"{len(conditions)} conditions and the noise"
        )
        return [Problem(where, cause, "Use fewer conditions or confounds, or more runs")]
    problems = []
    for group in _confounded_groups(designs, conditions):
        if len(group) == 1:
            cause = (
                f"the condition {quoted(group)} cannot be told from baseline, drift or confounds"
                f"{' and nuisance events' if any(d.joint for d in designs) else ''}"
            )
            remedy = "Leave it out with --exclude-conditions, or lower --high-pass"
        elif len(group) > _MOST_NAMED:
            cause = (
                f"the design cannot tell {len(group)} conditions apart, among them "
                f"{quoted(group[:3])}"
            )
            remedy = (
                "Leave rest out with --exclude-conditions, if it is among them, or choose a "
                "coarser --condition-column or another task"
            )
        else:
            cause = f"the design cannot tell the conditions {quoted(group)} apart"
            remedy = (
                "Leave one out with --exclude-conditions (rest, if it is among them), "
                "or choose another --condition-column"
            )
        problems.append(Problem(where, cause, remedy))
    return problems


def _confounded_groups(designs: Sequence[RunDesign], conditions: Sequence[str]) -> list[list[str]]:
    gram, sizes = np.zeros((len(conditions), len(conditions))), np.zeros(len(conditions))
    for design in designs:
        columns, canonical = design.columns(conditions), design.regressors[..., 0]
        task = project_out(design.nuisance, canonical)
        gram[np.ix_(columns, columns)] += task.T @ task
        sizes[columns] += np.sum(canonical**2, axis=0)
    values, vectors = np.linalg.eigh(gram / np.sqrt(np.outer(sizes, sizes)))
    null = vectors[:, values < _SMALLEST_SHARE]
    linked = np.abs(null @ null.T) > _SMALLEST_COUPLING
    groups: dict[int, list[str]] = {}
    for index, label in enumerate(connected_components(linked, directed=False)[1]):
        if linked[index, index]:
            groups.setdefault(label, []).append(conditions[index])
    return list(groups.values())
