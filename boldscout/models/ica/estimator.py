"""The tensorial group ICA of Beckmann and Smith (2005), on effects."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from boldscout.arrays import Floats, Integers
from boldscout.blas import serial_blas
from boldscout.errors import InputError, warn
from boldscout.models import parallel
from boldscout.models.base import Model
from boldscout.models.checks import as_real_array, check_count
from boldscout.models.ica.reduction import Reduction, reduce
from boldscout.models.ica.unmixing import Unmixing, outer_rows, rank_one, unmix
from boldscout.models.missing import observation_patterns


class TensorICA(Model):
    """Factor (subjects, voxels, conditions) effects into loadings × independent maps × profiles.

    The voxels must correspond across subjects. NaN marks a missing effect.

    Parameters
    ----------
    n_components : The number of components. None estimates it by Minka's evidence.
    n_init : Restarts. The one whose maps are least Gaussian is kept.
    max_iter, tol : A restart stops when no component turns by more than `tol`, as 1 - cosine.

    Attributes
    ----------
    n_components_ : The number used.
    profiles_ : (components, conditions) of unit length, the strongest component first.
    maps_ : (components, voxels) of mean 0 and variance 1, with the longer tail positive.
    loadings_ : (subjects, components), in the units of the effects.
    explained_variance_ratio_ : (components,) each one's share of the variance.
    labels_ : (voxels,) the map that is highest there; -1 where no subject has an effect.
    n_iter_, converged_ : How the search went.
    """

    analysis = "ica"

    def __init__(
        self,
        n_components: int | None = None,
        n_init: int = 5,
        max_iter: int = 500,
        tol: float = 1e-5,
        random_state: parallel.Seed = 0,
        n_jobs: int | None = None,
        verbose: bool | None = None,
    ) -> None:
        self.n_components = n_components
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(
        self, effects: ArrayLike, y: None = None, *, restarts: Sequence[Unmixing] | None = None
    ) -> Self:
        """Fit the model, or choose among `restarts` that `run_restart` made of these effects."""
        check_count("n_init", self.n_init)
        with serial_blas():
            reduced = reduce(effects, self.n_components)
            restarts = restarts or self._run(reduced, range(self.n_init))
            best = max(restarts, key=lambda restart: (restart.converged, restart.negentropy))
            self._keep(reduced, best.rotation)
        self.n_iter_, self.converged_ = best.n_iter, best.converged
        if not best.converged:
            warn(
                f"ICA had not settled after {self.max_iter} iterations. Some of its "
                f"{self.n_components_} components may be noise, which has no best rotation."
            )
        return self

    def run_restart(self, effects: ArrayLike, index: int) -> Unmixing:
        """Run restart `index` of `fit` by itself."""
        with serial_blas():
            return self._run(reduce(effects, self.n_components), [index])[0]

    def transform(self, effects: ArrayLike) -> Floats:
        """One subject's (components, voxels) maps: (voxels, conditions) regressed on the profiles.

        They are centred and in the units of the effects, and 0 where a voxel has no effects.
        """
        check_is_fitted(self)
        data = as_real_array("effects", effects, "voxels", "conditions")
        if data.shape[1] != self.profiles_.shape[1] or np.isinf(data).any():
            raise InputError(
                f"The effects are not finite values of {self.profiles_.shape[1]} conditions. "
                "Give the columns that were fitted, with NaN for those missing."
            )
        observed = ~np.isnan(data)
        centred = data - np.nansum(data, axis=0) / np.maximum(observed.sum(axis=0), 1)
        patterns, groups = observation_patterns(observed)
        maps = np.zeros((self.n_components_, len(data)))
        strengths = np.square(self.loadings_).mean(axis=0)
        with serial_blas():
            for group, has in enumerate(patterns):
                known = centred[np.ix_(groups == group, has)]
                maps[:, groups == group] = _regress(known, self.profiles_[:, has], strengths)
        return maps

    def predict(self, effects: ArrayLike) -> Integers:
        """The highest of one subject's standardised maps at each voxel; -1 without effects."""
        maps = self.transform(effects)
        return _highest(maps / np.maximum(maps.std(axis=1, keepdims=True), 1e-300))

    def _run(self, reduced: Reduction, indices: Sequence[int]) -> list[Unmixing]:
        check_count("max_iter", self.max_iter)
        streams = parallel.random_streams(self.random_state, max(indices) + 1)

        def run(index: int) -> Unmixing:
            found = unmix(reduced.white, reduced.colouring, streams[index], self.max_iter, self.tol)
            advance()
            return found

        with parallel.progress("Restarts", len(indices), self.verbose) as advance:
            return parallel.map_in_threads(run, indices, self.n_jobs)

    def _keep(self, reduced: Reduction, rotation: Floats) -> None:
        """Fix each component's signs, scale and place."""
        self.n_components_ = len(rotation)
        n_subjects = len(reduced.scores) // self.n_components_
        loadings, profiles = rank_one(rotation @ reduced.colouring, n_subjects)
        maps = np.linalg.pinv(outer_rows(loadings, profiles).T) @ reduced.scores
        scales = np.copysign(maps.std(axis=1), (maps**3).sum(axis=1))[:, None]
        maps, loadings = maps / scales, loadings * scales
        signs = np.copysign(1, loadings.sum(axis=1, keepdims=True))
        strengths = np.square(loadings).sum(axis=1)
        order = np.argsort(-strengths, kind="stable")
        self.profiles_ = (signs * profiles)[order] @ reduced.axes.T
        self.loadings_ = (signs * loadings)[order].T
        self.explained_variance_ratio_ = strengths[order] / reduced.variance
        self.maps_ = np.zeros((self.n_components_, len(reduced.usable)))
        self.maps_[:, reduced.usable] = maps[order]
        self.labels_ = _highest(self.maps_)


def _regress(effects: Floats, profiles: Floats, strengths: Floats) -> Floats:
    """Posterior means of maps whose variances are `strengths`. What is left over counts as noise.

    Least squares would give every map the same large noise when profiles are nearly collinear.
    """
    residual = effects - effects @ np.linalg.pinv(profiles) @ profiles
    spare = max(effects.shape[1] - len(profiles), 1) * len(effects)
    noise = max(np.square(residual).sum() / spare, 1e-3 * strengths.mean())
    maps: Floats = np.linalg.solve(
        profiles @ profiles.T + np.diag(noise / strengths), profiles @ effects.T
    )
    return maps


def _highest(maps: Floats) -> Integers:
    return np.where(maps.any(axis=0), maps.argmax(axis=0), -1)
