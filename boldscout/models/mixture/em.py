"""The one loop of restarts and convergence. A family supplies its scores and its M step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.blas import serial_blas
from boldscout.errors import InputError, warn
from boldscout.models import parallel
from boldscout.models.base import Model
from boldscout.models.checks import check_count
from boldscout.models.mixture.expectation import Scores, Sums, expect

#: The count of an empty component. It keeps logarithms and means finite.
EMPTY = 1e-30
#: The longest SQUAREM step, in EM steps. Longer ones are mostly rejected, at the cost of a pass.
_MAX_STEP_LENGTH = 8.0
#: How many of the screened restarts are run to full convergence.
_N_REFINED = 4


@dataclass(frozen=True)
class Components:
    weights: Floats  #: (components,)
    means: Floats  #: (components, width)
    spread: Floats  #: the family's variances or concentration


@dataclass(frozen=True)
class Restart:
    """Where one run of EM ended."""

    components: Components
    trace: Floats  #: mean log likelihood of a voxel, at the start and after each iteration
    converged: bool


class Family(Protocol):
    """A kind of component, with the data in the form that its E step reads."""

    rows: Floats  #: (usable voxels, width) float32
    groups: Integers  #: (usable voxels,) int32
    usable: Booleans  #: (voxels,)

    def start(self, n_components: int, rng: np.random.Generator, n_threads: int) -> Components: ...

    def scores(self, components: Components) -> Scores: ...

    def maximise(self, sums: Sums, previous: Components) -> Components: ...


def run_em(
    family: Family,
    start: Components,
    max_iter: int,
    tol: float,
    n_threads: int,
    accelerated: bool = True,
) -> Restart:
    """Run EM until a step changes the mean log likelihood by less than `tol`.

    An iteration is one pass over the data. If `accelerated`, every third tries a SQUAREM
    extrapolation of the two before it, which is kept only if it raises the likelihood.
    """

    def evaluate(components: Components) -> Sums:
        parallel.checkpoint()
        return expect(family.rows, family.groups, family.scores(components), n_threads)

    components, path = start, [evaluate(start)]
    trace, converged = [path[0].log_likelihood], False
    while len(trace) <= max_iter and not converged:
        if len(path) < 3 or not accelerated:
            components = family.maximise(path[-1], components)
            path = [*path[-2:], evaluate(components)]
            converged = abs(path[-1].log_likelihood - trace[-1]) < tol
        else:
            proposal = family.maximise(_extrapolate(*path), components)
            reached = evaluate(proposal)
            if reached.log_likelihood >= trace[-1]:
                components, path[-1] = proposal, reached
            del path[:-1]
        trace.append(path[-1].log_likelihood)
    return Restart(components, np.array(trace), converged)


def _extrapolate(first: Sums, second: Sums, third: Sums) -> Sums:
    """SQUAREM (Varadhan and Roland 2008) on the sums, so that the M step keeps all valid."""
    step = second.moments - first.moments
    curvature = third.moments - 2 * second.moments + first.moments
    ratio = np.vdot(step, step) / (np.vdot(curvature, curvature) + EMPTY)
    length = min(np.sqrt(ratio), _MAX_STEP_LENGTH)
    while length > 1:
        a, b, c = (1 - length) ** 2, 2 * length * (1 - length), length**2
        counts = a * first.counts + b * second.counts + c * third.counts
        if (counts.sum(axis=0) >= third.counts.sum(axis=0) / 2).all():
            moments = a * first.moments + b * second.moments + c * third.moments
            return Sums(np.nan, np.maximum(counts, 0), moments)
        length /= 2
    return third


def most_probable(probabilities: Floats) -> Integers:
    """Each voxel's label, or -1 where it has no probabilities."""
    return np.where(probabilities.any(axis=1), probabilities.argmax(axis=1), -1)


class Mixture(Model):
    """An estimator that keeps the best of `n_init` runs of EM."""

    n_components: int
    n_init: int
    max_iter: int
    tol: float
    random_state: parallel.Seed
    n_jobs: int | None
    verbose: bool | None
    #: Above 1, restarts stop at this many times `tol`, and the best go on to `tol` over it.
    _screening = 1.0
    #: Whether EM is sped up by extrapolation.
    _accelerated = True

    def _run(self, family: Family, indices: Sequence[int]) -> list[Restart]:
        check_count("n_components", self.n_components, len(family.rows), "usable voxels")
        check_count("max_iter", self.max_iter)
        streams = parallel.random_streams(self.random_state, max(indices) + 1)
        n_threads = max(1, parallel.count_threads(self.n_jobs) // len(indices))

        def run(index: int) -> Restart:
            start = family.start(self.n_components, streams[index], n_threads)
            tol = self.tol * self._screening
            restart = run_em(family, start, self.max_iter, tol, n_threads, self._accelerated)
            advance()
            return restart

        with parallel.progress("Restarts", len(indices), self.verbose) as advance:
            return parallel.map_in_threads(run, indices, self.n_jobs)

    def _fit(self, family: Family, restarts: Sequence[Restart] | None) -> Components:
        """Record the best restart, and return its components from the largest to the smallest."""
        check_count("n_init", self.n_init)
        restarts = restarts or self._run(family, range(self.n_init))
        if any(len(restart.components.means) != self.n_components for restart in restarts):
            raise InputError("The restarts have another n_components. Run them with this model.")
        if self._screening > 1:
            restarts = self._refine_best(family, restarts)
        self.restart_log_likelihoods_ = np.array([restart.trace[-1] for restart in restarts])
        best = restarts[int(self.restart_log_likelihoods_.argmax())]
        found = best.components
        self.log_likelihood_, self.trace_ = float(best.trace[-1]), best.trace
        self.n_iter_, self.converged_ = len(best.trace) - 1, best.converged
        if self.tol > 0 and not best.converged:
            warn(
                f"The mixture of {self.n_components} components was still improving after "
                f"{self.max_iter} iterations, so voxels near a border may be mislabelled."
            )
        order = np.argsort(-found.weights, kind="stable")
        spread = found.spread[order] if found.spread.ndim else found.spread
        return Components(found.weights[order], found.means[order], spread)

    def _refine_best(self, family: Family, restarts: Sequence[Restart]) -> list[Restart]:
        def refine(index: int) -> Restart:
            screened = restarts[index]
            if not screened.converged:
                return screened
            steps = self.max_iter + 1 - len(screened.trace)
            rest = run_em(family, screened.components, steps, self.tol / self._screening, 1)
            trace = np.r_[screened.trace, rest.trace[1:]]
            return Restart(rest.components, trace, abs(trace[-1] - trace[-2]) < self.tol)

        ranking = np.argsort([-restart.trace[-1] for restart in restarts], kind="stable")
        best = ranking[:_N_REFINED].tolist()
        refined = dict(zip(best, parallel.map_in_threads(refine, best, self.n_jobs), strict=True))
        return [refined.get(index, restart) for index, restart in enumerate(restarts)]

    def _posterior(self, family: Family, components: Components) -> tuple[Floats, float]:
        """(voxels, components) probabilities, 0 for unusable voxels, and the log likelihood."""
        found = np.empty((len(family.rows), len(components.weights)), dtype=np.float32)
        scores, n_threads = family.scores(components), parallel.count_threads(self.n_jobs)
        with serial_blas():
            sums = expect(family.rows, family.groups, scores, n_threads, found)
        if family.usable.all():
            return found, sums.log_likelihood
        probabilities = np.zeros((len(family.usable), found.shape[1]), dtype=np.float32)
        probabilities[family.usable] = found
        return probabilities, sums.log_likelihood
