"""Give the sources of all draws the same numbers, and judge whether the chains agree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from boldscout.arrays import Booleans, Floats
from boldscout.models.diagnostics import R_HAT_LIMIT, effective_sample_size, r_hat
from boldscout.models.sources.state import Draws
from boldscout.models.sources.statistics import Space

#: A source is stable if the chains agree on it, and it is in this share of the draws.
STABLE_PRESENCE = 0.9
#: From this presence, a source is drawn and counts in comparisons, even if it is not stable.
LIKELY_PRESENCE = 0.5
_LEAST_SIMILARITY = 0.5  # the cosine between two sources' maps at which they count as the same
_N_WATCHED = 10  # the strongest sources, at whose voxels the chains' maps are compared

#: Each source's weighted sum of squares, from (sources, rows, 4) and (sources, rows, channels).
Strength = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True, eq=False)
class Aligned:
    """Draws whose sources match those of a reference, the strongest first."""

    draws: Draws
    geometry: Floats  #: (sources, 1 + subjects, 4) of the reference
    weights: Floats  #: (sources, 1 + subjects, channels)
    present: Booleans  #: (draws, sources)
    source_r_hat: Floats  #: (sources,); NaN without chains
    diagnostics: dict[str, tuple[float, float]]  #: the worst R-hat and effective sample size

    @classmethod
    def of_chains(
        cls, chains: Sequence[Draws], space: Space, strength: Strength, reference: int | None = None
    ) -> Self:
        """Match to the pooled draw `reference`, or to the median of draws that match the best."""
        draws = Draws(
            *(np.concatenate([getattr(chain, f.name) for chain in chains]) for f in fields(Draws))
        )
        best = draws.misfit.argmin() if reference is None else reference
        geometry, weights = draws.geometry[best].copy(), draws.weights[best].copy()
        strengths = strength(geometry, weights)
        present = _align(draws, geometry, weights, strengths, space.n_dimensions)
        if reference is None:
            for source in np.flatnonzero(present.any(axis=0)):
                geometry[source] = np.median(draws.geometry[present[:, source], source], axis=0)
                weights[source] = np.median(draws.weights[present[:, source], source], axis=0)
            strengths = strength(geometry, weights)
            present = _align(draws, geometry, weights, strengths, space.n_dimensions)
        watched = np.argsort(-strengths * present.mean(axis=0), kind="stable")[:_N_WATCHED]
        points = [
            canvas.tiling.nearest(geometry[watched, 1 + subject, :3])
            for subject, canvas in enumerate(space.canvases)
        ]
        diagnostics = _diagnose(draws, len(chains), np.stack(points, axis=1))
        source_r_hat = _source_r_hat(draws, weights, present, len(chains))
        return cls(draws, geometry, weights, present, source_r_hat, diagnostics).sorted(strengths)

    @property
    def stable(self) -> Booleans:
        sure = self.present.mean(axis=0) >= STABLE_PRESENCE
        stable: Booleans = sure & ~(self.source_r_hat > R_HAT_LIMIT)
        return stable

    @property
    def agree_on_fit(self) -> bool:
        """On every quantity that does not depend on the sources' numbering."""
        return not any(value > R_HAT_LIMIT for value, _ in self.diagnostics.values())

    @property
    def agree_on_sources(self) -> bool:
        """On the strongest of those that are surely there."""
        sure = self.present.mean(axis=0) >= STABLE_PRESENCE
        return not np.any(self.source_r_hat[sure][:_N_WATCHED] > R_HAT_LIMIT)

    def sorted(self, strengths: Floats) -> Self:
        order = np.argsort(-strengths * self.present.mean(axis=0), kind="stable")
        draws = self.draws
        return type(self)(
            Draws(
                draws.geometry[:, order],
                draws.weights[:, order],
                draws.noise_precision,
                draws.misfit,
            ),
            self.geometry[order],
            self.weights[order],
            self.present[:, order],
            self.source_r_hat[order],
            self.diagnostics,
        )


def cosines(first: Floats, second: Floats, n_dimensions: int) -> Floats:
    """Between the basis images of two (sources, 4) geometries, in unbounded space."""
    variances = np.exp(2 * first[:, None, 3]), np.exp(2 * second[:, 3])
    product, total = np.multiply(*variances), np.add(*variances)
    sizes: Floats = (2 * np.sqrt(product) / total) ** (n_dimensions / 2)
    centres: Floats = np.exp(-cdist(first[:, :3], second[:, :3], "sqeuclidean") / (2 * total))
    return sizes * centres


def _align(
    draws: Draws, geometry: Floats, weights: Floats, importance: Floats, n_dimensions: int
) -> Booleans:
    """Reorder each draw, in place, to match reference sources. Returns where each is present."""
    present, patterns = np.zeros(draws.geometry.shape[:2], bool), _patterns(weights)
    for draw, (other, heights) in enumerate(zip(draws.geometry, draws.weights, strict=True)):
        similarity = patterns @ _patterns(heights).T
        similarity *= cosines(geometry[:, 0], other[:, 0], n_dimensions)
        rows, partner = linear_sum_assignment(similarity * importance[:, None], maximize=True)
        other[:], heights[:] = other[partner], heights[partner]
        present[draw] = similarity[rows, partner] > _LEAST_SIMILARITY
    return present


def _patterns(weights: Floats) -> Floats:
    """Each source's weights in all subjects, as a vector of length 1, or of 0 if it is idle."""
    flat = weights[:, 1:].reshape(len(weights), -1)
    patterns: Floats = flat / np.linalg.norm(flat, axis=1, keepdims=True).clip(min=1e-30)
    return patterns


def _source_r_hat(draws: Draws, weights: Floats, present: Booleans, n_chains: int) -> Floats:
    """(sources,) the worst of centre, width and height. Absence ranks below every value."""
    subjects = draws.weights[:, :, 1:].reshape(*present.shape, -1)
    values = np.dstack([draws.geometry[:, :, 0], np.sum(subjects * _patterns(weights), axis=2)])
    values = np.where(present[:, :, None], values, values.min() - 1)
    worst: Floats = np.fmax.reduce(r_hat(values.reshape(n_chains, -1, *values.shape[1:])), axis=1)
    return worst


def _diagnose(draws: Draws, n_chains: int, points: Floats) -> dict[str, tuple[float, float]]:
    """The worst R-hat and effective sample size of each kind of label-free quantity.

    Each subject's map of the first channel is watched at `points`, (points, subjects, 3).
    """
    geometry, weights = draws.geometry[:, :, 1:], draws.weights[:, :, 1:, 0]
    decay = np.exp(-2 * geometry[..., 3]) / 2
    fitted = [
        np.sum(weights * np.exp(-decay * np.sum((geometry[..., :3] - point) ** 2, axis=-1)), axis=1)
        for point in points
    ]
    quantities = {
        "residual sum of squares": draws.misfit,
        "noise precision": draws.noise_precision,
        "fitted maps": np.hstack(fitted),
    }
    worst = {}
    for name, values in quantities.items():
        by_chain = values.reshape(n_chains, len(values) // n_chains, -1)
        worst[name] = (
            float(np.fmax.reduce(r_hat(by_chain))),
            float(np.fmin.reduce(effective_sample_size(by_chain))),
        )
    return worst
