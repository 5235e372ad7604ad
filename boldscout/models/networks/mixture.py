"""The Gaussian mixture of time courses of Golland, Lashkari and Venkataraman (2008)."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from boldscout.arrays import Floats, Integers
from boldscout.errors import InputError
from boldscout.models.checks import as_real_array, warn_of_empty_clusters
from boldscout.models.mixture.em import Components, Mixture, Restart, most_probable
from boldscout.models.mixture.expectation import Sums
from boldscout.models.networks.gaussians import FAMILIES, Spherical
from boldscout.models.networks.series import Series, prepare
from boldscout.models.parallel import Seed


class TimecourseMixture(Mixture):
    """Segment (voxels, time) series into networks, each a Gaussian about one time course.

    Parameters
    ----------
    n_components : int
        The number of networks, K.
    covariance_type : {"spherical", "diagonal", "diag", "kmeans"}, default="spherical"
        A variance for each network; one for each network and time; or one in all, with equal
        weights and hard assignments.
    n_init : int, default=10
        Restarts. The one with the highest likelihood is kept.
    max_iter : int, default=100
        The most iterations of EM in a restart.
    tol : float, default=1e-3
        EM stops when the mean log likelihood of a voxel changes by less.
    standardize : bool, default=True
        First give each voxel mean 0 and variance 1, so that networks follow correlation. All
        results are then about the standardised series.
    random_state : int, Generator, RandomState or None, default=0
        The seed. A whole number gives the same result on any number of threads.
    n_jobs : int or None, default=None
        Threads. None takes every granted CPU.
    verbose : bool or None, default=None
        Whether to show progress. None shows it on a terminal.
    published : bool, default=False
        Start from K random voxels and run plain EM, as the paper does. The default starts from
        merged k-means clusters and extrapolates EM's steps.

    Attributes
    ----------
    labels_ : ndarray of shape (voxels,)
        From 0, the largest network first; -1 for a constant voxel.
    probabilities_ : ndarray of shape (voxels, networks)
        All 0 where the label is -1.
    means_ : ndarray of shape (networks, time)
        The time courses m.
    covariances_ : ndarray of shape (networks,), or (networks, time) if diagonal
        The variances.
    weights_ : ndarray of shape (networks,)
        The mixing weights λ.
    log_likelihood_ : float
        The mean for a voxel.
    trace_, restart_log_likelihoods_ : ndarray
        The same at each iteration of the best restart, and at the end of each restart.
    n_iter_ : int
        The iterations of the best restart.
    converged_ : bool
        Whether it met `tol`.

    References
    ----------
    Golland, Lashkari and Venkataraman (2008). Spatial patterns and functional profiles for
    discovering structure in fMRI data.

    Examples
    --------
    >>> from boldscout import TimecourseMixture
    >>> from boldscout.simulate.networks import simulate_networks
    >>> series, _ = simulate_networks(300, 100, 3)
    >>> TimecourseMixture(3).fit(series).means_.shape
    (3, 100)
    """

    analysis = "networks"
    means_: Floats
    probabilities_: Floats
    weights_: Floats
    covariances_: Floats

    def __init__(
        self,
        n_components: int,
        covariance_type: str = "spherical",
        n_init: int = 10,
        max_iter: int = 100,
        tol: float = 1e-3,
        standardize: bool = True,
        random_state: Seed = 0,
        n_jobs: int | None = None,
        verbose: bool | None = None,
        *,
        published: bool = False,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.standardize = standardize
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.published = published

    @property
    def _accelerated(self) -> bool:  # type: ignore[override]
        return not self.published

    def fit(
        self, series: ArrayLike, y: None = None, *, restarts: Sequence[Restart] | None = None
    ) -> Self:
        """Fit the mixture, or choose among `restarts` that `run_restart` made of these series."""
        family, prepared = self._family(series)
        prepared.warn_of_constant_voxels()
        found = self._fit(family, restarts)
        self.weights_, self.covariances_ = found.weights, found.spread
        self.means_ = found.means + prepared.origin
        self.probabilities_, _ = self._posterior(family, found)
        self.labels_ = most_probable(self.probabilities_)
        warn_of_empty_clusters(self.labels_, self.n_components)
        return self.renumber(np.argsort(-self.probabilities_.sum(axis=0), kind="stable"))

    @property
    def n_features_in_(self) -> int:
        """The number of time points that were fitted."""
        return int(self.means_.shape[1])

    def fit_predict(self, series: ArrayLike, y: None = None) -> Integers:
        """Fit, and return `labels_`."""
        return self.fit(series).labels_

    def run_restart(self, series: ArrayLike, index: int) -> Restart:
        """Run restart `index` of `fit` by itself."""
        return self._run(self._family(series)[0], [index])[0]

    def predict_proba(self, series: ArrayLike) -> Floats:
        """Each network's probability for other voxels of the same recording."""
        return self._evaluate(series)[0]

    def predict(self, series: ArrayLike) -> Integers:
        """The most probable network for other voxels of the same recording."""
        return most_probable(self._evaluate(series)[0])

    def score(self, series: ArrayLike, y: None = None) -> float:
        """The mean log likelihood of a voxel."""
        return self._evaluate(series)[1]

    def renumber(self, order: Integers) -> Self:
        """Make network `order[k]` network k, in place."""
        self.weights_, self.covariances_ = self.weights_[order], self.covariances_[order]
        self.means_, self.probabilities_ = self.means_[order], self.probabilities_[:, order]
        self.labels_ = np.append(np.argsort(order), -1)[self.labels_]
        return self

    def _family(self, series: ArrayLike) -> tuple[Spherical, Series]:
        if self.covariance_type not in FAMILIES:
            raise InputError(
                f"covariance_type is {self.covariance_type!r}. Choose from {', '.join(FAMILIES)}."
            )
        prepared = prepare(series, self.standardize, self.n_jobs)
        return FAMILIES[self.covariance_type](prepared, self.published), prepared

    def _evaluate(self, series: ArrayLike) -> tuple[Floats, float]:
        check_is_fitted(self)
        series = as_real_array("series", series, "voxels", "time")
        if series.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {series.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input, one for each time point. Give voxels "
                "of the recording that was fitted."
            )
        family, prepared = self._family(series)
        means = self.means_ - prepared.origin
        return self._posterior(family, Components(self.weights_, means, self.covariances_))


def mixture_of(series: ArrayLike, probabilities: Floats) -> TimecourseMixture:
    """The spherical mixture of a recording whose (voxels, networks) probabilities are given."""
    model = TimecourseMixture(probabilities.shape[1], n_jobs=1)
    family, prepared = model._family(series)
    weights = probabilities[prepared.usable]
    sums = Sums(np.nan, weights.sum(axis=0, dtype=float)[None], (weights.T @ family.rows)[None])
    nothing = Components(
        np.ones(0), np.zeros((model.n_components, len(prepared.origin))), np.ones(0)
    )
    found = family.maximise(sums, nothing)
    model.weights_, model.means_, model.covariances_ = found.weights, found.means, found.spread
    model.probabilities_, model.labels_ = probabilities, most_probable(probabilities)
    model.log_likelihood_ = model._posterior(family, found)[1]
    model.trace_ = model.restart_log_likelihoods_ = np.array([model.log_likelihood_])
    model.n_iter_, model.converged_ = 0, True
    return model
