"""The account of the data: one row for each run, and which of its figures stand out."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from boldscout.arrays import Booleans
from boldscout.errors import warn
from boldscout.phrases import counted, listed, quoted
from boldscout.quality.losses import CAUSES, in_most
from boldscout.quality.maps import MapQuality
from boldscout.quality.runs import RunQuality
from boldscout.quality.units import out_of_scale

LOST = "voxels_lost_to_"  #: begins the name of a column for each of `losses.CAUSES`
ABSORBED = "absorbed_"  #: begins the name of a column for each condition

LEAST_KEPT = 0.75  #: of a run's steady volumes
_USUAL_DUMMY_SCANS = 10  #: so many get no warning, however short the run
MOST_ABSORBED = 0.8  #: of a regressor's variance; its standard error is then more than doubled
LEAST_COVERAGE = 0.8  #: of the voxels that most participants have
_LARGE_MOTION = 0.5  #: mm of mean framewise displacement, in any study
_NOTABLE_MOTION = 0.2  #: mm; the same in a study whose median is under half as much
_LEAST_TSNR = 0.6  #: of the study's median

_COLUMNS = {
    "run": "The run or, for effect maps, the entities that the maps share.",
    "volumes": "Volumes in the file.",
    "volumes_kept": "Those that count in the analyses.",
    "dummy_scans": "Volumes at the start that were not in the steady state.",
    "corrupt_volumes": "Volumes that held no image, or a corrupt one.",
    "censored_volumes": "Further volumes that --confounds left out.",
    "maps": "Effect maps.",
    "maps_kept": "Those that are not empty or constant.",
    "voxels": "Voxels of this participant's brain that at least half of the runs have.",
    "voxels_kept": "Those that all of this participant's runs have, before any --mask.",
    f"{LOST}missing_values": "Voxels that hold NaN, zeros or a constant in this run.",
    f"{LOST}brain_mask": "Voxels outside this run's own brain mask.",
    f"{LOST}field_of_view": "Voxels outside this run's field of view.",
    f"{LOST}motion": "Voxels that motion or distortion took out of the field of view.",
    "mean_fd": "Mean framewise displacement, in mm.",
    "max_fd": "Largest framewise displacement, in mm.",
    "tsnr": "Temporal SNR: the median over the brain of mean / SD, after a linear trend and "
    "before smoothing. n/a for a run that was centred.",
    "units": "percent: of each voxel's mean. matched: centred, and scaled to the noise level of "
    "the participant's other runs. input: as given.",
    "noise": "The median SD of the noise in these units, from changes between volumes.",
    "effect_size": "The median absolute value of the maps.",
    "group_coverage": "The participant's share of the voxels that at least half of the group has.",
    "copy_of": "An earlier run or map with the same data.",
    "outlier": "The columns in which this row stands out, as a list with semicolons.",
}


def explain(column: str) -> str:
    """What a column of the account holds."""
    if column.startswith(ABSORBED):
        return (
            f"The share of the variance of the regressor of {column.removeprefix(ABSORBED)!r} "
            "that drift, confounds and nuisance events explain."
        )
    return _COLUMNS[column]


def run_row(
    name: str,
    quality: RunQuality,
    dummy_scans: int,
    n_kept: int,
    scale: float | None,
    displacement: Sequence[float],
) -> dict[str, object]:
    """A run's row, with a warning if it keeps few volumes. `scale` is from `common_scales`."""
    n_steady = quality.n_volumes - dummy_scans
    n_corrupt = sum(volume >= dummy_scans for volume in quality.corrupt_volumes)
    n_censored = n_steady - n_corrupt - n_kept
    if n_censored and n_kept < LEAST_KEPT * n_steady:
        warn(
            f"{name}: --confounds censors {counted(n_censored, 'volume')}, which leaves {n_kept} "
            f"of {quality.n_volumes}. Consider leaving the run out with --exclude-runs."
        )
    if dummy_scans > max(_USUAL_DUMMY_SCANS, (1 - LEAST_KEPT) * quality.n_volumes):
        warn(
            f"{name}: {dummy_scans} of its {quality.n_volumes} volumes are left out as dummy "
            "scans. If that is too many, give their number with --dummy-scans."
        )
    return {
        "run": name,
        "volumes": quality.n_volumes,
        "volumes_kept": n_kept,
        "dummy_scans": dummy_scans,
        "corrupt_volumes": n_corrupt,
        "censored_volumes": n_censored,
        **{LOST + cause: quality.lost_voxels.get(cause, 0) for cause in CAUSES},
        "mean_fd": displacement[0],
        "max_fd": displacement[1],
        "tsnr": np.nan if quality.tsnr is None else quality.tsnr,
        "units": "percent" if scale is None else "input" if scale == 1 else "matched",
        "noise": quality.noise * (scale or 1),
    }


def maps_row(name: str, maps: Sequence[MapQuality]) -> dict[str, object]:
    """The row of the maps of one run."""
    sizes = [quality.size for quality in maps if quality.size]
    return {
        "run": name,
        "maps": len(maps),
        "maps_kept": len(sizes),
        f"{LOST}missing_values": max(quality.lost_voxels for quality in maps),
        "units": "input",
        "effect_size": float(np.median(sizes)) if sizes else np.nan,
    }


def absorbed_columns(variances: Mapping[str, pd.DataFrame], who: str) -> pd.DataFrame:
    """A row for each named run, from `glm.absorption.regressor_variances`.

    It warns of conditions that are mostly absorbed over all runs.
    """
    pooled = pd.concat(variances).groupby(level=1).sum()
    absorbed = 1 - pooled.div(pooled["total"].where(pooled["total"] > 0), axis=0)
    by_drift = absorbed["after_drift"] > MOST_ABSORBED
    culprits = {
        ("the drift terms", "Lower --high-pass, so that it spares them"): by_drift,
        ("the nuisance regressors", "Use fewer --confounds or --nuisance-conditions"): ~by_drift,
    }
    for (culprit, remedy), blamed in culprits.items():
        shares = absorbed["after_nuisance"][blamed & (absorbed["after_nuisance"] > MOST_ABSORBED)]
        if len(shares):
            warn(
                f"{who}: {culprit} absorb up to {shares.max():.0%} of the regressors of "
                f"{quoted(shares.index, 5)}, whose effects are therefore noisy. {remedy}."
            )
    rows = {name: 1 - run["after_nuisance"] / run["total"] for name, run in variances.items()}
    return pd.DataFrame(rows).T.clip(0, 1).add_prefix(ABSORBED)


def group_coverage(masks: Mapping[str, Booleans]) -> dict[str, float]:
    """Each named mask's share of the voxels that most have, with a warning where it is small."""
    common = in_most(list(masks.values()))
    shares = {name: mask[common].sum() / max(common.sum(), 1) for name, mask in masks.items()}
    if short := [f"{name} ({x:.0%})" for name, x in shares.items() if x < LEAST_COVERAGE]:
        warn(
            f"Only part of the group's brain is there for {listed(short, 5)}. Analyses that need "
            "a voxel in everyone lose the rest; check the masks, or leave these participants out."
        )
    return shares


def with_outliers(table: pd.DataFrame) -> pd.DataFrame:
    """The table with the column `outlier`, which names the figures of each row that stand out."""
    marks = pd.DataFrame({name: _stands_out(table, name) for name in table}).astype(bool)
    names = [";".join(marks.columns[row]) or None for row in marks.to_numpy()]
    marked = table.drop(columns="outlier", errors="ignore")
    marked.insert(2, "outlier", names)
    return marked


def _stands_out(table: pd.DataFrame, name: str) -> pd.Series:
    values = table[name]
    if name.startswith(LOST):
        return values > CAUSES[name.removeprefix(LOST)][1] * table["voxels"]
    if name.startswith(ABSORBED):
        return values > MOST_ABSORBED
    match name:
        case "volumes_kept":
            return values < LEAST_KEPT * (table["volumes"] - table["dummy_scans"])
        case "maps_kept":
            return values < table["maps"]
        case "mean_fd":
            return values > min(_LARGE_MOTION, max(_NOTABLE_MOTION, 2 * values.median()))
        case "tsnr":
            return values < _LEAST_TSNR * values.median()
        case "units":
            return values != ("percent" if (values == "percent").any() else "input")
        case "noise" | "effect_size":
            return pd.Series(
                np.isin(range(len(values)), [*out_of_scale(values.tolist())]), values.index
            )
        case "group_coverage":
            return values < LEAST_COVERAGE
        case "copy_of":
            return values.notna()
    return pd.Series(False, values.index)
