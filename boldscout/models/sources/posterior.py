"""What a fit found, in the units of the data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.models.sources.alignment import align, diagnose, pool
from boldscout.models.sources.decoding import Decoder
from boldscout.models.sources.layout import Canvas, Frame, Tiling
from boldscout.models.sources.state import Draws
from boldscout.models.sources.statistics import Space, Statistics
from boldscout.models.sources.subjects import Subject
from boldscout.models.sources.variational import VariationalFit

N_DRAWS = 500  # kept for maps and contrasts
_N_WATCHED = 10  # the strongest sources, at whose voxels the chains' maps are compared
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


class Summariser:
    """Turns chains, or a variational fit, into a `Posterior`."""

    def __init__(
        self,
        subjects: Sequence[Subject],
        space: Space,
        statistics: Statistics,
        classes: Floats | None,
    ) -> None:
        self.subjects, self.space, self.statistics = subjects, space, statistics
        self.classes = classes
        self.n_dimensions = int(space.frame.axes.any(axis=0).sum())

    def of_chains(self, chains: Sequence[Draws]) -> Posterior:
        """The sources of the best-fitting draw are the ones that all draws are matched to."""
        draws = pool(chains)
        best = draws.misfit.argmin()
        geometry, weights = draws.geometry[best].copy(), draws.weights[best].copy()
        strength = self._strengths(geometry, weights)
        present = align(draws, geometry, weights, strength, self.n_dimensions)
        order = _sort(draws, strength * present.mean(axis=0))
        nearest = [
            canvas.tiling.nearest(geometry[order[:_N_WATCHED], 1 + subject, :3])
            for subject, canvas in enumerate(self.space.canvases)
        ]
        diagnostics = diagnose(draws, len(chains), np.stack(nearest, axis=1))
        return self._posterior(draws, present[:, order], geometry[order], None, diagnostics)

    def of_variational_fit(self, fit: VariationalFit) -> Posterior:
        draws, geometry, weights = fit.draw(N_DRAWS), fit.geometry, fit.weights
        present = np.asarray(draws.weights.any(axis=(2, 3)))
        order = _sort(draws, self._strengths(geometry, weights) * present.mean(axis=0))
        return self._posterior(draws, present[:, order], geometry[order], weights[order], {})

    def _strengths(self, geometry: Floats, weights: Floats) -> Floats:
        """Each source's sum of squares at the voxels, in units of their noise."""
        norms = [
            np.sum(
                (canvas.basis(geometry[:, 1 + subject]) / self.statistics.deviations[subject]) ** 2,
                1,
            )
            for subject, canvas in enumerate(self.space.canvases)
        ]
        strength: Floats = np.einsum(
            "sk,ksc,sc->k", norms, weights[:, 1:] ** 2, self.statistics.information
        )
        return strength

    def _posterior(
        self,
        draws: Draws,
        present: Booleans,
        geometry: Floats,
        optimum: Floats | None,
        diagnostics: dict[str, tuple[float, float]],
    ) -> Posterior:
        rows = range(1 + len(self.subjects)) if len(self.subjects) > 1 else [0]
        levels = [self._level(row, draws, present, geometry, optimum) for row in rows]
        usual = np.array([np.median(d[np.isfinite(d)]) for d in self.statistics.deviations])
        return Posterior(
            frame=self.space.frame,
            group=levels[0],
            subjects=levels[1:],
            presence=present.mean(axis=0),
            noise=usual / np.sqrt(draws.noise_precision.mean(axis=0)),
            inflation=self.statistics.inflation,
            diagnostics=diagnostics,
        )

    def _level(
        self, row: int, draws: Draws, present: Booleans, reference: Floats, optimum: Floats | None
    ) -> Level:
        """Row 0 is the group. `optimum` holds the weights' means where they are known exactly."""
        frame, mixing = self.space.frame, self.statistics.mixing
        canvas = self.space.canvases[row - 1] if row else self.space.group_canvas
        geometry, weights = draws.geometry[:, :, row], draws.weights[:, :, row]
        # A source that is never present keeps the place it has in the reference.
        present_geometry = np.where(present[:, :, None], geometry, reference[:, row])
        quantiles = _quantiles(
            np.dstack([frame.outward(present_geometry[..., :3]), present_geometry[..., 3:]]),
            present,
        )
        kept = np.linspace(0, len(geometry) - 1, min(N_DRAWS, len(geometry))).astype(int)
        if optimum is None:
            means = np.mean(weights * present[:, :, None], axis=0, dtype=float)
            flat = (part[kept].reshape(-1, part.shape[2]) for part in (geometry, weights))
            maps = mixing @ canvas.render(*flat) / len(kept)
            middle = np.c_[frame.inward(quantiles[:, :-1, 1]), quantiles[:, -1, 1]]
        else:
            means, middle = optimum[:, row], reference[:, row]
            maps = mixing @ canvas.render(middle, means)
        subjects = _subjects_of(row)
        total = draws.noise_precision.mean(axis=0)[subjects] @ self.statistics.information[subjects]
        return Level(
            coords=self.subjects[row - 1].coords if row else self.space.coords,
            centers=frame.outward(middle[:, :3]),
            widths=frame.spacing * np.exp(middle[:, 3]),
            weights=mixing @ means.T,
            center_intervals=quantiles[:, :-1, ::2],
            width_intervals=frame.spacing * np.exp(quantiles[:, -1, ::2]),
            weight_intervals=_quantiles(weights @ mixing.T, present)[:, :, ::2].swapaxes(0, 1),
            maps=maps,
            decoder=self._decoder(row, maps, canvas, middle),
            geometry_draws=geometry[kept],
            weight_draws=(weights[kept] @ mixing.T).astype(np.float32),
            error_covariance=mixing / np.where(total > 0, total, 1) @ mixing.T,
        )

    def _decoder(self, row: int, maps: Floats, canvas: Canvas, geometry: Floats) -> Decoder | None:
        if self.classes is None or not (row or self.space.shared):
            return None
        chosen = _subjects_of(row)
        deviations = np.median(self.statistics.deviations[chosen], axis=0)
        basis = canvas.basis(geometry)
        return Decoder.fit(self.subjects[chosen], self.classes, maps, basis, deviations)


def _subjects_of(row: int) -> slice:
    return slice(row - 1, row) if row else slice(None)


def _sort(draws: Draws, strength: Floats) -> Integers:
    """Put the strongest sources first, in place. Returns the order."""
    order = np.argsort(-strength, kind="stable")
    draws.geometry[:], draws.weights[:] = draws.geometry[:, order], draws.weights[:, order]
    return order


def _quantiles(values: Floats, present: Booleans) -> Floats:
    """(draws, sources, values) to (sources, values, 3), over the draws in which each is present."""
    counted = present | ~present.any(axis=0)
    ranked = np.sort(np.where(counted[:, :, None], values, np.inf), axis=0)
    ranks = np.rint(np.outer(_QUANTILES, counted.sum(axis=0) - 1)).astype(int)
    return np.moveaxis(np.take_along_axis(ranked, ranks[:, :, None], axis=0), 0, -1)
