"""Choose one of the spaces and resolutions that a derivative dataset offers."""

import re
from typing import NamedTuple

import numpy as np

from boldscout.errors import InputError, Problem
from boldscout.inputs.images import load_image
from boldscout.inputs.names import NIFTI, BidsFile
from boldscout.phrases import listed

_FIRST_CHOICES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
#: Names of one person's own anatomy or scanner, from BIDS and from common pipelines.
INDIVIDUAL_SPACES = {"T1w", "T2w", "anat", "boldref", "fsnative", "func", "individual", "native"}
INDIVIDUAL_SPACES |= {"orig", "run", "sbref", "scanner", "session"}
#: The entities that name a parcellation.
ATLAS = ("atlas", "seg")


class Space(NamedTuple):
    name: str
    details: tuple[str, ...]  #: such as "res-2"
    form: str  #: volume, cifti, gifti or parcels

    def __str__(self) -> str:
        return ":".join([self.name, *self.details, *[self.form] * (self.form != "volume")])


def space_of(file: BidsFile) -> Space:
    form = "gifti" if file.extension.endswith(".gii") else "cifti"
    form = "volume" if file.extension in NIFTI else form
    form = "parcels" if file.extension in (".ptseries.nii", ".pscalar.nii") else form
    named = ("cohort", "res", "den", *ATLAS)
    details = [f"{key}-{value}" for key, value in file.entities.items() if key in named]
    return Space(file.entities.get("space", "native"), tuple(details), form)


def in_one_space(files: list[BidsFile], wanted: str | None) -> list[BidsFile]:
    """The files in the space that `wanted` names or else in the first by `_preference`.

    Of several resolutions, the coarsest is taken.
    """
    offered = sorted({space_of(file) for file in files}, key=lambda s: (_preference(s), s))
    parts = set(re.split("[:_]", wanted.removeprefix("space-").lower())) if wanted else set()
    fitting = [s for s in offered if parts <= {x.lower() for x in (s.name, *s.details, s.form)}]
    if fitting:
        rivals = [space for space in fitting if _preference(space) == _preference(fitting[0])]
        versions = [[file for file in files if space_of(file) == space] for space in rivals]
        return max(versions, key=_voxel_volume) if len(versions) > 1 else versions[0]
    remedy = f"Choose from {listed(offered)}"
    raise Problem("--space", f"there is no image in the space {wanted}", remedy).error()


def _preference(space: Space) -> tuple[object, ...]:
    """Templates before individual spaces; volumes, CIFTI, GIFTI, parcels; then the run's own
    resolution, or the lowest density. Other values of `res-` tie: they are indices, not sizes."""
    details = dict(detail.split("-", 1) for detail in space.details)
    return (
        space.name in INDIVIDUAL_SPACES,
        ("volume", "cifti", "gifti", "parcels").index(space.form),
        (*_FIRST_CHOICES, space.name).index(space.name),
        # "fsaverage" is the densest of its family.
        "fsaverage7" if space.name == "fsaverage" else space.name,
        details.get("res", "native") != "native",
        float(re.sub(r"\D", "", details.get("den", "")) or 0),
        details.get("cohort", ""),
    )


def _voxel_volume(files: list[BidsFile]) -> tuple[float, bool]:
    """In mm³, by the first header. Without one, as in a DataLad clone, `res-2` comes first."""
    try:
        affine = getattr(load_image(files[0].path), "affine", np.zeros((4, 4)))
    except InputError:
        affine = np.zeros((4, 4))
    return round(abs(np.linalg.det(affine)), 6), files[0].entities.get("res", "").lstrip("0") == "2"
