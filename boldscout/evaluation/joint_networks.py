"""`GroupNetworks` for people whose masks differ: their maps, stability and subdivision."""

import hashlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from sklearn.base import clone

from boldscout.arrays import Booleans, Floats, Integers
from boldscout.errors import InputError, StudyWarning
from boldscout.evaluation.group_networks import locate
from boldscout.evaluation.networks import N_PARTS, Segmentation, best_order, kappas
from boldscout.geometry import Geometry
from boldscout.grayordinates import expand
from boldscout.models.networks import GroupNetworks, TimecourseMixture
from boldscout.models.networks.mixture import mixture_of


@dataclass(frozen=True)
class GroupSeries:
    """People's series on disk, as a sequence of arrays at the group's voxels."""

    paths: Sequence[Path]  #: .npy files of (own voxels, time)
    geometries: Sequence[Geometry]
    shared: Geometry
    half: int | None = None  #: 0 or 1 for only that half of each recording
    members: Sequence[Booleans] | None = None  #: of each person's voxels, the only ones to use

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, subject: int) -> Floats:
        positions = locate(self.shared, self.geometries[subject])
        if self.members is not None:
            positions = np.where(self.members[subject][positions], positions, -1)
        series = self.recording(subject)[positions]
        series[positions < 0] = 0
        return series

    def recording(self, subject: int) -> Floats:
        """At the person's own voxels."""
        series: Floats = np.load(self.paths[subject], mmap_mode="r")
        return series if self.half is None else np.array_split(series, 2, axis=1)[self.half]

    def map_subject(self, model: GroupNetworks, subject: int) -> TimecourseMixture:
        """The person's networks at their own voxels, with those that the group lacks."""
        series, voxels = self.recording(subject), locate(self.geometries[subject], self.shared)
        if self.members is not None:
            series, voxels = series[self.members[subject]], voxels[self.members[subject]]
        return mixture_of(series, model.predict_proba(series, voxels=voxels))


def joint_stability(model: GroupNetworks, series: GroupSeries, refit: bool) -> Iterator[float]:
    """For each person, the mean κ between their maps from the two halves of the recordings.

    With `refit`, each half has a group model of its own. Otherwise both take `model`.
    """
    halves, n_networks = [replace(series, half=half) for half in (0, 1)], model.n_components
    with warnings.catch_warnings():
        # A half that fits badly shows in the score.
        warnings.simplefilter("ignore", StudyWarning)
        fits = [_fit_half(model, half, refit) for half in halves]
    (first_group, first), (second_group, second) = fits
    renumbered = np.append(np.argsort(best_order(first_group, second_group, n_networks)), -1)
    for earlier, later in zip(first, second, strict=True):
        yield float(kappas(earlier, renumbered[later], n_networks).mean())


def _fit_half(
    model: GroupNetworks, half: GroupSeries, refit: bool
) -> tuple[Integers, list[Integers]]:
    if refit:
        fitted = clone(model).fit(half)
        return fitted.group_labels_, fitted.labels_
    return model.group_labels_, [model.predict(half[subject]) for subject in range(len(half))]


def subdivide_jointly(
    model: GroupNetworks, series: GroupSeries, members: Sequence[Booleans]
) -> Iterator[Segmentation]:
    """Split everyone's `members` in two with one model. Each result covers only the members."""
    present = [subject for subject, chosen in enumerate(members) if chosen.any()]
    inside = GroupSeries(
        [series.paths[subject] for subject in present],
        [series.geometries[subject] for subject in present],
        series.shared,
        members=[members[subject] for subject in present],
    )
    parts = clone(model).set_params(n_components=N_PARTS).fit(inside) if present else None
    for subject in range(len(series)):
        if parts is not None and subject in present:
            yield Segmentation.of(inside.map_subject(parts, present.index(subject)))
        else:
            yield Segmentation.unlabelled(0, N_PARTS, series.recording(subject).shape[1])


def record_geometry(model: GroupNetworks, geometry: Geometry, space: str) -> None:
    """Note in a model where its voxels lie, so that other people can be mapped onto it."""
    model.space_, model.mask_, model.affine_ = space, geometry.mask, geometry.affine
    model.layout_ = _layout(geometry)


def recorded_geometry(model: GroupNetworks, like: Geometry) -> Geometry:
    """The voxels that `record_geometry` noted, if a person with the voxels `like` can take them."""
    if model.layout_ != _layout(like):
        raise InputError("its voxels, vertices or parcels are not of the kind that the study has")
    geometry = replace(like, mask=model.mask_, affine=model.affine_)
    if (locate(like, geometry) < 0).all():
        raise InputError("it has none of the study's voxels")
    return geometry


def _layout(geometry: Geometry) -> str:
    """A digest of the rows of a CIFTI file. Volumes in one space correspond by position."""
    if not geometry.is_surface:
        return "volume"
    dense, rows = expand(geometry.brain_models)
    members = [values.tolist() for values in (rows, dense.name, dense.vertex, dense.voxel)]
    return hashlib.sha256(repr(members).encode()).hexdigest()
