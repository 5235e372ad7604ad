"""How much of each condition's regressor the nuisance regressors take away."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from boldscout.arrays import Floats
from boldscout.errors import warn
from boldscout.glm.design import (
    RunDesign,
    all_conditions,
    condition_regressors,
    nuisance_basis,
    project_out,
)
from boldscout.glm.hrf import hrf_basis
from boldscout.phrases import quoted
from boldscout.quality.account import MOST_ABSORBED


def regressor_variances(
    events: pd.DataFrame,
    times: Floats,
    t_r: float,
    high_pass: float,
    confounds: Floats,
    nuisance_events: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Sums of squares of each condition's canonical regressor, a row for each condition.

    The columns are `total`, about the mean; `after_drift`; and `after_nuisance`, which is what
    the fit has to work with.
    """
    canonical = hrf_basis("canonical")
    conditions, regressors = condition_regressors(events, times, canonical)
    if nuisance_events is not None:
        responses = condition_regressors(nuisance_events, times, canonical)[1][..., 0]
        confounds = np.hstack([confounds, responses])
    bases = {
        "total": nuisance_basis(len(times), t_r, 0),
        "after_drift": nuisance_basis(len(times), t_r, high_pass),
        "after_nuisance": nuisance_basis(len(times), t_r, high_pass, confounds),
    }
    sums = {
        name: np.sum(project_out(basis, regressors[..., 0]) ** 2, axis=0)
        for name, basis in bases.items()
    }
    return pd.DataFrame(sums, index=list(conditions))


def warn_of_absorption(designs: Sequence[RunDesign]) -> None:
    """Name the conditions that are mostly absorbed over a subject's runs, as given in Python."""
    conditions = all_conditions(designs)
    total, left = np.zeros((2, len(conditions)))
    for design in designs:
        columns, canonical = design.columns(conditions), design.regressors[..., 0]
        total[columns] += len(canonical) * canonical.var(axis=0)
        left[columns] += np.sum(project_out(design.nuisance, canonical) ** 2, axis=0)
    shares = 1 - left / total
    if names := [name for name, x in zip(conditions, shares, strict=True) if x > MOST_ABSORBED]:
        warn(
            f"Drift, confounds and nuisance events absorb up to {shares.max():.0%} of the "
            f"regressors of {quoted(names, 5)}, whose effects are therefore noisy. Lower "
            "high_pass, or use fewer confounds."
        )
