"""One subject's whole first-level analysis, from runs to effects, mask and statistics."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import stats

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.glm.baselines import baseline_designs, series_without_baselines, with_partial_f
from boldscout.glm.contrasts import Contrast, chosen_contrasts
from boldscout.glm.design import DEFAULT_HIGH_PASS, RunDesign, all_conditions, run_design
from boldscout.glm.estimability import require_estimable
from boldscout.glm.hrf import Hrf, HrfBasis, hrf_basis
from boldscout.glm.noise import estimate_noise
from boldscout.glm.null_maps import null_maps
from boldscout.glm.run import Run
from boldscout.glm.statistics import SufficientStatistics, summarise_series
from boldscout.glm.store import SeriesStore
from boldscout.glm.voxelwise import ContrastEstimate, VoxelFit, fit_voxels

# The more volumes there are, the more voxels respond clearly, and the fewer need be screened.
_SCREENED_VALUES, _SCREENED_VOXELS = 25_000_000, (2000, 10_000)
# Screening only ranks voxels, so a coarse noise model serves.
_SCREENING_CLASSES = 8
_SCREENING_FDR = 0.05
# The fewest voxels that an HRF is learned from, and the most that are worth their time.
_HRF_VOXELS = (5, 1000)
# Each noise class has its own Gram matrix, so their number falls to keep this many values.
_NOISE_CLASSES = (4, 32)
_GRAM_VALUES = 32_000_000


@dataclass(frozen=True, eq=False)
class Activated:
    """The voxels where the mean of all conditions is above the baseline (Golland et al., 2008)."""

    mask: Booleans  #: (voxels,)
    statistics: SufficientStatistics | None  #: of those voxels, if there are any


@dataclass(frozen=True, eq=False)
class SubjectFit:
    designs: list[RunDesign]
    hrf: Hrf
    n_hrf_voxels: int  #: how many voxels the HRF was learned from; 0 if it is the canonical one
    voxels: VoxelFit
    responsive: Booleans  #: (voxels,)
    statistics: SufficientStatistics | None  #: of the responsive voxels, if there are any
    group_contrasts: list[dict[str, ContrastEstimate]]  #: for each of the `run_groups`
    #: (voxels, conditions) the effects less the baselines of joined tasks. Here and in `statistics`
    #: a modulator's slope is for one SD of it, so that its unit does not shape the profiles.
    profiles: Floats
    null_maps: Floats | None  #: of the longest run; see `glm.null_maps`
    activated: Activated | None = None  #: if `activation_p` was given
    has_baselines: bool = False  #: whether the F test is of what conditions add to them


def fit_subject(
    runs: Iterable[Run],
    scratch: Path,
    *,
    mask_p: float = 1e-6,
    hrf_model: str = "learned",
    high_pass: float = DEFAULT_HIGH_PASS,
    contrasts: Sequence[Contrast] = (),
    run_groups: Sequence[Sequence[int]] = (),
    where: str = "The events",
    baselines: Sequence[str | None] = (),
    activation_p: float | None = None,
) -> SubjectFit:
    """Fit runs that may come from a generator. They are kept under the folder `scratch`.

    Contrasts are estimated from all runs, and again from each group of runs in `run_groups`.
    `baselines` names each run's baseline, if that is to be taken out of the F test, the profiles
    and the statistics; see `glm.baselines`. `activation_p` is the one-sided level of a second mask.
    """
    basis = hrf_basis(hrf_model)
    designs, series = [], SeriesStore(scratch)
    modulators: dict[str, list[float]] = defaultdict(list)
    for run in runs:
        designs.append(run_design(run, basis, high_pass))
        series.append((designs[-1].joint or designs[-1]).clean(run.bold))
        for name, rows in () if run.modulations is None else run.modulations.groupby("trial_type"):
            modulators[name].extend(rows["modulation"])
        del run  # or two runs would be in memory while the next is read
    require_estimable(designs, where)

    def subset(voxels: Integers) -> SeriesStore:
        return SeriesStore(scratch, (run[voxels] for run in series))

    weights, guides = basis.prior_mean, np.arange(0)
    joint = [design.joint or design for design in designs]
    if basis.n_functions > 1:
        n_voxels = len(series[0])
        n_volumes = sum(len(design.nuisance) for design in designs)
        wanted = int(np.clip(_SCREENED_VALUES // n_volumes, *_SCREENED_VOXELS))
        sample = np.linspace(0, n_voxels - 1, min(n_voxels, wanted)).astype(np.intp)
        screened = series if len(sample) == n_voxels else subset(sample)
        guides = sample[_clearly_responsive(screened, joint, basis)]
    if len(guides):
        weights = summarise_series(subset(guides), joint, basis).hrf_weights
    if any(design.joint for design in designs):
        designs = [design.with_hrf(weights) for design in designs]
        series.rewrite(design.clean(run.T) for design, run in zip(designs, series, strict=True))

    n_classes = int(np.clip(_GRAM_VALUES // len(all_conditions(designs)) ** 2, *_NOISE_CLASSES))
    null, full = (
        baseline_designs(designs, baselines, modulators) if any(baselines) else ([], designs)
    )
    noise = estimate_noise(series, full, weights, n_classes)
    voxels = fit_voxels(series, designs, noise, weights, contrasts)
    if any(baselines):
        voxels = with_partial_f(voxels, series, null, full, noise, weights)
    responsive = (voxels.p <= mask_p) & (voxels.f > 0)

    def contrasts_of(chosen: Sequence[int]) -> dict[str, ContrastEstimate]:
        if len(chosen) == len(designs):
            return voxels.contrasts
        if not contrasts or not any(designs[run].conditions for run in chosen):
            return {}
        return fit_voxels(series, designs, noise, weights, contrasts, chosen).contrasts

    by_group = [contrasts_of(group) for group in run_groups]
    longest = int(np.argmax([design.dof for design in designs]))
    nulls = null_maps(series[longest], designs[longest], noise, longest, weights)
    profiles, above_baseline = voxels.effects, None
    if activation_p is not None:
        stimuli = [name for name in voxels.conditions if name not in modulators]
        mean = fit_voxels(series, designs, noise, weights, chosen_contrasts((), stimuli))
        above_baseline = _significant(mean, activation_p)
    if any(baselines):
        series.rewrite(series_without_baselines(series, designs, weights, baselines, modulators))
        profiles = fit_voxels(series, designs, noise, weights).effects
    if modulators:
        profiles = profiles * _spreads(voxels.conditions, modulators)
    scaled = [
        replace(one, regressors=one.regressors / _spreads(one.conditions, modulators)[:, None])
        if modulators
        else one
        for one in designs
    ]

    def summarised(mask: Booleans) -> SufficientStatistics | None:
        chosen = np.flatnonzero(mask)
        return summarise_series(subset(chosen), scaled, basis, weights) if len(chosen) else None

    activated = None
    if above_baseline is not None:
        activated = Activated(above_baseline, summarised(above_baseline))
    hrf, statistics = Hrf(basis, weights), summarised(responsive)
    return SubjectFit(
        designs,
        hrf,
        len(guides),
        voxels,
        responsive,
        statistics,
        by_group,
        profiles,
        nulls,
        activated,
        any(baselines),
    )


def _spreads(conditions: Sequence[str], modulators: Mapping[str, Sequence[float]]) -> Floats:
    """The root mean square amplitude of each condition's events: 1, or a centred modulator's SD."""
    squares = [np.mean(np.square(modulators.get(name, [1.0]))) for name in conditions]
    return np.sqrt(squares, dtype=np.float32)


def _significant(fit: VoxelFit, p: float) -> Booleans:
    """Where the fit's one contrast is positive at level `p`; nowhere if it is not estimable."""
    found = next(iter(fit.contrasts.values()), None)
    if found is None or found.t is None:
        return np.zeros(len(fit.f), dtype=bool)
    significant: Booleans = found.t > stats.t.isf(p, found.dof)
    return significant


def _clearly_responsive(
    series: Sequence[Floats], designs: Sequence[RunDesign], basis: HrfBasis
) -> Integers:
    """The voxels to learn the HRF from: those that respond under an early, usual or late one.

    A shape learned from noise would fit that noise and inflate its F. Controlling false
    discoveries here leaves a subject with no response on the canonical HRF.
    """
    starts = basis.starting_weights()
    noise = estimate_noise(series, designs, starts[0], _SCREENING_CLASSES)
    best = np.min([fit_voxels(series, designs, noise, start).p for start in starts], axis=0)
    adjusted = stats.false_discovery_control(np.minimum(best * len(starts), 1))
    count = int(np.count_nonzero(adjusted <= _SCREENING_FDR))
    fewest, most = _HRF_VOXELS
    return np.sort(np.argsort(best, kind="stable")[: min(count, most) if count >= fewest else 0])
