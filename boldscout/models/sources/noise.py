"""What the scatter of the images about each voxel's own regression says about the noise."""

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from boldscout.arrays import Floats
from boldscout.errors import InputError
from boldscout.models.parallel import checkpoint
from boldscout.models.sources.layout import Canvas

_VARIANCE_FLOOR = 0.05  # of the median over voxels
_N_PROBES = 48  # test sources, under which the variance of the residuals is measured
_PROBE_WIDTH = 1.5  # in voxel spacings
_DEGREES = 2 ** np.arange(1, 7.1, 0.5)  # the grid of Student's ν, from 2 to 128
_DEGREES_SAMPLE = 10_000  # residuals from which ν is estimated
_MOST_ITERATIONS = 100  # of the Student-t regression
_TOLERANCE = 1e-4  # the mean squared change, in noise deviations, at which it stops


def voxel_variances(squares: Floats, dof: int) -> Floats:
    """Noise variances from residual sums of squares, their logs shrunk towards their mean."""
    floor = _VARIANCE_FLOOR * np.median(squares)
    logs = np.log(np.maximum(squares, floor) / 2) - digamma(dof / 2)
    sampling = polygamma(1, dof / 2)
    reliability = 1 - sampling / max(logs.var(), sampling)
    variances: Floats = np.exp(logs.mean() + reliability * (logs - logs.mean()))
    return variances


def probe_sources(canvas: Canvas) -> Floats:
    """(probes, voxels): small sources spread evenly over the voxels."""
    tiling = canvas.tiling
    chosen = tiling.order[np.linspace(0, len(tiling.order) - 1, _N_PROBES).astype(int)]
    return canvas.basis(np.c_[tiling.positions[chosen], np.full(_N_PROBES, np.log(_PROBE_WIDTH))])


def inflation(residuals: Floats, probes: Floats) -> float:
    """How many times noisier a source's weight is than if neighbouring voxels were independent."""
    independent = probes**2 @ np.einsum("nv,nv->v", residuals, residuals)
    observed = np.sum((residuals @ probes.T) ** 2, axis=0)
    seen = independent > 0
    return max(1.0, float(np.mean(observed[seen] / independent[seen]))) if seen.any() else 1.0


def inflation_of_smoothing(width: float, n_dimensions: int) -> float:
    """The `inflation` of white noise that a Gaussian of this deviation, in voxels, has smoothed."""
    return float((4 * np.pi / (width**-2 + _PROBE_WIDTH**-2)) ** (n_dimensions / 2))


def student_pseudo_images(images: Floats, design: Floats) -> tuple[Floats, float]:
    """Images whose Gaussian likelihood is the expansion of a Student-t one about its maximum.

    Least squares on them gives each voxel's Student-t regression and its sampling variance.
    Also returns the degrees of freedom, which all voxels share.
    """
    dof = len(design) - np.linalg.matrix_rank(design)
    if 2 * dof < len(design):
        raise InputError(
            f"{len(design)} images are too few to tell outliers from effects with Student-t noise. "
            "Give at least two images for each covariate, or use Gaussian noise."
        )
    solve, design = np.linalg.pinv(design).astype(images.dtype), design.astype(images.dtype)
    residuals = images - design @ (solve @ images)
    floor = (1e-6 * np.abs(images).max()) ** 2
    variance = np.sum(residuals**2, axis=0) / dof + floor
    for _ in range(_MOST_ITERATIONS):
        checkpoint()
        squares = residuals**2 / variance
        degrees = _best_degrees(squares[:, :: max(1, squares.size // _DEGREES_SAMPLE)], dof)
        influence = residuals * (degrees + 1) / (degrees + squares)
        previous, variance = variance, np.sum(influence * residuals, axis=0) / dof + floor
        # (ν + 1) / ν bounds the curvature of the log density, so this step cannot overshoot.
        step = design @ (solve @ influence) * (degrees / (degrees + 1))
        residuals -= step
        if np.mean(step**2 / variance + np.log(variance / previous) ** 2) < _TOLERANCE:
            break
    curvature = float(np.mean((degrees + 1) * (degrees - squares) / (degrees + squares) ** 2))
    return images - residuals + influence / curvature, degrees


def _best_degrees(squares: Floats, dof: int) -> float:
    """The most likely degrees of freedom for squared residuals, each with its own best scale."""
    squares = squares[squares > 0] * len(squares) / dof
    if not squares.size:
        return float(_DEGREES[-1])
    degrees, variance = _DEGREES[:, None], np.ones((len(_DEGREES), 1))
    for _ in range(3):
        variance = np.mean(squares * (degrees + 1) / (degrees + squares / variance), 1)[:, None]
    likelihood = gammaln((degrees + 1) / 2) - gammaln(degrees / 2) - np.log(degrees * variance) / 2
    likelihood -= (degrees + 1) / 2 * np.log1p(squares / (degrees * variance)).mean(1)[:, None]
    return float(_DEGREES[likelihood.argmax()])
