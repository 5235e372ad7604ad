"""How much of each condition's regressor the nuisance regressors take away."""

import numpy as np
import pandas as pd

from boldscout.arrays import Floats
from boldscout.glm.design import condition_regressors, nuisance_basis, project_out
from boldscout.glm.hrf import hrf_basis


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
