"""Nuisance regressors from a table in fMRIPrep's style, chosen by nilearn's strategies.

nilearn's own loader finds the table from the name of an fMRIPrep image and reads only clean
files, so the selection is made here and tested against it.
"""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from boldscout.arrays import Floats
from boldscout.errors import InputError, Problem, warn
from boldscout.inputs.images import count_volumes, load_image
from boldscout.inputs.study import BoldRun
from boldscout.inputs.tables import Table, read_table
from boldscout.inputs.text import read_json

MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
COSINE_PERIOD = 128.0  #: s; the shortest period of a table's cosines

_SIGNALS = {
    "motion": MOTION_COLUMNS,
    "wm_csf": ("csf", "white_matter"),
    "global_signal": ("global_signal",),
}
_EXPANSIONS = {
    "basic": ("",),
    "derivatives": ("", "_derivative1"),
    "power2": ("", "_power2"),
    "full": ("", "_derivative1", "_power2", "_derivative1_power2"),
}
_COMPCOR_MASKS = {
    "anat_combined": ("combined",),
    "anat_separated": ("WM", "CSF"),
    "temporal": ("temporal",),
    "temporal_anat_combined": ("temporal", "combined"),
    "temporal_anat_separated": ("temporal", "WM", "CSF"),
}
_PRESETS = {
    "none": (),
    "simple": ("high_pass", "motion:full", "wm_csf"),
    "scrubbing": ("high_pass", "motion:full", "wm_csf:full", "scrub"),
    "compcor": ("motion:full", "compcor:anat_combined"),
    "ica_aroma": ("high_pass", "wm_csf", "aroma*"),
}
#: nilearn's defaults: mm, and multiples of the DVARS of stationary noise.
_SCRUB_THRESHOLDS = {"framewise_displacement": 0.5, "std_dvars": 1.5}
_SHORTEST_KEPT_STRETCH = 5  #: volumes; scrubbing also removes a shorter stretch between outliers
_CHOICES = ", ".join([*_PRESETS, *_SIGNALS, "high_pass", "scrub"])

_Columns = dict[str, Floats]


def read_confounds(
    run: BoldRun, strategies: Sequence[str], high_pass: float | None = None
) -> pd.DataFrame:
    """The regressors that `strategies` name, as (volumes, regressors) with no missing value.

    Each non-steady-state, corrupt or scrubbed volume has a column that is 1 there and 0
    elsewhere; the other columns are centred. `motion` adds nothing if the table has no motion
    column at all, as for a run that was not motion corrected. A `high_pass` below the cut-off of
    the table's cosines holds: they are then left out, unless they were asked for by name.
    """
    if run.confounds is None:
        return pd.DataFrame(index=range(count_volumes(load_image(run.images[0]))))
    frame = select_confounds(read_table(run.confounds), strategies, motion_optional=True)
    if high_pass is None or high_pass >= 1 / COSINE_PERIOD:
        return frame
    named = any(pattern.lower().startswith(("cosine", "high_pass")) for pattern in strategies)
    cosines = [name for name in frame if name.lower().startswith("cosine")]
    if cosines and named:
        warn(
            f"--confounds asks for the table's cosines, which remove periods over {COSINE_PERIOD:g}"
            f" s, so --high-pass {high_pass:g} has no effect. Leave out one of the two."
        )
        return frame
    if cosines and any(strategy.startswith("compcor") for strategy in strategies):
        warn(
            f"--high-pass {high_pass:g} holds, so the table's cosines are not used. CompCor's "
            "components were estimated beside them, and do not remove noise slower than they are."
        )
    return frame.drop(columns=cosines)


def select_confounds(
    table: Table, strategies: Sequence[str], *, motion_optional: bool = False
) -> pd.DataFrame:
    """As `read_confounds`, from a table that has been read."""
    without_motion = motion_optional and not any(name in table for name in MOTION_COLUMNS)
    columns = _matching(table, "non_steady_state*") | _matching(table, "corrupt_outlier*")
    for strategy in strategies:
        for part in _PRESETS.get(strategy, (strategy,)):
            if not (without_motion and part.partition(":")[0] == "motion"):
                columns |= _select(table, part)
    frame = pd.DataFrame(columns, index=range(len(table)))
    marks_volumes = frame.isin([0, 1]).all()
    frame -= frame.mean().where(~marks_volumes, 0.0)
    return frame.loc[:, (frame != 0).any() & ~frame.T.duplicated()]


def check_for_raw_runs(strategies: Sequence[str], in_template: bool) -> None:
    """Refuse now what the table that preprocessing will write cannot give."""
    tissues = _SIGNALS["wm_csf"] if in_template else ()
    signals = [
        s + end for s in (*MOTION_COLUMNS, "global_signal", *tissues) for end in _EXPANSIONS["full"]
    ]
    header = (*signals, *_SCRUB_THRESHOLDS, "dvars", "cosine00")
    if in_template:
        header += tuple(f"{mask}_comp_cor_{index:02d}" for mask in "acw" for index in range(100))
        # These pick their columns by a sidecar that is not written yet.
        anatomical = ("compcor", "compcor:anat_combined", "compcor:anat_separated")
        strategies = [strategy for strategy in strategies if strategy not in anatomical]
    future = Table(Path("--confounds"), header, (["0"] * len(header),) * 2, (2, 3))
    for strategy in strategies:
        try:
            select_confounds(future, [strategy])
        except InputError:
            cause = f"{strategy!r} is not among the confounds that boldscout can give a raw run"
            remedy = (
                "Choose from none, motion, global_signal, high_pass, scrub and, for whole-brain "
                "runs in the template, wm_csf, compcor, simple and scrubbing; the others need "
                "fMRIPrep's --derivatives"
            )
            raise Problem("--confounds", cause, remedy).error() from None


def _select(table: Table, strategy: str) -> _Columns:
    name, _, option = strategy.partition(":")
    if name in _SIGNALS:
        _check_option(name, option or "basic", list(_EXPANSIONS))
        suffixes = _EXPANSIONS[option or "basic"]
        names = [signal + suffix for signal in _SIGNALS[name] for suffix in suffixes]
        return {name: _column(table, name) for name in names}
    if name == "compcor":
        _check_option(name, option, list(_COMPCOR_MASKS))
        # The components were estimated after this filter, and are valid only beside it.
        return _matching(table, "cosine*") | _components(table, _COMPCOR_MASKS[option])
    if strategy == "high_pass":
        return _matching(table, "cosine*")
    if strategy == "motion_outlier*":  # a still run has none
        return _matching(table, strategy)
    if strategy == "scrub":
        return _scrubbed(table)
    return _matching(table, strategy) or {strategy: _column(table, strategy)}


def _check_option(name: str, option: str, options: list[str]) -> None:
    if option not in options:
        remedy = f"Choose from {', '.join(f'{name}:{other}' for other in options)}"
        raise Problem("--confounds", f"there is no {name}:{option}", remedy).error()


def _matching(table: Table, pattern: str) -> _Columns:
    return {name: _column(table, name) for name in table.matching(pattern)}


def _column(table: Table, name: str) -> Floats:
    """A column, whose first rows take the first value if they have none, as in nilearn."""
    if name not in table:
        return _expansion(table, name)
    values = np.array(table.numbers(name), dtype=float)
    known = np.flatnonzero(~np.isnan(values))
    if len(known):
        values[: known[0]] = values[known[0]]
    if np.isnan(values).any():
        cause = f"line {table.lines[int(np.isnan(values).argmax())]} has no value for {name}"
        raise Problem(table.path, cause, "Restore the table, or choose other --confounds").error()
    return values


def _expansion(table: Table, name: str) -> Floats:
    """A square or a derivative that the table does not list."""
    if name.endswith("_power2"):
        return _column(table, name.removesuffix("_power2")) ** 2
    if name.endswith("_derivative1"):
        steps = np.diff(_column(table, name.removesuffix("_derivative1")))
        return np.concatenate([steps[:1], steps])
    remedy = f"Give --confounds the names of columns that it has, or choose from {_CHOICES}"
    raise Problem(table.path, f"it has no column {name!r}", remedy).error()


def _components(table: Table, masks: tuple[str, ...]) -> _Columns:
    """CompCor components. Only the sidecar tells which mask an anatomical one came from."""
    columns = _matching(table, "t_comp_cor_*") if "temporal" in masks else {}
    if masks != ("temporal",) and any("_comp_cor_" in name for name in table.header):
        for name, about in read_json(table.path.with_suffix(".json")).items():
            if name in table and isinstance(about, dict) and about.get("Mask") in masks:
                columns[name] = _column(table, name)
    if not columns:
        cause = f"it has no CompCor components of the kind {' or '.join(masks)}"
        raise Problem(table.path, cause, "Choose other --confounds").error()
    return columns


def _scrubbed(table: Table) -> _Columns:
    """Volumes with much motion, and the short stretches left between them (Power et al. 2014)."""
    outlier = np.zeros(len(table), bool)
    for name, threshold in _SCRUB_THRESHOLDS.items():
        # The first volume has nothing to differ from.
        outlier[1:] |= _column(table, name)[1:] > threshold
    if outlier.any():
        edges = [-1, *np.flatnonzero(outlier), len(table)]
        for before, after in pairwise(edges):
            if after - before - 1 < _SHORTEST_KEPT_STRETCH:
                outlier[before + 1 : after] = True
    volumes = np.arange(len(table))
    return {f"scrubbed{i:03d}": (volumes == i).astype(float) for i in np.flatnonzero(outlier)}


def marked_dummy_scans(confounds: pd.DataFrame) -> int:
    """How many volumes at the start a table from `read_confounds` marks as not steady."""
    unsteady = (confounds.filter(regex="(?i)^non[ _]steady[ _]state").to_numpy() != 0).any(axis=1)
    return int(np.cumprod(unsteady).sum())
