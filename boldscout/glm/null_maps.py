"""t maps of made-up regressors in a run's residuals: what noise alone looks like in space."""

import numpy as np
from scipy.linalg import orth
from scipy.ndimage import gaussian_filter1d

from boldscout.arrays import Floats
from boldscout.glm.design import RunDesign, project_out
from boldscout.glm.noise import NoiseModel

#: A run of five minutes holds about this many independent slow fluctuations.
N_NULL_MAPS = 16
#: The SD in seconds of the kernel that smooths the regressors. Noise is spatially more coherent
#: at the slow frequencies of a task than in single volumes.
_REGRESSOR_SMOOTHING = 3.0
#: With fewer residual degrees of freedom, the t values say nothing about the noise's tails.
_FEWEST_DOF = 10
_CHUNK = 1024  #: voxels whose residuals are held at once


def null_maps(
    series: Floats, design: RunDesign, noise: NoiseModel, run: int, hrf_weights: Floats
) -> Floats | None:
    """(N_NULL_MAPS, voxels) from one cleaned (voxels, time) run, or None if it is too short.

    Each is the t map of one slow random regressor, added to the run's design.
    """
    task = design.task(hrf_weights)
    if (dof := design.dof - task.shape[1] - 1) < _FEWEST_DOF:
        return None
    white = np.random.default_rng(0).standard_normal((len(task), N_NULL_MAPS))
    made_up = gaussian_filter1d(white, _REGRESSOR_SMOOTHING / design.t_r, axis=0)
    modelled = np.hstack([task, design.nuisance])
    maps = np.zeros((N_NULL_MAPS, len(series)), dtype=np.float32)
    for index, offset in enumerate(noise.offsets):
        members = np.flatnonzero(noise.classes == index)
        basis = orth(noise.whiten(modelled.T, run, offset).T)
        regressors = project_out(basis, noise.whiten(made_up.T, run, offset).T)
        regressors /= np.linalg.norm(regressors, axis=0)
        for start in range(0, len(members), _CHUNK):
            voxels = members[start : start + _CHUNK]
            residuals = project_out(basis, noise.whiten(series[voxels], run, offset).T)
            effects = regressors.T @ residuals
            variances = (np.sum(residuals**2, axis=0) - effects**2) / dof
            maps[:, voxels] = effects / np.sqrt(np.where(variances > 0, variances, np.inf))
    return maps
