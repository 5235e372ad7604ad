"""A voxel's own response: its system's, plus as much of the rest as is not noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.systems.noise import seen_by
from boldscout.models.systems.spaces import Space
from boldscout.models.systems.subjects import Subject


def graded_responses(
    subjects: Sequence[Subject], expected: Sequence[Floats], spaces: Sequence[Space], moment: Floats
) -> list[Floats]:
    """Each subject's posterior mean, given what the systems predict: (voxels, conditions).

    `moment` is the group's `second_moment` of directions.
    """
    pairs = list(zip(subjects, expected, strict=True))
    shares = {
        at: _share_without_design(own, subject.without_baseline(subject.effects - own))
        for at, (subject, own) in enumerate(pairs)
        if subject.measurement is None
    }
    level = sum(share.mean() for share in shares.values()) / max(len(shares), 1)
    responses = []
    for at, (subject, own) in enumerate(pairs):
        residuals = subject.without_baseline(subject.effects - own)
        if at in shares:
            # One subject's estimate is noisy, and a voxel that fits no system deviates too.
            share = (level + shares[at]) / 2
            deviations = _along_signal(residuals, share, spaces[at], moment)
        else:
            axes, gains = _shares_with_design(subject, own, residuals)
            deviations = (residuals @ axes * gains) @ axes.T
        responses.append((own + deviations).astype(np.float32))
    return responses


def refit_graded_hrf(subject: Subject, expected: Floats) -> Subject:
    """One EM step for the subject's HRF, with each voxel's deviation integrated out."""
    known = subject.measurement
    if known is None:
        return subject
    residuals = subject.without_baseline(subject.effects - expected)
    axes, shares = _shares_with_design(subject, expected, residuals)
    responses = expected + (residuals @ axes * shares) @ axes.T
    doubt = axes * (shares.sum(axis=0) * np.vecdot(axes.T, axes.T @ known.covariance)) @ axes.T
    weighted = responses / known.noise_variance[:, None]
    moments = (weighted / subject.unit, weighted.T @ responses + doubt)
    return refit_hrf(subject, dict.fromkeys(known.statistics.sessions, moments))


def refit_hrf(subject: Subject, moments: dict[str | None, tuple[Floats, Floats]]) -> Subject:
    """The subject under its most probable HRF, given each session's E λβ and Σ E λββᵀ."""
    known = subject.measurement
    assert known is not None
    basis = known.statistics.basis
    if basis.n_functions == 1 or (known.columns < 0).any():
        return subject
    quadratic, linear = basis.prior_precision, basis.prior_precision @ basis.prior_mean
    for part in known.statistics.parts:
        (weighted, second_moment), own = moments[part.session], known.columns[part.columns]
        terms = part.hrf_equations(weighted[:, own], second_moment[np.ix_(own, own)])
        quadratic, linear = quadratic + terms[0], linear + terms[1]
    weights = basis.normalise(np.linalg.solve(quadratic, linear))
    return subject.with_statistics(replace(known.statistics, hrf_weights=weights))


def _shares_with_design(
    subject: Subject, expected: Floats, residuals: Floats
) -> tuple[Floats, Floats]:
    """Axes along which the noise is independent, and each voxel's Wiener gain along them."""
    known = subject.measurement
    assert known is not None
    variances, axes = np.linalg.eigh(known.covariance)
    measured = variances > 1e-9 * variances[-1]
    variances, axes = variances[measured], axes[:, measured]
    # A voxel's deviation is in proportion to its response. Both are in units of its noise here.
    power = np.vecdot(expected, expected) / known.noise_variance
    power = power + 0.1 * power.mean() + 1e-12
    excess = np.mean((residuals @ axes) ** 2 / known.noise_variance[:, None] - variances, axis=0)
    deviation = max(np.average(excess, weights=variances**-2), 0) * power / power.mean()
    return axes, deviation[:, None] / (deviation[:, None] + variances)


def _share_without_design(expected: Floats, residuals: Floats) -> Floats:
    """Each voxel's share of deviation in its residual, when nothing measures the noise.

    Deviation grows with the response, so the part of the residual that does so is taken for it.
    """
    power, energy = np.vecdot(expected, expected), np.vecdot(residuals, residuals)
    strong = power > np.median(power)
    if not strong.any():
        return np.zeros(len(power), power.dtype)
    (low, low_energy), (high, high_energy) = (
        (np.median(power[half]), np.median(energy[half])) for half in (~strong, strong)
    )
    slope = max(high_energy - low_energy, 0) / (high - low)
    floor = max(low_energy - slope * low, 0)
    share: Floats = slope * power / (slope * power + floor + 1e-30)
    return share


def _along_signal(residuals: Floats, share: Floats, space: Space, moment: Floats) -> Floats:
    """The deviation in the residuals: more than `share` of them where the group's responses vary.

    Its covariance is taken to lie halfway, geometrically, between a white one and theirs.
    """
    variances, rotation = np.linalg.eigh(seen_by(space, moment))
    axes, share = (space.axes @ rotation).astype(np.float32), share[:, None]
    deviation = share * np.sqrt(variances.clip(0), dtype=np.float32)
    gains = deviation / (deviation + 1 - share + 1e-6)
    deviations: Floats = share * residuals + (residuals @ axes * (gains - share)) @ axes.T
    return deviations
