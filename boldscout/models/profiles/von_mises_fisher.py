"""Von Mises-Fisher components with one concentration, for profiles that may lack conditions.

A voxel with d of the D conditions is a direction in d dimensions. Its natural parameter is the
part of κ m that it has, times √(d / D): the length that those conditions have in a whole profile.
"""

from functools import cached_property

import numpy as np

from boldscout.arrays import Floats
from boldscout.errors import InputError
from boldscout.models.missing import fill_by_regression, observation_patterns
from boldscout.models.mixture.em import EMPTY, Components
from boldscout.models.mixture.expectation import Scores, Sums, expect, nearest
from boldscout.models.mixture.seeding import starting_centres
from boldscout.models.profiles._bessel import normalise, solve_concentration


def unit_length(vectors: Floats) -> Floats:
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    directions: Floats = vectors / np.maximum(lengths, 1e-300)[:, None]
    return directions


class VonMisesFisher:
    """The family of `ProfileMixture`. A group is a set of voxels with the same conditions."""

    def __init__(self, effects: Floats, random_start: bool = False) -> None:
        self._random_start = random_start
        observed = ~np.isnan(effects)
        known = np.where(observed, effects, np.float64(0))
        self.usable = known.any(axis=1) & (observed.sum(axis=1) > 1)
        if not self.usable.any():
            raise InputError(
                f"No voxel has a profile (n_features = {effects.shape[1]}). Give effects, not all "
                "zero, of at least two conditions."
            )
        if not self.usable.all():
            known, observed = known[self.usable], observed[self.usable]
        self.patterns, self.groups = observation_patterns(observed)
        self._dimensions = self.patterns.sum(axis=1, dtype=float)
        shares = self._dimensions / effects.shape[1]
        self._coverage = self.patterns * shares[:, None]
        self.rows = unit_length(known).astype(np.float32, order="C")
        self.rows *= np.sqrt(shares, dtype=np.float32)[self.groups, None]
        self._is_complete = bool(self.patterns.all())

    @cached_property
    def _filled(self) -> Floats:
        """Whole profiles to start from. Zeros in the gaps would cluster voxels by their gaps."""
        if self._is_complete:
            return self.rows
        filled = fill_by_regression(self.rows.astype(float), self.patterns[self.groups])
        return unit_length(filled).astype(np.float32)

    def start(self, n_components: int, rng: np.random.Generator, n_threads: int) -> Components:
        if self._random_start:
            centres = rng.choice(self._filled, n_components, replace=False).astype(float)
        else:
            centres = starting_centres(self._filled, n_components, rng)
        means = unit_length(centres)
        sums = expect(self._filled, np.zeros_like(self.groups), nearest(means), n_threads)
        resultant = float(np.vdot(sums.moments[0], means)) / len(self.rows)
        whole, one = np.array([float(means.shape[1])]), np.ones((1, 1))
        concentration = solve_concentration(whole, one, one, resultant, 1.0)
        return Components(_weights(sums), means, np.array(concentration))

    def scores(self, components: Components) -> Scores:
        log_normalisers, _ = self._normalise(components)
        slopes = components.spread * components.means.T
        return Scores(slopes[None], log_normalisers + np.log(components.weights))

    def maximise(self, sums: Sums, previous: Components) -> Components:
        weighted_sums = sums.moments[0] + EMPTY * previous.means
        if not self._is_complete:
            # Where voxels lack a condition, the previous mean stands in for them. This maximises
            # a bound that touches the objective, so the likelihood still cannot fall.
            support = (sums.counts * self._normalise(previous)[1]).T @ self._coverage
            lacking = support.max(axis=1, keepdims=True) - support
            weighted_sums += previous.spread * lacking * previous.means
        means = unit_length(weighted_sums)
        counts = sums.counts.sum(keepdims=True) if self._is_complete else sums.counts
        resultant = float(np.vdot(sums.moments[0], means))
        concentration = solve_concentration(
            self._dimensions, self._scales(means), counts, resultant, float(previous.spread)
        )
        return Components(_weights(sums), means, np.array(concentration))

    def _scales(self, means: Floats) -> Floats:
        """What κ is multiplied by for each group and component; just (1, 1) without gaps."""
        return np.ones((1, 1)) if self._is_complete else np.sqrt(self._coverage @ means.T**2)

    def _normalise(self, components: Components) -> tuple[Floats, Floats]:
        concentrations = components.spread * self._scales(components.means)
        log_normalisers, ratios = np.empty_like(concentrations), np.empty_like(concentrations)
        normalise(self._dimensions, concentrations, log_normalisers, ratios)
        return log_normalisers, ratios


def _weights(sums: Sums) -> Floats:
    counts = sums.counts.sum(axis=0) + EMPTY
    weights: Floats = counts / counts.sum()
    return weights
