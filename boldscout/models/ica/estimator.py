"""The tensorial group ICA of Beckmann and Smith (2005), on effects."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import TransformerTags
from sklearn.utils.validation import check_is_fitted

from boldscout.arrays import Floats, Integers
from boldscout.blas import serial_blas
from boldscout.errors import InputError, warn
from boldscout.models import parallel
from boldscout.models.base import Model
from boldscout.models.checks import (
    as_real_array,
    check_count,
    check_fitted_conditions,
    check_not_infinite,
)
from boldscout.models.ica.activation import activation_probability
from boldscout.models.ica.reduction import Reduction, normalise_variance, reduce
from boldscout.models.ica.unmixing import Unmixing, outer_rows, rank_one, unmix
from boldscout.models.missing import observation_patterns

#: The noise variance is floored at this share of the signal's, since components that span nearly
#: all the conditions leave no residual to estimate it from.
_NOISE_FLOOR = 1e-3


class TensorICA(Model):
    """Factor (subjects, voxels, conditions) effects into loadings × independent maps × profiles.

    The voxels must correspond across subjects. NaN marks a missing effect. One subject may be
    given as (voxels, conditions).

    Parameters
    ----------
    n_components : int, optional
        By default it is estimated by Minka's evidence.
    n_init : int
        Restarts. The one whose maps are least Gaussian is kept.
    max_iter : int
    tol : float
        A restart stops when no component turns by more than this, as 1 - cosine.
    random_state : int or Generator
    n_jobs : int, optional
        Threads. They change no result.
    verbose : bool, optional
        Show a progress bar. By default it shows on a terminal.
    published : bool
        Normalise each voxel's variance first, and give probability maps, as the baseline of
        Lashkari et al. (2012) does. Loadings and a subject's maps are then in normalised units.

    Attributes
    ----------
    n_components_ : int
    profiles_ : ndarray of shape (components, conditions)
        Of unit length, the strongest component first.
    maps_ : ndarray of shape (components, voxels)
        Of mean 0 and variance 1, with the longer tail positive.
    loadings_ : ndarray of shape (subjects, components)
        In the units of the effects.
    explained_variance_ratio_ : ndarray of shape (components,)
    labels_ : ndarray of shape (voxels,)
        The map that is highest there; -1 where no subject has an effect.
    z_maps_ : ndarray of shape (components, voxels)
        With `published`, the maps over their standard errors, from each voxel's residuals.
    probability_maps_ : ndarray of shape (components, voxels)
        With `published`, the probability that a voxel is not background, under a mixture of a
        Gaussian and two Gamma distributions fitted to each of `z_maps_`.
    n_iter_ : int
    converged_ : bool

    References
    ----------
    Beckmann and Smith (2004). Probabilistic independent component analysis for functional magnetic
    resonance imaging. IEEE Transactions on Medical Imaging 23, 137–152.

    Beckmann and Smith (2005). Tensorial extensions of independent component analysis for
    multisubject FMRI analysis. NeuroImage 25, 294–311.

    Minka (2001). Automatic choice of dimensionality for PCA. NIPS, 598–604.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> shared = rng.laplace(size=(300, 2)) @ rng.normal(size=(2, 8))
    >>> TensorICA().fit(shared + rng.normal(size=(3, 300, 8))).maps_.shape
    (2, 300)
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
        published: bool = False,
    ) -> None:
        self.n_components = n_components
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.published = published

    def fit(
        self, effects: ArrayLike, y: None = None, *, restarts: Sequence[Unmixing] | None = None
    ) -> Self:
        """Fit the model, or choose among `restarts` that `run_restart` made of these effects."""
        check_count("n_init", self.n_init)
        with serial_blas():
            reduced = reduce(effects, self.n_components, self.published)
            restarts = restarts or self._run(reduced, range(self.n_init))
            if any(len(restart.rotation) != len(reduced.whitened) for restart in restarts):
                raise InputError(
                    "The restarts have another n_components. Run them with this model."
                )
            best = max(restarts, key=lambda restart: (restart.converged, restart.negentropy))
            self._keep(reduced, best.rotation)
        self.n_iter_, self.converged_ = best.n_iter, best.converged
        if not best.converged:
            warn(
                f"ICA had not settled after {self.max_iter} iterations. Some of its "
                f"{self.n_components_} components may be noise, which has no best rotation."
            )
        return self

    @property
    def n_features_in_(self) -> int:
        """The number of conditions that were fitted."""
        return int(self.profiles_.shape[1])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        tags.transformer_tags = TransformerTags()
        return tags

    def run_restart(self, effects: ArrayLike, index: int) -> Unmixing:
        """Run restart `index` of `fit` by itself."""
        check_count("index", index, least=0)
        with serial_blas():
            return self._run(reduce(effects, self.n_components, self.published), [index])[0]

    def as_fitted(self, effects: ArrayLike) -> Floats:
        """One subject's (voxels, conditions) effects, normalised if the fitted ones were."""
        check_is_fitted(self)
        data = as_real_array("effects", effects, "voxels", "conditions")
        check_fitted_conditions(data, "TensorICA", self.n_features_in_)
        check_not_infinite(data)
        return normalise_variance(data) if self.published else data

    def transform(self, effects: ArrayLike) -> Floats:
        """One subject's (components, voxels) maps: (voxels, conditions) regressed on the profiles.

        They are centred and in the units of the effects, and 0 where a voxel has no effects.
        """
        data = self.as_fitted(effects)
        observed = ~np.isnan(data)
        centred = data - _condition_means(data)
        patterns, groups = observation_patterns(observed)
        maps = np.zeros((self.n_components_, len(data)))
        variances = np.square(self.loadings_).mean(axis=0)
        with serial_blas():
            for group, has in enumerate(patterns):
                known = centred[np.ix_(groups == group, has)]
                maps[:, groups == group] = _regress(known, self.profiles_[:, has], variances)
        return maps

    def predict(self, effects: ArrayLike) -> Integers:
        """The highest of one subject's standardised maps at each voxel; -1 without effects."""
        maps = self.transform(effects)
        return _highest(maps / np.maximum(maps.std(axis=1, keepdims=True), 1e-300))

    def fit_transform(self, effects: ArrayLike, y: None = None) -> Floats:
        """Fit one subject's (voxels, conditions) effects, and `transform` them."""
        return self.fit(effects).transform(effects)

    def project(self, effects: ArrayLike) -> Floats:
        """One subject's (voxels, conditions) effects, as far as the components can express them."""
        means = _condition_means(self.as_fitted(effects))
        projected: Floats = self.transform(effects).T @ self.profiles_ + means
        return projected

    def _run(self, reduced: Reduction, indices: Sequence[int]) -> list[Unmixing]:
        check_count("max_iter", self.max_iter)
        streams = parallel.random_streams(self.random_state, max(indices) + 1)

        def run(index: int) -> Unmixing:
            found = unmix(
                reduced.whitened, reduced.dewhitening, streams[index], self.max_iter, self.tol
            )
            advance()
            return found

        with parallel.progress("Restarts", len(indices), self.verbose) as advance:
            return parallel.map_in_threads(run, indices, self.n_jobs)

    def _keep(self, reduced: Reduction, rotation: Floats) -> None:
        """Fix each component's signs, scale and place."""
        self.n_components_ = len(rotation)
        n_subjects = len(reduced.scores) // self.n_components_
        loadings, profiles = rank_one(rotation @ reduced.dewhitening, n_subjects)
        mixing = outer_rows(loadings, profiles).T
        maps = np.linalg.pinv(mixing) @ reduced.scores
        z_maps = _z_maps(maps, mixing, reduced) if self.published else None
        scales = np.copysign(maps.std(axis=1), (maps**3).sum(axis=1))[:, None]
        maps, loadings = maps / scales, loadings * scales
        signs = np.copysign(1, loadings.sum(axis=1, keepdims=True))
        variances = np.square(loadings).sum(axis=1)
        order = np.argsort(-variances, kind="stable")
        self.profiles_ = (signs * profiles)[order] @ reduced.axes.T
        self.loadings_ = (signs * loadings)[order].T
        self.explained_variance_ratio_ = variances[order] / reduced.variance
        self.maps_ = np.zeros((self.n_components_, len(reduced.usable)))
        self.maps_[:, reduced.usable] = maps[order]
        self.labels_ = _highest(self.maps_)
        for name in ("z_maps_", "probability_maps_"):  # of an earlier fit with `published`
            self.__dict__.pop(name, None)
        if z_maps is not None:
            z_maps = (np.sign(scales) * z_maps)[order]
            self.z_maps_, self.probability_maps_ = np.zeros((2, *self.maps_.shape))
            self.z_maps_[:, reduced.usable] = z_maps
            self.probability_maps_[:, reduced.usable] = list(map(activation_probability, z_maps))


def _z_maps(maps: Floats, mixing: Floats, reduced: Reduction) -> Floats:
    """Least-squares maps over their standard errors. Without residuals, the noise is taken as 1."""
    gram, dof = mixing.T @ mixing, reduced.rank - len(maps)
    residual = reduced.energy - np.einsum("kv,kv->v", maps, gram @ maps)
    noise = np.maximum(residual, _NOISE_FLOOR * reduced.variance) / dof if dof else 1.0
    z: Floats = maps / np.sqrt(np.diag(np.linalg.pinv(gram))[:, None] * noise)
    return z


def _condition_means(effects: Floats) -> Floats:
    means: Floats = np.nansum(effects, axis=0) / np.maximum(np.isfinite(effects).sum(axis=0), 1)
    return means


def _regress(effects: Floats, profiles: Floats, variances: Floats) -> Floats:
    """Posterior means of maps with these prior variances. The residual counts as noise.

    Least squares would give every map the same large noise when profiles are nearly collinear.
    """
    residual = effects - effects @ np.linalg.pinv(profiles) @ profiles
    residual_dof = max(effects.shape[1] - len(profiles), 1) * len(effects)
    noise = max(np.square(residual).sum() / residual_dof, _NOISE_FLOOR * variances.mean())
    maps: Floats = np.linalg.solve(
        profiles @ profiles.T + np.diag(noise / variances), profiles @ effects.T
    )
    return maps


def _highest(maps: Floats) -> Integers:
    return np.where(maps.any(axis=0), maps.argmax(axis=0), -1)
