"""From chains of the default model, or its variational fit, to a `Posterior`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.sources.alignment import Aligned
from boldscout.models.sources.decoding import Decoder
from boldscout.models.sources.discrepancy import discrepancy_mean
from boldscout.models.sources.posterior import N_DRAWS, Level, Posterior, level_of_draws, rows_of
from boldscout.models.sources.state import Draws
from boldscout.models.sources.statistics import Space, Statistics
from boldscout.models.sources.subjects import Subject
from boldscout.models.sources.variational import VariationalFit


class Summariser:
    def __init__(
        self,
        subjects: Sequence[Subject],
        space: Space,
        statistics: Statistics,
        classes: Floats | None,
    ) -> None:
        self.subjects, self.space, self.statistics = subjects, space, statistics
        self.classes = classes

    def align(self, chains: Sequence[Draws]) -> Aligned:
        return Aligned.of_chains(chains, self.space, self._strengths)

    def of_chains(self, aligned: Aligned) -> Posterior:
        return self._posterior(aligned, at_reference=False)

    def of_variational_fit(self, fit: VariationalFit) -> Posterior:
        draws = fit.draw(N_DRAWS)
        present = np.asarray(draws.weights.any(axis=(2, 3)))
        aligned = Aligned(draws, fit.geometry, fit.weights, present, np.full(len(fit), np.nan), {})
        strengths = self._strengths(fit.geometry, fit.weights)
        return self._posterior(aligned.sorted(strengths), at_reference=True)

    def _strengths(self, geometry: Floats, weights: Floats) -> Floats:
        """Each source's sum of squares at the voxels, in units of their noise."""
        statistics = self.statistics
        norms = [
            np.sum((canvas.basis(geometry[:, 1 + row]) / statistics.deviations[row]) ** 2, axis=1)
            for row, canvas in enumerate(self.space.canvases)
        ]
        strength: Floats = np.einsum(
            "sk,ksc,sc->k", norms, weights[:, 1:] ** 2, statistics.information
        )
        return strength

    def _posterior(self, aligned: Aligned, at_reference: bool) -> Posterior:
        levels = [self._level(row, aligned, at_reference) for row in rows_of(len(self.subjects))]
        usual = np.array([np.median(d[np.isfinite(d)]) for d in self.statistics.deviations])
        return Posterior(
            frame=self.space.frame,
            group=levels[0],
            subjects=levels[1:],
            presence=aligned.present.mean(axis=0),
            noise=usual / np.sqrt(aligned.draws.noise_precision.mean(axis=0)),
            inflation=self.statistics.inflation,
            diagnostics=aligned.diagnostics,
            source_r_hat=aligned.source_r_hat,
            stable=aligned.stable,
        )

    def _level(self, row: int, aligned: Aligned, at_reference: bool) -> Level:
        """Row 0 is the group, which has no discrepancy unless it is one subject."""
        statistics, frame = self.statistics, self.space.frame
        chosen = slice(row - 1, row) if row else slice(None)
        precision = aligned.draws.noise_precision.mean(axis=0)[:, None] * statistics.information
        total = precision[chosen].sum(axis=0)
        covariance = statistics.mixing / np.where(total > 0, total, 1) @ statistics.mixing.T
        level = level_of_draws(
            aligned, self.space, row, statistics.mixing, covariance, at_reference
        )
        if row or len(self.subjects) == 1:
            subject = max(row - 1, 0)
            discrepancy = self._discrepancy(subject, level.maps, precision[subject])
            level = replace(level, maps=level.maps + discrepancy, discrepancy=discrepancy)
        if self.classes is None or not (row or self.space.shared):
            return level
        geometry = np.c_[frame.inward(level.centers), np.log(level.widths / frame.spacing)]
        basis = self.space.canvas_of(row).basis(geometry)
        if level.discrepancy is not None and level.discrepancy.any():
            basis = np.vstack([basis, level.discrepancy / np.abs(level.discrepancy).max()])
        deviations = np.median(statistics.deviations[chosen], axis=0)
        decoder = Decoder.fit(self.subjects[chosen], self.classes, level.maps, basis, deviations)
        return replace(level, decoder=decoder)

    def _discrepancy(self, subject: int, maps: Floats, precision: Floats) -> Floats:
        """(covariates, voxels) what the sources' `maps` miss, in the units of the data."""
        statistics, data = self.statistics, self.subjects[subject]
        # In this design, each channel's estimate has the noise of one image.
        scale = np.sqrt(precision * statistics.inflation[subject])
        mixing = statistics.mixing / statistics.unit / np.where(scale > 0, scale, 1)
        design, deviations = data.design @ mixing, statistics.deviations[subject]
        images = np.divide(data.images, deviations, dtype=np.float32)
        mean = discrepancy_mean(
            replace(data, images=images, design=design),
            np.linalg.pinv(design) @ data.design @ maps / deviations,
            self.space.canvases[subject].tiling.neighbours,
            statistics.inflation[subject],
        )
        return np.asarray(mixing @ mean * np.nan_to_num(deviations, posinf=0), np.float32)
