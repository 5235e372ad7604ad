"""What kind of structure the responses have. It describes the data, and steers no fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.systems.expectations import Whitened
from boldscout.models.systems.family import State
from boldscout.models.systems.spaces import unit_rows
from boldscout.models.systems.subjects import Subject

#: Systems are distinct above this `separation`. Simulated continua stay below half of it.
DISTINCT_SEPARATION = 0.1
#: An axis is reported above this reliability, if chance cannot give it either.
LEAST_RELIABILITY = 0.15

#: About this many voxels show whether there are gaps.
_GAP_VOXELS = 12_000
#: A system with fewer of them has no density to speak of.
_FEWEST_MEMBERS = 5
#: A system joins two others fully if it has this share of the smaller one's voxels.
_BRIDGE_SHARE = 0.25
#: The density between two systems is counted in this many bins, the outer two on their medians.
_BINS = 5
#: Voxels of one subject are held out in runs of consecutive rows, so that few neighbours part.
_BLOCKS = 8


@dataclass(frozen=True, eq=False)
class Structure:
    kind: str  #: "distinct", "continuum" or "none"
    separation: float
    axes: Floats  #: (axes, conditions) orthonormal contrasts, by falling reliable variance
    reliability: Floats  #: (axes,)

    @classmethod
    def of(
        cls,
        subjects: Sequence[Subject],
        data: Whitened,
        state: State,
        profiles: Floats,
        n_independent: float,
    ) -> Self:
        """From the systems that the data support, whatever number is fitted in the end."""
        single = state.n_systems == 1
        # Along the profile of a single system, voxels differ only in amplitude.
        ignored = profiles if single else profiles[:0]
        axes, reliability = _principal_axes(subjects, ignored)
        # Three standard errors of a ratio of two variances.
        reliable = reliability > max(LEAST_RELIABILITY, 3 * np.sqrt(4 / n_independent))
        count, gaps = int(np.cumprod(reliable).sum()), separation(data, state)
        # Without repeats, only the systems can tell structure from noise.
        repeated = all(subject.noise_source == "repeats" for subject in subjects)
        if single and not (repeated and count):
            return cls("none", gaps, axes[:0], reliability[:0])
        kind = "distinct" if gaps > DISTINCT_SEPARATION else "continuum"
        count = max(count, kind == "continuum")
        return cls(kind, gaps, axes[:count], reliability[:count])


def separation(data: Whitened, state: State) -> float:
    """How deep a gap lies between two voxels of different systems, on average, from 0 to 1.

    The way from one system to another may lead through any others, and the one whose deepest gap
    is shallowest counts. The tiles of a continuum are all joined by ways without a gap.
    """
    step = 1 + sum(map(len, data.voxels)) // _GAP_VOXELS
    labels, projections = [], []
    for index, voxels in enumerate(data.voxels):
        posterior = data.posterior(state, index)
        scaled = voxels[::step] * np.sqrt(posterior.precisions[::step, None])
        labels.append(posterior.probabilities[::step].argmax(axis=1))
        projections.append(scaled @ unit_rows(posterior.signals)[0].T)
    label, along = np.concatenate(labels), np.concatenate(projections)
    members = [along[label == system] for system in range(state.n_systems)]
    sizes = np.array([len(own) * (len(own) >= _FEWEST_MEMBERS) for own in members])
    depths = np.ones((len(sizes), len(sizes)))
    for a, b in combinations(np.flatnonzero(sizes), 2):
        lines = [members[system][:, a] - members[system][:, b] for system in (a, b)]
        depths[a, b] = depths[b, a] = _gap_depth(*lines)
    smaller = np.minimum.outer(sizes, sizes).clip(1)
    for via, size in enumerate(sizes):
        # A few voxels between two large systems are too few to show a gap, but do not fill it.
        thinness = 1 - size / (_BRIDGE_SHARE * smaller)
        through = np.maximum(np.maximum(depths[:, via, None], depths[via]), thinness)
        depths = np.minimum(depths, through)
    pairs = np.triu(np.outer(sizes, sizes), 1)
    return float(np.sum(depths * pairs) / max(pairs.sum(), 1))


def _gap_depth(first: Floats, second: Floats) -> float:
    """One less the lowest density between two groups on a line, over that at the lower peak."""
    start, end = np.median(first), np.median(second)
    if start == end:
        return 0.0
    bins = np.round((np.concatenate([first, second]) - start) / (end - start) * (_BINS - 1))
    counts = np.bincount(bins[(bins >= 0) & (bins < _BINS)].astype(np.intp), minlength=_BINS)
    lowest = counts[1:-1].min()
    # The least of many counts along a way is low by about two standard errors.
    return float(max(1 - (lowest + 2 * np.sqrt(lowest)) / max(min(counts[0], counts[-1]), 1), 0))


def _principal_axes(subjects: Sequence[Subject], ignored: Floats) -> tuple[Floats, Floats]:
    """The axes of the voxels' contrasts less their noise, and their cross-validated reliability.

    That is the share of the variance along an axis that is not noise, in one half of the subjects
    when the axis comes from the other. Noise that nothing measures is taken to be white, at the
    mean variance of the lower half of the axes.
    """
    n_conditions = len(subjects[0].present)
    fixed = np.vstack([np.ones(n_conditions), ignored])
    _, lengths, rows = np.linalg.svd(unit_rows(fixed)[0])
    basis = rows[np.count_nonzero(lengths > 1e-6) :].T
    totals, noises = np.zeros((2, 2, basis.shape[1], basis.shape[1]))
    measured = all(subject.noise for subject in subjects)
    for index, subject in enumerate(subjects):
        own = subject.contrasts(basis.T).T
        values = (subject.effects - subject.effects.mean(axis=0)) @ own.astype(np.float32)
        noise = own.T @ own
        if measured and subject.noise:
            noise = subject.noise.variance.mean() * own.T @ subject.noise.covariance @ own
        blocks = _BLOCKS * np.arange(len(values)) // len(values)
        folds = blocks % 2 if len(subjects) == 1 else np.full(len(values), index % 2)
        power = np.sum(values**2, dtype=np.float64) + 1e-30
        for fold in np.unique(folds):
            part = values[folds == fold]
            totals[fold] += part.T @ part / power
            noises[fold] += len(part) * noise / power

    def ranked(total: Floats, noise: Floats) -> Floats:
        axes: Floats = np.linalg.eigh(total - measured * noise)[1][:, ::-1]
        return axes

    reliability = np.zeros(basis.shape[1])
    for fold in (0, 1) if len(reliability) else ():
        axes = ranked(totals[1 - fold], noises[1 - fold])
        total, noise = (np.sum(own[fold] @ axes * axes, axis=0) for own in (totals, noises))
        if not measured:
            lower = slice((len(total) + 1) // 2 - (len(total) == 1), None)
            noise *= total[lower].sum() / (noise[lower].sum() + 1e-300)
        reliability += (1 - (noise + 1e-300) / (total + 1e-300)).clip(0) / 2
    axes = (basis @ ranked(totals.sum(axis=0), noises.sum(axis=0))).T
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1, keepdims=True), axis=1)
    return axes * np.sign(largest), reliability
