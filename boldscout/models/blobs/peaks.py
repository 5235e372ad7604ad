"""Where the images stand out from their noise, which is where blobs start and are proposed."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from boldscout.arrays import Floats, Integers
from boldscout.models.blobs.draws import Draws
from boldscout.models.blobs.noise import Noise
from boldscout.models.blobs.precision import smooth
from boldscout.models.blobs.priors import CENTRE, LOG_HEIGHT, LOG_WIDTH, N_PARAMETERS, Prior

#: The z-scores from which a peak of the mean, and of a single image, starts as a blob.
_SHARED_PEAK, _SINGLE_PEAK = 3.0, 4.5
#: The width of the matched filter and of a starting blob, as a share of a typical blob's.
_FILTER_WIDTH = 0.7
#: Births are proposed in proportion to exp(z² / 2), up to this z, with the best z at these widths.
#: Higher peaks have their blobs already.
_HIGHEST_BIRTH_SCORE, _BIRTH_WIDTHS = 3.5, (_FILTER_WIDTH, 1.4)
#: The sum of the birth weights, which the kernel holds as 32-bit integers.
_TOTAL_BIRTH_WEIGHT = 2**30
#: An image starts with a blob if it has this share of the largest amplitude there.
_LEAST_AMPLITUDE = 0.2
#: A peak suppresses weaker ones of its sign within this many typical widths ...
_SUPPRESSION_RADIUS = 1.8
#: ... and, as its side lobes, those of either sign below this share of its score within this many.
_SIDE_LOBE_SHARE, _SIDE_LOBE_RADIUS = 0.3, 4.0


class _Peak(NamedTuple):
    score: float
    sign: int
    voxel: Integers


def birth_weights(values: Floats, noise: Noise) -> Integers:
    """(images + 1, 2 voxels): cumulative weights of either sign, in each image and the mean."""
    support = np.isfinite(values).any(axis=0)
    scores = np.stack([_scores(values, noise, width) for width in _BIRTH_WIDTHS], axis=1)
    cumulative = np.empty((len(scores), 2 * support.size), dtype=np.intc)
    for row, score in zip(cumulative, scores, strict=True):
        best = np.clip([score.max(axis=0), -score.min(axis=0)], 0, _HIGHEST_BIRTH_SCORE)
        weights = np.exp(best.astype(float) ** 2 / 2) * support
        row[:] = np.ceil(weights * (_TOTAL_BIRTH_WEIGHT / weights.sum())).astype(np.intc).cumsum()
    return cumulative


def starting_state(
    values: Floats, noise: Noise, prior: Prior, generator: np.random.Generator
) -> Draws:
    """One draw with a blob at each peak, in the images that are high there."""
    widths = _FILTER_WIDTH * noise.typical_width / noise.spacing
    # Smoothing lowers a typical blob by this much along each axis.
    gain = np.hypot(1, _FILTER_WIDTH) ** (2 + (values.shape[1] > 1))
    amplitudes = gain * smooth(values, widths)
    peaks = _peaks(_scores(values, noise, _FILTER_WIDTH), amplitudes, noise, prior)
    parameters = np.zeros((len(peaks), N_PARAMETERS))
    instances = np.full((len(peaks), len(values), 4), np.nan)
    for row, instance, (_, sign, voxel) in zip(parameters, instances, peaks, strict=True):
        heights = sign * amplitudes[:, *voxel]
        present = heights > _LEAST_AMPLITUDE * heights.max()
        row[:] = prior.mean
        row[LOG_HEIGHT] = np.log(heights[present].mean())
        row[CENTRE] = noise.spacing * (voxel + generator.uniform(-0.49, 0.49, 3))
        row[CENTRE] *= prior.deviation[CENTRE] > 0
        row[LOG_WIDTH] += np.log(_FILTER_WIDTH) * (prior.deviation[LOG_WIDTH] > 0)
        instance[present] = [sign * np.exp(row[LOG_HEIGHT]), *row[CENTRE]]
    kept = _separated(parameters, prior.separation)
    return Draws(
        counts=np.array([len(kept)]),
        overlap=np.array([0.5]),
        log_likelihood=np.array([np.nan]),
        backgrounds=np.zeros((1, len(values))),
        parameters=parameters[kept],
        signs=np.array([peaks[index].sign for index in kept], dtype=float),
        instances=instances[kept],
    )


def _separated(parameters: Floats, separation: float) -> list[int]:
    """Those of these unsheared blobs that keep the prior's distance from all earlier ones."""
    offsets = parameters[:, np.newaxis, CENTRE] - parameters[:, CENTRE]
    distances = np.linalg.norm(offsets / np.exp(parameters[:, LOG_WIDTH]), axis=2)
    kept: list[int] = []
    for index, row in enumerate(np.minimum(distances, distances.T)):
        if (row[kept] >= separation).all():
            kept.append(index)
    return kept


def _scores(values: Floats, noise: Noise, width: float) -> Floats:
    """Of each image, and lastly of their mean."""
    scores = noise.scores(values, width * noise.typical_width).astype(np.float32)
    return np.concatenate([scores, scores.sum(axis=0, keepdims=True) / len(scores) ** 0.5])


def _peaks(scores: Floats, amplitudes: Floats, noise: Noise, prior: Prior) -> list[_Peak]:
    """The peaks of the mean and of single images, the strongest first."""
    candidates = []
    for sign in (1, -1):
        # A filter that sharpens gives each peak flanks of the other sign, which are no blobs.
        agreeing = sign * scores[:-1] * (sign * amplitudes > 0)
        shared = sign * scores[-1] * (sign * amplitudes.mean(axis=0) > 0)
        for field, least in ((shared, _SHARED_PEAK), (agreeing.max(axis=0), _SINGLE_PEAK)):
            tops = (field == ndimage.maximum_filter(field, 3)) & (field > least) & prior.support
            candidates += [_Peak(field[*voxel], sign, voxel) for voxel in np.argwhere(tops)]
    peaks: list[_Peak] = []
    for peak in sorted(candidates, key=lambda peak: -peak.score):
        if len(peaks) < prior.capacity and not any(_suppresses(p, peak, noise) for p in peaks):
            peaks.append(peak)
    return peaks


def _suppresses(strong: _Peak, weak: _Peak, noise: Noise) -> bool:
    """Non-maximum suppression: whether the weak peak may be a mere part of the strong one."""
    distance = math.hypot(*(strong.voxel - weak.voxel) * noise.spacing) / noise.typical_width
    if weak.score < _SIDE_LOBE_SHARE * strong.score:
        return distance < _SIDE_LOBE_RADIUS
    return strong.sign == weak.sign and distance < _SUPPRESSION_RADIUS
