"""Where the sampler offers to put a source: a Gaussian mixture over places that fits have found.

A place drawn from the prior almost never hits a source, so chains that jump only there keep the
sources they started with. Any fixed mixture leaves the posterior unchanged, because its density
enters the Metropolis-Hastings ratio.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.sources._ascent import ascend
from boldscout.models.sources._field import Field
from boldscout.models.sources.laplace import geometry_variances
from boldscout.models.sources.state import Prior, Scales, Sources
from boldscout.models.sources.statistics import Statistics

_BROAD_SHARE = 0.2  # of the proposals come from a component as broad as the prior
_WIDENING = 1.2  # of Laplace's deviations: a proposal that is too narrow traps the chain
_DISPERSION_DEVIATIONS = 0.3, 1.3  # of a log dispersion: about a fitted one, and in the broad part


@dataclass(frozen=True, eq=False)
class Proposals:
    """Rows are the group and then the subjects, who are drawn given the group."""

    shares: Floats  #: (components,)
    means: Floats  #: (components, rows, 4)
    deviations: Floats  #: (components, rows, 4); 0 for what cannot vary
    coupling: Floats  #: (components, rows, 4) the slope on the group's row; 0 in that row
    log_dispersion: Floats  #: (components, 2) its mean and deviation

    @classmethod
    def around(cls, sources: Sources, statistics: Statistics, prior: Prior, scales: Scales) -> Self:
        """Laplace's approximation for each active source, after one Newton step."""
        moved = sources.active()
        geometry, weights, count = moved.geometry, moved.weights, len(moved.geometry)
        field = Field(statistics, prior, scales, statistics.residual(geometry, weights))
        norms = np.empty((count, *scales.precision.shape))
        curvature = np.empty((count, len(scales.precision), 4))
        ascend(field, geometry, weights, moved.dispersion, norms, curvature, np.empty(count), 1)
        log_dispersion = np.c_[np.log(moved.dispersion), np.full(count, _DISPERSION_DEVIATIONS[0])]
        return cls._laplace(geometry, curvature, log_dispersion, prior, scales)

    @classmethod
    def mixture(cls, parts: Sequence[Self], prior: Prior, scales: Scales) -> Self:
        """The components of `parts` with equal shares, and the broad one."""
        n_subjects = len(scales.precision)
        middle = np.append((prior.region.low + prior.region.high) / 2, prior.log_width)
        broad = cls._laplace(
            np.tile(middle, (1, 1 + n_subjects, 1)),
            np.zeros((1, n_subjects, 4)),
            np.array([[0, _DISPERSION_DEVIATIONS[1]]]),
            prior,
            scales,
        )
        fields = zip(*(vars(part).values() for part in (broad, *parts)), strict=True)
        joined = cls(*map(np.concatenate, fields))
        count = len(joined.shares) - 1
        shares = np.append(_BROAD_SHARE, np.full(count, (1 - _BROAD_SHARE) / max(count, 1)))
        return replace(joined, shares=shares / shares.sum())

    def log_scales(self) -> Floats:
        """(components,) the log of each share times its density at its mean."""
        deviations = np.c_[self.deviations.reshape(len(self.means), -1), self.log_dispersion[:, 1]]
        heights = np.where(deviations > 0, np.sqrt(2 * np.pi) * deviations, 1)
        scales: Floats = np.log(self.shares) - np.log(heights).sum(axis=1)
        return scales

    @classmethod
    def _laplace(
        cls, means: Floats, curvature: Floats, log_dispersion: Floats, prior: Prior, scales: Scales
    ) -> Self:
        variances = geometry_variances(curvature, prior, scales)
        deviations = np.sqrt(np.concatenate([variances.group[:, None], variances.given_group], 1))
        return cls(
            np.ones(len(means)),
            means,
            _WIDENING * prior.free * deviations,
            np.pad(variances.shrinkage, [(0, 0), (1, 0), (0, 0)]),
            log_dispersion * prior.hierarchical,
        )
