"""Gather the contrast maps that blobs are fitted to, and decide what their groups are."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from boldscout.arrays import Floats
from boldscout.derivatives.effects import (
    ContrastMap,
    EffectFiles,
    Level,
    read_contrast,
    read_geometry,
    read_null_maps,
)
from boldscout.errors import Problem, warn
from boldscout.evaluation.blob_images import (
    PARTICIPANT,
    SESSION,
    BlobImages,
    onto_grid,
    with_standard_error,
)
from boldscout.geometry import Geometry
from boldscout.glm.null_maps import N_NULL_MAPS
from boldscout.models.blobs.images import FEWEST_VOXELS, is_blank, spatial_axes

#: With more runs than this among several people, each person gives one map.
MOST_IMAGES = 200


@dataclass(frozen=True)
class Person:
    files: EffectFiles
    group: str | None = None  #: from participants.tsv


@dataclass(frozen=True, eq=False)
class _Image:
    person: Person
    entities: dict[str, str]
    effect: Floats
    error: Floats | None
    dof: float | None

    @classmethod
    def of(cls, person: Person, found: ContrastMap) -> Self:
        if found.t is None:
            return cls(person, found.entities, found.effect, None, None)
        return cls(person, found.entities, *with_standard_error(found.effect, found.t), found.dof)

    @property
    def name(self) -> str:
        entities = {"sub": self.person.files.subject, **self.entities}
        return "_".join(f"{key}-{value}" for key, value in entities.items())

    def group(self, grouping: str | None) -> str:
        """A column of participants.tsv comes first, even if it is named `session`."""
        if self.person.group:
            return self.person.group
        if grouping == SESSION:
            return f"ses-{self.entities.get('ses', 'none')}"
        return f"sub-{self.person.files.subject}" if grouping == PARTICIPANT else ""


def gather(people: Sequence[Person], contrast: str, column: str | None) -> BlobImages | None:
    """The maps of these people on one grid, or None if nobody has the contrast."""
    level, grouping, images = _choose_levels(people, contrast, column)
    if not images:
        return None
    geometries = {person: read_geometry(person.files, whole_brain=True) for person in people}
    grid = _common_grid(geometries)
    volumes = {
        image: onto_grid(image.effect, geometries[image.person], grid).astype(np.float32)
        for image in images
    }
    for image in images:
        if is_blank(volumes[image]):
            warn(f"The map of {contrast!r} in {image.name} is blank, and is left out of the blobs.")
            del volumes[image]
    if not volumes or len(spatial_axes(grid.mask.shape)) < 2:
        cause = f"blobs need maps of at least {FEWEST_VOXELS} varying voxels in two dimensions"
        raise Problem(people[0].files.analysed_mask, cause, "Check the maps and --mask").error()
    groups = tuple(image.group(grouping) for image in volumes)
    if not _can_be_told_apart(groups):
        if column:
            warn(f"--group-column {column} gives no two groups with more than a single map in one.")
        grouping = None
    assert grid.affine is not None
    gathered = BlobImages(
        contrast,
        np.array(list(volumes.values())),
        grid.affine,
        tuple(image.person.files.subject for image in volumes),
        tuple(image.name for image in volumes),
        level,
        grouping,
        groups if grouping else None,
    )
    errors = [
        onto_grid(image.error, geometries[image.person], grid).astype(np.float32)
        for image in volumes
        if image.error is not None
    ]
    if len(errors) < len(volumes):
        return gathered
    dof, null_maps = sum(image.dof or 0 for image in volumes), _null_maps(geometries, grid)
    return replace(gathered, errors=np.array(errors), dof=dof, null_maps=null_maps)


def _null_maps(geometries: dict[Person, Geometry], grid: Geometry) -> Floats | None:
    """About as many as one person has, shared out among the first people who have any."""
    people = [person for person in geometries if person.files.null_maps][:N_NULL_MAPS]
    maps = [
        onto_grid(values, geometries[person], grid)
        for person in people
        for values in read_null_maps(person.files)[:: len(people)]
    ]
    return np.array(maps, dtype=np.float32) if maps else None


def _choose_levels(
    people: Sequence[Person], contrast: str, column: str | None
) -> tuple[Level, str | None, list[_Image]]:
    """What an image is and what a group is: the first pair of these that the study has."""
    alone = len(people) == 1
    by_session: list[tuple[Level, str]] = [("run" if alone else "session", SESSION)]
    by_person: list[tuple[Level, str]] = [("run", PARTICIPANT), ("session", PARTICIPANT)]
    choices = {None: by_session + by_person, SESSION: by_session, PARTICIPANT: by_person}

    def read(level: Level) -> list[_Image]:
        return [
            _Image.of(person, found)
            for person in people
            for found in read_contrast(person.files, contrast, level)
        ]

    if any(person.group for person in people):
        return "subject", column, read("subject")
    for level, grouping in choices[column]:
        images = read(level)
        if _can_be_told_apart([image.group(grouping) for image in images]):
            if alone or column or len(images) <= MOST_IMAGES:
                return level, grouping, images
            warn(
                f"There are over {MOST_IMAGES} maps of single {level}s, so blobs uses their means."
            )
    level = "run" if alone else "subject"
    return level, None, read(level)


def _can_be_told_apart(groups: Sequence[str]) -> bool:
    """Variation between groups from that within them."""
    return 1 < len(set(groups)) < len(groups)


def _common_grid(geometries: dict[Person, Geometry]) -> Geometry:
    grids = list(geometries.values())
    votes = Counter(next(grid for grid in grids if grid.same_grid(own)) for own in grids)
    [(grid, _)] = votes.most_common(1)
    for person, own in geometries.items():
        if not own.same_grid(grid):
            warn(f"For blobs, sub-{person.files.subject} was resampled to the others' grid.")
    return grid
