"""One image for each trial or block, for the models that take images as their observations."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.glm.design import (
    DEFAULT_HIGH_PASS,
    RunDesign,
    event_regressors,
    invert_gram,
    observed_events,
    project_out,
    run_nuisance,
)
from boldscout.glm.hrf import Hrf
from boldscout.glm.noise import estimate_noise
from boldscout.glm.run import Run

# Events of one condition with less than this many seconds between them make one block.
_BLOCK_GAP = 2.0
# Above this variance inflation, trials overlap too much to be estimated together.
_LARGEST_INFLATION = 5.0
# The noise's autocorrelation is pooled over this many voxels, evenly spread.
_NOISE_VOXELS = 2000


@dataclass(frozen=True, eq=False)
class Trials:
    """The trials of one run, in order of onset."""

    images: Floats  #: (trials, voxels), float32, in the units of the run
    conditions: tuple[str, ...]
    onsets: Floats
    modulators: dict[str, Floats] = field(default_factory=dict)  #: each one's value at each trial


@dataclass(frozen=True, eq=False)
class TrialImages:
    """The trials of all of one participant's runs."""

    images: Floats  #: (trials, voxels), in percent signal change
    conditions: tuple[str, ...]  #: of each trial
    runs: Integers
    modulators: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def of_runs(cls, runs: Sequence[Trials]) -> Self:
        modulators = {
            name: np.concatenate([run.modulators.get(name, 0 * run.onsets) for run in runs])
            for name in sorted({name for run in runs for name in run.modulators})
        }
        return cls(
            np.concatenate([run.images for run in runs]),
            tuple(str(name) for run in runs for name in run.conditions),
            np.repeat(np.arange(len(runs)), [len(run.conditions) for run in runs]),
            {name: values for name, values in modulators.items() if values.any()},
        )

    @property
    def covariates(self) -> list[str]:
        """The conditions that were shown, and then the modulators."""
        return sorted(set(self.conditions)) + sorted(self.modulators)

    @property
    def varies_within_runs(self) -> bool:
        design = self.design(self.covariates)
        return any(np.ptp(design[self.runs == run], axis=0).any() for run in np.unique(self.runs))

    def design(self, covariates: Sequence[str]) -> Floats:
        """(trials, covariates): an indicator for a condition, and its values for a modulator."""
        shown = np.array(self.conditions)
        columns = [self.modulators.get(name, shown == name) for name in covariates]
        return np.array(columns, float).T

    def least_squares(self) -> Floats:
        """(voxels, `covariates`) each voxel's own regression."""
        return (np.linalg.pinv(self.design(self.covariates)) @ self.images).T

    def z_scored(self) -> Self:
        """With each voxel standardised within each run; one that is constant there becomes 0."""
        images = np.zeros_like(self.images)
        for rows in self.runs == np.unique(self.runs)[:, None]:
            run = self.images[rows]
            deviation = np.where(np.ptp(run, axis=0) > 0, run.std(axis=0), np.inf)
            images[rows] = (run - run.mean(axis=0)) / deviation
        return replace(self, images=images)


def trial_images(run: Run, hrf: Hrf, high_pass: float = DEFAULT_HIGH_PASS) -> Trials:
    """Estimate each trial's response; a stretch of like events counts as one block.

    Events are alike if they share their condition and the values of their modulators.
    Trials are fitted together where the design allows. In a rapid design each is fitted beside
    one regressor for all the others ("least squares separate", Mumford et al. 2012). Neither
    uses the conditions of other trials, so decoding the images is not circular.

    Parameters
    ----------
    run : Run
        The time series, with its events and confounds.
    hrf : Hrf
        The shape of the response.
    high_pass : float
        The cut-off of the drift model, as for the effects.

    Returns
    -------
    Trials

    References
    ----------
    Mumford, Turner, Ashby and Poldrack (2012). NeuroImage 59, 2636-2643.
    """
    events = observed_events(run.events, run.times)
    if events.empty:
        return Trials(np.empty((0, run.bold.shape[1]), dtype=np.float32), (), np.empty(0))
    names, onsets = events["trial_type"].to_numpy(), events["onset"].to_numpy()
    gaps = onsets[1:] - (onsets + events["duration"].to_numpy())[:-1]
    values = run.modulator_values().loc[events.index]
    differs = (names[1:] != names[:-1]) | np.diff(values.to_numpy(float), axis=0).any(axis=1)
    firsts = np.flatnonzero(np.r_[True, differs | (gaps >= _BLOCK_GAP)])
    responses = event_regressors(events, run.times, hrf.basis) @ hrf.weights
    trials = np.add.reduceat(responses, firsts, axis=1)

    nuisance = run_nuisance(run, hrf, high_pass)
    pooled = RunDesign(("all",), trials.sum(axis=1)[:, None, None], nuisance, run.t_r)
    series = pooled.clean(run.bold)
    sample = series[:: max(1, len(series) // _NOISE_VOXELS)]
    noise = estimate_noise([sample], [pooled], np.ones(1))
    white_trials = noise.whiten_design(trials, nuisance, 0)[0]
    together = _are_separable(project_out(nuisance, trials))
    estimators = np.linalg.pinv(white_trials) if together else _least_squares_separate(white_trials)
    images = estimators.astype(np.float32) @ noise.whiten(series, 0).T
    modulators = {str(name): values[name].to_numpy(float)[firsts] for name in values}
    return Trials(images, tuple(names[firsts]), onsets[firsts], modulators)


def _are_separable(trials: Floats) -> bool:
    gram = trials.T @ trials
    covariance, rank = invert_gram(gram)
    inflation = float(np.median(np.diag(covariance) * np.diag(gram)))
    return rank == len(gram) and inflation <= _LARGEST_INFLATION


def _least_squares_separate(trials: Floats) -> Floats:
    """(trials, time): the weighted sum over time that gives each trial's response."""
    total = trials.sum(axis=1)
    return np.array([np.linalg.pinv(np.c_[trial, total - trial])[0] for trial in trials.T])
