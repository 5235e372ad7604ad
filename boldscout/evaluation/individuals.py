"""Profiles from one subject alone, for the consistency score."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from boldscout.arrays import Floats
from boldscout.errors import StudyWarning
from boldscout.evaluation.exchangeability import equaliser
from boldscout.models.ica import TensorICA
from boldscout.models.parallel import Seed
from boldscout.models.profiles import ProfileMixture

#: Restarts of each subject's fit. It is only a yardstick, and every subject needs one.
_N_INIT = 5


def individual_profiles(
    effects: ArrayLike,
    count: int,
    *,
    covariance: ArrayLike | None = None,
    independent: bool = False,
    random_state: Seed = 0,
    n_jobs: int | None = None,
) -> Floats:
    """Profiles fitted to one subject alone, for `consistency_test`.

    Parameters
    ----------
    effects : array of shape (voxels, conditions)
        NaN for a condition that the subject lacks.
    count : int
        How many profiles to fit. There are fewer if the data are too few.
    covariance : array of shape (conditions, conditions), optional
        Of the effects' noise. If it is known, give it both here and to `consistency_test`.
    independent : bool
        Fit by ICA instead of the profile mixture.
    random_state : int or Generator
    n_jobs : int, optional

    Returns
    -------
    ndarray of shape (at most count, conditions)
        Of unit length, and NaN for a condition that the subject lacks.

    References
    ----------
    Golland, Lashkari and Venkataraman (2008). Spatial patterns and functional profiles for
    discovering structure in fMRI data. Asilomar Conference on Signals, Systems and Computers.

    Examples
    --------
    >>> individual_profiles(np.random.default_rng(0).normal(size=(40, 6)), 2).shape
    (2, 6)
    """
    values = np.asarray(effects)
    shown = np.isfinite(values).any(axis=0)
    values = values[:, shown]
    values = values[np.nan_to_num(values).any(axis=1) & (np.isfinite(values).sum(axis=1) > 1)]
    matrix = equaliser(covariance, shown)
    if covariance is not None:
        values = values[np.isfinite(values).all(axis=1)] @ matrix
    count = min(count, len(values) // 2)
    if independent and count:
        count = min(count, np.linalg.matrix_rank(np.nan_to_num(values - np.nanmean(values, 0))))
    profiles = np.full((count, len(shown)), np.nan)
    if count:
        kind = TensorICA if independent else ProfileMixture
        model = kind(count, _N_INIT, random_state=random_state, n_jobs=n_jobs, verbose=False)
        # One person often lacks some of the group's systems, and the score shows it.
        with warnings.catch_warnings(action="ignore", category=StudyWarning):
            found = np.linalg.solve(matrix.T, model.fit(values[None]).profiles_.T).T
        profiles[:, shown] = found / np.linalg.norm(found, axis=1, keepdims=True)
    return profiles
