"""From a preprocessed run on disk to the time series that are modelled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from boldscout.arrays import Booleans, Floats
from boldscout.errors import InputError, Problem
from boldscout.geometry import FWHM_PER_SIGMA, Geometry
from boldscout.glm.run import Run
from boldscout.inputs.confounds import marked_dummy_scans, read_confounds
from boldscout.inputs.images import read_series
from boldscout.inputs.runs import require_steady_volumes
from boldscout.inputs.study import BoldRun
from boldscout.preprocess.surface_smoothing import smooth_grayordinates
from boldscout.preprocess.volume import along_axes, gaussian_matrix
from boldscout.quality.units import has_baseline, percent_factors
from boldscout.quality.volumes import censored_volumes, interpolate_volumes, spike_regressors

_SMOOTHED_VALUES = 2**18  #: smoothed at once, so that they stay in the cache


@dataclass(frozen=True, eq=False)
class UsedVolumes:
    """A run without its dummy scans, and without corrupt volumes at either end."""

    span: slice
    times: Floats  #: on the events' clock
    confounds: Floats  #: (time, confounds), with a spike regressor for each corrupt volume
    dummy_scans: int
    n_kept: int  #: volumes that are neither corrupt nor censored


def load_run(
    run: BoldRun,
    brain: Geometry,
    *,
    smoothing_fwhm: float = 0.0,
    confounds: Sequence[str] = (),
    dummy_scans: int | None = None,
    keep: Booleans | None = None,
    excluded: Booleans | None = None,
    high_pass: float | None = None,
) -> Run:
    """Read a run, smooth it within `brain`, and scale it to percent of each voxel's mean.

    The first `dummy_scans` volumes are dropped: by default, those that the confounds table marks
    as not in the steady state. Corrupt volumes are left out. A centred run is multiplied by its
    `scale`. `high_pass` is the design's cut-off, which the confounds must not undo.

    `keep` and `excluded` come from `regions.select_voxels`: only the first are returned, and the
    mean signal of the second becomes a confound. A rest run gets an empty table of events.
    Parcels and unknown meshes are not smoothed.
    """
    bold = read_series(run, brain)
    used = select_volumes(run, len(bold), confounds, dummy_scans, high_pass)
    interpolate_volumes(bold, run.corrupt_volumes)
    bold, nuisance = bold[used.span], used.confounds
    if excluded is not None and excluded.any():
        nuisance = np.column_stack([nuisance, bold[:, excluded].mean(axis=1, dtype=np.float64)])
    smooth(bold, brain, smoothing_fwhm)
    if keep is not None and not keep.all():
        bold = bold.compress(keep, axis=1)
    try:
        return Run(
            _in_common_units(bold, run.scale),
            events_table(run.events or ()),
            run.t_r,
            nuisance,
            session=run.entities.get("ses"),
            start_time=float(used.times[0]),
            modulations=events_table(run.modulations) if run.modulations else None,
            nuisance_events=events_table(run.nuisance_events),
            screen=False,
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
    if fwhm <= 0 or not brain.can_be_smoothed:
        return
    if brain.affine is None:
        smooth_grayordinates(series, brain, fwhm)
        return
    box = brain.mask[tuple(slice(axis.min(), axis.max() + 1) for axis in np.nonzero(brain.mask))]
    inside = np.flatnonzero(box)
    deviations = fwhm / FWHM_PER_SIGMA / np.linalg.norm(brain.affine[:3, :3], axis=0)
    kernels = [gaussian_matrix(*axis) for axis in zip(box.shape, deviations, strict=True)]
    step = max(1, _SMOOTHED_VALUES // box.size)
    grid = np.zeros((step, box.size), dtype=np.float32)

    def blurred(volumes: Floats) -> Floats:
        for row, volume in zip(grid, volumes, strict=False):
            row[inside] = volume
        values = along_axes(grid.reshape(step, *box.shape), kernels)
        return values.reshape(step, -1)[: len(volumes)].take(inside, axis=1)

    total_weight = blurred(np.ones((1, len(inside))))
    for start in range(0, len(series), step):
        series[start : start + step] = blurred(series[start : start + step]) / total_weight


def select_volumes(
    run: BoldRun,
    n_volumes: int,
    strategies: Sequence[str],
    dummy_scans: int | None,
    high_pass: float | None = None,
) -> UsedVolumes:
    """The volumes of a run that are modelled, with their confounds."""
    table = read_confounds(run, strategies, high_pass)
    if len(table) != n_volumes:
        cause = f"it has {len(table)} rows, but its run has {n_volumes} volumes"
        raise Problem(run.confounds or run.images[0], cause, "Preprocess the run again").error()
    if dummy_scans is None:
        dummy_scans = marked_dummy_scans(table)
    else:
        table = table.drop(columns=table.filter(regex="^non_steady_state").columns)
    require_steady_volumes(run.images[0], n_volumes, dummy_scans, run.corrupt_volumes)
    sound = np.setdiff1d(np.arange(dummy_scans, n_volumes), run.corrupt_volumes)
    span = slice(int(sound[0]), int(sound[-1]) + 1)
    confounds = table.to_numpy(dtype=np.float64)
    marked = censored_volumes(confounds)
    unmarked = [volume for volume in run.corrupt_volumes if not marked[volume]]
    confounds = np.hstack([confounds, spike_regressors(n_volumes, unmarked)])[span]
    times = run.start_time + run.t_r * np.arange(n_volumes, dtype=np.float64)[span]
    return UsedVolumes(span, times, confounds, dummy_scans, int(np.count_nonzero(~marked[sound])))


def _in_common_units(bold: Floats, scale: float | None) -> Floats:
    """Scale in place. Data that someone has centred have no baseline to take a percentage of."""
    if scale is not None:
        bold *= scale
    elif has_baseline(bold):
        bold *= percent_factors(bold)
    return bold
