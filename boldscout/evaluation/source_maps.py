"""Maps of fitted sources: where each is, and the responses and contrasts that they imply."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.evaluation.clusters import missed_clusters
from boldscout.evaluation.sources import each_fit
from boldscout.geometry import FWHM_PER_SIGMA, Geometry
from boldscout.models.sources import TopographicSources
from boldscout.models.sources.alignment import LIKELY_PRESENCE

#: The posterior probability of its sign at which a contrast is shown, as in Gershman et al. (2011).
CONFIDENCE = 0.95
#: A source is drawn where its presence times its height, 1 at the centre, exceeds this.
LEAST_SHARE = 0.25
#: A source is near a cluster within its half maximum, a radius that is clipped to these mm.
#: The upper limit keeps a source that spans the brain from being near everything.
_NEAR = 10.0, 20.0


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
        self.fitted, self._of_sources = (
            model.predict(np.eye(len(conditions))[self._columns], subject, sources_only=only).T[
                self._order
            ]
            for only in (False, True)
        )
        #: The part of `fitted` that is no source's.
        self.discrepancy = self.fitted - self._of_sources

    def labels_and_shares(self) -> tuple[Integers, Floats]:
        """The leading source or -1, and each source's presence times its relative height.

        Only a stable source leads, unless none is stable.
        """
        presence = each_fit(self.model, "presence_")[self._fit]
        shares = self.model.basis_images(self.subject).T[self._order] * presence
        stable = each_fit(self.model, "stable_")[self._fit]
        eligible = shares * (stable | ~stable.any())
        leading = self.sources.start + eligible.argmax(axis=1)
        labels = np.where(eligible.max(axis=1) > LEAST_SHARE, leading, -1)
        return labels, shares / shares.sum(axis=1, keepdims=True).clip(min=1)

    def contrast(self, weights: Floats) -> tuple[Floats, Floats]:
        """The probability that a contrast is positive, and its value where its sign is sure.

        As published, the second is the sum of the sources whose own sign is sure.
        """
        padded = np.zeros(len(self._columns))
        padded[self._columns] = weights
        positive = self.model.contrast_probability(padded, self.subject)[self._order]
        if not self.model.published:
            return positive, np.where(_is_sure(positive), self._of_sources @ weights, 0)
        heights = each_fit(self.model, "weights_")[self._fit]
        if self.subject is not None and self.model.hierarchical:
            heights = self.model.subject_weights_[self.subject]
        passing = padded @ heights * _is_sure(self.model.source_probability(padded, self.subject))
        return positive, (passing @ self.model.basis_images(self.subject))[self._order]


def clusters_without_source(
    model: TopographicSources, subject: int, geometry: Geometry, t: Floats, dof: float
) -> pd.DataFrame:
    """The `missed_clusters` of a subject's t map, which is given at the voxels of `geometry`."""
    assert geometry.affine is not None
    fit, row = (0, subject) if model.hierarchical else (subject, 0)
    likely = each_fit(model, "presence_")[fit] >= LIKELY_PRESENCE
    centres, widths = (
        each_fit(model, name)[fit][row, likely] for name in ("subject_centers_", "subject_widths_")
    )
    radii = np.clip(FWHM_PER_SIGMA / 2 * widths, *_NEAR)
    return missed_clusters(geometry.unmask(t, np.nan), dof, geometry.affine, centres, radii)


def _is_sure(positive: Floats) -> Booleans:
    return np.maximum(positive, 1 - positive) > CONFIDENCE


def _on_grid(coords: Floats, grid: Geometry) -> tuple[Geometry, Integers]:
    """The voxels of `grid` at `coords`, and the row of `coords` for each of them."""
    assert grid.affine is not None
    indices = np.rint(apply_affine(np.linalg.inv(grid.affine), coords)).astype(int)
    rows = np.full(grid.mask.shape, -1)
    rows[tuple(indices.T)] = np.arange(len(indices))
    return Geometry(rows >= 0, grid.affine), rows[rows >= 0]
