"""Joined tasks: take each task's own baseline out of its effects.

An effect is measured against whatever its task leaves unmodelled: rest in one task, a control
screen in another. A voxel's estimate for condition c in task t is therefore

    e[t, c] = β[c] + b[t] + noise,

and voxels with a large b[t] would pass for a system that prefers all of task t. With a flat prior
on b and a wide Gaussian prior on β, the posterior mean of b aligns tasks by the conditions that
they share, and centres those that share none. e − b is the same whatever the true b was.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from boldscout.arrays import Floats
from boldscout.glm.design import NUISANCE_MARK, RunDesign, all_conditions, invert_gram
from boldscout.glm.noise import NoiseModel
from boldscout.glm.statistics import assign_halves
from boldscout.glm.voxelwise import VoxelFit, fit_voxels

#: Noise variance over the prior variance of β. It is small, so that several shared conditions
#: decide the alignment, but not zero, so that the noise of a single one does not shift a task.
_NOISE_TO_SIGNAL = 0.1


def estimate_baselines(
    effects: Floats, conditions: Sequence[str], baselines: Sequence[str]
) -> dict[str, Floats]:
    """Each baseline's level in each voxel, by generalised least squares.

    `effects` is (estimates, voxels), with a condition and a baseline for each estimate.
    """
    names, baseline_of = np.unique(baselines, return_inverse=True)
    condition_of = np.unique(conditions, return_inverse=True)[1]
    indicators = np.eye(len(names))[baseline_of]
    counts = np.zeros((condition_of.max() + 1, len(names)))
    np.add.at(counts, (condition_of, baseline_of), 1)
    shares = counts / (counts.sum(axis=1, keepdims=True) + _NOISE_TO_SIGNAL)
    weighted = indicators - shares[condition_of]
    operator = np.linalg.solve(indicators.T @ weighted, weighted.T).astype(np.float32)
    return dict(zip(names.tolist(), operator @ effects, strict=True))


def maps_without_baselines(
    maps: Sequence[Floats], conditions: Sequence[str], baselines: Sequence[str | None]
) -> Floats:
    """(maps, voxels) less their baselines; a map whose baseline is None stays as it is.

    The first map of each condition in each task is corrected from the other first maps, the
    second from the second and so on, so that repeats stay independent.
    """
    seen: Counter[tuple[str, str]] = Counter()
    repeats: dict[int, list[int]] = {}
    for index, (condition, baseline) in enumerate(zip(conditions, baselines, strict=True)):
        if baseline is not None:
            repeats.setdefault(seen[condition, baseline], []).append(index)
            seen[condition, baseline] += 1
    corrected = np.array(maps)
    for chosen in repeats.values():
        names = np.array([baselines[index] for index in chosen])
        values = corrected[chosen]
        known = np.isfinite(values)
        for name in set(names):  # a missing value counts as the mean of its task
            rows = names == name
            total = np.sum(values[rows], axis=0, where=known[rows])
            mean = total / np.maximum(known[rows].sum(axis=0), 1)
            values[rows] = np.where(known[rows], values[rows], mean)
        levels = estimate_baselines(values, [conditions[i] for i in chosen], names.tolist())
        for index, name in zip(chosen, names, strict=True):
            corrected[index] -= levels[name]
    return corrected


def series_without_baselines(
    series: Sequence[Floats],
    designs: Sequence[RunDesign],
    hrf_weights: Floats,
    baselines: Sequence[str | None],
    modulators: Collection[str],
) -> Iterator[Floats]:
    """Cleaned (voxels, time) runs less the response that their baseline adds to every event.

    Each half of the runs is corrected from its own runs, so that the halves stay independent.
    A modulator's effect is a slope, which no baseline changes.
    """
    halves = assign_halves(designs)
    levels = []
    for half in (0, 1):
        members: dict[str, list[int]] = {}
        for run, baseline in enumerate(baselines):
            if baseline is not None and halves[run] == half:
                members.setdefault(baseline, []).append(run)
        estimates = [
            (effect, condition, baseline)
            for baseline, runs in members.items()
            for condition, effect in _least_squares(series, designs, runs, hrf_weights)
            if condition not in modulators
        ]
        effects, conditions, names = zip(*estimates, strict=True) if estimates else ((), (), ())
        levels.append(estimate_baselines(np.array(effects), conditions, names) if names else {})
    for run, (design, baseline) in enumerate(zip(designs, baselines, strict=True)):
        if baseline is None or baseline not in levels[halves[run]]:
            yield series[run]
        else:
            unmodulated = [name not in modulators for name in design.conditions]
            response = design.task(hrf_weights)[:, unmodulated].sum(axis=1).astype(np.float32)
            yield series[run] - np.outer(levels[halves[run]][baseline], response)


def baseline_designs(
    designs: Sequence[RunDesign], baselines: Sequence[str | None], modulators: Collection[str]
) -> tuple[list[RunDesign], list[RunDesign]]:
    """Designs with one regressor for each baseline: without the conditions, and beside them."""
    null, full = [], []
    for design, baseline in zip(designs, baselines, strict=True):
        names = () if baseline is None else (f"{NUISANCE_MARK}{baseline}",)
        unmodulated = [name not in modulators for name in design.conditions]
        total = design.regressors[:, unmodulated].sum(axis=1, keepdims=True)[:, : len(names)]
        null.append(replace(design, conditions=names, regressors=total))
        regressors = np.concatenate([total, design.regressors], axis=1)
        full.append(replace(design, conditions=names + design.conditions, regressors=regressors))
    return null, full


def with_partial_f(
    fit: VoxelFit,
    series: Sequence[Floats],
    null: Sequence[RunDesign],
    full: Sequence[RunDesign],
    noise: NoiseModel,
    hrf_weights: Floats,
) -> VoxelFit:
    """`fit` with the F test of what the conditions add to the baselines.

    Otherwise a shift of baseline alone would make a voxel responsive.
    """
    without, within = (fit_voxels(series, models, noise, hrf_weights) for models in (null, full))
    dof = sum(design.dof for design in full)
    # The total sum of squares over the residual one, for each model.
    ratios = [1 + model.f * model.rank / max(dof - model.rank, 1) for model in (without, within)]
    rank = max(within.rank - without.rank, 1)
    f = np.maximum(ratios[1] / ratios[0] - 1, 0) * max(dof - within.rank, 1) / rank
    return replace(fit, f=f, rank=rank, dof=within.dof)


def _least_squares(
    series: Sequence[Floats], designs: Sequence[RunDesign], runs: list[int], hrf_weights: Floats
) -> Iterator[tuple[str, Floats]]:
    """Each condition that `runs` show, with its effect in each voxel."""
    if not (conditions := all_conditions([designs[run] for run in runs])):
        return
    gram = np.zeros((len(conditions), len(conditions)))
    cross = np.zeros((len(conditions), len(series[runs[0]])), dtype=np.float32)
    for run in runs:
        columns, task = designs[run].columns(conditions), designs[run].task(hrf_weights)
        gram[np.ix_(columns, columns)] += task.T @ task
        cross[columns] += task.T.astype(np.float32) @ series[run].T
    yield from zip(conditions, invert_gram(gram)[0].astype(np.float32) @ cross, strict=True)
