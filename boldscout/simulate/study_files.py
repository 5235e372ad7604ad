"""The folder of a simulated study, and how its files are written."""

import json
import shutil
from pathlib import Path
from typing import Any

import pandas as pd

from boldscout import __version__
from boldscout.derivatives.images import save_image
from boldscout.errors import Problem
from boldscout.preprocess.volume import Volume

GENERATOR = "boldscout-simulate"
TRUTH = Path("sourcedata", "truth")
PREPROCESSED = Path("derivatives", "fmriprep")


def is_simulated(folder: Path) -> bool:
    try:
        description = json.loads((folder / "dataset_description.json").read_text("utf-8"))
        return bool(description["GeneratedBy"][0]["Name"] == GENERATOR)
    except (OSError, ValueError, LookupError, TypeError):
        return False


def clear_folder(folder: Path, preprocessed: bool) -> None:
    """Remove an earlier simulation, keeping analyses of it. Refuse a folder of anything else."""
    if folder.exists() and not folder.is_dir():
        raise Problem(folder, "this is a file", "Name a new or empty folder").error()
    for each in [folder, folder / PREPROCESSED] if preprocessed else [folder]:
        if each.is_dir() and any(each.iterdir()) and not is_simulated(each):
            cause = f"the folder holds files that {GENERATOR} did not write"
            raise Problem(each, cause, "Name a new or empty folder").error()
    earlier = [*folder.glob("sub-*/"), folder / TRUTH]
    if is_simulated(folder / PREPROCESSED):
        earlier.append(folder / PREPROCESSED)
    for each in earlier:
        if each.is_dir():
            shutil.rmtree(each)
    for sidecar in folder.glob("task-*.json"):
        sidecar.unlink()


def describe(folder: Path, name: str, kind: str) -> None:
    description = {
        "Name": name,
        "BIDSVersion": "1.10.0",
        "DatasetType": kind,
        "License": "CC0",
        "Authors": ["The boldscout developers"],
        "GeneratedBy": [{"Name": GENERATOR, "Version": __version__}],
    }
    save_json(folder / "dataset_description.json", description)


def save_json(path: Path, content: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def save_table(path: Path, table: pd.DataFrame) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, sep="\t", index=False, na_rep="n/a", float_format="%.6g")


def save_volume(
    stem: Path, volume: Volume, sidecar: dict[str, Any] | None = None, t_r: float | None = None
) -> None:
    """Write `stem`.nii.gz, and `stem`.json if there is a sidecar."""
    save_image(Path(f"{stem}.nii.gz"), volume.image(t_r))
    if sidecar:
        save_json(Path(f"{stem}.json"), sidecar)
