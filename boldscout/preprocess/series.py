"""From a preprocessed run on disk to the time series that are modelled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from boldscout.arrays import Booleans, Floats
from boldscout.errors import InputError, Problem
from boldscout.geometry import FWHM_PER_SIGMA, Geometry
from boldscout.glm.run import Run
from boldscout.inputs.confounds import read_confounds
from boldscout.inputs.images import read_series
from boldscout.inputs.runs import require_steady_volumes
from boldscout.inputs.study import BoldRun

_KERNEL_DEVIATIONS = 4  #: where the Gaussian is truncated, in SDs
_SMOOTHED_VALUES = 2**18  #: smoothed at once, so that they stay in the cache
_SAMPLED_VOXELS = 1000  #: tell whether a run has a baseline


def load_run(
    run: BoldRun,
    brain: Geometry,
    *,
    smoothing_fwhm: float = 0.0,
    confounds: Sequence[str] = (),
    dummy_scans: int | None = None,
    keep: Booleans | None = None,
    excluded: Booleans | None = None,
) -> Run:
    """Read a run, smooth it within `brain`, and scale it to percent of each voxel's mean.

    The first `dummy_scans` volumes are dropped: by default, those that the confounds table marks
    as not in the steady state. `keep` and `excluded` come from `regions.select_voxels`: only the
    first are returned, and the mean signal of the second becomes a confound. A rest run gets an
    empty table of events. Surfaces are not smoothed.
    """
    bold = read_series(run, brain)
    nuisance, first = _steady_confounds(run, confounds, dummy_scans, len(bold))
    bold = bold[first:]
    if excluded is not None and excluded.any():
        nuisance = np.column_stack([nuisance, bold[:, excluded].mean(axis=1, dtype=np.float64)])
    smooth(bold, brain, smoothing_fwhm)
    if keep is not None and not keep.all():
        bold = bold.compress(keep, axis=1)
    try:
        return Run(
            _scale_to_percent(bold),
            events_table(run.events or ()),
            run.t_r,
            nuisance,
            session=run.entities.get("ses"),
            start_time=run.start_time + first * run.t_r,
            modulations=events_table(run.modulations) if run.modulations else None,
            nuisance_events=events_table(run.nuisance_events),
        )
    except InputError as error:
        raise InputError(f"{run.images[0]}: {error}") from None


def events_table(rows: Sequence[tuple[Any, ...]]) -> pd.DataFrame:
    """Rows of onset, duration, condition and perhaps amplitude, as `Run` takes them."""
    columns = ("onset", "duration", "trial_type", "modulation")
    values = zip(*rows, strict=True) if rows else [()] * 3
    return pd.DataFrame({name: list(column) for name, column in zip(columns, values, strict=False)})


def smooth(series: Floats, brain: Geometry, fwhm: float) -> None:
    """Smooth (time, voxels) in place, with Gaussian weights that sum to 1 within the brain."""
    if brain.affine is None or fwhm <= 0:
        return
    box = brain.mask[tuple(slice(axis.min(), axis.max() + 1) for axis in np.nonzero(brain.mask))]
    inside = np.flatnonzero(box)
    deviations = fwhm / FWHM_PER_SIGMA / np.linalg.norm(brain.affine[:3, :3], axis=0)
    kernels = [_kernel(*axis) for axis in zip(box.shape, deviations, strict=True)]
    step = max(1, _SMOOTHED_VALUES // box.size)
    grid = np.zeros((step, box.size), dtype=np.float32)

    def blurred(volumes: Floats) -> Floats:
        for row, volume in zip(grid, volumes, strict=False):
            row[inside] = volume
        # Along short axes, a dense product is several times as fast as a filter.
        values = grid.reshape(-1, box.shape[2]) @ kernels[2]
        values = kernels[1] @ values.reshape(-1, *box.shape[1:])
        values = kernels[0] @ values.reshape(step, box.shape[0], -1)
        return values.reshape(step, -1)[: len(volumes)].take(inside, axis=1)

    total_weight = blurred(np.ones((1, len(inside))))
    for start in range(0, len(series), step):
        series[start : start + step] = blurred(series[start : start + step]) / total_weight


def _kernel(length: int, deviation: float) -> Floats:
    distances = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    near = distances <= _KERNEL_DEVIATIONS * deviation + 0.5
    return np.where(near, np.exp(-0.5 * (distances / deviation) ** 2), 0).astype(np.float32)


def _steady_confounds(
    run: BoldRun, strategies: Sequence[str], dummy_scans: int | None, n_volumes: int
) -> tuple[Floats, int]:
    """The confounds of the volumes that are kept, and the index of the first of these."""
    table = read_confounds(run, strategies)
    if len(table) != n_volumes:
        cause = f"it has {len(table)} rows, but its run has {n_volumes} volumes"
        raise Problem(run.confounds or run.images[0], cause, "Preprocess the run again").error()
    marks = [name for name in table if name.startswith("non_steady_state")]
    if dummy_scans is None:
        unsteady = (table[marks].to_numpy() != 0).any(axis=1)
        dummy_scans = int(np.cumprod(unsteady).sum())
    else:
        table = table.drop(columns=marks)
    require_steady_volumes(run.images[0], n_volumes, dummy_scans)
    return table.to_numpy(dtype=np.float64)[dummy_scans:], dummy_scans


def _scale_to_percent(bold: Floats) -> Floats:
    """Scale in place. Data that someone has centred have no baseline, and keep their units."""
    means = bold.mean(axis=0, dtype=np.float64)
    sample = slice(None, None, max(1, len(means) // _SAMPLED_VOXELS))
    if np.median(means[sample]) > 2 * np.median(bold[:, sample].std(axis=0)):
        # A voxel with next to no signal would otherwise get enormous percentages.
        bold *= (100 / np.maximum(means, 0.01 * np.median(means))).astype(np.float32)
    return bold
