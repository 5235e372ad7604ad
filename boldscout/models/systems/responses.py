"""A voxel's own response: its system's, plus as much of the rest as is not noise."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh, null_space

from boldscout.arrays import Floats
from boldscout.models.systems.spaces import Space, contrast_moment, noise_shape, pool, unit_rows
from boldscout.models.systems.subjects import Subject

# These three were chosen by held-out prediction on real data, which is flat around them.
#: The weight of the Wiener filter beside systems that have no gaps between them.
_WIENER_WEIGHT = 0.5
#: The share of the variance that one subject has beyond the group which the filter calls noise.
_OWN_NOISE_SHARE = 0.25
#: The share of the residual that grows with the response which is kept as signal. Noise grows
#: with the response too, near vessels above all.
_GROWING_SHARE = 0.4


def posterior_responses(
    subjects: Sequence[Subject],
    spaces: Sequence[Space],
    expected: Sequence[Floats],
    separation: float,
) -> list[Floats]:
    """Each subject's (voxels, conditions) responses, given what the systems expect of them.

    Systems without gaps only tile a continuum, so they are averaged with a Wiener filter, which
    gives the posterior mean of Gaussian responses. It loses its weight as their `separation` rises
    from 0 to 1. The voxel's own deviation and offset are then added.
    """
    moments = list(map(contrast_moment, subjects, spaces))
    total, noise = pool(moments, spaces), pool(list(map(noise_shape, subjects, spaces)), spaces)
    shares = list(map(_deviation_share, subjects, expected))
    typical = float(np.mean([share.mean() for share in shares]))
    responses = []
    for subject, space, moment, mean, share in zip(
        subjects, spaces, moments, expected, shares, strict=True
    ):
        basis = null_space(space.baseline[None])
        axes = (space.axes @ basis).astype(np.float32)
        covariances = [space.project(total), moment, space.project(noise)]
        filtered = _wiener_filter(subject.effects @ axes, *(basis.T @ covariances @ basis))
        shift = (1 - separation) * _WIENER_WEIGHT * (filtered - mean @ axes) @ axes.T
        residuals = subject.contrasts(subject.effects - mean)
        # One subject's estimate is noisy, and a voxel that fits no system deviates too.
        deviations = (share[:, None] + typical) / 2 * (residuals - shift)
        responses.append(mean + shift + deviations + _offsets(subject, mean, residuals))
    return responses


def _wiener_filter(contrasts: Floats, total: Floats, own: Floats, noise: Floats) -> Floats:
    """Shrink along the group's principal axes, whose lower half gives the level of the noise."""
    ridge = 1e-6 * np.eye(len(total))
    variances, axes = eigh(total, noise + ridge)
    floor = max(float(variances[: max(1, len(variances) // 2)].mean()), 1e-6)
    lengths = unit_rows(contrasts)[1][:, None]
    signal = (variances - floor).clip(0).astype(np.float32) * (lengths / np.median(lengths))
    excess, directions = np.linalg.eigh(own - total)
    observed = total + _OWN_NOISE_SHARE * directions * excess.clip(0) @ directions.T
    forward = (np.linalg.solve(observed + ridge, total) @ axes).astype(np.float32)
    shrunk = contrasts @ forward * signal / (signal + floor)
    filtered: Floats = shrunk @ np.linalg.inv(axes).astype(np.float32)
    return filtered


def _deviation_share(subject: Subject, expected: Floats) -> Floats:
    """The share of each voxel's residual that is its own response, which grows with its power."""
    power, energy = (
        np.vecdot(values, values)
        for values in map(subject.contrasts, (expected, subject.effects - expected))
    )
    share, strong = np.zeros_like(power), power > np.median(power)
    if strong.any():
        (low, low_energy), (high, high_energy) = (
            (np.median(power[half]), np.median(energy[half])) for half in (~strong, strong)
        )
        slope = max(high_energy - low_energy, 0) / (high - low)
        floor = max(low_energy - slope * low, 0)
        share = _GROWING_SHARE * slope * power / (slope * power + floor + 1e-30)
    if subject.noise is not None:
        # Whatever exceeds the measured noise is signal for certain.
        noise = subject.noise.variance * np.trace(subject.contrasts(subject.noise.covariance))
        power = power / noise + 0.1 * np.mean(power / noise) + 1e-12
        deviation = max(np.mean(energy / noise) - 1, 0) * power / power.mean()
        share = np.maximum(share, deviation / (deviation + 1))
    return np.asarray(share, dtype=np.float32)


def _offsets(subject: Subject, expected: Floats, residuals: Floats) -> Floats:
    """What each voxel's mean response has beyond its system's, less the share that is noise."""
    baseline = (subject.present / np.sqrt(subject.present.sum())).astype(np.float32)
    offsets = subject.without_baseline(subject.effects - expected) @ baseline
    noise = float(np.mean(residuals**2))
    if subject.noise is not None:
        noise = float(
            subject.noise.variance.mean() * baseline @ subject.noise.covariance @ baseline
        )
    return np.outer(offsets * max(1 - noise / (float(np.mean(offsets**2)) + 1e-30), 0), baseline)
