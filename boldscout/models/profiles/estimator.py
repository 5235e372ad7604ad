"""The von Mises-Fisher mixture of Golland, Lashkari and Venkataraman (2008)."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from boldscout.arrays import Array, Floats
from boldscout.errors import InputError, warn
from boldscout.models.checks import (
    as_real_array,
    check_columns_observed,
    check_count,
    check_fitted_conditions,
    check_not_infinite,
    has_subject_axis,
    warn_of_empty_clusters,
)
from boldscout.models.mixture.em import Components, Mixture, Restart, most_probable
from boldscout.models.parallel import Seed
from boldscout.models.profiles.von_mises_fisher import VonMisesFisher
from boldscout.quality.arrays import compare_arrays, without_placeholders

Effects = ArrayLike | Sequence[ArrayLike]

#: Restarts first stop at this many times `tol`, which is enough to tell those that have lost.
_SCREENING = 10.0
#: The number of profiles that Lashkari et al. (2012) chose for 69 conditions.
_MOST_BY_DEFAULT = 15
#: By default, a small study gets no more profiles than leave each this many voxels.
_VOXELS_PER_PROFILE = 40


class ProfileMixture(Mixture):
    """Cluster voxels by the direction of their response profile, whatever its length.

    Effects are one (voxels, conditions) array, or a list with one for each subject, which are
    pooled. Results for voxels come in the same form. NaN marks a missing effect.

    Parameters
    ----------
    n_components : int
        The number of profiles, K.
    n_init : int
        Restarts. The one with the highest likelihood is kept.
    max_iter : int
    tol : float
        The fit has converged when the mean log likelihood of a voxel changes by less. Losing
        restarts stop at ten times this, and the best go on to a tenth of it.
    random_state : int or Generator
    n_jobs : int, optional
        Threads. They change no result.
    verbose : bool, optional
        Show a progress bar. By default it shows on a terminal.
    published : bool
        Search as the paper does: start from random voxels, and take every restart to `tol` by
        plain EM. The model is the same.

    Attributes
    ----------
    profiles_ : ndarray of shape (components, conditions)
        The mean directions m, the largest component first.
    weights_ : ndarray of shape (components,)
        The mixing weights λ.
    concentration_ : float
        κ, which all components share.
    labels_ : ndarray of shape (voxels,)
        From 0; -1 for a voxel with only zeros or with under two conditions.
    probabilities_ : ndarray of shape (voxels, components)
        All 0 where the label is -1.
    log_likelihood_ : float
        The mean for a voxel.
    trace_, restart_log_likelihoods_ : ndarray
        The same at each iteration of the best restart, and at the end of each restart.
    n_iter_ : int
    converged_ : bool

    References
    ----------
    Golland, Lashkari and Venkataraman (2008). Spatial patterns and functional profiles for
    discovering structure in fMRI data. Asilomar Conference on Signals, Systems and Computers.

    Examples
    --------
    >>> effects = np.array([[3, 0, 0.1], [1, 0.1, 0], [5, 0, 0], [0, 2, 0.1], [0.1, 9, 0]])
    >>> ProfileMixture(2, n_init=2).fit(effects).labels_
    array([0, 0, 0, 1, 1])
    """

    analysis = "profiles"

    def __init__(
        self,
        n_components: int,
        n_init: int = 20,
        max_iter: int = 500,
        tol: float = 1e-4,
        random_state: Seed = 0,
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

    @property
    def _screening(self) -> float:  # type: ignore[override]
        return 1.0 if self.published else _SCREENING

    @property
    def _accelerated(self) -> bool:  # type: ignore[override]
        return not self.published

    def fit(
        self, effects: Effects, y: None = None, *, restarts: Sequence[Restart] | None = None
    ) -> Self:
        """Fit the mixture, or choose among `restarts` that `run_restart` made of these effects."""
        pooled, sizes = _pool(effects)
        if sizes:
            subjects = enumerate(_split(pooled, sizes))
            compare_arrays({f"effects[{index}]": values for index, values in subjects}, units=False)
        family = VonMisesFisher(pooled, random_start=self.published)
        check_columns_observed(np.asarray(family.patterns.any(axis=0)))
        if n_left_out := np.count_nonzero(~family.usable):
            warn(f"{n_left_out} voxels have only zero or missing effects, and are not labelled.")
        found = self._fit(family, restarts)
        self.weights_, self.profiles_ = found.weights, found.means
        self.concentration_ = float(found.spread)
        probabilities, _ = self._posterior(family, found)
        labels = most_probable(probabilities)
        warn_of_empty_clusters(labels, self.n_components)
        self.probabilities_, self.labels_ = _split(probabilities, sizes), _split(labels, sizes)
        return self

    @property
    def n_features_in_(self) -> int:
        """The number of conditions that were fitted."""
        return int(self.profiles_.shape[1])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def run_restart(self, effects: Effects, index: int) -> Restart:
        """Run restart `index` of `fit` by itself."""
        check_count("index", index, least=0)
        family = VonMisesFisher(_pool(effects)[0], random_start=self.published)
        return self._run(family, [index])[0]

    def predict_proba(self, effects: Effects) -> Any:
        """The probability that each voxel belongs to each profile."""
        pooled, sizes = _pool(effects)
        return _split(self._evaluate(pooled)[0], sizes)

    def predict(self, effects: Effects) -> Any:
        """Each voxel's most probable profile."""
        pooled, sizes = _pool(effects)
        return _split(most_probable(self._evaluate(pooled)[0]), sizes)

    def project(self, effects: Effects) -> Any:
        """Each voxel's expected profile: the profiles, weighted by its probabilities."""
        pooled, sizes = _pool(effects)
        return _split(self._evaluate(pooled)[0] @ self.profiles_, sizes)

    def score(self, effects: Effects, y: None = None) -> float:
        """The mean log likelihood of a voxel."""
        return self._evaluate(_pool(effects)[0])[1]

    def _evaluate(self, pooled: Floats) -> tuple[Floats, float]:
        check_is_fitted(self)
        check_fitted_conditions(pooled, "ProfileMixture", self.n_features_in_)
        components = Components(self.weights_, self.profiles_, np.array(self.concentration_))
        return self._posterior(VonMisesFisher(pooled), components)


def _pool(effects: Any) -> tuple[Floats, list[int] | None]:
    """All voxels in one array, and how many each subject has if there is a list of them."""
    several = has_subject_axis(effects)
    subjects = [
        as_real_array("effects", subject, "voxels", "conditions")
        for subject in (effects if several else [effects])
    ]
    if len(widths := {subject.shape[1] for subject in subjects}) > 1:
        raise InputError(
            f"The subjects have different numbers of conditions: {sorted(widths)}. "
            "Give all the same columns, with NaN for those missing."
        )
    named = {f"effects[{index}]": subject for index, subject in enumerate(subjects)}
    pooled = np.concatenate(without_placeholders(named) if subjects[1:] else subjects)
    check_not_infinite(pooled)
    return pooled, [len(subject) for subject in subjects] if several else None


def _split(values: Array, sizes: list[int] | None) -> Any:
    return values if sizes is None else np.split(values, np.cumsum(sizes)[:-1])


def default_count(n_conditions: int, n_voxels: int) -> int:
    """A number of profiles near the published ones: 10 for 8 conditions, and 15 for 69."""
    return max(1, min(_MOST_BY_DEFAULT, n_conditions + 2, n_voxels // _VOXELS_PER_PROFILE))
