"""The graded model's E step: one pass over the whitened voxels. `angular` has the symbols."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg.lapack import dtrtri

from boldscout.arrays import Floats, Integers
from boldscout.models.systems import _graded
from boldscout.models.systems.angular import AMPLITUDE_DOF, score_table
from boldscout.models.systems.family import State
from boldscout.models.systems.spaces import Space
from boldscout.models.systems.subjects import Subject


@dataclass(frozen=True, eq=False)
class Sums:
    """Expectations in each subject's whitened coordinates, padded as `Whitened.loadings` is."""

    log_evidence: Floats  #: (subjects,)
    signals: Floats  #: (subjects, systems, dimensions) u
    counts: Floats  #: (subjects, systems)
    powers: Floats  #: (subjects, systems) Σ a²
    weighted_sums: Floats  #: (subjects, systems, dimensions) Σ r a x
    projection: Floats  #: (tiles, voxels of a tile) E c f′


@dataclass(frozen=True, eq=False)
class Posterior:
    """Expectations for each voxel of one subject."""

    probabilities: Floats  #: (voxels, systems)
    weights: Floats  #: (voxels, systems) those times r a
    precisions: Floats  #: (voxels,) r²
    signals: Floats  #: (systems, own dimensions) u
    powers: Floats  #: (systems,) Σ a²


@dataclass(frozen=True, eq=False)
class Whitened:
    """The data under given residual covariances. Lists hold one entry for each subject."""

    voxels: list[Floats]  #: (voxels, own dimensions) x: float32, whitened and divided by `lengths`
    lengths: list[Floats]  #: (voxels,) of the whitened effects and the measured noise together
    dofs: list[int]  #: n: the dimensions of both
    tiles: Floats  #: the voxels of all subjects, laid out for the kernel
    first_tiles: Integers  #: (subjects + 1,)
    score_tables: Floats  #: (subjects, segments, 2)
    factors: list[Floats]  #: lower Cholesky factors of the covariances
    #: (subjects, most own dimensions, group dimensions): profiles to whitened data; padded with 0
    loadings: Floats
    precisions: Floats  #: (subjects, group dimensions, group dimensions)
    rotation: Floats  #: the eigenvectors of the mean precision
    precision_eigenvalues: Floats
    diagonals: Floats  #: (subjects, group dimensions) each precision along those eigenvectors

    @classmethod
    def of(
        cls,
        subjects: Sequence[Subject],
        spaces: Sequence[Space],
        covariances: Sequence[Floats],
        noise_ratios: Floats,
    ) -> Self:
        factors: list[Floats] = [np.linalg.cholesky(covariance) for covariance in covariances]
        loadings = np.zeros((len(spaces), max(map(len, factors)), spaces[0].from_group.shape[1]))
        voxels, lengths, dofs = [], [], []
        for subject, space, factor, loading, ratio in zip(
            subjects, spaces, factors, loadings, noise_ratios, strict=True
        ):
            inverse = dtrtri(factor, lower=1)[0]
            loading[: len(factor)] = inverse @ space.from_group
            white = subject.effects @ (space.axes @ inverse.T).astype(np.float32)
            squares, noise_dof = np.vecdot(white, white) + 1e-30, 0
            if subject.noise and subject.noise_source == "repeats":
                # The residual holds a voxel's deviation too, so the measured noise gives its size
                # only roughly. It counts for as many values as the effects do.
                noise_dof = len(factor)
                level = space.level(space.axes.T @ subject.noise.covariance @ space.axes)
                squares += noise_dof * ratio * level * subject.noise.variance
            lengths.append(np.sqrt(squares))
            voxels.append(white / lengths[-1][:, None])
            dofs.append(len(factor) + noise_dof)
        precisions = loadings.mT @ loadings
        eigenvalues, rotation = np.linalg.eigh(precisions.mean(axis=0))
        return cls(
            voxels,
            lengths,
            dofs,
            *_graded.to_tiles(voxels),
            score_tables=np.array([score_table(dof) for dof in dofs]),
            factors=factors,
            loadings=loadings,
            precisions=precisions,
            rotation=rotation,
            precision_eigenvalues=np.maximum(eigenvalues, 1e-6),
            diagonals=np.sum((precisions @ rotation) * rotation, axis=1),
        )

    def sweep(
        self,
        state: State,
        n_threads: int,
        chosen: slice | None = None,
        details: Floats | None = None,
    ) -> Sums:
        """All subjects in one call of the kernel, whose overhead rivals a small subject."""
        chosen = chosen or slice(0, len(self.voxels))
        gains, log_weights = state.local[chosen, None], state.log_weights[chosen]
        signals = gains[..., None] * state.means @ self.loadings[chosen].mT
        posterior_variance = gains**2 * self.diagonals[chosen] @ (1 / state.precision).T
        power = np.vecdot(signals, signals) + posterior_variance + AMPLITUDE_DOF
        offsets = log_weights - AMPLITUDE_DOF / 2 * np.log(power / AMPLITUDE_DOF)
        shrink = power[..., None] ** -0.5
        evidence, projection, counts, projected, weighted_sums = _graded.sweep(
            self.tiles[self.first_tiles[chosen.start] : self.first_tiles[chosen.stop]],
            [len(voxels) for voxels in self.voxels[chosen]],
            signals * shrink,
            offsets.astype(np.float32),
            self.score_tables[chosen],
            details,
            n_threads,
        )
        if details is not None:
            details[1] *= shrink[0].T
        evidence -= np.vecdot(counts, log_weights)
        powers = np.maximum(AMPLITUDE_DOF * counts + projected, 0) / power
        return Sums(evidence, signals, counts, powers, weighted_sums * shrink, projection)

    def posterior(self, state: State, index: int) -> Posterior:
        n_voxels, n_dimensions = self.voxels[index].shape
        details = np.empty((2, n_voxels, state.n_systems), dtype=np.float32)
        sums = self.sweep(state, 1, slice(index, index + 1), details)
        precisions = np.maximum(self.dofs[index] + sums.projection.ravel()[:n_voxels], 1e-3)
        signals = sums.signals[0, :, :n_dimensions]
        return Posterior(details[0], details[1], precisions, signals, sums.powers[0])

    def residual_scatter(self, state: State, index: int) -> Floats:
        """The expected outer product of one subject's residuals, in whitened coordinates."""
        voxels, posterior = self.voxels[index], self.posterior(state, index)
        scaled, signals = voxels * np.sqrt(posterior.precisions)[:, None], posterior.signals
        sums = posterior.weights.T @ voxels
        explained = signals.T @ (sums - posterior.powers[:, None] * signals / 2)
        scatter: Floats = (scaled.T @ scaled - explained - explained.T) / len(voxels)
        return scatter
