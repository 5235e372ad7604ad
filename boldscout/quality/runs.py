"""What is recorded of each run for the account of the data."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from boldscout.arrays import Array, Floats
from boldscout.quality import units
from boldscout.quality.copies import run_signature
from boldscout.quality.screening import Screening

CARPET_ROWS = 128
CARPET_STEPS_PER_SD = 32  #: a carpet is stored in bytes
CARPET_LEFT_OUT = -128  #: its value in dummy scans and corrupt volumes


@dataclass(frozen=True)
class RunQuality:
    """One run's figures. Those of its signal come from a sample of its brain voxels."""

    n_volumes: int
    corrupt_volumes: list[int]
    signature: str  #: see `copies.run_signature`
    has_baseline: bool
    noise: float  #: in percent if it has a baseline, and else in its own units
    tsnr: float | None  #: the median of mean over SD, less a linear trend; None without a baseline
    lost_voxels: dict[str, int] = field(default_factory=dict)  #: by each of `losses.CAUSES`


def measure_run(
    screening: Screening, brain: Floats, corrupt: Sequence[int], dummy_scans: int
) -> tuple[RunQuality, Array]:
    """A run's figures and its (rows, time) carpet, from the (time, voxels) series of its brain."""
    kept = np.setdiff1d(np.arange(dummy_scans, len(brain)), corrupt)
    series = brain[kept].astype(np.float64)
    trend = np.linalg.qr(np.vander(kept, 2))[0]
    residuals = series - trend @ (trend.T @ series)
    deviations = np.maximum(residuals.std(axis=0), np.finfo(np.float32).tiny)
    has_baseline = units.has_baseline(series)
    quality = RunQuality(
        len(brain),
        sorted(corrupt),
        run_signature(screening.sample),
        has_baseline,
        units.noise_level(series * units.percent_factors(series) if has_baseline else series),
        float(np.median(series.mean(axis=0) / deviations)) if has_baseline else None,
    )
    carpet = np.full((CARPET_ROWS, len(brain)), CARPET_LEFT_OUT, np.int8)
    carpet[:, kept] = np.clip(_rows(residuals / deviations) * CARPET_STEPS_PER_SD, -127, 127)
    return quality, carpet


def _rows(standardised: Floats) -> Floats:
    """(rows, time): sums of neighbouring voxels, in which what they share stands out, in SDs."""
    firsts = np.arange(CARPET_ROWS) * standardised.shape[1] // CARPET_ROWS
    rows = np.add.reduceat(standardised, firsts, axis=1).T
    scaled: Floats = rows / np.maximum(rows.std(axis=1, keepdims=True), np.finfo(np.float32).tiny)
    return scaled
