"""An output folder as tables, images and models."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import pandas as pd

from boldscout.derivatives.manifests import Manifest, read_manifests, subjects_in
from boldscout.derivatives.saved_models import load
from boldscout.derivatives.tables import read_table
from boldscout.errors import InputError, Problem
from boldscout.phrases import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Files(Mapping[str, Any]):
    """Opens a file when it is asked for. `paths` tells where each is."""

    def __init__(self, paths: dict[str, Path], read: Callable[[Path], Any]) -> None:
        self.paths, self._read = paths, read

    def __getitem__(self, name: str) -> Any:
        if name not in self.paths:
            raise KeyError(f"{name!r} is not among {listed(self.paths, 30)}")
        return self._read(self.paths[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.paths)

    def __len__(self) -> int:
        return len(self.paths)

    def __repr__(self) -> str:
        return f"Files({listed(self.paths, 30)})"


@dataclass(frozen=True)
class Result:
    """One analysis or stage of one task.

    A file's key is its name without the task, the space, the analysis and the extension:
    `summary`, `dseg`, `sub-01_probseg` or `sub-01_contrast-face_stat-effect_statmap`.
    """

    tables: Files  #: as pandas DataFrames
    images: Files  #: as nibabel images
    models: Files
    backgrounds: dict[str, Path | None]  #: by participant

    @property
    def summary(self) -> pd.DataFrame:
        return self.tables["summary"]

    @property
    def model(self) -> Any:
        return self.models["model"]

    def plot(self, subject: str | None = None) -> "Figure":
        """Draw a participant's label map; by default the group's, or else the first person's."""
        from boldscout.plotting.label_maps import BrainMap
        from boldscout.plotting.maps import plot_brain_map
        from boldscout.plotting.style import plain

        owners = [subject.removeprefix("sub-")] if subject else [None, *self.backgrounds]
        for owner in owners:
            if path := self.images.paths.get(f"sub-{owner}_dseg" if owner else "dseg"):
                brain = BrainMap.load(path, self.backgrounds.get(owner or owners[1] or ""))
                names = zip(self.summary["index"], self.summary["name"], strict=True)
                if figure := plot_brain_map(brain, {at: plain(name, 40) for at, name in names}):
                    return figure
        raise InputError(f"There is no label map of {subject or 'anyone'} that can be drawn.")


def open_results(output_dir: str | PathLike[str], task: str | None = None) -> dict[str, Result]:
    """Open an output folder as tables, images and models.

    Parameters
    ----------
    output_dir : path
        Of this release or of an earlier one.
    task : str, optional
        Needed if the folder holds several.

    Returns
    -------
    dict
        By the name of each analysis, and for "preprocess" and "effects", a `Result`. That has the
        mappings `tables`, `images` and `models`, which read a file when it is asked for, the
        short cuts `summary` and `model`, and `plot(subject=None)` for its label map.

    References
    ----------
    The manual's page on outputs explains each file.

    Examples
    --------
    After `boldscout study results group`, `open_results("results")["systems"].summary` is the table
    of systems. A folder without results is refused:

    >>> open_results("nothing")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    boldscout.errors.InputError: ...nothing: it holds no results. Give boldscout's output folder.
    """
    root = Path(output_dir)
    owners = (None, *subjects_in(root))
    done = [m for owner in owners for m in read_manifests(root, owner) if m.task and m.fingerprint]
    tasks = sorted({str(manifest.task) for manifest in done})
    if not tasks:
        raise Problem(root, "it holds no results", "Give boldscout's output folder").error()
    if task not in tasks and (task or len(tasks) > 1):
        raise Problem(root, f"it holds the tasks {listed(tasks)}", "Choose one with task=").error()
    products: dict[str, list[Manifest]] = {}
    for manifest in done:
        if manifest.task == (task or tasks[0]):
            products.setdefault(manifest.product, []).append(manifest)
    return {name: _result(root, name, manifests) for name, manifests in products.items()}


def _result(root: Path, product: str, manifests: list[Manifest]) -> Result:
    names = sorted(name for manifest in manifests for name in manifest.files if "/" in name)
    shared = re.compile(f"task-{re.escape(str(manifests[0].task))}$|space-|desc-{product}$")

    def files(ending: str, read: Callable[[Path], Any]) -> Files:
        paths = {}
        for path in (root / name for name in names if re.search(ending, name)):
            parts = path.name.partition(".")[0].split("_")
            paths["_".join(part for part in parts if not shared.match(part))] = path
        return Files(paths, read)

    people = (person for manifest in manifests for person in manifest.analysed(root).participants)
    return Result(
        files(r"\.tsv$", read_table),
        files(r"\.nii(\.gz)?$", nib.load),
        files(r"_model\.npz$", load),
        {person.subject: person.reference for person in people},
    )
