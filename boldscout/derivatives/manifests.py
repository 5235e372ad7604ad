"""The record of one product in the output folder: its files, and what they were made from."""

import dataclasses
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from glob import escape
from pathlib import Path
from typing import Any

from boldscout.derivatives.atomic import PARTIAL_PREFIX, atomic_path
from boldscout.derivatives.checksums import Checksums
from boldscout.derivatives.tables import read_json, write_json
from boldscout.errors import Problem
from boldscout.inputs.study import Participant, Task

#: Version 2 added the decisions.
FORMAT_VERSION = 2
FOLDER = "logs/manifests"
SUPERSEDED = "superseded"
REPORT = "report"


@dataclass(frozen=True)
class Manifest:
    """All paths are relative to the output folder."""

    product: str
    task: str | None = None  #: None for a report, which covers every task
    subject: str | None = None  #: None at the group level
    fingerprint: str | None = None  #: of the steps and their inputs; None until all files are there
    files: dict[str, str] = field(default_factory=dict)  #: path to SHA-256
    inputs: dict[str, str] = field(default_factory=dict)  #: the derivatives it was made from
    shared_settings: dict[str, Any] = field(default_factory=dict)
    participants: list[dict[str, Any]] = field(default_factory=list)
    categories: dict[str, str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    references: list[str] = field(default_factory=list)
    decisions: list[dict[str, Any]] = field(default_factory=list)  #: name, value and figures

    @property
    def name(self) -> str:
        owner = f"sub-{self.subject}" if self.subject else "group"
        return "_".join([owner, *([f"task-{self.task}"] if self.task else []), self.product])

    def path(self, root: Path) -> Path:
        return root / FOLDER / f"{self.name}.json"

    def about(self, root: Path, task: Task) -> "Manifest":
        """Record who was analysed, for reports that are made without the study."""
        records = [
            {
                "subject": person.subject,
                "space": person.space,
                "attributes": person.attributes,
                "mask": _relative(root, person.mask),
                "reference": _relative(root, person.reference),
            }
            for person in task.participants
        ]
        return replace(self, participants=records, categories=task.categories)

    def analysed(self, root: Path) -> Task:
        """What `about` recorded."""
        people = []
        for record in self.participants:
            images = {key: record[key] and root / record[key] for key in ("mask", "reference")}
            people.append(Participant(task=str(self.task), **(record | images)))
        return Task(str(self.task), tuple(people), self.categories)


def read_manifest(path: Path) -> Manifest | None:
    """None where there is none, or only a damaged one: its product is then made again."""
    try:
        content = read_json(path)
        if content.pop("format_version") <= FORMAT_VERSION:
            return Manifest(**content)
    except (FileNotFoundError, KeyError, TypeError, ValueError):
        return None
    cause = "was written by a newer boldscout"
    raise Problem(path, cause, "Upgrade boldscout, or use another output folder").error()


def read_manifests(root: Path, subject: str | None) -> list[Manifest]:
    """The manifests of one participant, or with None those of the group."""
    owner = f"sub-{escape(subject)}" if subject else "group"
    found = map(read_manifest, sorted((root / FOLDER).glob(f"{owner}_*.json")))
    return [manifest for manifest in found if manifest]


def subjects_in(root: Path) -> list[str]:
    names = (path.name.partition("_")[0] for path in (root / FOLDER).glob("sub-*.json"))
    return sorted({name.removeprefix("sub-") for name in names})


def unchanged(root: Path, files: Mapping[str, str], checksums: Checksums) -> bool:
    return all(
        (root / name).is_file() and checksums.of(root / name) == checksum
        for name, checksum in files.items()
    )


def publish(root: Path, manifest: Manifest, folders: Iterable[Path], checksums: Checksums) -> None:
    """Replace a product's files by those in `folders`. A kill leaves it marked unfinished."""
    sources = {
        path.relative_to(folder).as_posix(): path
        for folder in folders
        for path in sorted(folder.rglob("*"))
        if path.is_file() and not any(part[0] in "_." for part in path.relative_to(folder).parts)
    }
    previous = read_manifest(manifest.path(root))
    earlier = list(previous.files) if previous else []
    _write(root, replace(manifest, fingerprint=None, files=dict.fromkeys([*earlier, *sources], "")))
    for name in earlier:
        _inside(root, name).unlink(missing_ok=True)
    _remove_partial_files(root, {*earlier, *sources})
    for name, source in sources.items():
        with atomic_path(root / name) as partial:
            shutil.copyfile(source, partial)
    _write(root, replace(manifest, files={name: checksums.of(root / name) for name in sources}))


def supersede(root: Path, manifest: Manifest) -> None:
    """Move a product out of the results, into a folder where it can still be looked at."""
    _write(root, replace(manifest, fingerprint=None))
    for name in [*manifest.files, manifest.path(root).relative_to(root).as_posix()]:
        if _inside(root, name).exists():
            (root / SUPERSEDED / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).replace(root / SUPERSEDED / name)


def _write(root: Path, manifest: Manifest) -> None:
    content = {"format_version": FORMAT_VERSION, **dataclasses.asdict(manifest)}
    write_json(manifest.path(root), content)


def _remove_partial_files(root: Path, names: set[str]) -> None:
    """Those that a killed run left of these files. Others may belong to a job that is running."""
    for folder in {Path(name).parent for name in names}:
        for partial in (root / folder).glob(f"{PARTIAL_PREFIX}*"):
            if (folder / partial.name.split("-", 2)[-1]).as_posix() in names:
                partial.unlink(missing_ok=True)


def _inside(root: Path, name: str) -> Path:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        cause = f"lists {name}, which is outside the output folder"
        raise Problem(root / FOLDER, cause, "Use another output folder").error()
    return root / name


def _relative(root: Path, path: Path | None) -> str | None:
    if path is None:
        return None
    return str(path.relative_to(root) if path.is_relative_to(root) else path)
