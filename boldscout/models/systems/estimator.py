"""The FunctionalSystems estimator."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from boldscout.arrays import Array, Floats, Integers
from boldscout.blas import serial_blas
from boldscout.errors import InputError, warn
from boldscout.glm.statistics import summarise
from boldscout.models.base import Model
from boldscout.models.binary_systems.plan import PublishedPlan, check_published, measurements_of
from boldscout.models.binary_systems.results import BinarySystems
from boldscout.models.binary_systems.time_courses import summarise_fir
from boldscout.models.checks import check_count
from boldscout.models.parallel import (
    Seed,
    count_threads,
    map_in_threads,
    progress,
    random_streams,
)
from boldscout.models.systems.categories import cocluster
from boldscout.models.systems.family import Family, State
from boldscout.models.systems.graded import Graded
from boldscout.models.systems.hierarchy import Hierarchy
from boldscout.models.systems.intake import (
    Summarise,
    Validated,
    validate_group,
    validate_positions,
    validate_subject,
)
from boldscout.models.systems.mapping import FittedSystems
from boldscout.models.systems.noise import with_residual_covariances
from boldscout.models.systems.restarts import Plan, Restart, make_plan
from boldscout.models.systems.search import Search
from boldscout.models.systems.spatial import Surroundings, pool_memberships, pool_responses
from boldscout.models.systems.subjects import Subject

RESPONSES = ("auto", "binary", "graded")

#: The best restarts, which are refined on all voxels.
_FINALISTS = 3
#: The results that are None where a fit, or a model saved by the first release, lacks them.
_OPTIONAL_RESULTS = (
    *("structure_", "separation_", "axes_", "axis_reliability_", "axis_scores_", "evidence_"),
    *("tempering_", "alpha_", "noise_sources_", "spatial_weights_"),
    *("stimulus_probabilities_", "activations_", "amplitudes_"),
)


class FunctionalSystems(Model):
    """Find groups of voxels that share a response profile, in subjects who need not be aligned.

    A hierarchical Dirichlet process mixture over the voxels' effects, fitted by variational
    inference. The number of systems is learned, and so is whether they are distinct or tile a
    continuum.

    Parameters
    ----------
    response : {"auto", "binary", "graded"}
        Whether a stimulus draws a signed response of any size, or switches a voxel on or off.
        "auto" is graded, or binary with `published`.
    stimulus_clusters : bool
        Also learn categories of stimuli.
    n_restarts : int
        Random starts. The best few are refined, and the lowest free energy wins.
    alpha, gamma : float
        How alike the sizes of systems are across subjects, and how readily a system is added.
    max_systems : int
        The number grows as the data demand, up to this. Reaching it gives a warning.
    max_iter, tol : int, float
        The winner is updated until a step gains less than `tol` nats for each independent voxel.
    random_state, n_jobs, verbose
        The same seed gives the same bytes on any number of threads.
    n_systems : int, optional
        Fit this many systems, of equal size a priori. `gamma` and `max_systems` are then idle.
    published : bool
        Run the paper's binary model, priors and inference, with no tempering and no spatial prior.
        It judges no structure, so `structure_`, the axes and `evidence_` are None.
    beta_prior : (float, float)
        With `published`, the Beta prior on activation probabilities. (1, 5) favours sparse ones.

    Attributes
    ----------
    conditions_ : list of str
    n_systems_ : int
        Systems are numbered from the largest.
    structure_ : {"distinct", "continuum", "none"}
        Whether gaps separate the systems, they shade into each other, or voxels do not differ.
    separation_ : float
        The mean depth of those gaps, from 0 to 1. Above 0.1, systems are called distinct.
    profiles_, profile_sd_ : arrays of shape (systems, conditions)
        Posterior mean and standard deviation. Binary profiles are probabilities of activation;
        graded ones are in standard deviations of a voxel's residual.
    labels_, probabilities_, responses_ : lists with an array for each subject
        Of shapes (voxels,), (voxels, systems) and (voxels, conditions). Responses are denoised
        effects in the units of the input. A voxel that is constant or has a NaN gets the label -1,
        the subject's weights as its probabilities, and its own values as its responses.
    independent_probabilities_ : list with an array for each subject
        `probabilities_` without the spatial prior, for tests that need independent subjects.
    axes_, axis_reliability_ : arrays of shapes (axes, conditions) and (axes,)
        The orthonormal contrasts along which voxels differ reliably, and the cross-validated share
        of the variance along each that is not noise. There is none if the structure is "none".
    axis_scores_ : list with an array of shape (voxels, axes) for each subject
        The maps of the axes: `responses_` projected on them.
    weights_ : array of shape (subjects, systems)
        The share of each subject's voxels in each system, before any spatial prior.
    evidence_ : array
        The log Bayes factors of 1, 2, ... systems against one, from which the number is chosen.
    effective_voxels_, tempering_ : arrays of shape (subjects,)
        How many independent voxels each subject counted for, and so the power of its likelihood.
    alpha_ : float
        The α in force: `alpha`, raised as far as smooth noise makes subjects' sizes uncertain.
    noise_sources_ : list of {"repeats", "design", "none"}
        What measured each subject's noise. With "none", what subjects share is taken for signal.
    spatial_weights_ : dict or None
        How much the "group" and the "neighbours" counted, for "memberships" and for "responses".
    response_ : {"graded", "binary"}
    response_scores_, response_test_
        {} and None. Only a model of the first release, which chose between the binary and the
        graded response on held-out data, has values here.
    free_energy_, free_energy_history_, converged_, n_iter_
        The winner's free energy (lower is better), and its course during refinement.
    restart_free_energies_, restart_profiles_
        Where each restart ended.
    hrf_, hrf_times_ : arrays of shapes (subjects, lags) and (lags,)
        None unless every subject was given as runs.
    stimulus_labels_, stimulus_probabilities_ : arrays of shapes (conditions,) and (conditions, n)
        Each condition's likeliest category, and its posterior. None without `stimulus_clusters`.
    activations_, amplitudes_ : lists with an array for each subject, or None unless `published`
        The (voxels, conditions) probabilities of activation, and the (voxels,) size of an active
        response. Their product is `responses_`. A voxel that was left out has NaN.

    References
    ----------
    Lashkari D, Sridharan R, Vul E, Hsieh PJ, Kanwisher N, Golland P (2012). Search for patterns of
    functional specificity in the brain: a nonparametric hierarchical Bayesian model for group fMRI
    data. NeuroImage 59, 1348–1368.

    Examples
    --------
    Two people, each measured twice, whose voxels prefer one of three conditions:

    >>> rng = np.random.default_rng(0)
    >>> truth = [5 * np.eye(3)[rng.integers(3, size=150)] for _ in range(2)]
    >>> people = [responses + rng.normal(size=(2, 150, 3)) for responses in truth]
    >>> model = FunctionalSystems(n_restarts=1).fit(people)
    >>> model.n_systems_, model.structure_
    (3, 'distinct')
    """

    analysis = "systems"
    conditions_: list[str]
    profiles_: Floats
    response_scores_: dict[str, float]
    stimulus_probabilities_: Any
    activations_: Any
    amplitudes_: Any

    def __init__(
        self,
        response: str = "auto",
        stimulus_clusters: bool = False,
        n_restarts: int = 20,
        *,
        alpha: float = 100.0,
        gamma: float = 5.0,
        max_systems: int = 100,
        max_iter: int = 500,
        tol: float = 1e-5,
        random_state: Seed = 0,
        n_jobs: int | None = None,
        verbose: bool | None = None,
        n_systems: int | None = None,
        published: bool = False,
        beta_prior: tuple[float, float] = (1.0, 1.0),
    ) -> None:
        self.response = response
        self.stimulus_clusters = stimulus_clusters
        self.n_restarts = n_restarts
        self.alpha = alpha
        self.gamma = gamma
        self.max_systems = max_systems
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.n_systems = n_systems
        self.published = published
        self.beta_prior = beta_prior

    def fit(
        self,
        subjects: Sequence[Any],
        y: None = None,
        *,
        conditions: Sequence[str] | None = None,
        neighbours: Sequence[Integers | None] | None = None,
        restarts: Sequence[Restart] | None = None,
        positions: Sequence[Floats] | None = None,
    ) -> Self:
        """Fit the systems.

        Parameters
        ----------
        subjects : list
            For each subject a list of `Run`, its `SufficientStatistics`, effects of shape
            (voxels, conditions), or independent measurements of them, (repeats, voxels,
            conditions). A column of NaN is a condition that the subject, or that repeat, lacks.
        conditions : list of str, optional
            The names of the arrays' columns. A DataFrame brings its own.
        neighbours : list of arrays of shape (pairs, 2), optional
            Each subject's adjacent voxels. Without them, smoothness is judged from the data.
        restarts : list of Restart, optional
            The results of `run_restart` on the same data and settings, in place of new restarts.
        positions : list of arrays of shape (voxels, 3), optional
            Each subject's voxels in mm, in a space that all share. They turn on the spatial prior,
            which changes memberships and responses, but no profile.
        """
        self._check_parameters()
        with (
            progress("Functional systems", self.n_restarts + 2, self.verbose) as advance,
            serial_blas(),
        ):
            names, validated = validate_group(subjects, conditions, neighbours, self._summarise)
            points = None if positions is None else validate_positions(positions, validated)
            if self.published and points is not None:
                warn("positions are not used: the published model has no spatial prior.")
            first, *streams = random_streams(self.random_state, 1 + self.n_restarts)
            plan = self._plan(validated, first)
            advance()

            def run(index: int) -> Any:
                result = plan.run(index, streams[index])
                advance()
                return result

            plan.share_threads(count_threads(self.n_jobs), self.n_restarts)
            if restarts is None:
                restarts = map_in_threads(run, range(self.n_restarts), self.n_jobs)
            ends = _checked(restarts, plan.signature)
            self.__dict__.update(dict.fromkeys(_OPTIONAL_RESULTS), conditions_=names)
            if isinstance(plan, PublishedPlan):
                self.__dict__.update(plan.finish(ends))
            else:
                state = _by_size(self._finish(plan, ends).state, drop_empty=self.n_systems is None)
                self._describe_fit(plan, state)
                family = plan.whole
                if isinstance(family, Graded):
                    family, state = with_residual_covariances(family, state)
                    self.profile_sd_ = family.standard_errors(state, self.profiles_)
                self.profile_sd_ *= np.sqrt(plan.dependence.pooling)
                self._describe_voxels(family, state, validated, points)
        self._conclude()
        return self

    def run_restart(
        self,
        subjects: Sequence[Any],
        index: int,
        *,
        conditions: Sequence[str] | None = None,
        neighbours: Sequence[Integers | None] | None = None,
    ) -> Any:
        """Run one restart as a job of its own. Given all of them, `fit` has its usual result."""
        self._check_parameters()
        if not isinstance(self.random_state, Integral):
            raise InputError("Separate restarts must share a seed. Set random_state to an integer.")
        if not isinstance(index, Integral) or not 0 <= index < self.n_restarts:
            raise InputError(f"index is {index!r}. Give a number from 0 to {self.n_restarts - 1}.")
        with serial_blas():
            first, *streams = random_streams(self.random_state, 2 + index)
            validated = validate_group(subjects, conditions, neighbours, self._summarise)[1]
            plan = self._plan(validated, first)
            plan.share_threads(count_threads(self.n_jobs), 1)
            return plan.run(int(index), streams[index])

    def predict(self, subject: Any, *, conditions: Sequence[str] | None = None) -> Integers:
        """The likeliest system of each voxel of a new subject, in any form that `fit` takes."""
        entry, probabilities = self._map(subject, conditions)
        return entry.with_left_out(probabilities.argmax(axis=1), -1)

    def predict_proba(self, subject: Any, *, conditions: Sequence[str] | None = None) -> Floats:
        """(voxels, systems) for a new subject, whose noise and weights are learned on the way."""
        entry, probabilities = self._map(subject, conditions)
        return entry.with_left_out(probabilities, probabilities.mean(axis=0))

    def _map(self, subject: Any, conditions: Sequence[str] | None) -> tuple[Validated, Floats]:
        check_is_fitted(self)
        with serial_blas():
            entry = validate_subject(subject, self.conditions_, conditions, self._summarise)
            if isinstance(self._atlas, BinarySystems):
                return entry, self._atlas.map(measurements_of(entry)).probabilities
            return entry, _exact(self._atlas.map(entry.subject, count_threads(self.n_jobs)))

    @property
    def _summarise(self) -> Summarise:
        return summarise_fir if self.published else summarise

    def _check_parameters(self) -> None:
        check_published(self)
        if self.response not in RESPONSES:
            raise InputError(f"response is {self.response!r}. Choose from {', '.join(RESPONSES)}.")
        for name in ("n_restarts", "max_systems", "max_iter"):
            check_count(name, getattr(self, name))
        if self.n_systems is not None:
            check_count("n_systems", self.n_systems)
        for name in ("alpha", "gamma", "tol"):
            if not isinstance(value := getattr(self, name), Real) or not 0 < float(value) < np.inf:
                raise InputError(f"{name} is {value!r}. Give a positive number.")

    def _plan(
        self, validated: Sequence[Validated], generator: np.random.Generator
    ) -> Plan | PublishedPlan:
        subjects, prior = [entry.subject for entry in validated], Hierarchy(self.alpha, self.gamma)
        if (self.n_systems or 0) > (size := sum(map(len, subjects))):
            raise InputError(f"n_systems is {self.n_systems}, but there are only {size} voxels.")
        if self.published:
            return PublishedPlan(self, validated, generator, self._signature(subjects))
        binary, n_threads = self.response == "binary", count_threads(self.n_jobs)
        plan = make_plan(
            subjects, binary, prior, self.n_systems, self.max_systems, n_threads, generator
        )
        return replace(plan, signature=self._signature(subjects))

    def _signature(self, subjects: Sequence[Subject]) -> int:
        """Of what restarts must share. It avoids bits that differ between a cluster's nodes."""
        seed = int(self.random_state) if isinstance(self.random_state, Integral) else None
        settings = (
            self.response == "binary",
            float(self.alpha),
            float(self.gamma),
            int(self.max_systems),
            int(self.n_systems or 0),
            tuple(map(float, self.beta_prior)) if self.published else None,
            seed,
        )
        data = [(own.effects.shape, own.effects[:5].argmax(axis=1).tolist()) for own in subjects]
        return zlib.crc32(repr((settings, data)).encode())

    def _finish(self, plan: Plan, restarts: list[Restart]) -> Search:
        """Refine the best restarts, and take the winner to convergence."""
        best = np.argsort([own.free_energy for own in restarts], kind="stable")[:_FINALISTS]
        plan.share_threads(count_threads(self.n_jobs), len(best))
        finalists = map_in_threads(plan.refine, [restarts[at] for at in best], self.n_jobs)
        plan.share_threads(count_threads(self.n_jobs), 1)
        # Among finalists at one optimum, the rounding of further steps can change which is lowest.
        converged: dict[Search, bool] = {}
        while (search := min(finalists, key=lambda own: own.state.free_energy)) not in converged:
            converged[search] = search.converge(self.tol, self.max_iter)
        self.converged_ = converged[search]
        for at, finalist in zip(best, finalists, strict=True):
            restarts[at] = plan.record(restarts[at].index, finalist)
        self.restart_free_energies_ = np.array([restart.free_energy for restart in restarts])
        self.restart_profiles_ = [restart.profiles for restart in restarts]
        if self.stimulus_clusters:
            search, self.stimulus_probabilities_, self.converged_ = cocluster(
                search, self.tol, self.max_iter
            )
        self.free_energy_history_ = np.array(search.history)
        return search

    def _conclude(self) -> None:
        """What follows from the results of either model, and their warnings."""
        history, categories = self.free_energy_history_, self.stimulus_probabilities_
        self.free_energy_, self.n_iter_ = float(history[-1]), len(history)
        self.stimulus_labels_ = None if categories is None else categories.argmax(axis=1)
        if not self.converged_:
            warn(f"The systems had not converged after {self.max_iter} steps. Raise max_iter.")
        if self.n_systems is None and self.n_systems_ >= self.max_systems:
            warn(
                f"The fit reached its limit of {self.max_systems} systems, so the data may hold "
                "more. Raise max_systems, or use a stricter mask."
            )

    def _describe_fit(self, plan: Plan, state: State) -> None:
        family, structure = plan.whole, plan.structure()
        self.response_ = "graded" if isinstance(family, Graded) else "binary"
        self.response_scores_, self.response_test_, self.n_systems_ = {}, None, state.n_systems
        self.structure_, self.separation_ = structure.kind, structure.separation
        self.axes_, self.axis_reliability_ = structure.axes, structure.reliability
        self.profiles_, self.profile_sd_ = family.profiles(state)
        self.weights_ = state.counts / state.counts.sum(axis=1, keepdims=True)
        self.evidence_ = np.array(plan.selection.evidence)
        self.tempering_, self.alpha_ = family.tempering, float(family.hierarchy.alpha)
        self.effective_voxels_ = family.tempering * [len(subject) for subject in family.subjects]
        self.noise_sources_ = [subject.noise_source for subject in family.subjects]
        known = [own.measurement.statistics for own in family.subjects if own.measurement]
        self.hrf_ = self.hrf_times_ = None
        if len(known) == len(family.subjects):
            self.hrf_ = np.array([own.basis.curve(own.hrf_weights) for own in known])
            self.hrf_times_ = known[0].basis.times.copy()
        self._atlas = FittedSystems.of(family, state)

    def _describe_voxels(
        self,
        family: Family,
        state: State,
        validated: Sequence[Validated],
        positions: Sequence[Floats] | None,
    ) -> None:
        fits = family.voxel_posteriors(state)
        probabilities, responses = [fit[0] for fit in fits], [fit[1] for fit in fits]

        def restored(memberships: Sequence[Floats]) -> list[Array]:
            return list(
                map(Validated.with_left_out, validated, map(_exact, memberships), self.weights_)
            )

        self.probabilities_ = self.independent_probabilities_ = restored(probabilities)
        self.spatial_weights_ = None
        if positions is not None:
            surroundings = Surroundings.of(positions)
            probabilities, couplings = pool_memberships(surroundings, probabilities)
            responses, gains = pool_responses(surroundings, family.subjects, responses)
            self.probabilities_ = restored(probabilities)
            self.spatial_weights_ = {"memberships": couplings, "responses": gains}
        self.labels_, self.responses_ = [], []
        for entry, subject, memberships, response in zip(
            validated, family.subjects, probabilities, responses, strict=True
        ):
            self.labels_.append(entry.with_left_out(memberships.argmax(axis=1), -1))
            in_units = response.astype(np.float64) * subject.unit
            self.responses_.append(entry.with_left_out(in_units, entry.left_out))
        self.axis_scores_ = [response @ self.axes_.T for response in self.responses_]

    def _restore(self, results: dict[str, Any]) -> None:
        """A model of the first release has None for each result that it did not record."""
        absent = {"independent_probabilities_": results["probabilities_"]}
        super()._restore(dict.fromkeys(_OPTIONAL_RESULTS) | absent | results)


def _checked(restarts: Sequence[Any], signature: int) -> list[Any]:
    if not restarts or any(getattr(own, "signature", None) != signature for own in restarts):
        raise InputError(
            "restarts must be one or more results of run_restart, on the same subjects and with "
            "the same settings as this fit."
        )
    return sorted(restarts, key=lambda restart: restart.index)


def _by_size(state: State, *, drop_empty: bool) -> State:
    order = np.argsort(-state.sizes, kind="stable")
    if drop_empty:
        order = order[: max(1, np.count_nonzero(state.sizes >= 0.5))]
    return replace(
        state,
        means=state.means[order],
        precision=state.precision[order],
        counts=state.counts[:, order],
        log_weights=state.log_weights[:, order],
        prior=None,
    )


def _exact(probabilities: Floats) -> Floats:
    """In double precision, with rows that sum to 1 in it."""
    rows: Floats = probabilities / probabilities.sum(axis=1, keepdims=True, dtype=np.float64)
    return rows
