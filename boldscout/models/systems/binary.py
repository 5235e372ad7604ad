"""The binary response model of Lashkari et al. (2012), with activations summed out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import betaln, digamma, expit

from boldscout.arrays import Floats
from boldscout.models.systems import _binary
from boldscout.models.systems.family import Family, State
from boldscout.models.systems.search import LOOSE, WARM_UP_STEPS, Search, seed
from boldscout.models.systems.signals import Signals, fit_priors, log_normaliser
from boldscout.models.systems.subjects import Subject

# The kernel multiplies eight of these in single precision.
_LEAST_PROBABILITY = 1e-4
#: Turns between the HRFs and the first set of systems.
_HRF_UPDATES = 2


@dataclass(frozen=True, eq=False)
class Local:
    """Lists hold one entry for each subject."""

    evidence: list[Floats]  #: the log likelihood ratio of each activation
    priors: Sequence[Floats]  #: on amplitude and noise; see `fit_priors`


@dataclass(frozen=True, eq=False)
class Sums:
    """One subject's expectations."""

    bound: float
    counts: Floats  #: (systems,)
    active: Floats  #: (systems, conditions)
    evidence: Floats  #: (voxels, padded conditions) for the next step
    moments: Floats  #: (sessions, voxels, 3) E a, E a², E λ
    probabilities: Floats  #: (voxels, systems), if details were asked for
    activations: Floats  #: (voxels, conditions), likewise


@dataclass(eq=False)
class Binary(Family):
    """Its `means` and `precision` are the mean and the total of each φ's Beta posterior."""

    priors: Sequence[Floats] | None = None  #: to start from; by default they come from the GLM
    learns_priors: bool = False

    @cached_property
    def signals(self) -> list[Signals]:
        return [Signals.of(subject) for subject in self.subjects]

    def start(self, whitened_means: Floats, counts: Floats, local: Any = None) -> State:
        seen = self._observations(counts)
        means = (1 + seen * whitened_means.clip(0, 1)) / (2 + seen)
        priors = self.priors or [signals.priors for signals in self.signals]
        local = local or Local([signals.evidence for signals in self.signals], priors)
        return State(means, 2 + seen, counts, self.update_weights(counts)[0], local)

    def whitened_means(self, state: State) -> Floats:
        return state.means

    def whitened_voxels(self) -> Floats:
        return self._whitened_voxels

    @cached_property
    def _whitened_voxels(self) -> Floats:
        return np.concatenate([self._alone(signals.evidence) for signals in self.signals])

    def sweep(
        self, state: State, at: int, *, detailed: bool = False, odds: Floats | None = None
    ) -> Sums:
        """The expectations for subject number `at`. `odds` saves working them out again."""
        signals, present = self.signals[at], self.subjects[at].present
        evidence, priors = state.local.evidence[at], state.local.priors[at]
        on, off = np.where(present, self.odds(state) if odds is None else odds, 1)
        new_evidence = np.empty_like(evidence)
        moments = np.empty((*signals.energy.shape, 3), dtype=np.float32)
        n_rows = len(evidence) if detailed else 0
        probabilities = np.empty((n_rows, state.n_systems), dtype=np.float32)
        activations = np.empty((n_rows, evidence.shape[1]), dtype=np.float32)
        bound, counts, active = _binary.sweep(
            evidence,
            on,
            off,
            state.log_weights[at],
            signals.cross,
            signals.energy,
            signals.coupling,
            signals.diagonals,
            priors,
            signals.step,
            new_evidence,
            moments,
            probabilities if detailed else None,
            activations if detailed else None,
            self.threads_for(len(evidence)),
        )
        bound += len(evidence) * log_normaliser(priors) - counts @ state.log_weights[at]
        activations = activations[:, : len(present)]
        if detailed:
            activations[:, ~present] = probabilities @ state.means[:, ~present]
        active *= present
        return Sums(bound, counts, active, new_evidence, moments, probabilities, activations)

    def step(self, state: State, *, hold_profiles: bool = False) -> State:
        odds = self.odds(state)
        sums = [self.sweep(state, at, odds=odds) for at in range(len(self.subjects))]
        counts = np.array([own.counts for own in sums])
        log_weights, bound = self.update_weights(counts)
        bound += float(self.tempering @ [own.bound for own in sums])
        free_energy = self._divergence(state, odds) - bound
        means, precision = state.means, state.precision
        if not hold_profiles:
            ones, zeros = self._prior(state)
            seen = self._observations(counts)
            active = np.tensordot(self.tempering, [own.active for own in sums], axes=1)
            precision = ones + zeros + seen
            means = (ones + np.minimum(active, seen)) / precision
        priors = state.local.priors
        if self.learns_priors:
            priors = [
                fit_priors(own.moments, old[:, 0]) for own, old in zip(sums, priors, strict=True)
            ]
        local = Local([own.evidence for own in sums], priors)
        return State(means, precision, counts, log_weights, local, free_energy, state.prior)

    def profiles(self, state: State) -> tuple[Floats, Floats]:
        """The probability that each stimulus activates a voxel of each system."""
        mean = state.means
        return mean, np.sqrt(mean * (1 - mean) / (state.precision + 1))

    def voxel_posteriors(self, state: State) -> list[tuple[Floats, Floats]]:
        return [self._integrate_amplitude(state, at) for at in range(len(self.subjects))]

    def _integrate_amplitude(self, state: State, at: int) -> tuple[Floats, Floats]:
        """Probabilities and responses, averaged over multiples of each voxel's amplitude.

        A weak response to many stimuli looks much like a strong response to few, so the fit's
        single amplitude favours whichever system it was fitted with.
        """
        subject, signals, odds = self.subjects[at], self.signals[at], self.odds(state)
        fitted = self.sweep(state, at, detailed=True, odds=odds)
        on, off = np.where(subject.present, odds, 1).astype(np.float32)
        log_total = np.full((len(subject), 1), -np.inf)
        probabilities = np.zeros(fitted.probabilities.shape)
        responses = np.zeros_like(subject.effects)
        nodes = signals.amplitude_nodes(fitted.moments, fitted.activations, state.local.priors[at])
        for multiple, evidence, log_mass in nodes:
            trial = replace(state.local, evidence=[evidence] * len(self.subjects))
            sums = self.sweep(replace(state, local=trial), at, detailed=True, odds=odds)
            # Any one system's joint probability, over its posterior, is the sum over all systems.
            best, bounded = sums.probabilities.argmax(axis=1), evidence[:, : on.shape[1]]
            log_mass += np.log(off[best] + on[best] * np.exp(bounded)).sum(axis=1, dtype=np.float64)
            log_mass += state.log_weights[at, best] - np.log(sums.probabilities.max(axis=1))
            log_total = np.logaddexp(log_total, log_mass[:, None])
            share = np.exp(log_mass[:, None] - log_total).astype(np.float32)
            probabilities += share * (sums.probabilities - probabilities)
            responses += share * (multiple * sums.activations - responses)
        # A condition's amplitude is the mean over the sessions, by how much each showed it.
        shown = signals.diagonals[:, 0, : len(subject.present)] + 1e-12
        responses *= (
            fitted.moments[..., 0].T * (signals.units / subject.unit) @ (shown / shown.sum(axis=0))
        )
        if subject.centred:
            responses -= responses[:, subject.present].mean(axis=1, keepdims=True)
        return probabilities, responses

    def with_refitted_hrfs(self, state: State) -> Self:
        subjects = list(self.subjects)
        for at, subject in enumerate(self.subjects):
            if subject.measurement is not None:
                sums = self.sweep(state, at, detailed=True)
                sessions = zip(sums.moments, self.signals[at].units, strict=True)
                moments = [_hrf_moments(sums.activations, own, unit) for own, unit in sessions]
                names = subject.measurement.statistics.sessions
                subjects[at] = _refit_hrf(subject, dict(zip(names, moments, strict=True)))
        return replace(self, subjects=subjects)

    def _alone(self, evidence: Floats) -> Floats:
        """The probability of each activation by the voxel's data alone."""
        probabilities: Floats = expit(evidence[:, : len(self.subjects[0].present)])
        return probabilities

    def _observations(self, counts: Floats) -> Floats:
        """(systems, conditions): how many independent voxels have seen each."""
        present = np.array([subject.present for subject in self.subjects])
        seen: Floats = (self.tempering[:, None] * counts).T @ present
        return seen

    @staticmethod
    def odds(state: State) -> Floats:
        """exp E log φ and exp E log(1 − φ)."""
        shapes = state.precision * np.array([state.means, 1 - state.means])
        odds: Floats = np.exp(digamma(shapes) - digamma(state.precision))
        return odds.clip(_LEAST_PROBABILITY)

    @staticmethod
    def _prior(state: State) -> tuple[Floats | float, Floats | float]:
        if state.prior is None:
            return 1.0, 1.0
        mean = state.prior.mean.clip(0, 1)
        strength = max(np.mean(mean * (1 - mean)) / state.prior.variance - 3, 0)
        return 1 + strength * mean, 1 + strength * (1 - mean)

    def _divergence(self, state: State, odds: Floats) -> float:
        ones, zeros = self._prior(state)
        active, silent = state.precision * state.means, state.precision * (1 - state.means)
        terms = (active - ones) * np.log(odds[0]) + (silent - zeros) * np.log(odds[1])
        return float(np.sum(terms + betaln(ones, zeros) - betaln(active, silent)))


def fit_binary(
    family: Binary, n_systems: int, generator: np.random.Generator
) -> tuple[Binary, State]:
    """Learn the priors on amplitude and noise, and the HRFs, with a first set of systems."""
    family = replace(family, learns_priors=True)
    search = Search(family, seed(family, n_systems, generator))
    search.converge(LOOSE, 3 * WARM_UP_STEPS)
    for _ in range(_HRF_UPDATES if any(subject.measurement for subject in family.subjects) else 0):
        family = family.with_refitted_hrfs(search.state)
        search = Search(family, search.state)
        search.converge(LOOSE, WARM_UP_STEPS)
    return replace(family, priors=search.state.local.priors, learns_priors=False), search.state


def _hrf_moments(activations: Floats, moments: Floats, unit: float) -> tuple[Floats, Floats]:
    """E λβ and Σ E λββᵀ for responses β = a x, in the units of the time series."""
    amplitude, square, precision = moments.T.astype(np.float64)
    weighted = activations * (precision * square)[:, None]
    second_moment = weighted.T @ activations
    np.fill_diagonal(second_moment, weighted.sum(axis=0))
    return activations * (precision * amplitude / unit)[:, None], second_moment


def _refit_hrf(subject: Subject, moments: dict[str | None, tuple[Floats, Floats]]) -> Subject:
    """The subject under its most probable HRF, given each session's E λβ and Σ E λββᵀ."""
    known = subject.measurement
    assert known is not None
    basis = known.statistics.basis
    if basis.n_functions == 1 or (known.columns < 0).any():
        return subject
    quadratic, linear = basis.prior_precision, basis.prior_precision @ basis.prior_mean
    for part in known.statistics.parts:
        (weighted, second_moment), own = moments[part.session], known.columns[part.columns]
        terms = part.hrf_equations(weighted[:, own], second_moment[np.ix_(own, own)])
        quadratic, linear = quadratic + terms[0], linear + terms[1]
    weights = basis.normalise(np.linalg.solve(quadratic, linear))
    return subject.with_statistics(replace(known.statistics, hrf_weights=weights))
