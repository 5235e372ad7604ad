"""Map a subject onto a graded model of the first release, exactly as that release did.

It fitted the covariance of the residuals freely, and then discounted what the group shared.
Nothing here is used by a new fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.systems.family import State
from boldscout.models.systems.graded import Graded
from boldscout.models.systems.spaces import Space

_STEPS = 9
_LEAST_NOISE = 0.1
_MOST_GAIN = 100.0
_WHITE_SHARES = np.linspace(0, 1, 5)[:, None]


@dataclass(frozen=True, eq=False)
class GroupNoise:
    """What that release kept of the group's residuals."""

    axes: Floats
    shared: Floats  #: the covariance common to all subjects
    moment: Floats  #: the second moment of their directions
    individuality: float  #: the share of the covariance in which they differed

    def adapt(self, family: Graded, state: State) -> tuple[Graded, State]:
        """The family of one new subject under its own covariance, and a state to go on from."""
        subject, space = replace(family.subjects[0], noise=None), family.spaces[0]
        design: Floats = np.ones(space.n_dimensions)
        if subject.measurement is not None:
            implied = space.axes.T @ subject.measurement.covariance @ space.axes
            design, rotation = np.linalg.eigh(implied)
            design = np.maximum(design / design.mean(), 1e-6)
            space = Space(space.axes @ rotation, rotation.T @ space.from_group, space.baseline)
        covariance: Floats = np.diag(0.5 + 0.5 * design)
        family = replace(family, subjects=[subject], spaces=[space], covariances=[covariance])
        for step in range(_STEPS):
            before, state = state, family.step(state, hold_profiles=True)
            if step % 3 == 1:
                factor = family.data.factors[0]
                scatter: Floats = factor @ family.data.residual_scatter(before, 0) @ factor.T
                if np.diag(scatter).min() <= 0 or np.diag(scatter).mean() < _LEAST_NOISE:
                    scatter = _LEAST_NOISE * covariance
                covariance = self._covariance(scatter, design, family)
                family = replace(family, covariances=[covariance])
                gains = state.local / np.sqrt(np.diag(scatter).mean())
                state = replace(state, local=np.minimum(gains, _MOST_GAIN))
        directions = space.directions(subject)
        moment = _unit_level((directions.T @ directions).astype(np.float64))
        values, vectors = np.linalg.eigh(moment - space.project(self.moment))
        excess = _unit_level(vectors * (1 + values.clip(0)) @ vectors.T)
        covariance = (1 - self.individuality) * covariance + self.individuality * excess
        return replace(family, covariances=[covariance]), replace(state, local=np.ones(1))

    def _covariance(self, scatter: Floats, design: Floats, family: Graded) -> Floats:
        """The design's, stretched along the group's axes and then along the subject's own."""
        mixes = _WHITE_SHARES + (1 - _WHITE_SHARES) * design
        levels = np.maximum(np.mean(np.diag(scatter) / mixes, axis=1), 1e-300)
        deviations = np.sqrt(mixes[np.argmin(np.log(levels) + np.log(mixes).mean(axis=1))])
        scales = np.outer(deviations, deviations)
        factor = np.linalg.cholesky(family.spaces[0].project(self.shared))
        inverse = np.linalg.inv(factor)
        beyond = inverse @ _unit_level(scatter / scales) @ inverse.T
        own = _significant_part(beyond, len(family.subjects[0]), family.n_independent)
        return _unit_level(factor @ own @ factor.T * scales)


def _significant_part(scatter: Floats, size: float, count: float) -> Floats:
    """Level the eigenvalues that do not pay for their axis, in `count` independent voxels."""
    values, vectors = np.linalg.eigh(scatter)
    values = values.clip(0) + (1e-6 + (len(values) / size) ** 3) * np.abs(values).mean()
    price = len(values) / 2 * max(3.0, np.log(count / 400))
    level, kept = np.median(values), np.zeros(len(values), dtype=bool)
    for _ in range(8):
        gains = count / 2 * (values / level - 1 - np.log(values / level))
        kept = gains > price * (1 - kept.mean())
        if not kept.all():
            level = values[~kept].mean()
    return _unit_level(vectors * np.where(kept, values, level) @ vectors.T)


def _unit_level(matrix: Floats) -> Floats:
    scaled: Floats = matrix / max(np.trace(matrix) / len(matrix), 1e-300)
    return scaled
