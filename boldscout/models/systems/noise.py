"""The covariance of a voxel's residual across conditions, in the graded model.

It is never simply fitted to the residuals, or a continuum of real responses would pass for noise
around one system. Its shape is the noise that repeats or a design give, or else white. Without
repeats, the variance that one subject has and the group has not is added to it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from boldscout.arrays import Floats
from boldscout.models.systems.family import KNOWN, State
from boldscout.models.systems.graded import Graded
from boldscout.models.systems.repeats import matrix_power
from boldscout.models.systems.search import LOOSE, WARM_UP_STEPS, Search, seed, settle
from boldscout.models.systems.spaces import Space, contrast_moment, noise_shape, pool
from boldscout.models.systems.subjects import Subject

#: While systems are sought, a voxel's mean over conditions is given this share of the
#: signal-to-noise ratio of an average contrast. It varies far more than any contrast does, and
#: would otherwise claim most of the systems.
BASELINE_WEIGHT = 0.7

#: Turns between the covariances and the systems.
_ROUNDS = 3
#: Updates of a subject's gain and weights under new covariances, while the profiles are held.
_HELD_STEPS = 2
#: Data without noise, or with fewer voxels than conditions, leave whitened axes empty.
_LEAST_VARIANCE = 0.05
#: The shares tried for a voxel's white deviation from its system, beside the measured noise.
_DEVIATION_SHARES = np.linspace(0, 1, 5)[:, None]


def learn_covariances(
    family: Graded, n_systems: int, generator: np.random.Generator
) -> tuple[Graded, State]:
    """The family with each subject's covariance, learned in turn with a first set of systems."""
    family = _with_covariances(family, list(map(contrast_moment, family.subjects, family.spaces)))
    search = Search(family, seed(family, n_systems, generator))
    for _ in range(_ROUNDS):
        search.converge(LOOSE, WARM_UP_STEPS)
        scatters, ratios = _fit_residuals(family, search.state)
        family = replace(_with_covariances(family, scatters), noise_ratios=ratios)
        search = Search(family, search.state)
    search.converge(LOOSE, WARM_UP_STEPS)
    return family, search.state


def group_scatter(family: Graded, state: State) -> Floats:
    """The residuals' mean whitened scatter, which a new subject's excess is measured against."""
    return pool(_whiten(family, _fit_residuals(family, state)[0])[1], family.spaces)


def learn_new_subject(family: Graded, state: State, shared: Floats) -> tuple[Graded, State]:
    """As `learn_covariances`, with the profiles and the `group_scatter` held."""
    root = matrix_power(noise_shape(family.subjects[0], family.spaces[0]), 0.5)
    family = _with_covariances(family, [root @ family.spaces[0].project(shared) @ root], shared)
    for _ in range(_ROUNDS):
        scatters, ratios = _fit_residuals(family, state := settle(family, state, _HELD_STEPS))
        family = replace(_with_covariances(family, scatters, shared), noise_ratios=ratios)
    return family, settle(family, state, _HELD_STEPS)


def with_residual_covariances(family: Graded, state: State) -> tuple[Graded, State]:
    """Hold the profiles, and update each covariance once to the scatter of the residuals.

    Voxels are best assigned under the residuals that they really have. Further updates would take
    more and more of a continuum for noise.
    """
    family = replace(family, covariances=_fit_residuals(family, state, significant_only=True)[0])
    state = replace(state, precision=np.full_like(state.means, KNOWN))
    return family, settle(family, state, _HELD_STEPS)


def _fit_residuals(
    family: Graded, state: State, *, significant_only: bool = False
) -> tuple[list[Floats], Floats]:
    """Each subject's normalised scatter of residuals, and its size against the measured noise."""
    scatters, ratios = [], family.noise_ratios.copy()
    for index, (subject, space) in enumerate(zip(family.subjects, family.spaces, strict=True)):
        values, vectors = np.linalg.eigh(family.data.residual_scatter(state, index))
        values, factor = values.clip(_LEAST_VARIANCE), family.data.factors[index]
        if subject.noise_source == "repeats":
            # Residuals and measured noise, each against its expectation, have a mean of 1.
            ratios[index] *= values.mean() / max(2 - values.mean(), _LEAST_VARIANCE)
        if significant_only:
            notable = np.abs(np.sqrt(values / values.mean()) - 1) > _sampling_error(subject, space)
            values = np.where(notable, values, values @ ~notable / max(np.sum(~notable), 1))
        root = factor @ vectors * np.sqrt(values)
        scatters.append(space.normalise(root @ root.T))
    return scatters, ratios.clip(1)


def _sampling_error(subject: Subject, space: Space) -> float:
    """How far sampling can move the SD along a principal axis of white noise.

    It is the Marchenko–Pastur edge, with a tenth to spare for the edge's own fluctuation.
    """
    return 1.1 * math.sqrt(space.n_dimensions / len(subject))


def _with_covariances(
    family: Graded, scatters: Sequence[Floats], shared: Floats | None = None
) -> Graded:
    """The family under the covariances that the subjects' scatters imply."""
    roots, whitened = _whiten(family, scatters)
    shared, covariances = pool(whitened, family.spaces) if shared is None else shared, []
    for subject, space, root, scatter in zip(
        family.subjects, family.spaces, roots, whitened, strict=True
    ):
        stretch = np.eye(len(root))
        if subject.noise_source != "repeats":
            stretch += _excess(scatter, shared, subject, space)
        covariance, baseline = space.normalise(root @ stretch @ root), space.baseline
        moment = space.normalise(space.axes.T @ (subject.effects.T @ subject.effects) @ space.axes)
        widening = np.clip(baseline @ (moment / BASELINE_WEIGHT - covariance) @ baseline, 0, 1e6)
        covariances.append(covariance + widening * np.outer(baseline, baseline))
    return replace(family, covariances=covariances)


def _whiten(family: Graded, scatters: Sequence[Floats]) -> tuple[list[Floats], list[Floats]]:
    """The root of each subject's known covariance, and its scatter whitened by that.

    Subjects are compared only then, or a design of one's own would count again as an excess.
    """
    roots, whitened = [], []
    for subject, space, scatter in zip(family.subjects, family.spaces, scatters, strict=True):
        root: Floats = np.eye(len(scatter))
        if subject.noise is not None:
            root = _root_with_deviation(noise_shape(subject, space), scatter)
        inverse = np.linalg.inv(root)
        roots.append(root)
        whitened.append(space.normalise(inverse @ scatter @ inverse))
    return roots, whitened


def _excess(scatter: Floats, shared: Floats, subject: Subject, space: Space) -> Floats:
    """The variance that a subject has beyond the group's, where sampling cannot explain it."""
    group = space.normalise(space.project(shared))
    # Levelled on the median axis: a level that the excess had raised would understate it.
    ratios = eigh(scatter, group + 1e-4 * np.eye(len(group)), eigvals_only=True)
    values, axes = np.linalg.eigh(scatter / np.clip(np.median(ratios), _LEAST_VARIANCE, 1) - group)
    notable = 1 + values > (1 + _sampling_error(subject, space)) ** 2
    excess: Floats = axes * (values * notable) @ axes.T
    return excess


def _root_with_deviation(noise: Floats, scatter: Floats) -> Floats:
    """The square root of the likeliest mix of the measured noise and a white deviation."""
    variances, axes = np.linalg.eigh(noise)
    variances = np.maximum(variances, 1e-6)
    mixes = _DEVIATION_SHARES + (1 - _DEVIATION_SHARES) * variances
    levels = np.mean(np.vecdot(axes.T @ scatter, axes.T) / mixes, axis=1)
    likeliest = mixes[np.argmin(np.log(levels) + np.log(mixes).mean(axis=1))]
    root: Floats = axes * np.sqrt(likeliest) @ axes.T
    return root
