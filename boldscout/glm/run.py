"""One run's time series with its events."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from boldscout.arrays import Floats
from boldscout.errors import InputError, warn
from boldscout.inputs.labels import one_spelling, warn_of_lookalikes
from boldscout.inputs.tables import fold_column
from boldscout.quality import volumes
from boldscout.quality.arrays import compare_runs, partly_measured

_LONGEST_T_R = 100.0  # s; a larger number was meant as milliseconds


@dataclass(frozen=True, eq=False)
class Run:
    """One run of one subject.

    Parameters
    ----------
    bold : array of shape (time, voxels)
        Effects come out in its units. A subject's runs hold the same voxels.
    events : DataFrame
        BIDS events: `onset` and `duration` in seconds, and the condition in `trial_type`.
        A duration of 0 or NaN is an impulse, as strong as an event of one second.
    t_r : float
        Seconds from one volume to the next.
    confounds : array or DataFrame of shape (time, confounds), optional
        Slow drift need not be among them. NaN becomes the column's mean.
    session : str, optional
        Amplitude and noise may differ between sessions.
    start_time : float
        When the first volume was sampled, in seconds on the events' clock.
    modulations : DataFrame, optional
        Parametric regressors: events with their amplitude in `modulation`, used as it is. Each
        `trial_type` among them counts as a condition.
    nuisance_events : DataFrame, optional
        Events such as cues and responses. Each `trial_type` among them is modelled and projected
        out.
    screen : bool
        Whether to look for volumes that hold no image or a corrupt one. They are named in a
        warning, filled in from their neighbours in a copy of `bold`, and left out of every fit by
        a spike regressor among `confounds`.

    Attributes
    ----------
    times : array of shape (time,)
        When each volume was sampled. The parameters are attributes too, checked, with the events
        in order of onset.

    Raises
    ------
    InputError
        If the shapes disagree, a value is not finite, or most onsets lie past the run's end.

    References
    ----------
    Gorgolewski KJ, et al. (2016). The brain imaging data structure, a format for organizing and
    describing outputs of neuroimaging experiments. Scientific Data 3, 160044.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> events = pd.DataFrame({"onset": [4, 20], "duration": 2, "trial_type": ["face", "house"]})
    >>> Run(np.random.default_rng(0).normal(size=(30, 100)), events, t_r=2.0)
    Run(30 volumes, 100 voxels, 2 events, t_r=2)
    """

    bold: Floats
    events: pd.DataFrame
    t_r: float
    confounds: Any = None
    _: KW_ONLY
    session: str | None = None
    start_time: float = 0.0
    modulations: pd.DataFrame | None = None
    nuisance_events: pd.DataFrame | None = None
    screen: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.t_r, Real) or not 0 < self.t_r <= _LONGEST_T_R:
            raise InputError(f"t_r is {self.t_r!r}. Give the repetition time in seconds.")
        if not isinstance(self.start_time, Real) or not np.isfinite(self.start_time):
            raise InputError(f"start_time is {self.start_time!r}. Give a time in seconds.")
        bold = _shaped_bold(self.bold)
        confounds = _checked_confounds(self.confounds, len(bold))
        if self.screen:
            bold, confounds = _without_corrupt_volumes(bold, confounds)
        checked = {
            "bold": _checked_bold(bold),
            "t_r": float(self.t_r),
            "events": _checked_events(self.events, self.start_time + len(bold) * self.t_r),
            "confounds": confounds,
            "session": None if self.session is None else str(self.session),
            "modulations": _checked_table(self.modulations, "modulations", "modulation"),
            "nuisance_events": _checked_table(self.nuisance_events, "nuisance_events"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        n_volumes, n_voxels = self.bold.shape
        return (
            f"Run({n_volumes} volumes, {n_voxels} voxels, {len(self.events)} events, "
            f"t_r={self.t_r:g})"
        )

    @property
    def times(self) -> Floats:
        """When each volume was sampled, on the events' clock."""
        return self.start_time + self.t_r * np.arange(len(self.bold), dtype=np.float64)

    def modulator_values(self) -> pd.DataFrame:
        """The amplitude of each modulator (columns) at the onset of each of `events` (rows)."""
        if self.modulations is None:
            return pd.DataFrame(index=self.events.index)
        table = self.modulations.pivot_table("modulation", "onset", "trial_type")
        return table.reindex(self.events["onset"]).fillna(0.0).set_axis(self.events.index)


def reconcile_runs(runs: Sequence[Run]) -> list[Run]:
    """One subject's runs with the same measured voxels and one spelling of each condition."""
    compare_runs([run.bold for run in runs])
    if (lost := partly_measured([run.bold for run in runs])).any():
        runs = [replace(run, bold=np.where(lost, 0, run.bold), screen=False) for run in runs]
    spellings = one_spelling((name for run in runs for name in run.events["trial_type"]), "events")
    warn_of_lookalikes(spellings.values(), "events")
    if all(written == used for written, used in spellings.items()):
        return list(runs)
    return [replace(run, events=run.events.replace({"trial_type": spellings})) for run in runs]


def _numbers(values: Any, name: str) -> Floats:
    try:
        array = np.asarray(values)
        return array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers ({error}).") from error


def _shaped_bold(values: Any) -> Floats:
    bold = _numbers(values, "bold")
    if bold.ndim != 2 or len(bold) < 2 or not bold.size:
        raise InputError(f"bold has shape {bold.shape}. Give an array of shape (time, voxels).")
    return bold


def _without_corrupt_volumes(
    bold: Floats, confounds: Floats | None
) -> tuple[Floats, Floats | None]:
    found, n_unsteady = volumes.find_corrupt_volumes(bold)
    if not (corrupt := [*range(n_unsteady), *found]):
        return bold, confounds
    bold = bold.copy()
    volumes.interpolate_volumes(bold, corrupt)
    confounds = np.empty((len(bold), 0)) if confounds is None else confounds
    censored = volumes.censored_volumes(confounds)
    if unmarked := [volume for volume in corrupt if not censored[volume]]:
        warn(f"bold: {volumes.corruption_notice(unmarked, len(bold))}")
    return bold, np.hstack([confounds, volumes.spike_regressors(len(bold), unmarked)])


def _checked_bold(bold: Floats) -> Floats:
    if not np.isfinite(bold).all():
        count = np.count_nonzero(~np.isfinite(bold).all(axis=0))
        raise InputError(f"bold has NaN or infinite values in {count} voxels. Leave them out.")
    if (bold[0] == bold[-1]).all() and (bold == bold[0]).all():
        raise InputError("bold does not vary over time in any voxel. Leave the run out.")
    return bold


def _checked_events(events: Any, end: float) -> pd.DataFrame:
    if not isinstance(events, pd.DataFrame):
        raise InputError(
            f"events is a {type(events).__name__}. "
            "Give a DataFrame with the columns onset, duration and trial_type."
        )
    folded = {name: fold_column(str(name).strip()) for name in events}
    events = events.rename(columns={k: v for k, v in folded.items() if v not in events})
    if missing := [name for name in ("onset", "trial_type") if name not in events]:
        raise InputError(
            f"events has no column {' or '.join(missing)}; it has {list(events.columns)}. "
            "Give the columns onset, duration and trial_type."
        )
    if "modulation" in events and (events["modulation"].dropna() != 1).any():
        warn("The modulation column of events is not used; give amplitudes in modulations.")
    events = events.reindex(columns=["onset", "duration", "trial_type"]).replace("n/a", np.nan)
    usable = events.dropna(subset=["onset", "trial_type"])
    if len(usable) < len(events):
        warn(f"{len(events) - len(usable)} events have no onset or condition and are left out.")
    onsets = _numbers(usable["onset"], "The column onset")
    durations = _numbers(usable["duration"].fillna(0), "The column duration")
    if not np.isfinite(onsets + durations).all() or (durations < 0).any():
        raise InputError("events has an infinite time or a negative duration. Correct it.")
    if (late := np.count_nonzero(onsets >= end)) > len(onsets) / 2:
        raise InputError(
            f"{late} of {len(onsets)} onsets lie past the end of the run at {end:g} s. Check "
            "that onsets and t_r are in seconds and that bold has shape (time, voxels)."
        )
    if late:
        warn(f"{late} of {len(onsets)} onsets lie past the end of the run and are left out.")
    names = [str(name) for name in usable["trial_type"]]
    table = pd.DataFrame({"onset": onsets, "duration": durations, "trial_type": names})
    return table[onsets < end].sort_values(["onset", "trial_type"], ignore_index=True)


def _checked_table(table: Any, name: str, *more: str) -> pd.DataFrame | None:
    """Further events, with the numeric columns `more`; None if there are none."""
    if table is None:
        return None
    numeric = ["onset", "duration", *more]
    if not isinstance(table, pd.DataFrame) or not {*numeric, "trial_type"} <= set(table):
        raise InputError(f"Give {name} as a DataFrame with {', '.join(numeric)} and trial_type.")
    values = _numbers(table[numeric], f"The columns {', '.join(numeric)} of {name}")
    if not np.isfinite(values).all() or (values[:, 1] < 0).any():
        raise InputError(f"{name} has a missing value or a negative duration. Correct it.")
    names = [str(label) for label in table["trial_type"]]
    return pd.DataFrame(values, columns=numeric).assign(trial_type=names) if names else None


def _checked_confounds(values: Any, n_volumes: int) -> Floats | None:
    if values is None:
        return None
    confounds = _numbers(values, "confounds").astype(np.float64)
    confounds = confounds[:, None] if confounds.ndim == 1 else confounds
    if confounds.ndim != 2 or len(confounds) != n_volumes:
        raise InputError(
            f"confounds has shape {confounds.shape} but bold has {n_volumes} volumes. "
            "Give one row for each volume."
        )
    if np.isinf(confounds).any():
        raise InputError("confounds has infinite values. Correct them or leave the column out.")
    known = ~np.isnan(confounds)
    means = np.nansum(confounds, axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.where(known, confounds, means)
