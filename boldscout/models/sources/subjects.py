"""The arrays that `fit` is given, checked."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from boldscout.arrays import Array, Booleans, Floats, Integers
from boldscout.errors import InputError
from boldscout.quality.arrays import compare_arrays, measured_images


@dataclass(frozen=True, eq=False)
class Subject:
    images: Floats  #: (images, voxels)
    design: Floats  #: (images, covariates)
    coords: Floats  #: (voxels, dimensions)
    runs: Integers  #: (images,), counted from 0

    def take(self, chosen: Booleans) -> Self:
        return replace(
            self, images=self.images[chosen], design=self.design[chosen], runs=self.runs[chosen]
        )


def is_group(arrays: Any) -> bool:
    """Whether `arrays` holds a matrix for each subject, rather than being one matrix."""
    if isinstance(arrays, list | tuple):
        return len(arrays) > 0 and np.ndim(arrays[0]) == 2
    return np.ndim(arrays) == 3


def read_subjects(images: Any, design: Any, coords: Any, runs: Any = None) -> list[Subject]:
    """One entry for each subject. A design or coordinates that all share may be given once."""
    if not is_group(images):
        return [_subject(images, design, coords, runs, "")]
    count = len(images)
    designs, positions = (part if is_group(part) else [part] * count for part in (design, coords))
    runs = [None] * count if runs is None else runs
    if not count == len(designs) == len(positions) == len(runs):
        raise InputError(
            f"There are images of {count} subjects, {len(designs)} designs, {len(positions)} sets "
            f"of coordinates and {len(runs)} lists of runs. Give one of each for every subject."
        )
    subjects = [
        _subject(
            images[index], designs[index], positions[index], runs[index], f" of subject {index}"
        )
        for index in range(count)
    ]
    if len({(s.design.shape[1], s.coords.shape[1]) for s in subjects}) > 1:
        raise InputError(
            "The subjects differ in their number of covariates or of dimensions. "
            "Give a column of zeros for a covariate that a subject lacks."
        )
    compare_arrays({f"images[{at}]": one.images for at, one in enumerate(subjects)}, units=True)
    return subjects


def matrix(values: Any, name: str, shape: str, columns: int | None = None) -> Floats:
    """A finite, two-dimensional array of floats."""
    try:
        array: Array = np.asarray(values)
        array = array if array.dtype == np.float32 else array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers. Give one of {shape}.") from error
    if array.ndim != 2 or array.size == 0 or columns not in (None, array.shape[1]):
        wanted = f"{shape} with {columns} columns" if columns else shape
        raise InputError(f"{name} has the shape {array.shape}. Give an array of {wanted}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Leave those rows or voxels out.")
    return array


def _subject(images: Any, design: Any, coords: Any, runs: Any, whose: str) -> Subject:
    images = matrix(images, f"images{whose}", "(images, voxels)")
    design = matrix(design, f"design{whose}", "(images, covariates)").astype(float)
    coords = matrix(coords, f"coords{whose}", "(voxels, dimensions)").astype(float)
    runs = np.zeros(len(images)) if runs is None else np.asarray(runs)
    if len(design) != len(images) or runs.shape != (len(images),):
        raise InputError(
            f"There are {len(images)} images{whose}, {len(design)} rows of the design and "
            f"{runs.size} run labels. Give a row, and a label if any, for each image."
        )
    if len(coords) != images.shape[1] or len(coords) < 2 or coords.shape[1] > 3:
        raise InputError(
            f"coords{whose} has the shape {coords.shape}, and the images have {images.shape[1]} "
            "voxels. Give at least two voxels, with a row of up to three coordinates for each."
        )
    if not design.any() or not images.any():
        raise InputError(f"The design or the images{whose} are all zero. Leave them out.")
    if not (measured := measured_images(images, f"images{whose}")).all():
        images, design, runs = images[measured], design[measured], runs[measured]
    return Subject(images, design, coords, np.unique(runs, return_inverse=True)[1])
