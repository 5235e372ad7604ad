"""Where the images stand out from their noise, which is where blobs start and are proposed."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from boldscout.arrays import Floats, Integers
from boldscout.models.blobs.noise import Noise
from boldscout.models.blobs.precision import smooth
from boldscout.models.blobs.priors import CENTRE, LOG_HEIGHT, LOG_WIDTH, N_PARAMETERS, Prior

#: The arguments of `Sampler.restore`.
State = tuple[Floats, Floats, Floats, Floats]

# The z-scores from which a peak of the mean, and of a single image, starts as a blob.
_SHARED_PEAK, _OWN_PEAK = 3.0, 4.5
_PROBE = 0.7


class _Peak(NamedTuple):
    score: float
    sign: int
    voxel: Integers


def birth_sites(values: Floats, noise: Noise) -> Integers:
    """(images + 1, 2 voxels): cumulative weights of either sign, in each image and the mean."""
    support = np.isfinite(values).any(axis=0)
    scores = _scores(values, noise)
    sites = np.empty((len(scores), 2 * support.size), dtype=np.intc)
    for row, own in zip(sites, scores, strict=True):
        weights = 1 + np.clip([own, -own], 0, 4) ** 4
        row[:] = (weights * support).astype(np.intc).cumsum()
    return sites


def starting_state(
    values: Floats, noise: Noise, prior: Prior, generator: np.random.Generator
) -> State:
    """A blob at each peak, in the images that are high there. Its place and width are random."""
    widths = _PROBE * noise.typical_width / noise.spacing
    # Smoothing lowers a typical blob by this much along each axis.
    gain = np.hypot(1, _PROBE) ** (2 + (values.shape[1] > 1))
    amplitudes = gain * smooth(values, widths)
    peaks = _peaks(_scores(values, noise), amplitudes, noise, prior)
    parameters, signs = (
        np.zeros((len(peaks), N_PARAMETERS)),
        np.array([peak.sign for peak in peaks], float),
    )
    instances = np.full((len(peaks), len(values), 4), np.nan)
    for row, own, (_, sign, voxel) in zip(parameters, instances, peaks, strict=True):
        heights = sign * amplitudes[:, *voxel]
        present = heights > 0.2 * heights.max()
        row[:] = prior.mean
        row[LOG_HEIGHT] = np.log(heights[present].mean())
        row[CENTRE] = noise.spacing * (voxel + generator.uniform(-0.49, 0.49, 3))
        row[CENTRE] *= prior.deviation[CENTRE] > 0
        row[LOG_WIDTH] += 0.4 * generator.normal(0, prior.deviation[LOG_WIDTH])
        own[present] = [sign * np.exp(row[LOG_HEIGHT]), *row[CENTRE]]
    return parameters, signs, instances, np.zeros(len(values))


def _scores(values: Floats, noise: Noise) -> Floats:
    """Of each image, and lastly of their mean."""
    scores = noise.scores(values, _PROBE * noise.typical_width).astype(np.float32)
    return np.concatenate([scores, scores.sum(axis=0, keepdims=True) / len(scores) ** 0.5])


def _peaks(scores: Floats, amplitudes: Floats, noise: Noise, prior: Prior) -> list[_Peak]:
    """The peaks of the mean and of single images, the strongest first."""
    candidates = []
    for sign in (1, -1):
        # A filter that sharpens gives each peak flanks of the other sign, which are no blobs.
        agreeing = sign * scores[:-1] * (sign * amplitudes > 0)
        shared = sign * scores[-1] * (sign * amplitudes.mean(axis=0) > 0)
        for field, least in ((shared, _SHARED_PEAK), (agreeing.max(axis=0), _OWN_PEAK)):
            tops = (field == ndimage.maximum_filter(field, 3)) & (field > least) & prior.support
            candidates += [_Peak(field[*voxel], sign, voxel) for voxel in np.argwhere(tops)]
    peaks: list[_Peak] = []
    for peak in sorted(candidates, key=lambda peak: -peak.score):
        if len(peaks) < prior.capacity and not any(_hides(kept, peak, noise) for kept in peaks):
            peaks.append(peak)
    return peaks


def _hides(strong: _Peak, weak: _Peak, noise: Noise) -> bool:
    """Whether the weak peak may be no more than a part of the strong one, or of its surround."""
    distance = math.hypot(*(strong.voxel - weak.voxel) * noise.spacing) / noise.typical_width
    if weak.score < 0.3 * strong.score:
        return distance < 4
    return strong.sign == weak.sign and distance < 1.8
