"""Choose one of the spaces and resolutions that a derivative dataset offers."""

import re
from typing import NamedTuple

from boldscout.errors import Problem
from boldscout.inputs.names import NIFTI, BidsFile
from boldscout.phrases import listed

_FIRST_CHOICES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
#: Names of one person's own anatomy or scanner, from BIDS and from common pipelines.
INDIVIDUAL_SPACES = {"T1w", "T2w", "anat", "boldref", "fsnative", "func", "individual", "native"}
INDIVIDUAL_SPACES |= {"orig", "run", "sbref", "scanner", "session"}


class Space(NamedTuple):
    name: str
    details: tuple[str, ...]  #: such as "res-2"
    form: str  #: volume, cifti or gifti

    def __str__(self) -> str:
        return ":".join([self.name, *self.details, *[self.form] * (self.form != "volume")])


def space_of(file: BidsFile) -> Space:
    form = "gifti" if file.extension.endswith(".gii") else "cifti"
    form = "volume" if file.extension in NIFTI else form
    details = [f"{k}-{v}" for k, v in file.entities.items() if k in ("cohort", "res", "den")]
    return Space(file.entities.get("space", "native"), tuple(details), form)


def in_one_space(files: list[BidsFile], wanted: str | None) -> list[BidsFile]:
    """The files in the space that `wanted` names or else in the first by `_preference`."""
    offered = sorted({space_of(file) for file in files}, key=_preference)
    parts = set(re.split("[:_]", wanted.removeprefix("space-").lower())) if wanted else set()
    for space in offered:
        if parts <= {part.lower() for part in (space.name, *space.details, space.form)}:
            return [file for file in files if space_of(file) == space]
    remedy = f"Choose from {listed(offered)}"
    raise Problem("--space", f"there is no image in the space {wanted}", remedy).error()


def _preference(space: Space) -> tuple[object, ...]:
    """Templates before individual spaces; volumes, CIFTI, GIFTI; then the smallest images."""
    sizes = {
        key: re.sub(r"\D", "", value) for key, value in (d.split("-", 1) for d in space.details)
    }
    return (
        space.name in INDIVIDUAL_SPACES,
        ("volume", "cifti", "gifti").index(space.form),
        (*_FIRST_CHOICES, space.name).index(space.name),
        # "fsaverage" is the densest of its family.
        "fsaverage7" if space.name == "fsaverage" else space.name,
        -float(sizes.get("res") or "inf"),
        float(sizes.get("den") or 0),
        space.details,
    )
