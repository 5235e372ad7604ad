"""What the name of a BIDS file says."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

NIFTI = (".nii", ".nii.gz")

Key = tuple[tuple[str, str], ...]

_INDICES = ("run", "echo", "chunk", "flip", "inv")


@dataclass(frozen=True, eq=False)
class BidsFile:
    """A file and the parts of its name.

    pybids looks for entities in the whole path, so a study kept under `/data/task-old/` would
    be misread; they are taken from the file's own name instead.
    """

    path: Path
    folder: tuple[str, ...]  #: below the dataset's root
    entities: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def parse(cls, path: Path, root: Path) -> Self:
        start, _, end = path.name.rpartition("_")
        suffix, dot, extension = end.partition(".")
        pairs = (part.partition("-") for part in start.split("_"))
        entities = {name: value for name, dash, value in pairs if dash}
        return cls(path, path.parent.relative_to(root).parts, entities, suffix, dot + extension)

    def without(self, *names: str) -> dict[str, str]:
        return {name: value for name, value in self.entities.items() if name not in names}


def key_of(entities: Mapping[str, str]) -> Key:
    """Entities in a form that compares and sorts as BIDS means: run-1 is run-01, before run-10."""
    padded = {
        name: value.lstrip("0").zfill(9) if name in _INDICES and value.isdigit() else value
        for name, value in entities.items()
    }
    leading = [(name, padded.pop(name)) for name in ("sub", "ses", "task") if name in padded]
    return (*leading, *sorted(padded.items()))


def grouped(
    files: Iterable[BidsFile], entities: Callable[[BidsFile], Mapping[str, str]]
) -> dict[Key, list[BidsFile]]:
    """Files that agree in the chosen entities, in order."""
    groups: dict[Key, list[BidsFile]] = {}
    for file in sorted(files, key=lambda file: (key_of(file.entities), file.path)):
        groups.setdefault(key_of(entities(file)), []).append(file)
    return dict(sorted(groups.items()))


def label(entities: Mapping[str, str]) -> str:
    return "_".join(f"{name}-{value}" for name, value in entities.items())
