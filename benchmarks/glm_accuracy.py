"""Agreement with nilearn, the mask's false-positive rate, and recovery of the response shape."""

import tempfile
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel

from benchmarks.glm_data import NOISES, simulate_run
from benchmarks.harness import real_data, table
from boldscout.arrays import Floats
from boldscout.glm.design import DEFAULT_HIGH_PASS, run_design
from boldscout.glm.hrf import hrf_basis
from boldscout.glm.noise import typical_noise
from boldscout.glm.run import Run
from boldscout.glm.subject import SubjectFit, fit_subject
from boldscout.glm.voxelwise import VoxelFit, fit_voxels

_NOMINAL = 1e-3
#: name: conditions, runs, volumes, blocks
_DESIGNS = {
    "4 conditions in blocks, 1 run of 150": (4, 1, 150, True),
    "8 conditions in blocks, 4 runs of 160": (8, 4, 160, True),
    "69 conditions as events, 4 runs of 207": (69, 4, 207, False),
}


def fit(runs: Iterable[Run], **options: Any) -> SubjectFit:
    with tempfile.TemporaryDirectory() as scratch:
        return fit_subject(runs, Path(scratch), **options)


def nilearn_fit(runs: Sequence[Run], noise_model: str = "ar1") -> tuple[Floats, Floats, Floats]:
    """(voxels, conditions) effects, F and p under the canonical HRF."""
    n_voxels = runs[0].bold.shape[1]
    conditions = sorted(set(runs[0].events["trial_type"]))
    shape = (n_voxels // 10, 10, 1)
    with warnings.catch_warnings(action="ignore"):
        model = FirstLevelModel(
            t_r=runs[0].t_r,
            hrf_model="spm",
            high_pass=DEFAULT_HIGH_PASS,
            noise_model=noise_model,
            signal_scaling=False,
            mask_img=nib.Nifti1Image(np.ones(shape, np.uint8), np.eye(4)),
        ).fit(
            [nib.Nifti1Image(run.bold.T.reshape(*shape, -1), np.eye(4)) for run in runs],
            [run.events for run in runs],
        )
        rows = [np.eye(len(conditions), design.shape[1]) for design in model.design_matrices_]
        effects = [
            model.compute_contrast([row[at] for row in rows], output_type="effect_size")
            for at in range(len(conditions))
        ]
        omnibus = model.compute_contrast(rows, "F", "all")
    f, p = (omnibus[name].get_fdata().ravel() for name in ("stat", "p_value"))
    return np.column_stack([effect.get_fdata().ravel() for effect in effects]), f, p


def fit_with_known_noise(runs: Sequence[Run], correlation: float) -> VoxelFit:
    """The canonical fit, told the AR(1) coefficient."""
    designs = [run_design(run, hrf_basis("canonical")) for run in runs]
    series = [design.clean(run.bold) for design, run in zip(designs, runs, strict=True)]
    processes = np.full((len(runs), 1), np.arctanh(correlation))
    noise = replace(typical_noise(len(runs), len(series[0])), processes=processes)
    return fit_voxels(series, designs, noise, np.ones(1))


def agreement(n_runs: int, blocks: bool, n_voxels: int = 2000) -> tuple[float, ...]:
    """The correlation and slope of the effects on nilearn's, and the correlation of F.

    Then the median ratios of F: ours to nilearn's, and each to that under the true noise.
    """
    rng = np.random.default_rng(0)
    planted = rng.normal(size=(n_voxels, 4)) * rng.uniform(0, 1 if blocks else 4, (n_voxels, 1))
    runs = [simulate_run(rng, planted, 300, blocks=blocks) for _ in range(n_runs)]
    ours = fit(runs, hrf_model="canonical").voxels
    effects, f, _ = nilearn_fit(runs)
    exact = fit_with_known_noise(runs, 0.4).f
    return (
        np.corrcoef(ours.effects.ravel(), effects.ravel())[0, 1],
        np.polyfit(effects.ravel(), ours.effects.ravel(), 1)[0],
        np.corrcoef(ours.f, f)[0, 1],
        *np.median([ours.f / f, ours.f / exact, f / exact], axis=1),
    )


def null_runs(design: str, noise: str, n_null: int, n_active: int, seed: int = 0) -> list[Run]:
    """Runs whose last `n_active` voxels respond 3 s early, so that an HRF is learned."""
    n_conditions, n_runs, n_volumes, blocks = _DESIGNS[design]
    rng = np.random.default_rng(seed)
    planted = np.zeros((n_null + n_active, n_conditions), dtype=np.float32)
    planted[n_null:] = rng.uniform(0, 5 if blocks else 15, (n_active, n_conditions))
    options: dict[str, Any] = {"noise": noise, "blocks": blocks, "shift": -3.0}
    return [simulate_run(rng, planted, n_volumes, **options) for _ in range(n_runs)]


def _false_positives(n_null: int) -> list[list[str]]:
    rows = []
    for design in _DESIGNS:
        for noise, description in NOISES.items():
            rates = []
            for n_active in (0, n_null // 100):
                p = fit(null_runs(design, noise, n_null, n_active)).voxels.p[:n_null]
                rates.append(f"{np.mean(p < _NOMINAL) / _NOMINAL:.2f}")
            rows.append([design, description, *rates])
    return rows


def _shapes() -> list[list[str]]:
    rows = []
    for shift in (-5.0, -2.5, 0.0, 1.0, 3.0):
        rng = np.random.default_rng(0)
        planted = np.zeros((2000, 8))
        planted[:200] = rng.uniform(0, 5, (200, 8))
        runs = [simulate_run(rng, planted, 200, shift=shift) for _ in range(3)]
        learned, canonical = fit(runs), fit(runs, hrf_model="canonical")
        found = [f"{one.responsive[:200].mean():.0%}" for one in (learned, canonical)]
        rows.append([f"{5 + shift:.1f}", f"{learned.hrf.peak_time:.1f}", *found])
    return rows


def _haxby() -> list[list[object]]:
    paths = sorted(real_data("haxby2001").glob("sub-1/func/*_bold.nii.gz"))
    brain = nib.load(paths[0]).get_fdata().min(axis=-1) > 0
    runs = []
    for path in paths:
        events = pd.read_csv(str(path).replace("bold.nii.gz", "events.tsv"), sep="\t")
        runs.append(Run(nib.load(path).get_fdata()[brain].T, events, 2.5))
    fits = {model: fit(runs, hrf_model=model) for model in ("canonical", "learned")}
    return [
        [model, f"{one.hrf.peak_time:.1f}", f"{one.responsive.sum()} of {brain.sum()}"]
        for model, one in fits.items()
    ]


def run(n_null: int = 100_000) -> str:
    haxby = _haxby()
    agreements = [
        ["blocks" if blocks else "events", n_runs, *(f"{x:.3f}" for x in agreement(n_runs, blocks))]
        for blocks in (True, False)
        for n_runs in (1, 4)
    ]
    columns = [
        "Effects: r",
        "Effects: slope",
        "F: r",
        "F / nilearn's",
        "F / exact",
        "nilearn's / exact",
    ]
    return f"""# Accuracy of the participant-level GLM

All data but the last table's are simulated, with a TR of 2 s and regressors made by nilearn.

## Agreement with nilearn

`--hrf-model canonical` against `FirstLevelModel(hrf_model="spm", noise_model="ar1")`, on 2,000
voxels with four conditions, runs of 300 volumes and AR(1) noise. Ratios are medians, and "exact"
is F with the true autocorrelation. nilearn takes the autocorrelation of the residuals, which is
lower than that of the noise, for the true one; boldscout corrects it.

{table(["Design", "Runs", *columns], agreements)}

## False positives of the mask

The share of {n_null:,} voxels without a response that pass p < {_NOMINAL:g}, over the nominal
share, with default settings. Chance alone moves a figure by {(n_null * _NOMINAL) ** -0.5:.2f} (one
standard deviation). In the last column {n_null // 100} more voxels respond 3 s early, so that an
HRF is learned.

{table(["Design", "Noise", "No voxel responds", "Some respond"], _false_positives(n_null))}

## The response shape

Of 2,000 voxels, 200 respond to eight conditions in three event-related runs of 200 volumes.
"Found" is the share of those that pass p ≤ 1e-6.

{table(["True peak (s)", "Learned peak (s)", "Found, learned", "Found, canonical"], _shapes())}

## Real data

One slice of subject 1 of Haxby et al. (2001), 12 runs, with no motion correction or smoothing.

{table(["HRF", "Peak (s)", "Voxels at p ≤ 1e-6"], haxby)}
"""
