"""The variational fit, which also starts each chain and scores each number of sources.

The approximation is a product over sources. Within a source, the group's and the subjects' weights
are jointly Gaussian; centres and widths sit at their optimum, with Laplace's variance.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from boldscout.arrays import Booleans, Floats
from boldscout.models.parallel import checkpoint
from boldscout.models.sources._ascent import ascend
from boldscout.models.sources._field import Field
from boldscout.models.sources.alignment import cosines
from boldscout.models.sources.discrepancy import discrepancy_variance
from boldscout.models.sources.laplace import GaussianHierarchy, geometry_variances
from boldscout.models.sources.noise import inflation_of_smoothing
from boldscout.models.sources.state import Draws, Prior, Scales, Sources, squared_deviations
from boldscout.models.sources.statistics import Space, Statistics

_CYCLES = 3  # of growing and pruning
_KEPT = 7 / 8  # of the sources, from one cycle to the next
_SWEEPS_A_ROUND = 4  # over the sources, between two updates of the scales
_TOLERANCE = 0.02  # the change in log likelihood, for each source in a round, at which a fit stops
_SHORTLIST = 8  # candidates that are scored anew together
_FEWEST_CANDIDATES = 32  # of each width
_POWERS = (1, 2 / 3, 1 / 3, 0)  # of the discrepancy's inflation, which are tried in turn
_TOUCHING = 0.05  # the cosine above which the weaker of two sources may be the other's shape
#: Log odds. A likely source that touches no stronger one keeps half of them, or stays certain.
_LIKELY, _CERTAIN = 3, 20


class VariationalFit:
    """A set of sources that can grow, shrink and settle."""

    def __init__(
        self, statistics: Statistics, prior: Prior, space: Space, rng: np.random.Generator
    ) -> None:
        self.statistics, self.prior, self.space, self.rng = statistics, prior, space, rng
        self.scales = Scales.initial(statistics, prior)
        self.residual = statistics.targets.copy()
        self.field = Field(statistics, prior, self.scales, self.residual)
        n_subjects, n_channels = statistics.information.shape
        self.geometry = np.empty((0, 1 + n_subjects, 4))
        self.weights = np.empty((0, 1 + n_subjects, n_channels))
        self.dispersion: Floats = np.empty(0)
        self._candidates: Floats = np.empty((0, 4))
        self._scores: Floats = np.empty(0)
        self._stale_at = 0
        self._sweep(0)

    def __len__(self) -> int:
        return len(self.geometry)

    def sources(self) -> Sources:
        return Sources(self.geometry.copy(), self.weights.copy(), self.dispersion.copy())

    def fit(self, n_sources: int) -> None:
        """Each cycle starts without the widest sources, since one may stand for several."""
        for _ in range(_CYCLES):
            if len(self):
                self._keep(self.geometry[:, 0, 3].argsort().argsort() < int(len(self) * _KEPT))
                self.optimise(rounds=2)
            self._stale_at = 0
            self.grow_and_prune(n_sources, surplus=2 + n_sources // 4, rounds=10)
        self.optimise(rounds=50)

    def grow_and_prune(self, n_sources: int, surplus: int, rounds: int) -> None:
        """Grow past `n_sources` and drop the least missed, which undoes greedy mistakes."""
        self.grow(n_sources + surplus)
        self.optimise(rounds)
        while (surplus := len(self) - n_sources) > 0:
            self._keep(self._unique_log_odds().argsort().argsort() >= max(1, surplus // 8))
            self.optimise(rounds=2)

    def grow(self, n_sources: int) -> None:
        """Add sources one by one, each where it explains most, letting all settle now and then."""
        for size in ladder(n_sources):
            if size > len(self):
                for _ in range(size - len(self)):
                    self._add(self._best_candidate())
                self.optimise(rounds=2)

    def optimise(self, rounds: int) -> None:
        """Alternate between the sources and the scales."""
        misfit = self.statistics.misfit(self.residual)
        for _ in range(rounds):
            checkpoint()
            self._sweep(_SWEEPS_A_ROUND)
            previous, misfit = misfit, self.statistics.misfit(self.residual)
            self._update_scales(misfit)
            if abs(self.scales.noise_precision @ (previous - misfit)) / 2 < _TOLERANCE * len(self):
                break

    def update_discrepancy(self) -> None:
        """Estimate the discrepancy from what the present sources leave.

        The misfit of a shape is smooth, so as independent voxels it would still be evidence for
        further sources. Where the noise is rougher than the narrowest source, that part is scaled
        up by the ratio of their inflations, or by less if it would hide the shape's own source.
        """
        statistics, variances = self.statistics, []
        scales = np.sqrt(self.scales.precision * statistics.inflation[:, None], dtype=np.float32)
        fitted, left = map(
            statistics.by_subject, (statistics.targets - self.residual, self.residual)
        )
        for subject, (canvas, scale) in enumerate(zip(self.space.canvases, scales, strict=True)):
            tiling = canvas.tiling
            variance = discrepancy_variance(
                scale[:, None] * tiling.unpack(fitted[subject]),
                scale[:, None] * tiling.unpack(left[subject]),
                tiling.neighbours,
                statistics.inflation[subject],
            )
            variances.append(variance)
        least = inflation_of_smoothing(np.exp(self.prior.least_log_width), self.space.n_dimensions)
        ratios = np.maximum(least / statistics.inflation, 1)
        self._set_discrepancy(variances, np.ones_like(ratios))
        if ratios.max() == 1 or not self.statistics.n_weighted:
            return
        before, group = self._trial_log_odds(), self.geometry[:, 0]
        touching = cosines(group, group, self.space.n_dimensions) > _TOUCHING
        leading = (before > _LIKELY) & ~(touching & (before > before[:, None])).any(axis=1)
        for power in _POWERS:
            self._set_discrepancy(variances, ratios**power)
            if np.all((self._trial_log_odds() >= np.minimum(before / 2, _CERTAIN))[leading]):
                break

    def _set_discrepancy(self, variances: list[Floats], factors: Floats) -> None:
        """Each subject's factor scales the variance above the nugget, which is its least value."""
        parts = []
        for canvas, variance, factor in zip(self.space.canvases, variances, factors, strict=True):
            excess = float(factor - 1) * (variance - variance.min(axis=1, keepdims=True))
            parts.append(1 / (1 + canvas.tiling.pack(variance + excess)))
        self.statistics = replace(self.statistics, relative_precision=np.concatenate(parts))
        self.field = Field(self.statistics, self.prior, self.scales, self.residual)

    def _trial_log_odds(self) -> Floats:
        """`log_odds` after one sweep, which is then undone."""
        arrays = self.geometry, self.weights, self.residual
        saved = [array.copy() for array in arrays]
        self._sweep(1)
        odds = self.log_odds()
        for array, values in zip(arrays, saved, strict=True):
            array[:] = values
        return odds

    def log_odds(self) -> Floats:
        """Of each source against none, with its centre and width integrated out."""
        prior, spread = self.prior, self.scales.geometry_spread
        group = self._geometry_variances().group
        free, varies = prior.free > 0, spread > 0
        sides = prior.region.high - prior.region.low
        filled = np.exp(prior.region.log_volume) / np.prod(sides[free[:3]])
        sides *= filled ** (1 / self.space.n_dimensions)
        extent = np.append(sides**2 / (2 * np.pi), prior.log_width_variance)
        cost = np.log(extent[free] / group[:, free]).clip(min=0).sum(axis=1)
        cost += (self.geometry[:, 0, 3] - prior.log_width) ** 2 / prior.log_width_variance
        cost += np.log1p(spread * self._curvature).sum(axis=(1, 2))
        cost += np.sum(squared_deviations(self.geometry)[:, 1:, varies] / spread[varies], (1, 2))
        odds: Floats = self._log_bayes_factor - cost / 2
        return odds

    def draw(self, count: int) -> Draws:
        """Independent draws from the approximation."""
        geometry = (
            self.geometry + self._geometry_variances().draw(self.rng, count) * self.prior.free
        )
        weights = self.weights + self._weight_variances().draw(self.rng, count)
        weights[self.rng.random((count, len(self))) > expit(self.log_odds())] = 0
        return Draws(
            geometry.astype(np.float32),
            weights.astype(np.float32),
            np.tile(self.scales.noise_precision, (count, 1)),
            np.full(count, self.statistics.misfit(self.residual).sum()),
        )

    def _keep(self, kept: Booleans) -> None:
        self.geometry, self.weights = self.geometry[kept], self.weights[kept]
        self.dispersion = self.dispersion[kept]
        self.residual[:] = self.statistics.residual(self.geometry, self.weights)

    def _unique_log_odds(self) -> Floats:
        """`log_odds`, less the share of each source's evidence that the others could take over."""
        group = self.geometry[:, 0]
        overlap = cosines(group, group, self.space.n_dimensions) + 1e-3 * np.eye(len(self))
        shared = 1 - 1 / np.diag(np.linalg.inv(overlap))
        unique: Floats = self.log_odds() - shared * self._log_bayes_factor.clip(min=0)
        return unique

    def _add(self, source: Floats) -> None:
        checkpoint()
        self.geometry = np.vstack([self.geometry, np.tile(source, (1, self.geometry.shape[1], 1))])
        self.weights = np.vstack([self.weights, np.zeros((1, *self.weights.shape[1:]))])
        self.dispersion = np.append(self.dispersion, 1.0)
        self._sweep(_SWEEPS_A_ROUND, first=len(self) - 1)

    def _sweep(self, n_sweeps: int, first: int = 0) -> None:
        count, n_subjects = len(self) - first, len(self.scales.precision)
        self._norms = np.empty((count, *self.scales.precision.shape))
        self._log_bayes_factor = np.empty(count)
        self._curvature = np.empty((count, n_subjects, 4))
        ascend(
            self.field,
            self.geometry[first:],
            self.weights[first:],
            self.dispersion[first:],
            self._norms,
            self._curvature,
            self._log_bayes_factor,
            n_sweeps,
        )

    def _update_scales(self, misfit: Floats) -> None:
        weights, geometry = self._weight_variances(), self._geometry_variances()
        posterior_variance = np.einsum(
            "ksc,ksc,sc->s", weights.subject, self._norms, self.statistics.information
        )
        self.scales.update_noise(
            self.statistics, self.prior, misfit + posterior_variance, np.divide
        )
        squares = squared_deviations(self.weights) + weights.of_deviations
        geometry_squares = squared_deviations(self.geometry) + geometry.of_deviations
        self.scales.update_spreads(
            self.prior, squares, geometry_squares, self.dispersion, np.divide
        )
        self.dispersion = self.scales.dispersion(
            self.prior, squares, np.ones(len(self), bool), np.divide
        )

    def _weight_variances(self) -> GaussianHierarchy:
        precision = self._norms * self.scales.precision
        spread = self.dispersion[:, None, None] * self.scales.weight_spread
        return GaussianHierarchy(precision, spread, self.scales.weight_variance)

    def _geometry_variances(self) -> GaussianHierarchy:
        return geometry_variances(self._curvature, self.prior, self.scales)

    def _best_candidate(self) -> Floats:
        """Scores mostly fall as sources are added, so only the best few are brought up to date."""
        if len(self) >= self._stale_at:
            self._candidates = self._random_candidates()
            self._scores = self.field.score(self._candidates)
            self._stale_at = max(6, 2 * len(self))
        fresh = np.zeros(len(self._scores), bool)
        while not fresh[best := self._scores.argmax()]:
            stale = np.where(fresh, -np.inf, self._scores)
            shortlist = np.append(stale.argpartition(-_SHORTLIST)[-_SHORTLIST:], best)
            self._scores[shortlist] = self.field.score(self._candidates[shortlist])
            fresh[shortlist] = True
        candidate: Floats = self._candidates[best]
        return candidate

    def _random_candidates(self) -> Floats:
        """Sources of 1, 2, 4... voxels in width, each size dense enough to cover the voxels."""
        n_voxels, n_dimensions = len(self.space.positions), self.space.n_dimensions
        parts = []
        for octave in range(
            1 + int(np.log2(max(np.max(self.prior.region.high - self.prior.region.low) / 5, 1)))
        ):
            count = max(int(n_voxels / 2 ** (1 + octave * n_dimensions)), _FEWEST_CANDIDATES)
            centres = self.space.positions[
                self.rng.choice(n_voxels, count, replace=count > n_voxels)
            ]
            parts.append(np.c_[centres, np.full(count, octave * np.log(2))])
        return np.concatenate(parts)


def ladder(largest: int) -> list[int]:
    """Every number up to 12, then steps of a fifth, ending at `largest`."""
    sizes = [1]
    while sizes[-1] < largest:
        sizes.append(min(largest, sizes[-1] + (1 if sizes[-1] < 12 else sizes[-1] // 5)))
    return sizes
