"""The GLM of every voxel under its own noise: effects, the omnibus F test and t maps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from boldscout.arrays import Floats, Integers
from boldscout.glm.contrasts import Contrast
from boldscout.glm.design import RunDesign, all_conditions, invert_gram
from boldscout.glm.noise import NoiseModel

_CHUNK = 512  # voxels whitened at once, which then stay in the cache
_STEP = 0.01  # of the finite difference in the noise process, in Fisher z


@dataclass(frozen=True, eq=False)
class ContrastEstimate:
    effect: Floats  #: (voxels,)
    t: Floats | None = None  #: (voxels,); None for effect maps, which come with no variance
    dof: float | None = None


@dataclass(frozen=True, eq=False)
class VoxelFit:
    conditions: tuple[str, ...]
    effects: Floats  #: (voxels, conditions), float32
    f: Floats  #: (voxels,) for the hypothesis that no condition has an effect
    rank: int
    dof: float  #: of the residuals, lowered for what is unknown about their autocorrelation
    contrasts: dict[str, ContrastEstimate]  #: by expression; only those that can be estimated

    @property
    def p(self) -> Floats:
        p_values: Floats = fdtrc(self.rank, self.dof, self.f)
        return p_values


def fit_voxels(
    series: Sequence[Floats],
    designs: Sequence[RunDesign],
    noise: NoiseModel,
    hrf_weights: Floats,
    contrasts: Sequence[Contrast] = (),
    runs: Sequence[int] | None = None,
) -> VoxelFit:
    """Generalised least squares on cleaned (voxels, time) runs: all of them, or those in `runs`."""
    runs = range(len(designs)) if runs is None else runs
    conditions = all_conditions([designs[run] for run in runs])
    models = [_RunModel.of(designs[run], run, conditions, hrf_weights) for run in runs]
    members = [np.flatnonzero(noise.classes == k) for k in range(len(noise.offsets))]
    grams, effects, energy = _products(series, models, noise, members, len(conditions))

    weights = _estimable(contrasts, conditions, grams[0])
    explained = np.zeros(len(energy))
    variances = np.zeros((len(weights), len(energy)))
    for voxels, gram in zip(members, grams, strict=True):
        covariance, rank = invert_gram(gram)
        cross = effects[voxels].astype(np.float64)
        solved = cross @ covariance
        effects[voxels], explained[voxels] = solved, np.vecdot(solved, cross)
        for variance, vector in zip(variances, weights.values(), strict=True):
            variance[voxels] = vector @ covariance @ vector

    residual_dof = sum(designs[run].dof for run in runs) - rank
    if residual_dof < 1:
        weights, residual_dof = {}, 1
    noise_variance = np.maximum(energy - explained, 1e-7 * energy + 1e-30) / residual_dof
    dof = 2 / (2 / residual_dof + _variance_of_scale(models, noise, len(conditions)))
    estimates = {}
    for (expression, vector), variance in zip(weights.items(), variances, strict=False):
        effect = effects @ vector.astype(np.float32)
        t = (effect / np.sqrt(variance * noise_variance)).astype(np.float32)
        estimates[expression] = ContrastEstimate(effect, t, dof)
    f = explained / max(rank, 1) / noise_variance
    return VoxelFit(conditions, effects, f, rank, dof, estimates)


@dataclass(frozen=True)
class _RunModel:
    run: int
    columns: Integers
    task: Floats
    nuisance: Floats

    @classmethod
    def of(
        cls, design: RunDesign, run: int, conditions: Sequence[str], hrf_weights: Floats
    ) -> "_RunModel":
        return cls(run, design.columns(conditions), design.task(hrf_weights), design.nuisance)

    def whitened(self, noise: NoiseModel, offset: Floats, gram: Floats) -> Floats:
        """Whitened task columns, then nuisance columns. Adds this run's share to `gram`."""
        task, nuisance = noise.whiten_design(self.task, self.nuisance, self.run, offset)
        gram[np.ix_(self.columns, self.columns)] += task.T @ task
        return np.hstack([task, nuisance]).astype(np.float32)


def _products(
    series: Sequence[Floats],
    models: Sequence[_RunModel],
    noise: NoiseModel,
    members: Sequence[Integers],
    n_conditions: int,
) -> tuple[Floats, Floats, Floats]:
    """XᵀX of each class, and Xᵀy and yᵀy of each voxel, in one pass over the runs."""
    grams = np.zeros((len(members), n_conditions, n_conditions))
    cross = np.zeros((len(noise.classes), n_conditions), dtype=np.float32)
    energy = np.zeros(len(noise.classes))
    for model in models:
        data, n_task = series[model.run], len(model.columns)
        run_cross = np.empty((len(data), n_task), dtype=np.float32)
        for voxels, offset, gram in zip(members, noise.offsets, grams, strict=True):
            design = model.whitened(noise, offset, gram)
            for start in range(0, len(voxels), _CHUNK):
                chunk = voxels[start : start + _CHUNK]
                white = noise.whiten(data[chunk], model.run, offset)
                products = white @ design
                run_cross[chunk], removed = products[:, :n_task], products[:, n_task:]
                energy[chunk] += np.vecdot(white, white) - np.vecdot(removed, removed)
        cross[:, slice(None) if n_task == n_conditions else model.columns] += run_cross
    return grams, cross, energy


def _estimable(
    contrasts: Sequence[Contrast], conditions: Sequence[str], gram: Floats
) -> dict[str, Floats]:
    """The weights of the contrasts that lie in the span of the design."""
    if not contrasts:
        return {}
    span = gram @ invert_gram(gram)[0]
    vectors = {contrast.expression: contrast.weights(conditions) for contrast in contrasts}
    return {
        expression: vector
        for expression, vector in vectors.items()
        if vector is not None
        and np.linalg.norm(span @ vector - vector) < 1e-4 * np.abs(vector).max()
    }


def _variance_of_scale(models: Sequence[_RunModel], noise: NoiseModel, n_conditions: int) -> float:
    """The variance of log F that comes from not knowing a voxel's autocorrelation.

    An error in the process rescales the noise at the design's frequencies, and F with it. The
    rate at which it does is that of the mean log eigenvalue of the whitened XᵀX.
    """
    order = noise.processes.shape[1]
    grams = np.zeros((2, n_conditions, n_conditions))
    for model in models:
        model.whitened(noise, np.zeros(order), grams[0])
    inverse, rank = invert_gram(grams[0])
    rates = np.zeros(order)
    for lag, offset in enumerate(_STEP * np.eye(order)):
        grams[1] = 0
        for model in models:
            model.whitened(noise, offset, grams[1])
        rates[lag] = np.vdot(inverse, grams[1] - grams[0]) / max(rank, 1) / _STEP
    return float(rates @ noise.uncertainty @ rates)
