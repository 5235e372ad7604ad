"""What a fit found, in the units of the data."""

from dataclasses import dataclass

import numpy as np

from boldscout.arrays import Booleans, Floats
from boldscout.models.sources.alignment import Aligned
from boldscout.models.sources.decoding import Decoder
from boldscout.models.sources.layout import Canvas, Frame, Tiling
from boldscout.models.sources.statistics import Space

N_DRAWS = 500  # kept for maps and contrasts
_QUANTILES = (0.05, 0.5, 0.95)  # the median, within a 90% interval
_NEGLIGIBLE = 0.2  # standard errors of a single voxel's estimate


@dataclass(frozen=True, eq=False)
class Level:
    """The sources of one subject, or of the group. Intervals hold 90%, given presence."""

    coords: Floats  #: (voxels, dimensions)
    centers: Floats  #: (sources, dimensions)
    widths: Floats  #: (sources,)
    weights: Floats  #: (covariates, sources)
    center_intervals: Floats  #: (sources, dimensions, 2)
    width_intervals: Floats  #: (sources, 2)
    weight_intervals: Floats  #: (covariates, sources, 2)
    maps: Floats  #: (covariates, voxels)
    decoder: Decoder | None
    geometry_draws: Floats  #: (draws, sources, 4), in the frame
    weight_draws: Floats  #: (draws, sources, covariates)
    error_covariance: Floats  #: (covariates, covariates) of a usual voxel's least-squares estimate
    #: (covariates, voxels) the part of `maps` that is no source's.
    discrepancy: Floats | None = None

    def contrast_probability(
        self, frame: Frame, weights: Floats, threshold: float | None
    ) -> Floats:
        """Of P(contrast > threshold) and P(contrast ≥ -threshold), the value between nearest ½."""
        if threshold is None:
            threshold = _NEGLIGIBLE * float(np.sqrt(weights @ self.error_covariance @ weights))
        canvas = Canvas(Tiling.of(frame.inward(self.coords)))
        above, below = np.zeros((2, len(self.coords)))
        for geometry, heights in zip(self.geometry_draws, self.weight_draws @ weights, strict=True):
            contrast = canvas.render(geometry, heights[:, None])[0]
            above += contrast > threshold
            below += contrast < -threshold
        count = len(self.weight_draws)
        probability: Floats = np.clip(0.5, above / count, 1 - below / count)
        return probability


@dataclass(frozen=True, eq=False)
class Posterior:
    frame: Frame
    group: Level  #: of a single subject, the same as their own
    subjects: list[Level]  #: empty for a single subject
    presence: Floats  #: (sources,)
    noise: Floats  #: (subjects,) a usual voxel's noise deviation
    inflation: Floats  #: (subjects,)
    diagnostics: dict[str, tuple[float, float]]  #: R-hat and effective sample size
    source_r_hat: Floats | None = None  #: (sources,)
    stable: Booleans | None = None  #: (sources,)


def rows_of(n_subjects: int) -> range:
    """The rows of a source that get a `Level`: the group's, then each of several subjects'."""
    return range(1 + n_subjects if n_subjects > 1 else 1)


def level_of_draws(
    aligned: Aligned,
    space: Space,
    row: int,
    mixing: Floats,
    error_covariance: Floats,
    at_reference: bool,
) -> Level:
    """Estimates are those of the reference or else posterior means and medians. No decoder yet."""
    frame, canvas, present = space.frame, space.canvas_of(row), aligned.present
    geometry, weights = aligned.draws.geometry[:, :, row], aligned.draws.weights[:, :, row]
    # A source that is never present keeps the place it has in the reference.
    placed = np.where(present[:, :, None], geometry, aligned.geometry[:, row])
    quantiles = _quantiles(np.dstack([frame.outward(placed[..., :3]), placed[..., 3:]]), present)
    kept = np.linspace(0, len(geometry) - 1, min(N_DRAWS, len(geometry))).astype(int)
    if at_reference:
        means, middle = aligned.weights[:, row], aligned.geometry[:, row]
        maps = mixing @ canvas.render(middle, means)
    else:
        means = np.mean(weights * present[:, :, None], axis=0, dtype=float)
        flat = (part[kept].reshape(-1, part.shape[2]) for part in (geometry, weights))
        maps = mixing @ canvas.render(*flat) / len(kept)
        middle = np.c_[frame.inward(quantiles[:, :-1, 1]), quantiles[:, -1, 1]]
    return Level(
        coords=space.subject_coords[row - 1] if row else space.coords,
        centers=frame.outward(middle[:, :3]),
        widths=frame.spacing * np.exp(middle[:, 3]),
        weights=mixing @ means.T,
        center_intervals=quantiles[:, :-1, ::2],
        width_intervals=frame.spacing * np.exp(quantiles[:, -1, ::2]),
        weight_intervals=_quantiles(weights @ mixing.T, present)[:, :, ::2].swapaxes(0, 1),
        maps=maps,
        decoder=None,
        geometry_draws=geometry[kept],
        weight_draws=(weights[kept] @ mixing.T).astype(np.float32),
        error_covariance=error_covariance,
    )


def _quantiles(values: Floats, present: Booleans) -> Floats:
    """(draws, sources, values) to (sources, values, 3), over the draws in which each is present."""
    counted = present | ~present.any(axis=0)
    ranked = np.sort(np.where(counted[:, :, None], values, np.inf), axis=0)
    ranks = np.rint(np.outer(_QUANTILES, counted.sum(axis=0) - 1)).astype(int)
    return np.moveaxis(np.take_along_axis(ranked, ranks[:, :, None], axis=0), 0, -1)
