"""Maps of fitted sources: where each is, and the responses and contrasts that they imply."""

from collections.abc import Sequence

import numpy as np
from nibabel.affines import apply_affine

from boldscout.arrays import Floats, Integers
from boldscout.evaluation.sources import each_fit
from boldscout.geometry import Geometry
from boldscout.models.sources import TopographicSources

#: The posterior probability of its sign at which a contrast is shown, as in Gershman et al. (2011).
CONFIDENCE = 0.95
#: A source is drawn where its presence times its height, 1 at the centre, exceeds this.
LEAST_SHARE = 0.25


class SourceMaps:
    """One subject's maps, or the group's. Each has the voxels of `geometry` on its first axis."""

    def __init__(
        self,
        model: TopographicSources,
        subject: int | None,
        geometry: Geometry,
        conditions: Sequence[str],
        known: Sequence[str],
    ) -> None:
        """The group is given any subject's `geometry`, and covers the voxels that anyone has."""
        self.model, self.subject, self.geometry = model, subject, geometry
        self._order: Integers | slice = slice(None)
        if subject is None:
            self.geometry, self._order = _on_grid(model.coords_, geometry)
        counts = each_fit(model, "n_sources_")
        self._fit = subject or 0 if len(counts) > 1 else 0
        #: This fit's sources, among those of all fits.
        self.sources = slice(sum(counts[: self._fit]), sum(counts[: self._fit + 1]))
        self._columns = np.isin(conditions, known)
        #: (voxels, known conditions)
        self.fitted = model.predict(np.eye(len(conditions))[self._columns], subject).T[self._order]

    def labels_and_shares(self) -> tuple[Integers, Floats]:
        """The leading source or -1, and each source's presence times its relative height."""
        presence = each_fit(self.model, "presence_")[self._fit]
        shares = self.model.basis_images(self.subject).T[self._order] * presence
        leading = self.sources.start + shares.argmax(axis=1)
        labels = np.where(shares.max(axis=1) > LEAST_SHARE, leading, -1)
        return labels, shares / shares.sum(axis=1, keepdims=True).clip(min=1)

    def contrast(self, weights: Floats) -> tuple[Floats, Floats]:
        """The probability that a contrast is positive, and its value where its sign is sure."""
        padded = np.zeros(len(self._columns))
        padded[self._columns] = weights
        positive = self.model.contrast_probability(padded, self.subject)[self._order]
        sure = np.maximum(positive, 1 - positive) > CONFIDENCE
        return positive, np.where(sure, self.fitted @ weights, 0)


def _on_grid(coords: Floats, grid: Geometry) -> tuple[Geometry, Integers]:
    """The voxels of `grid` at `coords`, and the row of `coords` for each of them."""
    assert grid.affine is not None
    indices = np.rint(apply_affine(np.linalg.inv(grid.affine), coords)).astype(int)
    rows = np.full(grid.mask.shape, -1)
    rows[tuple(indices.T)] = np.arange(len(indices))
    return Geometry(rows >= 0, grid.affine), rows[rows >= 0]
