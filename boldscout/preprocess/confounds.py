"""A table of confounds with fMRIPrep's column names and definitions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from boldscout.arrays import Array, Booleans, Floats
from boldscout.inputs.confounds import COSINE_PERIOD, MOTION_COLUMNS
from boldscout.preprocess.compcor import compcor

_HEAD_RADIUS = 50.0  #: mm; turns rotations into displacements, as in fMRIPrep
OUTLIER_DISPLACEMENT = 0.5  #: mm; fMRIPrep's threshold for a motion outlier
_OUTLIER_DVARS = 1.5  #: fMRIPrep's threshold for standardised DVARS
_IQR_PER_SD = 1.349  #: of a normal distribution
_VOXELS_AT_ONCE = 4096  #: bounds the memory of the copy in double precision
_MEANINGS = {
    "global_signal": "The mean signal of the brain.",
    "white_matter": "The mean signal of deep white matter.",
    "csf": "The mean signal of the ventricles.",
    "a_comp_cor": "A principal component of deep white matter and the ventricles together.",
    "c_comp_cor": "A principal component of the ventricles.",
    "w_comp_cor": "A principal component of deep white matter.",
    "trans": "How far the brain's centre lies from the run's reference, in mm along a RAS axis.",
    "rot": "How far the head has turned from the run's reference, in radians about a RAS axis.",
    "dvars": "The root mean square change from the last volume, at a median signal of 1000.",
    "std_dvars": "dvars as a multiple of what stationary noise would give.",
    "framewise_displacement": "The sum of absolute changes in motion, in mm on a 50 mm sphere.",
    "cosine": "A cosine for drift, with a period above 128 s.",
    "non_steady_state_outlier": "1 in one volume from before the steady state.",
    "corrupt_outlier": "1 in one volume that held no image or a corrupt one, and was filled in.",
    "motion_outlier": "1 in one volume with a displacement over 0.5 mm, or std_dvars over 1.5.",
}


def confounds_table(
    series: Array,
    motion: Floats | None,
    dummy_scans: int,
    t_r: float,
    tissues: dict[str, Booleans],
    corrupt: Sequence[int] = (),
) -> pd.DataFrame:
    """From the brain's (time, voxels) series and (time, 6) motion in mm and radians.

    `tissues` picks the voxels whose mean gives the column of that name, and CompCor's. The table's
    `attrs` hold what its sidecar says of each component.
    """
    signals = {"global_signal": series.mean(axis=1, dtype=float)}
    for name, voxels in tissues.items():
        if voxels.any():
            signals[name] = series[:, voxels].mean(axis=1, dtype=float)
    if motion is not None:
        signals |= dict(zip(MOTION_COLUMNS, motion.T, strict=True))
    columns = {}
    for name, values in signals.items():
        change = np.r_[np.nan, np.diff(values)]
        columns[name], columns[f"{name}_derivative1"] = values, change
        columns[f"{name}_power2"], columns[f"{name}_derivative1_power2"] = values**2, change**2
    columns["dvars"], columns["std_dvars"] = _dvars(series, dummy_scans)
    outliers = columns["std_dvars"] > _OUTLIER_DVARS
    if motion is not None:
        columns["framewise_displacement"] = framewise_displacement(motion)
        outliers |= columns["framewise_displacement"] > OUTLIER_DISPLACEMENT
    cosines = _cosines(len(series), dummy_scans, t_r)
    kept = ~np.isin(np.arange(len(series)), [*range(dummy_scans), *corrupt])
    drift = np.reshape(list(cosines.values()), (-1, len(series))).T
    components, about = compcor(series, tissues, drift, kept) if tissues else ({}, {})
    columns |= components | cosines
    flagged = {
        "non_steady_state": np.arange(dummy_scans),
        "motion": np.flatnonzero(outliers),
        "corrupt": np.array(corrupt),
    }
    for kind, volumes in flagged.items():
        for number, volume in enumerate(volumes):
            columns[f"{kind}_outlier{number:02d}"] = 1.0 * (np.arange(len(series)) == volume)
    table = pd.DataFrame(columns)
    table.attrs = about
    return table


def motion_table(motion: Floats) -> pd.DataFrame:
    table = pd.DataFrame(motion, columns=MOTION_COLUMNS)
    return table.assign(framewise_displacement=framewise_displacement(motion))


def summarise_displacement(
    motion: pd.DataFrame | None, run: str | None = None
) -> tuple[float, float, float]:
    """The mean and largest framewise displacement, and the outliers' share, of one run or all.

    `motion` joins `motion_table`s under a column `run`. The figures are NaN where it has none.
    """
    if motion is None:
        return np.nan, np.nan, np.nan
    displacement = motion["framewise_displacement"][(motion["run"] == run) | (run is None)]
    return displacement.mean(), displacement.max(), (displacement > OUTLIER_DISPLACEMENT).mean()


def explain(column: str) -> str:
    """What a column of `confounds_table` holds."""
    for suffix, what in (("_power2", "square"), ("_derivative1", "change from the last volume")):
        if column.endswith(suffix):
            return f"The {what} of {column.removesuffix(suffix)}."
    return next(text for start, text in _MEANINGS.items() if column.startswith(start))


def framewise_displacement(motion: Floats) -> Floats:
    """The sum of absolute changes in mm, with rotations as arcs on a sphere of 50 mm."""
    change = np.abs(np.diff(motion, axis=0))
    distance: Floats = change[:, :3].sum(axis=1) + _HEAD_RADIUS * change[:, 3:].sum(axis=1)
    return np.concatenate([[np.nan], distance])


def _dvars(series: Array, dummy_scans: int) -> tuple[Floats, Floats]:
    """DVARS at a median brightness of 1000, and as a multiple of its value under stationarity."""
    squares, expected = np.zeros(len(series) - 1), 0.0
    for start in range(0, series.shape[1], _VOXELS_AT_ONCE):
        block = series[:, start : start + _VOXELS_AT_ONCE].astype(float, order="F")
        squares += (np.diff(block, axis=0) ** 2).sum(axis=1)
        centred = block[dummy_scans:] - block[dummy_scans:].mean(axis=0)
        power = np.maximum((centred**2).sum(axis=0), 1e-12)
        correlation = (centred[1:] * centred[:-1]).sum(axis=0) / power
        quartiles = np.sort(centred, axis=0)[[len(centred) // 4, 3 * len(centred) // 4]]
        expected += (
            np.sqrt(2 * (1 - correlation)) * np.diff(quartiles, axis=0) / _IQR_PER_SD
        ).sum()
    dvars = np.r_[np.nan, np.sqrt(squares / series.shape[1])]
    brightness = abs(float(np.median(series[len(series) // 2]))) or 1000.0
    return dvars * 1000 / brightness, dvars / (expected / series.shape[1] or np.nan)


def _cosines(n_volumes: int, dummy_scans: int, t_r: float) -> dict[str, Floats]:
    steady = n_volumes - dummy_scans
    phase = np.pi * (np.arange(steady) + 0.5) / steady
    return {
        f"cosine{order:02d}": np.r_[
            np.zeros(dummy_scans), np.sqrt(2 / steady) * np.cos((order + 1) * phase)
        ]
        for order in range(int(2 * steady * t_r / COSINE_PERIOD))
    }
