"""Coordinates for the graded model: the part of condition space that the data occupy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boldscout.arrays import Floats
from boldscout.models.systems.subjects import Subject, sample_voxels

#: With more conditions than this, systems are sought along the group's leading principal axes.
MOST_DIMENSIONS = 96

_AXIS_VOXELS = 10_000
_EMPTY = 1e-7


@dataclass(frozen=True, eq=False)
class Space:
    """One subject's coordinates."""

    axes: Floats  #: (conditions, own dimensions), orthonormal
    from_group: Floats  #: (own dimensions, group dimensions)
    design_variance: Floats  #: (own dimensions,) relative noise that the design leaves on each

    @property
    def n_dimensions(self) -> int:
        return len(self.from_group)

    def directions(self, subject: Subject) -> Floats:
        """(voxels, own dimensions), each of unit length."""
        return unit_rows(subject.effects @ self.axes.astype(np.float32))[0]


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
    variance = np.ones(axes.shape[1])
    if subject.measurement is not None:
        variance, rotation = np.linalg.eigh(axes.T @ subject.measurement.covariance @ axes)
        axes, variance = axes @ rotation, np.maximum(variance / variance.mean(), 1e-6)
    return Space(axes, axes.T @ group, variance)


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
