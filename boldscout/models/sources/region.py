"""Where a source's centre may lie: among the voxels, not in the corners of their box."""

from dataclasses import dataclass
from itertools import product
from math import gcd
from typing import Self

import numpy as np
from scipy.spatial import ConvexHull, HalfspaceIntersection

from boldscout.arrays import Floats

_DIRECTIONS = np.array([way for way in product(range(-2, 3), repeat=3) if gcd(*way) == 1], float)
_HALF = 0.5 + 1e-9  # of a voxel, and enough more that a centre on the box's wall is inside


@dataclass(frozen=True, eq=False)
class Region:
    """The voxels' convex hull, as the intersection of half-spaces in 98 fixed directions."""

    low: Floats  #: (3,) of the box around it; equal to `high` along an axis without extent
    high: Floats
    faces: Floats  #: (faces, 4): a point x is inside if faces · (x, 1) ≤ 0
    log_volume: float

    @classmethod
    def around(cls, positions: Floats) -> Self:
        """Each of (voxels, 3) counts as a cube with a side of 1."""
        low, high = positions.min(axis=0), positions.max(axis=0)
        margin = 0.5 * (high > low)
        reach = [np.max(positions @ way) + np.abs(way).sum() * _HALF for way in _DIRECTIONS]
        faces = np.c_[_DIRECTIONS, np.negative(reach)]
        corners = HalfspaceIntersection(faces, positions.mean(axis=0), False, "QJ").intersections
        volume = ConvexHull(corners, qhull_options="QJ").volume
        return cls(low - margin, high + margin, faces, float(np.log(volume)))
