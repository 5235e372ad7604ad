"""All that the models need of a subject's time series, once whitened and free of nuisance.

With whitened data y, and regressors G for each condition s and HRF function b, a voxel with
responses β under HRF weights w leaves the residual sum of squares

    energy − 2 Σ β[s] w[b] cross[s, b] + Σ β[s] w[b] gram[s, b, t, c] β[t] w[c].
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.blas import serial_blas
from boldscout.errors import InputError
from boldscout.glm.absorption import warn_of_absorption
from boldscout.glm.design import (
    DEFAULT_HIGH_PASS,
    RunDesign,
    all_conditions,
    invert_gram,
    run_design,
)
from boldscout.glm.estimability import require_estimable
from boldscout.glm.hrf import HrfBasis, hrf_basis
from boldscout.glm.noise import NoiseModel, estimate_noise, typical_noise
from boldscout.glm.run import Run, reconcile_runs

# The HRF is fitted to the voxels that the design explains best; more of them add little.
_HRF_VOXELS = 1000
# The alternating fit stops after this many steps, or when the unit weights move this little.
_HRF_STEPS = 100
_HRF_TOLERANCE = 5e-4


@dataclass(frozen=True, eq=False)
class Part:
    """One session's share of one half of the runs. It holds only the conditions it shows."""

    session: str | None
    half: int  #: 0 or 1; a subject with one run has only half 0
    columns: Integers  #: (S,) where its conditions stand among the subject's, ascending
    gram: Floats  #: (S, B, S, B) GᵀG, float64
    cross: Floats  #: (voxels, S, B) Gᵀy, float32
    energy: Floats  #: (voxels,) yᵀy, float64
    dof: int  #: volumes less nuisance regressors; the conditions are not subtracted

    def collapse(self, hrf_weights: Floats) -> tuple[Floats, Floats]:
        """The (S, S) gram and the (voxels, S) cross products for one HRF, in float64."""
        n_functions = len(hrf_weights)
        gram = hrf_weights @ (self.gram.reshape(-1, n_functions) @ hrf_weights).reshape(
            self.gram.shape[:3]
        )
        cross = self.cross.reshape(-1, n_functions) @ hrf_weights.astype(self.cross.dtype)
        return gram, cross.reshape(self.cross.shape[:2]).astype(np.float64)

    def hrf_equations(self, weighted_mean: Floats, second_moment: Floats) -> tuple[Floats, Floats]:
        """A (B, B) and b (B,) of the log likelihood bᵀw − wᵀAw / 2 of the HRF weights.

        With noise precisions λ, `weighted_mean` is λβ, of shape (voxels, S), and `second_moment`
        is the sum over voxels of λββᵀ. Both cover this part's conditions.
        """
        quadratic = (second_moment[:, None, None, :] @ self.gram).sum(axis=(0, 2))
        return quadratic, np.einsum("vs,vsb->b", weighted_mean, self.cross)


@dataclass(frozen=True, eq=False)
class Effects:
    """Least-squares effects. Voxel v's have the covariance `noise_variance[v] * covariance`."""

    conditions: tuple[str, ...]
    values: Floats  #: (voxels, conditions); NaN for a condition that was not shown
    covariance: Floats  #: (conditions, conditions); NaN for a condition that was not shown
    noise_variance: Floats  #: (voxels,)
    dof: int  #: of the residuals

    @property
    def present(self) -> Booleans:
        """(conditions,): which were shown."""
        return ~np.isnan(np.diag(self.covariance))


@dataclass(frozen=True, eq=False)
class SufficientStatistics:
    """One subject. Parts are independent, and a voxel's noise is of about the same size in all."""

    conditions: tuple[str, ...]  #: sorted
    parts: tuple[Part, ...]
    basis: HrfBasis
    hrf_weights: Floats  #: (B,) the GLM's estimate of the subject's HRF, of unit length

    @property
    def n_voxels(self) -> int:
        return len(self.parts[0].energy)

    @property
    def sessions(self) -> tuple[str | None, ...]:
        return tuple(dict.fromkeys(part.session for part in self.parts))

    @property
    def has_halves(self) -> bool:
        return len({part.half for part in self.parts}) == 2

    def half(self, half: int) -> Self:
        """The statistics of one half of the runs. `conditions` stays the subject's."""
        if not (parts := tuple(part for part in self.parts if part.half == half)):
            raise InputError("A subject with one run cannot be split into halves of its runs.")
        return replace(self, parts=parts)

    def session(self, session: str | None) -> Self:
        """The statistics of one of `sessions`. `conditions` stays the subject's."""
        return replace(self, parts=tuple(part for part in self.parts if part.session == session))

    def restrict(self, voxels: Booleans | Integers) -> Self:
        parts = (replace(p, cross=p.cross[voxels], energy=p.energy[voxels]) for p in self.parts)
        return replace(self, parts=tuple(parts))

    def collapse(self, hrf_weights: Floats | None = None) -> tuple[Floats, Floats, Floats, int]:
        """Gram, cross, energy and dof over all parts for one HRF; 0 for conditions not shown."""
        weights = self.hrf_weights if hrf_weights is None else hrf_weights
        gram = np.zeros((len(self.conditions), len(self.conditions)))
        cross = np.zeros((self.n_voxels, len(self.conditions)))
        for part in self.parts:
            part_gram, part_cross = part.collapse(weights)
            gram[np.ix_(part.columns, part.columns)] += part_gram
            cross[:, part.columns] += part_cross
        energy = np.sum([part.energy for part in self.parts], axis=0)
        return gram, cross, energy, sum(part.dof for part in self.parts)

    def effects(self, hrf_weights: Floats | None = None) -> Effects:
        """The effects under an HRF, by default the subject's own."""
        gram, cross, energy, dof = self.collapse(hrf_weights)
        covariance, rank = invert_gram(gram)
        values = cross @ covariance
        # Single-precision sums leave a perfect fit with a residual of either sign.
        residual = np.maximum(energy - np.vecdot(values, cross), 1e-7 * energy)
        absent = np.diag(gram) == 0
        values[:, absent] = covariance[absent] = covariance[:, absent] = np.nan
        return Effects(
            self.conditions, values, covariance, residual / max(dof - rank, 1), dof - rank
        )


@serial_blas()
def summarise(
    runs: Sequence[Run], *, hrf_model: str = "learned", high_pass: float = DEFAULT_HIGH_PASS
) -> SufficientStatistics:
    """Reduce one subject's runs to their statistics, and estimate the subject's HRF.

    All voxels are whitened alike within a run, so give the voxels of interest only.

    Parameters
    ----------
    runs : list of Run
        The same voxels in each.
    hrf_model : {"learned", "canonical"}
        Whether to estimate the response shape, or take SPM's double gamma.
    high_pass : float
        Drift below this frequency, in Hz, is projected out.

    Returns
    -------
    SufficientStatistics
        Its `effects()` are the generalised least-squares estimates.

    References
    ----------
    Lashkari D, et al. (2012). Search for patterns of functional specificity in the brain: a
    nonparametric hierarchical Bayesian model for group fMRI data. NeuroImage 59, 1348-1368.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> events = pd.DataFrame({"onset": [10, 50], "duration": 10, "trial_type": ["a", "b"]})
    >>> run = Run(np.random.default_rng(0).normal(size=(50, 20)), events, t_r=2.0)
    >>> summarise([run], hrf_model="canonical").effects().values.shape
    (20, 2)
    """
    basis = hrf_basis(hrf_model)
    runs, designs = checked_designs(runs, basis, high_pass)
    warn_of_absorption(designs)

    def cleaned(models: Sequence[RunDesign]) -> list[Floats]:
        return [design.clean(run.bold) for design, run in zip(models, runs, strict=True)]

    weights = None
    if any(design.joint for design in designs):
        joint = [design.joint or design for design in designs]
        weights = summarise_series(cleaned(joint), joint, basis).hrf_weights
        designs = [design.with_hrf(weights) for design in designs]
    return summarise_series(cleaned(designs), designs, basis, weights)


def checked_designs(
    runs: Sequence[Run], basis: HrfBasis, high_pass: float
) -> tuple[Sequence[Run], list[RunDesign]]:
    """A subject's runs, reconciled, and their designs. Refuses runs that do not go together."""
    if isinstance(runs, Run) or not len(runs) or not all(isinstance(run, Run) for run in runs):
        raise InputError("A subject's runs must be a list of one or more Run.")
    if len(counts := {run.bold.shape[1] for run in runs}) > 1:
        raise InputError(
            f"A subject's runs have different numbers of voxels: {sorted(counts)}. "
            "Give each as (time, voxels), with the same voxels."
        )
    runs = reconcile_runs(runs)
    designs = [run_design(run, basis, high_pass) for run in runs]
    require_estimable(designs, "The events")
    return runs, designs


def summarise_series(
    series: Sequence[Floats],
    designs: Sequence[RunDesign],
    basis: HrfBasis,
    hrf_weights: Floats | None = None,
) -> SufficientStatistics:
    """The same for cleaned (voxels, time) runs. The HRF is estimated unless it is given."""
    if hrf_weights is not None or basis.n_functions == 1:
        weights = basis.prior_mean if hrf_weights is None else hrf_weights
        noise = estimate_noise(series, designs, weights)
        return accumulate(series, designs, noise, basis, weights)
    guess = typical_noise(len(designs), len(series[0]))
    weights = learn_hrf(accumulate(series, designs, guess, basis, basis.prior_mean))
    statistics = summarise_series(series, designs, basis, weights)
    return replace(statistics, hrf_weights=learn_hrf(statistics))


def accumulate(
    series: Sequence[Floats],
    designs: Sequence[RunDesign],
    noise: NoiseModel,
    basis: HrfBasis,
    hrf_weights: Floats,
) -> SufficientStatistics:
    """Whiten the runs one at a time, with the noise model's first class, and add them up."""
    conditions = all_conditions(designs)
    members: dict[tuple[str | None, int], list[int]] = {}
    for run, half in enumerate(assign_halves(designs)):
        members.setdefault((designs[run].session, half), []).append(run)
    parts = []
    for (session, half), runs in members.items():
        columns = np.unique(np.concatenate([designs[run].columns(conditions) for run in runs]))
        sums = _add_runs(series, designs, runs, noise)
        parts.append(Part(session, half, columns, *sums, sum(designs[run].dof for run in runs)))
    return SufficientStatistics(conditions, tuple(parts), basis, hrf_weights)


def assign_halves(designs: Sequence[RunDesign]) -> list[int]:
    """Give each run to the half that has seen least of its conditions; like runs alternate."""
    seen: tuple[Counter[str], Counter[str]] = (Counter(), Counter())
    halves = []
    for design in designs:
        loads = [(sum(half[name] for name in design.conditions), half.total()) for half in seen]
        halves.append(int(loads[1] < loads[0]))
        seen[halves[-1]].update(design.conditions)
    return halves


def _add_runs(
    series: Sequence[Floats], designs: Sequence[RunDesign], runs: list[int], noise: NoiseModel
) -> tuple[Floats, Floats, Floats]:
    conditions = all_conditions([designs[run] for run in runs])
    n_voxels, shape = len(noise.classes), (len(conditions), designs[0].regressors.shape[2])
    flat = np.arange(shape[0] * shape[1]).reshape(shape)
    gram = np.zeros((flat.size, flat.size))
    cross = np.zeros((n_voxels, *shape), dtype=np.float32)
    energy = np.zeros(n_voxels)
    for run in runs:
        design, columns = designs[run], designs[run].columns(conditions)
        regressors = design.regressors.reshape(len(design.regressors), -1)
        task, nuisance = noise.whiten_design(regressors, design.nuisance, run, noise.offsets[0])
        white = noise.whiten(series[run], run, noise.offsets[0])
        gram[np.ix_(flat[columns].ravel(), flat[columns].ravel())] += task.T @ task
        products = white @ task.astype(np.float32)
        cross[:, columns] += products.reshape(n_voxels, len(columns), shape[1])
        removed = white @ nuisance.astype(np.float32)
        energy += np.vecdot(white, white) - np.vecdot(removed, removed)
    return gram.reshape(shape + shape), cross, energy


def learn_hrf(statistics: SufficientStatistics) -> Floats:
    """The most probable HRF weights when each voxel has free effects, by alternating fits."""
    basis, energy = statistics.basis, np.sum([part.energy for part in statistics.parts], axis=0)
    starts = [statistics.hrf_weights, *basis.starting_weights()]
    varying = energy > 0
    if not varying.any():
        return basis.prior_mean
    variances = np.log([statistics.effects(start).noise_variance[varying] for start in starts])
    telling = np.argsort(variances.min(axis=0) - np.log(energy[varying]))
    weights: Floats = starts[np.argmin(variances[:, telling[:_HRF_VOXELS]].sum(axis=1))]
    statistics = statistics.restrict(np.flatnonzero(varying)[telling[:_HRF_VOXELS]])
    for _ in range(_HRF_STEPS):
        effects = statistics.effects(weights)
        weighted = effects.values / effects.noise_variance[:, None]
        second_moment = weighted.T @ effects.values
        quadratic, linear = basis.prior_precision, basis.prior_precision @ basis.prior_mean
        for part in statistics.parts:
            shown = part.columns
            terms = part.hrf_equations(weighted[:, shown], second_moment[np.ix_(shown, shown)])
            quadratic, linear = quadratic + terms[0], linear + terms[1]
        previous, weights = weights, basis.normalise(np.linalg.solve(quadratic, linear))
        if np.linalg.norm(weights - previous) < _HRF_TOLERANCE:
            break
    return weights
