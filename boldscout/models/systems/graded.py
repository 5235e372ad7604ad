"""The graded response model: a signed profile times a positive amplitude, plus a residual."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models.systems.alignment import AMPLITUDE_DOF
from boldscout.models.systems.family import Family, State
from boldscout.models.systems.graded_sums import Details, Sums, detail, residual_scatter, sum_up
from boldscout.models.systems.noise import (
    Covariances,
    Whitened,
    estimate_covariances,
    pool,
    second_moment,
)
from boldscout.models.systems.responses import graded_responses, refit_graded_hrf
from boldscout.models.systems.spaces import Space, unit_rows
from boldscout.models.systems.subjects import Subject

_NOISE_INTERVAL = 3
# Profiles are standard normal, so a gain is a signal-to-noise ratio. Were it allowed to vanish,
# systems of pure noise would cost nothing.
_LEAST_GAIN, _MOST_GAIN = 0.3, 100.0
_LEAST_NOISE = 0.1
_TWIN_COSINE = 0.95


@dataclass(frozen=True, eq=False)
class Local:
    data: Whitened
    gains: Floats  #: (subjects,) the scale of the profiles against each subject's noise
    age: int = 0  #: steps since the last move

    @property
    def gain(self) -> float:
        return float(np.sqrt(np.mean(self.gains**2)))


@dataclass(eq=False)
class Graded(Family):
    """Its `centres` lie along `axes`, and its `certainty` along the rotation of `Whitened`."""

    axes: Floats
    spaces: Sequence[Space]
    covariances: Covariances  #: to start from
    learns_noise: bool = False
    keeps_shared_noise: bool = False

    @cached_property
    def directions(self) -> list[Floats]:
        return [
            space.directions(own) for space, own in zip(self.spaces, self.subjects, strict=True)
        ]

    @cached_property
    def moment(self) -> Floats:
        """The mean over subjects of their directions' second moment, on the group's axes."""
        pairs = zip(self.spaces, self.subjects, strict=True)
        moments = [second_moment(space.directions(subject)) for space, subject in pairs]
        return pool(moments, self.spaces, np.ones(len(moments)))

    @cached_property
    def first_local(self) -> Local:
        pairs = zip(self.spaces, self.subjects, strict=True)
        directions = [space.directions(subject) for space, subject in pairs]
        return Local(
            Whitened.of(directions, self.spaces, self.covariances), np.ones(len(self.worth))
        )

    @property
    def patience(self) -> int:
        return _NOISE_INTERVAL if self.learns_noise else 1

    def on(self, subjects: Sequence[Subject], worth: Floats) -> Self:
        return replace(self, subjects=subjects, worth=worth)

    def start(self, places: Floats, counts: Floats, local: Any = None) -> State:
        local = replace(local or self.first_local, age=0)
        centres = places / (local.gain * np.sqrt(local.data.stiffness)) @ local.data.rotation.T
        certainty = 1 + self._loads(counts, local.gains).T @ local.data.diagonals
        return State(centres, certainty, counts, self.weigh(counts)[0], local)

    def places(self, state: State) -> Floats:
        data = state.local.data
        places: Floats = (
            state.centres @ data.rotation * (state.local.gain * np.sqrt(data.stiffness))
        )
        return places

    def voxel_places(self) -> Floats:
        return self._voxel_places

    @cached_property
    def _voxel_places(self) -> Floats:
        data = self.first_local.data
        points = [own @ data.to_places(at) for at, own in enumerate(data.voxels)]
        return unit_rows(np.concatenate(points))[0] * math.sqrt(2 * len(data.stiffness))

    def residuals(self, state: State) -> list[tuple[Integers, Floats]]:
        data, results = state.local.data, []
        for at, voxels in enumerate(data.voxels):
            own = self._detail(state, at)
            labels = own.probabilities.argmax(axis=1)
            # What lies along the profile is amplitude, and no reason to split.
            along = unit_rows(own.signals)[0].astype(np.float32)[labels]
            across = voxels - np.vecdot(voxels, along)[:, None] * along
            across *= np.sqrt(own.scales)[:, None]
            results.append((labels, across @ data.to_places(at)))
        return results

    def twins(self, state: State) -> list[tuple[int, int]]:
        """Profiles that differ in size alone, which is a voxel's affair and not a system's."""
        units, lengths = unit_rows(self.places(state))
        cosines = np.triu(units @ units.T, 1)
        gaps = np.minimum.outer(lengths, lengths) ** 2 * (1 - cosines**2)
        return [(a, b) for a, b in np.argwhere((cosines > _TWIN_COSINE) & (gaps < 1))]

    def sweep(self, state: State) -> Sums:
        return sum_up(state, self.threads_for(sum(map(len, self.subjects))))

    def step(self, state: State, *, hold_profiles: bool = False) -> State:
        local: Local = state.local
        sums = self.sweep(state)
        counts, powers = sums.counts, sums.powers
        log_weights, bound = self.weigh(counts)
        bound += float(self.worth @ sums.log_evidence) - local.data.covariances.charge
        free_energy = self._divergence(state) - bound

        centres, certainty = state.centres, state.certainty
        loads = self._loads(powers, local.gains)
        if not hold_profiles:
            centres, certainty = self._fit_profiles(state, sums, loads)
        # Amplitudes have a mean square of 1. Moving their excess into the gains and the profiles
        # (parameter expansion) saves the many small steps that plain updates would take.
        gains = np.minimum(local.gains * np.sqrt(powers.sum(1) / counts.sum(1)), _MOST_GAIN)
        gains *= max(1, _LEAST_GAIN / np.sqrt(np.mean(gains**2)))
        if not hold_profiles and state.prior is None:
            powers = powers * (local.gains / gains)[:, None] ** 2
            centres, certainty, gains = self._rescale(centres, certainty, gains, counts, powers)
        new = Local(local.data, gains, local.age + 1)
        if self.learns_noise and new.age % _NOISE_INTERVAL == 2:
            new = self._fit_noise(new, sums)
            if not hold_profiles:
                certainty = 1 + self._loads(counts, new.gains).T @ new.data.diagonals
        return State(centres, certainty, counts, log_weights, new, free_energy, state.prior)

    def profiles(self, state: State) -> tuple[Floats, Floats]:
        """In standard deviations of a voxel's residual."""
        gain, rotated = state.local.gain, self.axes @ state.local.data.rotation
        mean, variance = (
            gain * state.centres @ self.axes.T,
            gain**2 / state.certainty @ rotated.T**2,
        )
        if any(subject.present.sum() > self.axes.shape[1] + 1 for subject in self.subjects):
            extra, extra_variance = self._beyond_axes(state)
            mean, variance = mean + gain * extra, variance + gain**2 * extra_variance
        return mean, np.sqrt(variance)

    def voxel_posteriors(self, state: State) -> list[tuple[Floats, Floats]]:
        probabilities, expected = zip(*self.system_responses(state), strict=True)
        responses = graded_responses(self.subjects, expected, self.spaces, self.moment)
        return list(zip(probabilities, responses, strict=True))

    def system_responses(
        self, state: State, profiles: Floats | None = None
    ) -> list[tuple[Floats, Floats]]:
        """For each subject, the probabilities, and the response that the systems alone predict."""
        profiles = self.profiles(state)[0] if profiles is None else profiles
        results = []
        for at in range(len(self.subjects)):
            own = self._detail(state, at)
            size = self._whitened_lengths(state, at) / own.scales
            scaled = (profiles * state.local.gains[at] / state.local.gain).astype(np.float32)
            results.append((own.probabilities.copy(), own.pulls * size[:, None] @ scaled))
        return results

    def refined(self, state: State) -> Self:
        if not any(subject.measurement for subject in self.subjects):
            return self
        pairs = zip(self.subjects, self.system_responses(state), strict=True)
        return replace(self, subjects=[refit_graded_hrf(own, fit[1]) for own, fit in pairs])

    def _loads(self, powers: Floats, gains: Floats) -> Floats:
        """(subjects, systems): how much of each subject's precision a profile gathers."""
        return (self.worth * gains**2)[:, None] * powers

    def _prior(self, state: State) -> tuple[Floats | float, float]:
        if state.prior is None:
            return 0.0, 1.0
        gain = state.local.gain
        return state.prior.mean @ self.axes / gain, gain**2 / state.prior.variance

    def _divergence(self, state: State) -> float:
        mean, precision = self._prior(state)
        ratio = precision / state.certainty
        return float(
            np.sum(precision * (state.centres - mean) ** 2 + ratio - 1 - np.log(ratio)) / 2
        )

    def _fit_profiles(self, state: State, sums: Sums, loads: Floats) -> tuple[Floats, Floats]:
        """One preconditioned step, of the best length, towards each profile's normal equations."""
        data, (mean, precision) = state.local.data, self._prior(state)

        def times_precision(rows: Floats) -> Floats:
            product: Floats = np.einsum("jk,jkd->kd", loads, rows @ data.precisions)
            return product + precision * rows

        pulls = np.tensordot(self.worth * state.local.gains, sums.pulls @ data.loadings, axes=1)
        gradient = precision * mean + pulls - times_precision(state.centres)
        certainty = precision + loads.T @ data.diagonals
        move = gradient @ data.rotation / certainty @ data.rotation.T
        length = np.vecdot(move, gradient) / (np.vecdot(move, times_precision(move)) + 1e-300)
        return state.centres + length[:, None] * move, certainty

    def _rescale(
        self, centres: Floats, certainty: Floats, gains: Floats, counts: Floats, powers: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The best size of each profile against its amplitudes, then of all against the gains."""
        energy = np.sum(centres**2 + 1 / certainty, axis=1)
        linear = AMPLITUDE_DOF * self.worth @ counts - centres.shape[1]
        constant = AMPLITUDE_DOF * self.worth @ powers
        squares = (np.sqrt(linear**2 + 4 * energy * constant) - linear) / (2 * energy)
        common = max(
            np.mean(squares * energy) / centres.shape[1], _LEAST_GAIN**2 / np.mean(gains**2)
        )
        squares = squares[:, None] / common
        return centres * np.sqrt(squares), certainty / squares, gains * np.sqrt(common)

    def _fit_noise(self, local: Local, sums: Sums) -> Local:
        scatters = []
        for at, factor in enumerate(local.data.factors):
            scatter = factor @ residual_scatter(local.data, sums, at) @ factor.T
            # In data without noise, nothing but rounding error is left.
            vanishes = np.diag(scatter).min() <= 0 or np.diag(scatter).mean() < _LEAST_NOISE
            scatters.append(_LEAST_NOISE * factor @ factor.T if vanishes else scatter)
        sizes = np.array([len(subject) for subject in self.subjects], dtype=np.float64)
        shared = self.covariances.shared if self.keeps_shared_noise else None
        covariances = estimate_covariances(scatters, self.spaces, sizes, self.worth, shared)
        levels = np.array([np.trace(scatter) / len(scatter) for scatter in scatters])
        gains = np.minimum(local.gains / np.sqrt(levels), _MOST_GAIN)
        if all(map(np.array_equal, covariances.subjects, local.data.covariances.subjects)):
            return Local(replace(local.data, covariances=covariances), gains, local.age)
        return Local(Whitened.of(self.directions, self.spaces, covariances), gains, local.age)

    def _detail(self, state: State, at: int) -> Details:
        return detail(state, at, self.threads_for(len(self.subjects[at])))

    def _whitened_lengths(self, state: State, at: int) -> Floats:
        whiten = self.spaces[at].axes @ np.linalg.inv(state.local.data.factors[at]).T
        return unit_rows(self.subjects[at].effects @ whiten.astype(np.float32))[1]

    def _beyond_axes(self, state: State) -> tuple[Floats, Floats]:
        """The part of the profiles off the group's axes, where noise is taken to be white."""
        total = np.zeros((state.n_systems, len(self.axes)))
        precision = np.ones_like(total)
        for at, (subject, space) in enumerate(zip(self.subjects, self.spaces, strict=True)):
            own, gain = self._detail(state, at), state.local.gains[at]
            pulls = (own.pulls / self._whitened_lengths(state, at)[:, None]).T @ subject.effects
            total += self.worth[at] * gain * (pulls - pulls @ space.axes @ space.axes.T)
            precision += self.worth[at] * gain**2 * np.outer(own.powers, subject.present)
        return total / precision, (1 - np.vecdot(self.axes, self.axes)).clip(0) / precision
