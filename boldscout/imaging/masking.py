"""Images, as files or in memory, turned into one (maps, voxels) array for each run of a subject."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from boldscout.arrays import Floats
from boldscout.errors import InputError, Problem
from boldscout.geometry import Geometry
from boldscout.inputs.images import count_volumes, grid_of_image, open_image, read_voxels
from boldscout.preprocess.regions import binarise, on_voxels

_KINDS = nib.Nifti1Image | nib.Cifti2Image


@dataclass(frozen=True)
class Source:
    """One image that the caller gave."""

    image: Any
    path: Path | None  #: None for an image in memory

    @classmethod
    def of(cls, given: Any) -> "Source":
        path = Path(given) if isinstance(given, str | PathLike) else None
        image = open_image(path) if path else given
        if not isinstance(image, _KINDS):
            cause = f"it is of type {type(image).__name__}, and no NIfTI or CIFTI image"
            raise Problem(path or "An input", cause, "Give a path or a nibabel image").error()
        return cls(image, path)

    @property
    def name(self) -> Path:
        return self.path or Path(self.image.get_filename() or "An image in memory")

    def read(self, geometry: Geometry) -> Floats:
        """(maps, voxels)."""
        if not geometry.same_grid(grid_of_image(self.image)):
            cause = "its voxels are not those of the images it is analysed with"
            raise Problem(self.name, cause, "Resample them to one grid").error()
        if self.path:
            return read_voxels(self.path, geometry)
        data = np.asarray(self.image.dataobj, np.float32)
        if geometry.is_surface:
            return data[:, geometry.mask]
        return np.ascontiguousarray(data.reshape(*geometry.mask.shape, -1)[geometry.mask].T)


#: The images whose maps, one after another, make up a run or a repeat.
Stack = list[Source]


def as_subjects(images: Any) -> list[list[Stack]]:
    """Each subject's runs. As in nilearn, a list of single maps counts as one image."""
    subjects = _parts(images)
    if _are_single_maps(subjects):
        return [[subjects]]
    return [_runs(subject) for subject in subjects]


def find_voxels(stacks: list[Stack], mask: Any) -> Geometry:
    """Those of the images' grid that lie in `mask`; without one, those that hold data."""
    grid = grid_of_image(stacks[0][0].image)
    if mask is None:
        keep = np.zeros(grid.n_voxels, bool)
        for source in (source for stack in stacks for source in stack):
            keep |= np.nan_to_num(source.read(grid)).any(axis=0)
        where, cause = stacks[0][0].name, "it holds only zeros and NaN"
    else:
        source = Source.of(mask)
        if count_volumes(source.image) != 1:
            raise Problem(source.name, "the mask has several maps", "Give a single one").error()
        own = grid_of_image(source.image)
        region = own.unmask(binarise(source.read(own)[0], source.name))
        keep = on_voxels(region, own, grid, source.name)
        where, cause = source.name, "the mask holds no voxel of the images"
    if not keep.any():
        raise Problem(where, cause, "Give images of a brain, and a mask in their space").error()
    return grid.restrict(keep)


def read_stack(stack: Stack, geometry: Geometry) -> Floats:
    """(maps, voxels)."""
    return np.concatenate([source.read(geometry) for source in stack])


def _parts(given: Any) -> list[Any]:
    """The members of a list, with each image opened."""
    members = given if isinstance(given, list | tuple) else [given]
    if not members:
        raise InputError("A list of images is empty. Give at least one image.")
    return [part if isinstance(part, list | tuple) else Source.of(part) for part in members]


def _runs(subject: Any) -> list[Stack]:
    if isinstance(subject, Source):
        return [[subject]]
    runs = _parts(subject)
    if _are_single_maps(runs):
        return [runs]
    return [[run] if isinstance(run, Source) else list(map(Source.of, run)) for run in runs]


def _are_single_maps(parts: list[Any]) -> bool:
    return all(isinstance(part, Source) and count_volumes(part.image) == 1 for part in parts)
