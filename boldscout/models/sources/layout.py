"""Voxel positions as the kernels want them: in voxel spacings, packed in compact tiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from boldscout.arrays import Floats, Integers
from boldscout.errors import InputError
from boldscout.models.sources._field import subtract

LANES = 16  # voxels in a tile
_SPACING_SAMPLE = 1000  # voxels whose nearest neighbours give the spacing
_THINNEST = 0.01  # in voxel spacings; along a thinner axis the voxels count as a single slice


@dataclass(frozen=True, eq=False)
class Frame:
    """A rotation and a scale. Without `stretch`, what is round stays round."""

    origin: Floats  #: (dimensions,)
    axes: Floats  #: (dimensions, 3), orthonormal columns, then zeros for axes without extent
    spacing: float  #: the usual distance from a voxel to the nearest other
    stretch: Floats | float = 1.0  #: (3,) a further scale for each axis

    @classmethod
    def around(cls, coords: Sequence[Floats]) -> Self:
        spacing = float(np.median([_spacing(points) for points in coords]))
        points = np.concatenate(coords)
        origin = points.mean(axis=0)
        principal = np.linalg.eigh((points - origin).T @ (points - origin))[1]
        extended = np.ptp(points @ principal, axis=0) > _THINNEST * spacing
        upright = np.ptp(points, axis=0) > _THINNEST * spacing
        oblique = upright.sum() > extended.sum()
        axes = principal[:, extended] if oblique else np.eye(len(origin))[:, upright]
        return cls(origin, np.pad(axes, [(0, 0), (0, 3 - axes.shape[1])]), spacing)

    def unit_cube(self, coords: Floats) -> Self:
        """A frame in which `coords` span 0 to 1 along each axis that has an extent."""
        positions = self.inward(coords)
        extent = self.spacing * np.ptp(positions, axis=0)
        side = float(np.exp(np.log(extent[extent > 0]).mean()))
        stretch = np.where(extent > 0, extent / side, 1)
        return type(self)(self.outward(positions.min(axis=0)), self.axes, side, stretch)

    def inward(self, coords: Floats) -> Floats:
        return (coords - self.origin) @ self.axes / (self.spacing * self.stretch)

    def outward(self, positions: Floats) -> Floats:
        return self.origin + self.spacing * self.stretch * positions @ self.axes.T


def _spacing(coords: Floats) -> float:
    sample = coords[:: max(1, len(coords) // _SPACING_SAMPLE)]
    spacing = float(np.median(KDTree(coords).query(sample, k=[2])[0]))
    if spacing == 0:
        raise InputError("coords gives most voxels the same place as another. Give each its own.")
    return spacing


@dataclass(frozen=True, eq=False)
class Tiling:
    """One subject's voxels, in an order in which every 16 in a row lie close together."""

    positions: Floats  #: (voxels, 3)
    order: Integers

    @classmethod
    def of(cls, positions: Floats) -> Self:
        order = np.arange(len(positions))
        pending = [order]
        while pending:
            part = pending.pop()
            if len(part) > LANES:
                points = positions[part]
                # Rounding makes ties fall the same way whatever the units of the coordinates.
                along = points[:, np.ptp(points, axis=0).round(4).argmax()].round(4)
                part[:] = part[along.argsort(kind="stable")]
                half = LANES * -(-len(part) // (2 * LANES))
                pending += [part[:half], part[half:]]
        return cls(positions, order)

    @cached_property
    def neighbours(self) -> Integers:
        """(1 + 2 × dimensions, voxels) each voxel and those nearest to it."""
        count = min(1 + 2 * int(self.positions.any(axis=0).sum()), len(self.positions))
        points = self.positions.round(4)
        return np.ascontiguousarray(KDTree(points).query(points, k=count)[1].T, np.int32)

    def nearest(self, points: Floats) -> Floats:
        """The position of the voxel that is closest to each point."""
        closest: Floats = self.positions[cdist(points, self.positions).argmin(axis=1)]
        return closest

    def pack(self, values: Floats, mode: str = "constant") -> Floats:
        """(rows, voxels) to (tiles, rows, 16); `mode` says how `numpy.pad` fills the last tile."""
        padded = np.pad(values[:, self.order], [(0, 0), (0, -len(self.order) % LANES)], mode)  # type: ignore[call-overload]
        tiles = padded.reshape(len(values), -1, LANES).swapaxes(0, 1)
        return np.ascontiguousarray(tiles, dtype=np.float32)

    def unpack(self, tiles: Floats) -> Floats:
        """(tiles, rows, 16) to (rows, voxels)."""
        values = np.empty((tiles.shape[1], len(self.order)), tiles.dtype)
        values[:, self.order] = tiles.swapaxes(0, 1).reshape(len(values), -1)[:, : len(self.order)]
        return values


@dataclass(frozen=True, eq=False)
class Voxels:
    """All subjects' tiles, one after another, as tiles.h describes them."""

    points: Floats
    bounds: Floats
    first_tile: Integers  #: (subjects + 1,)

    @classmethod
    def of(cls, tilings: Sequence[Tiling], root_precisions: Sequence[Floats]) -> Self:
        parts = [
            np.concatenate([tiling.pack(tiling.positions.T, "edge"), tiling.pack(root[None])], 1)
            for tiling, root in zip(tilings, root_precisions, strict=True)
        ]
        points = np.concatenate(parts)
        bounds = np.hstack([points[:, :3].min(axis=2), points[:, :3].max(axis=2)])
        first_tile = np.cumsum([0, *map(len, parts)], dtype=np.intc)
        return cls(points, np.ascontiguousarray(bounds.T), first_tile)

    def remove(self, geometry: Floats, weights: Floats, residual: Floats) -> None:
        """Take sources, each array (sources, subjects, ...), from `residual`."""
        geometry, weights = (np.ascontiguousarray(part, float) for part in (geometry, weights))
        subtract(self, geometry, weights, residual)


class Canvas:
    """Draws sources at a set of positions."""

    def __init__(self, tiling: Tiling) -> None:
        self.tiling = tiling
        self.voxels = Voxels.of([tiling], [np.ones(len(tiling.order))])

    def render(self, geometry: Floats, weights: Floats) -> Floats:
        """(sources, 4) and (sources, maps) to (maps, voxels)."""
        tiles = np.zeros((len(self.voxels.points), weights.shape[1], LANES), np.float32)
        used = weights.any(axis=1)
        self.voxels.remove(geometry[used, None], -weights[used, None], tiles)
        return self.tiling.unpack(tiles)

    def basis(self, geometry: Floats) -> Floats:
        """(sources, voxels): each source alone, with a height of 1."""
        return np.vstack([self.render(source[None], np.ones((1, 1))) for source in geometry])
