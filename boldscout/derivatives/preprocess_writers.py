"""Writing preprocessing's images and tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from boldscout.arrays import Array
from boldscout.derivatives.archive import write_archive
from boldscout.derivatives.images import save_image, write_map, write_sidecar
from boldscout.derivatives.names import sidecar_of, subject_file
from boldscout.derivatives.preprocessed import MASK, MOTION, carpet_file, run_file
from boldscout.derivatives.tables import read_json, write_json, write_table
from boldscout.geometry import Geometry
from boldscout.inputs.study import BoldRun, Participant
from boldscout.preprocess.confounds import explain
from boldscout.preprocess.volume import Volume


def write_series(
    root: Path,
    run: BoldRun,
    space: str | None,
    series: Volume,
    metadata: Mapping[str, Any],
    n_jobs: int = 1,
) -> str:
    """Return the path within `root`."""
    path = run_file(root, run, "desc-preproc_bold.nii.gz", space)
    about = {"TaskName": run.entities["task"], "RepetitionTime": run.t_r, "SkullStripped": False}
    write_sidecar(path, about | dict(metadata))
    return save_image(path, series.image(run.t_r), n_jobs).relative_to(root).as_posix()


def write_confounds(root: Path, run: BoldRun, table: pd.DataFrame) -> str:
    """Return the path within `root`."""
    path = run_file(root, run, "desc-confounds_timeseries.tsv")
    write_table(path, table, {name: explain(name) for name in table})
    sidecar = read_json(sidecar_of(path))
    write_json(
        sidecar_of(path), {name: sidecar[name] | table.attrs.get(name, {}) for name in table}
    )
    return path.relative_to(root).as_posix()


def write_mask(root: Path, participant: Participant, brain: Geometry) -> None:
    about = {"Type": "Brain", "Description": "Brain voxels that are valid in every run or map."}
    inside = np.ones(brain.n_voxels, bool)
    write_map(subject_file(root, participant, MASK), brain, inside, about)


def write_picture(
    root: Path, participant: Participant, ending: str, volume: Volume, about: str
) -> None:
    """A volume in the participant's space, such as the REFERENCE or the ANATOMY."""
    path = subject_file(root, participant, ending)
    write_sidecar(path, {"Description": about})
    save_image(path, Volume(volume.data.astype(np.float32), volume.affine).image())


def write_motion(root: Path, participant: Participant, tables: Mapping[str, pd.DataFrame]) -> None:
    """The named runs' motion, one after another, for the report."""
    if tables:
        joined = pd.concat(tables, names=["run", None]).reset_index("run")
        columns = {name: explain(name) for name in joined.columns[1:]} | {"run": "The run."}
        write_table(subject_file(root, participant, MOTION), joined, columns)


def write_carpets(root: Path, participant: Participant, carpets: Mapping[str, Array]) -> None:
    """The named runs' carpets, for the report."""
    write_archive(carpet_file(root, participant), dict(carpets))
