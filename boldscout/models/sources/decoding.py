"""Which class an image belongs to, judged by its weights on the sources."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax
from sklearn.covariance import oas

from boldscout.arrays import Floats
from boldscout.models.sources.subjects import Subject

_LEAST_VARIANCE = 1e-3  # the ridge on the projections' covariance; a voxel's noise has variance 1


def find_classes(designs: Sequence[Floats]) -> Floats | None:
    """(classes, covariates) the design row of each class, or None if the covariates are graded."""
    rows = np.unique(np.concatenate(designs), axis=0)[::-1]
    if np.isin(rows, (0, 1)).all() and (rows.sum(axis=1) <= 1).all():
        baseline = [np.zeros(rows.shape[1])] if not rows[-1].any() else []
        return np.vstack([np.eye(rows.shape[1]), *baseline])
    return rows if 2 * len(rows) <= sum(map(len, designs)) else None


@dataclass(frozen=True, eq=False)
class Decoder:
    """Bayes' rule with equally likely classes, where weights vary from image to image.

    Treating voxels as independent would make every probability 0 or 1 on real data.
    """

    filters: Floats  #: (classes, voxels)
    offsets: Floats  #: (classes,)

    @classmethod
    def fit(
        cls,
        subjects: Sequence[Subject],
        classes: Floats,
        maps: Floats,
        basis: Floats,
        deviations: Floats,
    ) -> Self:
        """`maps` is (covariates, voxels), `basis` (sources, voxels), `deviations` (voxels,)."""
        white = basis / deviations
        values, vectors = np.linalg.eigh(white @ white.T)
        kept = values > 1e-8 * values[-1]
        projector = (vectors[:, kept] / np.sqrt(values[kept])).T @ (white / deviations)
        means = maps @ projector.T
        scatter = np.vstack([s.images @ projector.T - s.design @ means for s in subjects])
        means = classes @ means
        filters = np.linalg.solve(_shrunk_covariance(scatter), means.T).T
        return cls(filters @ projector, -np.sum(filters * means, axis=1) / 2)

    def predict_proba(self, images: Floats) -> Floats:
        probabilities: Floats = softmax(images @ self.filters.T + self.offsets, axis=1)
        return probabilities


def _shrunk_covariance(scatter: Floats) -> Floats:
    identity = np.eye(scatter.shape[1])
    if min(scatter.shape) < 2:
        return identity * max(float(np.sum(scatter**2)) / max(scatter.size, 1), _LEAST_VARIANCE)
    covariance: Floats = oas(scatter, assume_centered=True)[0]
    return covariance + _LEAST_VARIANCE * identity
