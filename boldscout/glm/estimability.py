"""Whether a design can tell its conditions apart."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from boldscout.errors import Problem, raise_together
from boldscout.glm.design import (
    RunDesign,
    all_conditions,
    condition_regressors,
    high_pass_problem,
    nuisance_basis,
    project_out,
)
from boldscout.glm.hrf import hrf_basis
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


def require_estimable(designs: Sequence[RunDesign], where: str) -> None:
    raise_together(design_problems(designs, where))


def size_problem(n_conditions: int, where: str) -> Problem | None:
    if n_conditions <= MOST_CONDITIONS:
        return None
    cause = (
        f"there are {n_conditions:,} conditions; the limit for time series is {MOST_CONDITIONS:,}"
    )
    return Problem(where, cause, "Choose a coarser --condition-column, or give effect maps")


def planned_problems(
    runs: Sequence[tuple[pd.DataFrame, float]], high_pass: float, where: str
) -> list[Problem]:
    """The problems that show in the events and TR of each run, before any image is opened.

    Runs are taken to go on well past their last event, which can only help the design.
    """
    designs = []
    for events, t_r in runs:
        if problem := high_pass_problem(high_pass, t_r):
            return [problem]
        end = max((events["onset"] + events["duration"]).max(), 0)
        n_volumes = int(end / t_r) + _ASSUMED_TAIL
        if n_volumes > _MOST_PLANNED_VOLUMES:
            return []  # Left to the fit, which knows the length of the run.
        times = t_r * np.arange(n_volumes, dtype=np.float64)
        conditions, regressors = condition_regressors(events, times, hrf_basis("canonical"))
        nuisance = nuisance_basis(n_volumes, t_r, high_pass)
        designs.append(RunDesign(conditions, regressors, nuisance, t_r))
    return design_problems(designs, where)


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
            )
            remedy = "Leave it out with --exclude-conditions, or lower --high-pass"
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
