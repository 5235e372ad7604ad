"""The model, priors and sampler of Gershman, Blei, Pereira and Norman (2011), as published."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Self

import numpy as np

from boldscout.arrays import Floats
from boldscout.errors import InputError
from boldscout.models.parallel import checkpoint
from boldscout.models.sources._published import Metropolis
from boldscout.models.sources.alignment import Aligned
from boldscout.models.sources.decoding import Decoder
from boldscout.models.sources.layout import Voxels
from boldscout.models.sources.posterior import Level, Posterior, level_of_draws, rows_of
from boldscout.models.sources.state import BLOCKS_A_REFRESH, Draws, blocks_of, tuning_rate
from boldscout.models.sources.statistics import Space
from boldscout.models.sources.subjects import Subject

#: The paper's proposal variances for a centre, a λ and a weight, from which tuning starts.
_CENTRE_VARIANCE, _DECAY_VARIANCE, _WEIGHT_VARIANCE = 0.1, 0.1, 0.2


@dataclass(frozen=True)
class PublishedPrior:
    """The paper's symbols, with its values for real data. Each axis spans 0 to 1."""

    tau: float = 1.0  #: the precision of the noise
    sigma: float = 0.1  #: the deviation of a subject's weight, about 0 or about the group's
    sigma0: float = 1.0  #: the deviation of the group's weight
    zeta: float = 0.1  #: the variance of a subject's centre about the group's
    rho: float = 1.0  #: the shape of the gamma prior on λ
    kappa: float = 400.0  #: its scale
    nu: float = 10.0  #: the variance of a subject's λ about the group's

    @classmethod
    def of(cls, priors: Mapping[str, float] | None) -> Self:
        names = [field.name for field in fields(cls)]
        if not isinstance(priors, Mapping | None):
            raise InputError(f"priors is {priors!r}. Give a dict, such as {{'tau': 2}}.")
        for name, value in (priors or {}).items():
            if name not in names:
                raise InputError(f"There is no prior {name!r}. Choose from {', '.join(names)}.")
            if not (isinstance(value, Real) and 0 < float(value) < np.inf):
                raise InputError(f"The prior {name} is {value!r}. Give a positive number.")
        return cls(**priors or {})


@dataclass(frozen=True, eq=False)
class PublishedDraws(Draws):
    """The second half of a chain."""

    log_posterior: Floats  #: (draws,), up to a constant
    n_sweeps: int


class PublishedChain:
    """It changes `geometry` (μ and λ) and `weights`, which have the group's row first."""

    def __init__(
        self,
        subjects: Sequence[Subject],
        space: Space,
        prior: PublishedPrior,
        geometry: Floats,
        weights: Floats,
        rng: np.random.Generator,
    ) -> None:
        self.prior, self.geometry, self.weights, self.rng = prior, geometry, weights, rng
        tilings = [canvas.tiling for canvas in space.canvases]
        self.voxels = Voxels.of(tilings, [np.ones(len(tiling.order)) for tiling in tilings])
        self.grams = np.array([subject.design.T @ subject.design for subject in subjects])
        self.targets = np.concatenate(
            [t.pack(s.design.T @ s.images) for t, s in zip(tilings, subjects, strict=True)]
        )
        self.residual = self.targets.copy()
        self.refresh()
        first = [_CENTRE_VARIANCE, _DECAY_VARIANCE, *[_WEIGHT_VARIANCE] * weights.shape[2]]
        self.variances = np.tile(first, (*geometry.shape[:2], 1))
        free = np.array(space.frame.axes.any(axis=0), np.uint8)
        self.kernel = Metropolis(self.voxels, self.grams, free, prior, self.residual)

    def refresh(self) -> None:
        """Recompute the residual XᵀY - XᵀX W F."""
        self.residual[:] = self.targets
        products = np.einsum("scd,ksd->ksc", self.grams, self.weights[:, 1:])
        self.voxels.remove(self._radial()[:, 1:], products, self.residual)

    def sweep(self, tuning: float = 0.0) -> None:
        shape, scale = self.variances.shape, self.variances[..., 1] / self.geometry[..., 3]
        self.kernel.sweep(
            self.geometry,
            self.weights,
            self.variances,
            tuning,
            self.rng.random(shape),
            self.rng.standard_normal((*shape[:2], shape[2] + 1)),
            self.rng.gamma(self.geometry[..., 3] / scale, scale),
        )

    def misfit(self) -> float:
        """The images' residual sum of squares, less that of least squares at each voxel."""
        parts = np.split(self.residual.astype(float), self.voxels.first_tile[1:-1])
        inverses = np.linalg.pinv(self.grams, hermitian=True)
        return sum(float(np.sum(r * (g @ r))) for r, g in zip(parts, inverses, strict=True))

    def run(self, n_sweeps: int, report: Callable[[int], None]) -> PublishedDraws:
        """Tune the proposals over the first half of the sweeps, and keep draws from the second."""
        draws = []
        for adapting, stretch in ((True, n_sweeps // 2), (False, n_sweeps - n_sweeps // 2)):
            for index, (length, kept) in enumerate(blocks_of(stretch)):
                checkpoint()
                for _ in range(length):
                    self.sweep(adapting * tuning_rate(index))
                if (index + 1) % BLOCKS_A_REFRESH == 0:
                    self.refresh()
                if kept and not adapting:
                    arrays = self._radial().astype(np.float32), self.weights.astype(np.float32)
                    log_prior = self.kernel.log_prior(self.geometry, self.weights)
                    draws.append((*arrays, self.misfit(), log_prior))
                report(length)
        geometry, weights, misfit, log_priors = map(np.array, zip(*draws, strict=True))
        noise_precision = np.full((len(misfit), len(self.grams)), float(self.prior.tau))
        log_posterior = log_priors - self.prior.tau * misfit / 2
        return PublishedDraws(geometry, weights, noise_precision, misfit, log_posterior, n_sweeps)

    def _radial(self) -> Floats:
        """The geometry with the log of the width in place of λ = 1 / (2 width²)."""
        return np.dstack([self.geometry[..., :3], -np.log(2 * self.geometry[..., 3]) / 2])


class PublishedInference:
    def __init__(
        self,
        subjects: Sequence[Subject],
        space: Space,
        streams: Sequence[np.random.Generator],
        n_sources: int,
        classes: Floats | None,
        prior: PublishedPrior,
    ) -> None:
        self.subjects, self.streams, self.n_sources = subjects, streams, n_sources
        self.classes, self.prior = classes, prior
        self.space = Space(space.subject_coords, space.frame.unit_cube(space.coords))

    def sample(self, index: int, n_iter: int, report: Callable[[int], None]) -> PublishedDraws:
        """Centres start at voxels drawn in proportion to their squared least-squares maps."""
        rng, count, n_rows = self.streams[index], self.n_sources, 1 + len(self.subjects)
        positions = np.concatenate([canvas.tiling.positions for canvas in self.space.canvases])
        energy = np.concatenate(
            [np.sum((np.linalg.pinv(s.design) @ s.images) ** 2, axis=0) for s in self.subjects]
        )
        centres = rng.choice(positions, count, p=energy / energy.sum() if energy.any() else None)
        decays = rng.gamma(self.prior.rho, self.prior.kappa, count).clip(min=1)
        geometry = np.repeat(np.c_[centres.clip(0, 1), decays][:, None], n_rows, axis=1)
        weights = np.zeros((count, n_rows, self.subjects[0].design.shape[1]))
        chain = PublishedChain(self.subjects, self.space, self.prior, geometry, weights, rng)
        return chain.run(n_iter, report)

    def posterior(self, chains: Sequence[PublishedDraws]) -> Posterior:
        """Estimates are the highest-scoring draw's, and intervals come from its chain alone."""
        best = int(np.argmax([chain.log_posterior for chain in chains]))
        aligned = Aligned.of_chains(chains, self.space, self._strengths, best)
        length = len(chains[0].misfit)
        rows = slice(best - best % length, best - best % length + length)
        draws = Draws(*(values[rows] for values in vars(aligned.draws).values()))
        alone = replace(aligned, draws=draws, present=np.ones((length, self.n_sources), bool))
        levels = [self._level(row, alone) for row in rows_of(len(self.subjects))]
        return Posterior(
            frame=self.space.frame,
            group=levels[0],
            subjects=levels[1:],
            presence=np.ones(self.n_sources),
            noise=np.full(len(self.subjects), self.prior.tau**-0.5),
            inflation=np.ones(len(self.subjects)),
            diagnostics={k: v for k, v in aligned.diagnostics.items() if k != "noise precision"},
            source_r_hat=aligned.source_r_hat,
            stable=aligned.stable,
        )

    def _strengths(self, geometry: Floats, weights: Floats) -> Floats:
        strengths = np.zeros(self.n_sources)
        for row, subject in enumerate(self.subjects, start=1):
            norms = np.sum(self.space.canvas_of(row).basis(geometry[:, row]) ** 2, axis=1)
            strengths += norms * np.sum((weights[:, row] @ subject.design.T) ** 2, axis=1)
        return strengths

    def _level(self, row: int, aligned: Aligned) -> Level:
        chosen = self.subjects[row - 1 : row] if row else self.subjects
        design = np.concatenate([subject.design for subject in chosen])
        covariance = np.linalg.pinv(self.prior.tau * design.T @ design)
        level = level_of_draws(aligned, self.space, row, np.eye(len(covariance)), covariance, True)
        if self.classes is None or not (row or self.space.shared):
            return level
        # Bayes' rule under the model itself, whose voxels are independent.
        means = self.classes @ level.maps
        filters = self.prior.tau * means
        return replace(level, decoder=Decoder(filters, -np.sum(filters * means, axis=1) / 2))
