"""The autocorrelation of the noise in each run and voxel.

Residuals are less autocorrelated than the noise, because the design takes out slow variation, and
one voxel's estimate is itself noisy. Simulation deals with both: a population of autoregressive
voxels is adjusted until its residuals under the same design look like the real ones. It then
shows what a voxel's residuals say about its noise, and how much stays unknown.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.glm.autoregression import autocovariances, colour, partial_autocorrelations, whiten
from boldscout.glm.design import RunDesign, all_conditions, invert_gram, project_out

_MEMORY = 12.0  #: seconds of the past that the autoregression sees
_ORDERS = (3, 10)  #: the least and greatest order of the autoregression
# Moment matching stops after this many steps, or when no Fisher z moves by the tolerance.
_MATCHING_STEPS = 25
_MATCHING_TOLERANCE = 0.002
# The simulated population holds about this many voxels × volumes, within these numbers of voxels.
_SIMULATED_VALUES = 1_500_000
_SIMULATED_VOXELS = (300, 2000)
# Classes are split until the RMS distance of a voxel from its class is this, in Fisher z.
_CLASS_TOLERANCE = 0.01
# Knots of the linear spline in the lag-1 autocorrelation, in SDs above the population's mean.
_KNOTS = (0.0, 1.5)
_CHUNK = 2048  #: voxels whose residuals are held at once


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """A voxel's process in a run is the run's process plus the offset of the voxel's class."""

    processes: Floats  #: (runs, order) partial autocorrelations as Fisher z
    scales: Floats  #: (runs,) relative size of the innovations; their geometric mean is 1
    offsets: Floats  #: (classes, order)
    classes: Integers  #: (voxels,)
    uncertainty: Floats  #: (order, order) covariance of a voxel's true process around this model

    def whiten(self, series: Floats, run: int, offset: Floats | float = 0.0) -> Floats:
        """(n, time) series, whitened and brought to the noise level that all runs share."""
        white = whiten(series, self.processes[run] + offset)
        white /= float(self.scales[run])
        return white

    def whiten_design(
        self, regressors: Floats, nuisance: Floats, run: int, offset: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """Whitened (time, n) regressors free of the nuisance, and that nuisance, orthonormal."""
        orthonormal = np.linalg.qr(self.whiten(nuisance.T, run, offset).T)[0]
        return project_out(orthonormal, self.whiten(regressors.T, run, offset).T), orthonormal


def typical_noise(n_runs: int, n_voxels: int) -> NoiseModel:
    """A first guess, for use before there are residuals."""
    classes = np.zeros(n_voxels, dtype=np.intp)
    zero = np.zeros((1, 1))
    return NoiseModel(np.full((n_runs, 1), 0.3), np.ones(n_runs), zero, classes, zero)


def estimate_noise(
    series: Sequence[Floats], designs: Sequence[RunDesign], hrf_weights: Floats, n_classes: int = 1
) -> NoiseModel:
    """Fit the noise of cleaned (voxels, time) runs, with at most `n_classes` classes of voxel."""
    order = int(np.clip(round(_MEMORY / min(design.t_r for design in designs)), *_ORDERS))
    residuals = _Residuals(designs, hrf_weights, order)
    real = residuals.describe(series)
    # The runs' processes take few simulated voxels; telling voxels apart takes more.
    affordable = _SIMULATED_VALUES // sum(len(design.nuisance) for design in designs)
    n_simulated = int(np.clip(affordable if n_classes > 1 else 0, *_SIMULATED_VOXELS))
    processes, scales, offsets, simulated = _match_population(real, residuals, designs, n_simulated)

    features = _features(simulated.voxels, simulated)
    slopes = np.linalg.lstsq(features, offsets)[0]
    unexplained = offsets - features @ slopes
    expected = _features(real.voxels, simulated) @ slopes
    classes = _split_into_classes(expected, n_classes)
    class_offsets = np.array([expected[classes == k].mean(0) for k in range(classes.max() + 1)])
    uncertainty = (
        _second_moment(unexplained)
        + _second_moment(expected - class_offsets[classes])
        + simulated.spread / len(expected)
    )
    return NoiseModel(processes, scales, class_offsets, classes, uncertainty)


@dataclass(frozen=True)
class _Description:
    voxels: Floats  #: (voxels, order) process of each voxel's residuals, over all runs
    runs: Floats  #: (runs, order) process of each run's residuals, over all voxels
    levels: Floats  #: (runs,) log of their relative size

    @property
    def spread(self) -> Floats:
        return _second_moment(self.voxels - self.voxels.mean(axis=0))


class _Residuals:
    """Ordinary least squares with effects that all runs share."""

    def __init__(self, designs: Sequence[RunDesign], hrf_weights: Floats, order: int) -> None:
        conditions = all_conditions(designs)
        self.order = order
        self.columns = [design.columns(conditions) for design in designs]
        self.tasks = [design.task(hrf_weights).astype(np.float32) for design in designs]
        gram = np.zeros((len(conditions), len(conditions)))
        for columns, task in zip(self.columns, self.tasks, strict=True):
            gram[np.ix_(columns, columns)] += task.T.astype(np.float64) @ task
        self.inverse = invert_gram(gram)[0]

    def describe(self, series: Sequence[Floats]) -> _Description:
        cross = np.zeros((len(self.inverse), len(series[0])))
        for run, columns, task in zip(series, self.columns, self.tasks, strict=True):
            cross[columns] += task.T @ run.T
        effects = (self.inverse @ cross).astype(np.float32)
        pooled = np.zeros((effects.shape[1], self.order + 1))
        by_run = []
        for run, columns, task in zip(series, self.columns, self.tasks, strict=True):
            covariances = self._autocovariances(run, task, effects[columns])
            pooled += covariances
            by_run.append(covariances.astype(np.float32))
        # Each voxel counts the same, however loud it is.
        weights = np.divide(1, pooled[:, 0], out=np.zeros(len(pooled)), where=pooled[:, 0] > 0)
        runs = np.array([weights @ covariances for covariances in by_run]) / len(weights)
        variances = np.maximum(runs[:, 0], 1e-12) / [len(task) for task in self.tasks]
        return _Description(
            partial_autocorrelations(pooled), partial_autocorrelations(runs), np.log(variances) / 2
        )

    def _autocovariances(self, run: Floats, task: Floats, effects: Floats) -> Floats:
        chunks = (slice(start, start + _CHUNK) for start in range(0, len(run), _CHUNK))
        residuals = (run[chunk] - effects[:, chunk].T @ task.T for chunk in chunks)
        return np.concatenate([autocovariances(chunk, self.order) for chunk in residuals])


def _match_population(
    real: _Description, residuals: _Residuals, designs: Sequence[RunDesign], n_voxels: int
) -> tuple[Floats, Floats, Floats, _Description]:
    """Runs' processes and scales, and simulated voxels' offsets, whose residuals match `real`."""
    lengths = [len(design.nuisance) for design in designs]
    rng = np.random.default_rng(0)
    innovations = [rng.standard_normal((n_voxels, n), dtype=np.float32) for n in lengths]
    # Standardised real voxels give the population its shape, such as a tail of slow ones.
    ranked = np.argsort(real.voxels[:, 0], kind="stable")
    draws = real.voxels[ranked[(2 * np.arange(n_voxels) + 1) * len(ranked) // (2 * n_voxels)]]
    draws = draws - draws.mean(axis=0)
    draws = draws @ np.linalg.pinv(
        _square_root(_second_moment(draws) + 1e-12 * np.eye(len(draws.T)))
    )

    processes, levels, spread = real.runs, real.levels - real.levels.mean(), real.spread
    for _ in range(_MATCHING_STEPS):
        root = _square_root(spread)
        offsets = draws @ root
        noise = [
            design.clean(np.exp(level) * colour(white, process + offsets).T)
            for design, white, process, level in zip(
                designs, innovations, processes, levels, strict=True
            )
        ]
        simulated = residuals.describe(noise)
        simulated_processes = processes
        processes = processes + real.runs - simulated.runs
        levels = levels + real.levels - simulated.levels
        levels -= levels.mean()
        spread = root @ root + real.spread - simulated.spread
        changes = (processes - simulated_processes, _square_root(spread) - root)
        if max(np.abs(change).max() for change in changes) < _MATCHING_TOLERANCE:
            break
    return simulated_processes, np.exp(levels), offsets, simulated


def _features(voxels: Floats, population: _Description) -> Floats:
    """Predictors of a voxel's process. Knots at lag 1 let a tail be shrunk less than the bulk."""
    centred = voxels - population.voxels.mean(axis=0)
    knots = np.sqrt(population.spread[0, 0]) * np.array(_KNOTS)
    return np.column_stack([np.ones(len(voxels)), centred, np.maximum(centred[:, :1] - knots, 0)])


def _split_into_classes(points: Floats, n_classes: int) -> Integers:
    """Halve the most scattered class along its main axis until the classes are tight."""
    classes = np.zeros(len(points), dtype=np.intp)
    scatter = [float(points.var(axis=0).sum()) * len(points)]
    while len(scatter) < n_classes and sum(scatter) > len(points) * _CLASS_TOLERANCE**2:
        widest = int(np.argmax(scatter))
        members = np.flatnonzero(classes == widest)
        centred = points[members] - points[members].mean(axis=0)
        beyond = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
        classes[members[beyond]] = len(scatter)
        scatter[widest] = float(centred[~beyond].var(axis=0).sum() * np.sum(~beyond))
        scatter.append(float(centred[beyond].var(axis=0).sum() * np.sum(beyond)))
    return classes


def _second_moment(rows: Floats) -> Floats:
    return rows.T @ rows / len(rows)


def _square_root(symmetric: Floats) -> Floats:
    """Of the nearest positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(symmetric)
    root: Floats = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return root
