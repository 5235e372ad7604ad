"""Coordinates for the graded model: the part of condition space that the data occupy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.systems.subjects import Subject, sample_voxels

#: With more conditions than this, systems are sought along the group's leading principal axes.
MOST_DIMENSIONS = 96

#: About this many voxels show which axes the data occupy.
_AXIS_VOXELS = 10_000
#: An axis with less than this share of the mean variance holds only rounding error.
_EMPTY = 1e-7


@dataclass(frozen=True, eq=False)
class Space:
    """One subject's coordinates."""

    axes: Floats  #: (conditions, own dimensions), orthonormal
    from_group: Floats  #: (own dimensions, group dimensions)
    baseline: Floats  #: (own dimensions,) the unit vector of equal responses; 0 in centred data

    @property
    def n_dimensions(self) -> int:
        return len(self.from_group)

    def directions(self, subject: Subject) -> Floats:
        """(voxels, own dimensions), each of unit length."""
        return unit_rows(subject.effects @ self.axes.astype(np.float32))[0]

    def project(self, matrix: Floats) -> Floats:
        """A covariance on the group's axes, on the subject's. It is white along any other."""
        stretch = self.from_group @ (matrix - np.eye(len(matrix))) @ self.from_group.T
        return np.eye(self.n_dimensions) + stretch

    def level(self, covariance: Floats) -> float:
        """The mean variance over the contrasts of conditions."""
        total = np.trace(covariance) - self.baseline @ covariance @ self.baseline
        return max(float(total) / (len(covariance) - self.baseline.any()), 1e-30)

    def normalise(self, covariance: Floats) -> Floats:
        return covariance / self.level(covariance)

    def contrasts(self, values: Floats) -> Floats:
        """(voxels, own dimensions) less each voxel's mean over the conditions."""
        centred: Floats = values - np.outer(values @ self.baseline, self.baseline)
        return centred.astype(np.float32)


def unit_rows(values: Floats) -> tuple[Floats, Floats]:
    """The rows at unit length, and their lengths."""
    lengths = np.maximum(np.sqrt(np.vecdot(values, values)), 1e-18)
    return values / lengths[:, None], lengths


def group_axes(subjects: Sequence[Subject]) -> Floats:
    """(conditions, dimensions): orthonormal axes for the profiles."""
    n_conditions = len(subjects[0].present)
    scatter = np.zeros((n_conditions, n_conditions))
    for subject in sample_voxels(subjects, _AXIS_VOXELS):
        if n_conditions <= MOST_DIMENSIONS:
            own = _occupied(subject, np.eye(n_conditions))
            scatter += own @ own.T
        else:
            directions = unit_rows(subject.without_baseline(subject.effects))[0]
            scatter += directions.T @ directions
    values, vectors = np.linalg.eigh(scatter)
    axes: Floats = vectors[:, values > 1e-6 * values[-1]][:, -MOST_DIMENSIONS:]
    return np.ascontiguousarray(axes)


def subject_space(subject: Subject, group: Floats) -> Space:
    axes = _occupied(subject, group)
    baseline = subject.present @ axes / np.sqrt(subject.present.sum())
    # Beyond `MOST_DIMENSIONS`, or where a dimension is empty, the axes may all but miss it.
    in_space = np.linalg.norm(baseline) > 0.5 and len(baseline) > 1
    return Space(axes, axes.T @ group, unit_rows(baseline[None])[0][0] * in_space)


def contrast_moment(subject: Subject, space: Space) -> Floats:
    """The second moment of the voxels' contrasts at unit length, with 1 along the baseline."""
    directions = unit_rows(space.contrasts(space.directions(subject)))[0]
    moment = space.normalise((directions.T @ directions).astype(np.float64))
    return moment + np.outer(space.baseline, space.baseline)


def noise_shape(subject: Subject, space: Space) -> Floats:
    """The normalised covariance of the measured noise; white if nothing measures it."""
    if subject.noise is None:
        return np.eye(space.n_dimensions)
    return space.normalise(space.axes.T @ subject.noise.covariance @ space.axes)


def pool(matrices: Sequence[Floats], spaces: Sequence[Space]) -> Floats:
    """The mean of subjects' matrices on the group's axes, each counted where it has data."""
    total, coverage = np.zeros((2, *[spaces[0].from_group.shape[1]] * 2))
    for matrix, space in zip(matrices, spaces, strict=True):
        total = total + space.from_group.T @ matrix @ space.from_group
        coverage = coverage + space.from_group.T @ space.from_group
    values, vectors = np.linalg.eigh(coverage)
    root = vectors / np.sqrt(np.maximum(values, 1e-9 * values[-1])) @ vectors.T
    pooled: Floats = root @ total @ root
    return pooled


def _occupied(subject: Subject, group: Floats) -> Floats:
    """What the subject can show of the group's axes, less any along which it never varies."""
    vectors, lengths, _ = np.linalg.svd(subject.without_baseline(group.T).T, full_matrices=False)
    axes: Floats = vectors[:, lengths > 1e-3]
    if len(subject) < 2 * axes.shape[1]:
        return axes
    directions = unit_rows(subject.effects[:: 1 + len(subject) // _AXIS_VOXELS] @ axes)[0]
    values, vectors = np.linalg.eigh(directions.T @ directions)
    varies = values > _EMPTY * values.mean()
    return axes if varies.all() else axes @ vectors[:, varies]
