"""Where each derivative lives. `root` is the output folder, or a step's folder of like layout."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from boldscout.inputs.spaces import INDIVIDUAL_SPACES
from boldscout.inputs.study import Participant, Task

_LONGEST_LABEL = 48
_IMAGE_EXTENSIONS = (".nii.gz", ".dscalar.nii", ".dlabel.nii", ".pscalar.nii", ".plabel.nii")


def label(name: str) -> str:
    """A BIDS label for any name. One that had to change ends in a digest, to stay distinct."""
    plain = re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))[:_LONGEST_LABEL]
    return name if plain == name else plain + _digest(name)


def labels(names: Sequence[str]) -> list[str]:
    """Labels that stay distinct on a disk that ignores case, as a Mac's does under Docker too."""
    plain = [label(name) for name in names]
    uses = Counter(one.lower() for one in plain)
    return [one if uses[one.lower()] == 1 or one.islower() else one + _digest(one) for one in plain]


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:8]


def subject_file(root: Path, participant: Participant, ending: str) -> Path:
    """sub-X/func/sub-X_task-T[_space-S]_<ending>"""
    subject = f"sub-{participant.subject}"
    space = f"_space-{participant.space}" if participant.space else ""
    return root / subject / "func" / f"{subject}_task-{participant.task}{space}_{ending}"


def group_file(root: Path, task: str, ending: str, space: str | None = None) -> Path:
    """group/task-T[_space-S]_<ending>"""
    return root / "group" / f"task-{task}{f'_space-{space}' if space else ''}_{ending}"


def lookup_file(root: Path, task: str, desc: str) -> Path:
    """The table of names and colours for the label maps of one analysis."""
    return root / f"task-{task}_desc-{desc}_dseg.tsv"


def find_image(stem: Path) -> Path | None:
    """The volume or CIFTI file that was written for a path without an extension."""
    found = (stem.with_name(stem.name + end) for end in _IMAGE_EXTENSIONS)
    return next((path for path in found if path.exists()), None)


def sidecar_of(path: Path) -> Path:
    return path.with_name(f"{path.name.partition('.')[0]}.json")


def common_space(task: Task) -> str | None:
    """The template that all participants are in, or None. Their grids may still differ."""
    spaces = {participant.space for participant in task.participants}
    return spaces.pop() if len(spaces) == 1 and not spaces & INDIVIDUAL_SPACES else None
