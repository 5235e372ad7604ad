"""What neighbouring voxels tell about the size and smoothness of the noise."""

import numpy as np
from scipy.special import ndtri

from boldscout.arrays import Floats

#: Sums of a correlation function run over these lags.
LAGS = np.arange(-40, 41)[:, np.newaxis]
#: The highest correlation of neighbours that is considered.
_MOST_CORRELATED = 0.99
#: Images are skipped to keep a robust estimate to about this many voxels.
_MOST_VOXELS = 2_000_000


def densest_third(volume: Floats) -> tuple[float, float]:
    """The mean and deviation of a normal distribution with the same shortest interval that holds
    a third of the values. Unlike the median, it stays on the background when blobs fill the image.
    """
    ordered = np.sort(volume[np.isfinite(volume)])
    span = max(len(ordered) // 3, 1)
    start = np.argmin(ordered[span:] - ordered[:-span])
    low, high = ordered[start], ordered[start + span]
    return (low + high) / 2, (high - low) / (2 * ndtri(2 / 3))


def typical_step(volumes: Floats, axis: int, lag: int) -> float:
    """A robust estimate of the root of the semivariogram."""
    steps = _steps(volumes, axis, lag)
    return float(np.quantile(steps, 1 / 3) / ndtri(2 / 3) / np.sqrt(2)) if len(steps) else 0.0


def neighbour_correlation(volumes: Floats, axis: int) -> float:
    """A robust estimate, for centred images that still have their blobs."""
    some = volumes[:: 1 + volumes.size // _MOST_VOXELS]
    near, far = (typical_step(some, axis, lag) for lag in (1, 2))
    correlation = _correlation_from((far / near) ** 2 if near else 0)
    # The tails of high blobs pass for very smooth noise, which would spread the values more widely.
    spread = float(np.mean([densest_third(volume)[1] for volume in some]))
    return float(np.clip(1 - (near / max(1.2 * spread, 1e-6)) ** 2, 0, correlation))


def short_range_part(scatter: Floats) -> tuple[Floats, float]:
    """The neighbours' correlation and the variance of the Gaussian noise with the same variogram
    at one and two voxels. Real noise has more variance than this, over longer distances.
    """
    total, correlation, variances = np.nanmean(scatter**2), np.zeros(3), []
    for axis in range(3):
        steps = [_steps(scatter, axis + 1, lag) for lag in (1, 2)]
        if len(steps[1]):
            near, far = (np.mean(step**2) / 2 for step in steps)
            correlation[axis] = np.clip(1 - near / total, 0, _correlation_from(far / near))
            variances.append(near / (1 - correlation[axis]))
    return correlation, float(np.mean(variances or total))


def kernel_width(correlation: Floats) -> Floats:
    """In voxels, the SD of the Gaussian that gives white noise this correlation of neighbours."""
    with np.errstate(divide="ignore"):
        return np.sqrt(-0.25 / np.log(correlation))


def patch_size(correlation: Floats) -> float:
    """How many voxels make one independent value, for estimating a variance."""
    return float((correlation ** (2 * LAGS**2)).sum(axis=0).prod())


def _steps(volumes: Floats, axis: int, lag: int) -> Floats:
    along = np.moveaxis(volumes, axis, 0)
    steps: Floats = np.abs(along[lag:] - along[:-lag])
    return steps[steps > 0]


def _correlation_from(ratio: float) -> float:
    """Under a Gaussian correlation ρ^(lag²), the variogram at lags 2 and 1 is as 1-ρ⁴ to 1-ρ."""
    candidates = np.linspace(0, _MOST_CORRELATED, 200)
    return float(np.interp(ratio, (1 - candidates**4) / (1 - candidates), candidates))
