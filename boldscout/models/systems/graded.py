"""The graded response model: a signed profile times a positive amplitude, plus a residual."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from boldscout.arrays import Floats, Integers
from boldscout.models.systems.angular import AMPLITUDE_DOF
from boldscout.models.systems.expectations import Sums, Whitened
from boldscout.models.systems.family import Family, State
from boldscout.models.systems.hierarchy import Hierarchy
from boldscout.models.systems.responses import posterior_responses
from boldscout.models.systems.spaces import Space, group_axes, subject_space, unit_rows
from boldscout.models.systems.structure import separation
from boldscout.models.systems.subjects import Subject

# Profiles are standard normal, so a gain is a signal-to-noise ratio. Were it allowed to vanish,
# systems of pure noise would cost nothing.
_LEAST_GAIN, _MOST_GAIN = 0.3, 100.0


@dataclass(eq=False)
class Graded(Family):
    """Its `means` lie along `axes`, and its `precision` along the rotation of `Whitened`.

    `State.local` holds each subject's gain: the scale of the profiles against its residuals.
    """

    axes: Floats
    spaces: Sequence[Space]
    covariances: Sequence[Floats]  #: of each subject's residuals, in its own space
    noise_ratios: Floats  #: (subjects,) the residuals' variance over that of the measured noise

    @classmethod
    def of(
        cls,
        subjects: Sequence[Subject],
        tempering: Floats,
        hierarchy: Hierarchy,
        n_threads: int = 1,
        axes: Floats | None = None,
    ) -> Self:
        """With white residuals."""
        axes = group_axes(subjects) if axes is None else axes
        spaces = [subject_space(subject, axes) for subject in subjects]
        white = [np.eye(space.n_dimensions) for space in spaces]
        return cls(
            subjects, tempering, hierarchy, n_threads, axes, spaces, white, np.ones(len(white))
        )

    @cached_property
    def data(self) -> Whitened:
        return Whitened.of(self.subjects, self.spaces, self.covariances, self.noise_ratios)

    def start(self, whitened_means: Floats, counts: Floats, local: Any = None) -> State:
        data, gains = self.data, np.ones(len(counts)) if local is None else local
        scales = _root_mean_square(gains) * np.sqrt(data.precision_eigenvalues)
        means = whitened_means / scales @ data.rotation.T
        precision = data.precision_eigenvalues + self._loads(counts, gains).T @ data.diagonals
        return State(means, precision, counts, self.update_weights(counts)[0], gains)

    def whitened_means(self, state: State) -> Floats:
        scales = _root_mean_square(state.local) * np.sqrt(self.data.precision_eigenvalues)
        whitened: Floats = state.means @ self.data.rotation * scales
        return whitened

    def whitened_voxels(self) -> Floats:
        return self._whitened_voxels

    @cached_property
    def _whitened_voxels(self) -> Floats:
        points = [self._to_group(voxels, index) for index, voxels in enumerate(self.data.voxels)]
        return unit_rows(np.concatenate(points))[0] * math.sqrt(2 * self.axes.shape[1])

    def residuals(self, state: State, *, whitened: bool = True) -> list[tuple[Integers, Floats]]:
        """For each subject, each voxel's likeliest system and its contrasts' offset from it."""
        results = []
        for index, (voxels, space) in enumerate(zip(self.data.voxels, self.spaces, strict=True)):
            posterior = self.data.posterior(state, index)
            labels = posterior.probabilities.argmax(axis=1)
            # What lies along the profile is amplitude.
            along = unit_rows(posterior.signals)[0].astype(np.float32)[labels]
            across = voxels - np.vecdot(voxels, along)[:, None] * along
            if whitened:
                results.append((labels, self._to_group(across, index)))
            else:
                contrasts = space.contrasts(across @ self.data.factors[index].T.astype(np.float32))
                results.append((labels, contrasts @ space.from_group.astype(np.float32)))
        return results

    def step(self, state: State, *, hold_profiles: bool = False) -> State:
        sums = self.data.sweep(state, self.threads_for(sum(map(len, self.subjects))))
        counts, powers = sums.counts, sums.powers
        log_weights, bound = self.update_weights(counts)
        free_energy = self._divergence(state) - bound - float(self.tempering @ sums.log_evidence)

        means, precision = state.means, state.precision
        if not hold_profiles:
            means, precision = self._fit_profiles(state, sums)
        # Amplitudes have a mean square of 1. Moving their excess into the gains and the profiles
        # (parameter expansion) saves the many small steps that plain updates would take.
        gains = np.minimum(state.local * np.sqrt(powers.sum(1) / counts.sum(1)), _MOST_GAIN)
        gains *= max(1, _LEAST_GAIN / _root_mean_square(gains))
        if not hold_profiles and state.prior is None:
            powers = powers * (state.local / gains)[:, None] ** 2
            means, precision, gains = self._rescale(means, precision, gains, counts, powers)
        return State(means, precision, counts, log_weights, gains, free_energy, state.prior)

    def profiles(self, state: State) -> tuple[Floats, Floats]:
        """In standard deviations of a voxel's residual."""
        mean = state.means @ self.axes.T
        variance = 1 / state.precision @ (self.axes @ self.data.rotation).T ** 2
        if any(subject.present.sum() > self.axes.shape[1] + 1 for subject in self.subjects):
            extra, extra_variance = self._beyond_axes(state)
            mean, variance = mean + extra, variance + extra_variance
        gain = _root_mean_square(state.local)
        return gain * mean, gain * np.sqrt(variance)

    def standard_errors(self, state: State, profiles: Floats) -> Floats:
        """Under this family's covariances, of `profiles` that were fitted under others."""
        mean, error = self.profiles(
            self.start(self.whitened_means(state), state.counts, state.local)
        )
        return error * float(np.linalg.norm(profiles) / (np.linalg.norm(mean) + 1e-300))

    def voxel_posteriors(self, state: State) -> list[tuple[Floats, Floats]]:
        profiles, probabilities, expected = self.profiles(state)[0].astype(np.float32), [], []
        for index, gain in enumerate(state.local / _root_mean_square(state.local)):
            posterior = self.data.posterior(state, index)
            size = float(gain) * self.data.lengths[index] / posterior.precisions
            mean = posterior.weights * size[:, None] @ profiles
            # The mean profile at that size predicts held-out data a little better.
            shape = unit_rows(posterior.probabilities @ profiles)[0]
            expected.append(shape * np.vecdot(shape, mean)[:, None])
            probabilities.append(posterior.probabilities.copy())
        gaps = separation(self.data, state)
        responses = posterior_responses(self.subjects, self.spaces, expected, gaps)
        return list(zip(probabilities, responses, strict=True))

    def _to_group(self, voxels: Floats, index: int) -> Floats:
        """From one subject's whitened coordinates to those of `whitened_means`."""
        data = self.data
        loading = data.loadings[index, : voxels.shape[1]] @ data.rotation
        points: Floats = voxels @ (loading / np.sqrt(data.precision_eigenvalues)).astype(np.float32)
        return points

    def _loads(self, powers: Floats, gains: Floats) -> Floats:
        """(subjects, systems): how much of each subject's precision a profile gathers."""
        return (self.tempering * gains**2)[:, None] * powers

    def _prior(self, state: State) -> tuple[Floats | float, Floats | float]:
        """The mean, and the precision along the rotation. By default whitened means are N(0, I)."""
        if state.prior is None:
            return 0.0, self.data.precision_eigenvalues
        gain = _root_mean_square(state.local)
        return state.prior.mean @ self.axes / gain, gain**2 / state.prior.variance

    def _divergence(self, state: State) -> float:
        mean, precision = self._prior(state)
        offsets, ratio = (state.means - mean) @ self.data.rotation, precision / state.precision
        return float(np.sum(precision * offsets**2 + ratio - 1 - np.log(ratio)) / 2)

    def _fit_profiles(self, state: State, sums: Sums) -> tuple[Floats, Floats]:
        """One preconditioned step, of the best length, towards each profile's normal equations."""
        data, (prior_mean, prior_precision) = self.data, self._prior(state)
        loads = self._loads(sums.powers, state.local)

        prior = data.rotation * prior_precision @ data.rotation.T

        def times_precision(rows: Floats) -> Floats:
            product: Floats = np.einsum("jk,jkd->kd", loads, rows @ data.precisions)
            return product + rows @ prior

        pooled = np.tensordot(self.tempering * state.local, sums.weighted_sums @ data.loadings, 1)
        gradient = pooled - times_precision(state.means)
        gradient += np.broadcast_to(prior_mean, gradient.shape) @ prior
        precision = prior_precision + loads.T @ data.diagonals
        move = gradient @ data.rotation / precision @ data.rotation.T
        length = np.vecdot(move, gradient) / (np.vecdot(move, times_precision(move)) + 1e-300)
        return state.means + length[:, None] * move, precision

    def _rescale(
        self, means: Floats, precision: Floats, gains: Floats, counts: Floats, powers: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The best size of each profile against its amplitudes, then of all against the gains."""
        data = self.data
        energy = ((means @ data.rotation) ** 2 + 1 / precision) @ data.precision_eigenvalues
        linear = AMPLITUDE_DOF * self.tempering @ counts - means.shape[1]
        constant = AMPLITUDE_DOF * self.tempering @ powers
        squares = (np.sqrt(linear**2 + 4 * energy * constant) - linear) / (2 * energy)
        common = max(np.mean(squares * energy) / means.shape[1], _LEAST_GAIN**2 / np.mean(gains**2))
        squares = squares[:, None] / common
        return means * np.sqrt(squares), precision / squares, gains * np.sqrt(common)

    def _beyond_axes(self, state: State) -> tuple[Floats, Floats]:
        """The part of the profiles off the group's axes, where noise is taken to be white."""
        total = np.zeros((state.n_systems, len(self.axes)))
        precision = np.ones_like(total)
        for index, (subject, space) in enumerate(zip(self.subjects, self.spaces, strict=True)):
            posterior, gain = self.data.posterior(state, index), state.local[index]
            sums = (posterior.weights / self.data.lengths[index][:, None]).T @ subject.effects
            load = self.tempering[index] * gain
            total += load * (sums - sums @ space.axes @ space.axes.T)
            precision += load * gain * np.outer(posterior.powers, subject.present)
        return total / precision, (1 - np.vecdot(self.axes, self.axes)).clip(0) / precision


def _root_mean_square(gains: Floats) -> float:
    return math.sqrt(gains @ gains / len(gains))
