"""How a voxel's residual covaries across conditions, in the graded model.

A subject's covariance is what its design implies, stretched along axes that the group shares and
then along axes of its own. An axis is kept only if it pays about what another system would cost,
so neither explanation of a pattern is had for free.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg.lapack import dtrtri

from boldscout.arrays import Floats, Integers
from boldscout.models.systems._graded import to_tiles
from boldscout.models.systems.alignment import score_table
from boldscout.models.systems.spaces import Space, unit_rows

_WHITE_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True, eq=False)
class Covariances:
    subjects: list[Floats]  #: each (own dimensions, own dimensions), with a mean variance of 1
    shared: Floats  #: (group dimensions, group dimensions) the stretch common to all
    charge: float = 0.0  #: for the axes kept, in nats
    individuality: float = 0.0  #: the share of the stretching in which subjects differ

    @classmethod
    def of_designs(cls, spaces: Sequence[Space]) -> Self:
        own = [np.diag(0.5 + 0.5 * space.design_variance) for space in spaces]
        return cls(own, np.eye(spaces[0].from_group.shape[1]))


@dataclass(frozen=True, eq=False)
class Whitened:
    """The data under given covariances. Lists hold one entry for each subject."""

    covariances: Covariances
    voxels: list[Floats]  #: (voxels, own dimensions) float32, whitened, of unit length
    tiles: Floats  #: the same for all subjects, laid out for the kernel
    first_tiles: Integers  #: (subjects + 1,)
    score_tables: Floats  #: (subjects, segments, 2)
    factors: list[Floats]  #: lower Cholesky factors of the covariances
    #: (subjects, most own dimensions, group dimensions): profiles to whitened data; padded with 0
    loadings: Floats
    log_jacobians: Floats  #: (subjects,) of the change from directions to whitened directions
    precisions: Floats  #: (subjects, group dimensions, group dimensions)
    rotation: Floats  #: the eigenvectors of the mean precision
    stiffness: Floats  #: its eigenvalues
    diagonals: Floats  #: (subjects, group dimensions) each precision along those eigenvectors

    @classmethod
    def of(
        cls, directions: Sequence[Floats], spaces: Sequence[Space], covariances: Covariances
    ) -> Self:
        factors: list[Floats] = [np.linalg.cholesky(own) for own in covariances.subjects]
        loadings = np.zeros((len(spaces), max(map(len, factors)), len(covariances.shared)))
        voxels, log_jacobians = [], []
        for own, space, factor, loading in zip(directions, spaces, factors, loadings, strict=True):
            inverse = invert_factor(factor)
            white, lengths = unit_rows(own @ inverse.T.astype(np.float32))
            voxels.append(white)
            loading[: len(factor)] = inverse @ space.from_group
            stretch = len(factor) * np.log(lengths).sum(dtype=np.float64)
            log_jacobians.append(-len(own) * np.log(np.diag(factor)).sum() - stretch)
        precisions = loadings.mT @ loadings
        stiffness, rotation = np.linalg.eigh(precisions.mean(axis=0))
        return cls(
            covariances,
            voxels,
            *to_tiles(voxels),
            score_tables=np.array([score_table(len(factor)) for factor in factors]),
            factors=factors,
            loadings=loadings,
            log_jacobians=np.array(log_jacobians),
            precisions=precisions,
            rotation=rotation,
            stiffness=np.maximum(stiffness, 1e-6),
            diagonals=np.sum((precisions @ rotation) * rotation, axis=1),
        )

    def to_places(self, at: int) -> Floats:
        """(own dimensions, group dimensions): from a subject's voxels to the search's places."""
        loading = self.loadings[at, : len(self.factors[at])]
        return (loading @ self.rotation / np.sqrt(self.stiffness)).astype(np.float32)


def estimate_covariances(
    scatters: Sequence[Floats],
    spaces: Sequence[Space],
    sizes: Floats,
    worth: Floats,
    shared: Floats | None = None,
) -> Covariances:
    """From each subject's residual scatter. `shared` is estimated unless it is given."""
    counts, charge = sizes * worth, 0.0
    deviations = [_design_deviations(*pair) for pair in zip(scatters, spaces, strict=True)]
    evened = [
        _unit_level(scatter / np.outer(deviation, deviation))
        for scatter, deviation in zip(scatters, deviations, strict=True)
    ]
    alone = shared is None and len(spaces) == 1
    if shared is None:
        shared, charge = _significant_part(pool(evened, spaces, counts), sizes.sum(), counts.sum())
    stretches = []
    for own, space, size, count in zip(evened, spaces, sizes, counts, strict=True):
        stretch = seen_by(space, shared)
        if not alone:
            factor = np.linalg.cholesky(stretch)
            inverse = invert_factor(factor)
            beyond, own_charge = _significant_part(inverse @ own @ inverse.T, size, count)
            stretch, charge = factor @ beyond @ factor.T, charge + own_charge
        stretches.append(_unit_level(stretch))
    subjects = [
        _unit_level(stretch * np.outer(deviation, deviation))
        for stretch, deviation in zip(stretches, deviations, strict=True)
    ]
    return Covariances(subjects, shared, charge, _individuality(stretches, spaces, counts))


def pool(matrices: Sequence[Floats], spaces: Sequence[Space], weights: Floats) -> Floats:
    """The mean of subjects' matrices on the group's axes, each counted where it has data."""
    total, coverage = 0.0, 0.0
    for matrix, space, weight in zip(matrices, spaces, weights, strict=True):
        total = total + weight * space.from_group.T @ matrix @ space.from_group
        coverage = coverage + weight * space.from_group.T @ space.from_group
    values, vectors = np.linalg.eigh(coverage)
    root = vectors / np.sqrt(np.maximum(values, 1e-9 * values[-1])) @ vectors.T
    pooled: Floats = root @ total @ root
    return pooled


def invert_factor(factor: Floats) -> Floats:
    inverse: Floats = dtrtri(factor, lower=1)[0]
    return inverse


def second_moment(directions: Floats) -> Floats:
    return _unit_level((directions.T @ directions).astype(np.float64))


def discount_shared(
    covariance: Floats, directions: Floats, space: Space, group_moment: Floats, share: float
) -> Floats:
    """Move by `share` towards noise that is white but for what this subject has beyond the group.

    Where subjects' noise differs, what they have in common is more likely response than noise.
    """
    values, vectors = np.linalg.eigh(second_moment(directions) - seen_by(space, group_moment))
    excess = vectors * (1 + np.maximum(values, 0)) @ vectors.T
    return (1 - share) * covariance + share * _unit_level(excess)


def _unit_level(matrix: Floats) -> Floats:
    scaled: Floats = matrix / max(np.trace(matrix) / len(matrix), 1e-300)
    return scaled


def seen_by(space: Space, matrix: Floats) -> Floats:
    """A matrix on the group's axes, on a subject's."""
    stretch = space.from_group @ (matrix - np.eye(len(matrix))) @ space.from_group.T
    return np.eye(space.n_dimensions) + stretch


def _design_deviations(scatter: Floats, space: Space) -> Floats:
    """The likeliest mix of the design's noise and a white deviation, as standard deviations."""
    shares = np.array(_WHITE_SHARES)[:, None]
    mixes = shares + (1 - shares) * space.design_variance
    levels = np.maximum(np.mean(np.diag(scatter) / mixes, axis=1), 1e-300)
    deviations: Floats = np.sqrt(mixes[np.argmin(np.log(levels) + np.log(mixes).mean(axis=1))])
    return deviations


def _significant_part(scatter: Floats, size: float, count: float) -> tuple[Floats, float]:
    """Level the eigenvalues that do not pay for their axis. Also return the charge for the rest.

    The scatter comes from `size` voxels, which count for `count` independent ones.
    """
    values = np.linalg.eigvalsh(scatter)
    # With hardly more voxels than dimensions, some axes look silent by chance.
    values = values.clip(0) + (1e-6 + (len(values) / size) ** 3) * np.abs(values).mean()
    price = len(values) / 2 * max(3.0, np.log(count / 400))
    level = np.median(values)
    kept = np.zeros(len(values), dtype=bool)
    for _ in range(8):
        # Each axis is orthogonal to those before it, so it has one parameter fewer.
        gains = count / 2 * (values / level - 1 - np.log(values / level))
        kept = gains > price * (1 - kept.mean())
        if not kept.all():
            level = values[~kept].mean()
    if not kept.any():
        return np.eye(len(values)), 0.0
    vectors = np.linalg.eigh(scatter)[1]
    matrix = vectors * np.where(kept, values, level) @ vectors.T
    return _unit_level(matrix), float(price * np.sum(1 - np.arange(kept.sum()) / len(kept)))


def _individuality(stretches: Sequence[Floats], spaces: Sequence[Space], counts: Floats) -> float:
    mean = pool(stretches, spaces, np.ones(len(spaces)))
    pairs = zip(stretches, spaces, strict=True)
    apart = np.mean([np.sum((own - seen_by(space, mean)) ** 2) for own, space in pairs])
    apart -= min(apart, 2 * np.mean(len(mean) ** 2 / counts))  # what sampling alone may give
    together = np.sum((mean - np.eye(len(mean))) ** 2)
    # The 1 keeps the share near zero when there is hardly any stretching to share out.
    return float(apart / (apart + together + 1))
