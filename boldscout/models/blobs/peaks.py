"""Where the images stand out from their noise: chains start there, and births are proposed there."""

import numpy as np
from scipy import ndimage

from boldscout.arrays import Floats, Integers
from boldscout.models.blobs.noise import Noise, smooth
from boldscout.models.blobs.priors import CENTRE, LOG_HEIGHT, LOG_WIDTH, N_PARAMETERS, Prior

#: The arguments of `Sampler.restore`.
State = tuple[Floats, Floats, Floats, Floats]

# The z-scores from which a peak of the mean, and of a single image, starts as a blob.
_SHARED_PEAK, _OWN_PEAK = 3.0, 4.5
_PROBE = 0.7


def birth_sites(values: Floats, noise: Noise) -> Integers:
    """(images + 1, 2 voxels): cumulative weights of either sign, in each image and in their mean."""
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
    parameters, signs = np.zeros((len(peaks), N_PARAMETERS)), np.array([p[0] for p in peaks], float)
    instances = np.full((len(peaks), len(values), 4), np.nan)
    for row, own, (sign, voxel) in zip(parameters, instances, peaks, strict=True):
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


def _peaks(
    scores: Floats, amplitudes: Floats, noise: Noise, prior: Prior
) -> list[tuple[int, Integers]]:
    """Signs and voxels: the peaks of the mean and of single images, the strongest first."""
    candidates = []
    for sign in (1, -1):
        # A filter that sharpens gives each peak flanks of the other sign, which are no blobs.
        agreeing = sign * scores[:-1] * (sign * amplitudes > 0)
        shared = sign * scores[-1] * (sign * amplitudes.mean(axis=0) > 0)
        for field, least in ((shared, _SHARED_PEAK), (agreeing.max(axis=0), _OWN_PEAK)):
            tops = (field == ndimage.maximum_filter(field, 3)) & (field > least) & prior.support
            candidates += [(-field[*voxel], sign, voxel) for voxel in np.argwhere(tops)]
    peaks: list[tuple[int, Integers]] = []
    for _, sign, voxel in sorted(candidates, key=lambda candidate: candidate[0]):
        if len(peaks) == prior.capacity:
            break
        others = np.reshape([other for alike, other in peaks if alike == sign], (-1, 3))
        distances = np.linalg.norm((others - voxel) * noise.spacing, axis=1)
        if np.all(distances > 1.8 * noise.typical_width):
            peaks.append((sign, voxel))
    return peaks
