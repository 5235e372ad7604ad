"""Simulated subjects with known functional systems, as time series or as effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from boldscout.arrays import Floats, Integers
from boldscout.errors import InputError
from boldscout.geometry import FWHM_PER_SIGMA
from boldscout.glm.hrf import double_gamma
from boldscout.glm.run import Run

#: The median peak of a response, in standard deviations of the time series' noise.
STRENGTHS = {"strong": 1.0, "weak": 0.5}
#: The standard deviation of the log of that peak, over voxels.
AMPLITUDE_SPREAD = 0.35
#: About the standard error of an effect that the simulated runs give.
EFFECT_ERROR = 0.3

_T_R = 2.0
_N_RUNS = 4
_SHOWINGS_PER_RUN = 2
_CATEGORY_SIZE = 8


@dataclass(frozen=True, eq=False)
class SimulatedSystems:
    """`subjects` is what `FunctionalSystems.fit` takes; the rest is the truth."""

    subjects: list[Any]
    conditions: list[str]
    profiles: Floats  #: (systems, conditions)
    categories: Integers  #: (conditions,)
    labels: list[Integers]
    responses: list[Floats]  #: each (voxels, conditions): the peak of the response, without noise
    hrf_peaks: Floats  #: (subjects,) seconds; effects do not depend on them


def simulate_systems(
    response: str = "binary",
    strength: str | float = "strong",
    *,
    as_runs: bool = False,
    n_subjects: int = 6,
    n_voxels: int = 1000,
    n_conditions: int = 69,
    n_systems: int = 12,
    deviation: float = 0.0,
    smoothness: float = 0.0,
    correlation: float = 0.0,
    random_state: int | None = 0,
    continuum: bool = False,
    n_repeats: int = 1,
) -> SimulatedSystems:
    """Simulate subjects who share functional systems.

    Stimuli come in categories of eight, and a system has a Beta(0.5, 0.7) level for each.

    Parameters
    ----------
    response : {"binary", "graded"}
        Whether a profile holds the probability of a response, or its size.
    strength : {"strong", "weak"} or float
        The median peak of a response in noise deviations. 0 gives pure noise.
    as_runs : bool
        Give four runs for each subject, which show each stimulus eight times, with the subject's
        own HRF. Otherwise give effects of about the same precision.
    deviation : float
        The standard deviation of a graded voxel around its system's profile.
    smoothness : float
        The FWHM, in voxels, of the noise on a cubic grid whose voxels are in C order.
    correlation : float
        The correlation between the noise of consecutive volumes, or conditions for effects.
    continuum : bool
        Draw each voxel's profile from a Gaussian with the mean and covariance of the systems'
        profiles, so that there are no gaps. `labels` then holds the nearest of them.
    n_repeats : int
        Above 1, give effects as (repeats, voxels, conditions), whose mean is as precise as one map.

    Returns
    -------
    SimulatedSystems
    """
    if response not in ("binary", "graded") or (
        isinstance(strength, str) and strength not in STRENGTHS
    ):
        raise InputError(
            'Give response as "binary" or "graded", and strength as "strong", "weak" or a number.'
        )
    peak = STRENGTHS[strength] if isinstance(strength, str) else strength
    generator = np.random.default_rng(random_state)
    conditions = [f"stimulus{at:0{len(str(n_conditions))}d}" for at in range(n_conditions)]
    categories = np.arange(n_conditions) // _CATEGORY_SIZE
    levels = generator.beta(0.5, 0.7, (n_systems, categories[-1] + 1))
    departures = generator.normal(0, 0.08, (n_systems, n_conditions))
    profiles = (levels[:, categories] + departures).clip(0, 1)
    group_weights = generator.dirichlet(np.full(n_systems, 10.0))
    hrf_peaks = generator.uniform(4.0, 6.5, n_subjects)

    subjects: list[Any] = []
    labels: list[Integers] = []
    responses: list[Floats] = []
    for hrf_peak, stream in zip(hrf_peaks, generator.spawn(n_subjects), strict=True):
        labels.append(stream.choice(n_systems, n_voxels, p=stream.dirichlet(100 * group_weights)))
        own = profiles[labels[-1]]
        if continuum:
            centre = group_weights @ profiles
            mixes = stream.standard_normal((n_voxels, n_systems)) * np.sqrt(group_weights)
            own = centre + mixes @ (profiles - centre)
            labels[-1] = np.argmax(own @ profiles.T - np.vecdot(profiles, profiles) / 2, axis=1)
        own = (
            stream.random(own.shape) < own
            if response == "binary"
            else stream.normal(own, deviation)
        )
        responses.append(peak * stream.lognormal(0, AMPLITUDE_SPREAD, (n_voxels, 1)) * own)
        if as_runs:
            runs = [
                _run(responses[-1], conditions, hrf_peak, smoothness, correlation, stream)
                for _ in range(_N_RUNS)
            ]
            subjects.append(runs)
        else:
            shape = (n_voxels, n_conditions, smoothness, correlation)
            noise = np.array([_noise(*shape, stream) for _ in range(n_repeats)])
            repeats = responses[-1] + EFFECT_ERROR * np.sqrt(n_repeats) * noise
            subjects.append(repeats if n_repeats > 1 else repeats[0])
    return SimulatedSystems(
        subjects, conditions, profiles, categories, labels, responses, hrf_peaks
    )


def _run(
    responses: Floats,
    conditions: list[str],
    hrf_peak: float,
    smoothness: float,
    correlation: float,
    generator: np.random.Generator,
) -> Run:
    """A run in which at most two volumes in three begin with a stimulus."""
    stimuli = generator.permutation(np.repeat(np.arange(len(conditions)), _SHOWINGS_PER_RUN))
    n_volumes = max(len(stimuli) * 3 // 2, len(stimuli) + 24)
    onsets = _T_R * np.sort(generator.choice(n_volumes - 4, len(stimuli), replace=False))
    lags = _T_R * np.arange(n_volumes)[:, None] - onsets
    regressors = double_gamma(lags, hrf_peak) / double_gamma(np.array(hrf_peak), hrf_peak)
    signal = regressors @ np.eye(len(conditions))[stimuli] @ responses.T
    noise = _noise(len(responses), n_volumes, smoothness, correlation, generator).T
    events = pd.DataFrame(
        {"onset": onsets, "duration": 0.0, "trial_type": np.array(conditions)[stimuli]}
    )
    return Run((100 + signal + noise).astype(np.float32), events, _T_R)


def _noise(
    n_voxels: int,
    length: int,
    smoothness: float,
    correlation: float,
    generator: np.random.Generator,
) -> Floats:
    """(voxels, length) of unit variance, autoregressive along its length."""
    side = int(np.ceil(n_voxels ** (1 / 3) - 1e-9))
    noise = generator.standard_normal((side, side, side, length))
    noise[..., 0] /= np.sqrt(1 - correlation**2)
    noise = lfilter([1], [1, -correlation], noise)
    if smoothness:
        noise = gaussian_filter(noise, smoothness / FWHM_PER_SIGMA, axes=(0, 1, 2), mode="wrap")
    scaled: Floats = noise.reshape(-1, length)[:n_voxels] / noise.std()
    return scaled
