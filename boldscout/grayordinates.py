"""Where the rows of a CIFTI file lie, and which are adjacent: vertices, voxels or parcels."""

from collections.abc import Iterator
from typing import Any

import nibabel as nib
import numpy as np

from boldscout.arrays import Array, Floats, Integers
from boldscout.meshes import Mesh, find_mesh


def is_parcellated(axis: Any) -> bool:
    return isinstance(axis, nib.cifti2.ParcelsAxis)


def expand(axis: Any) -> tuple[Any, Integers]:
    """A BrainModelAxis of the vertices and voxels in `axis`, and the row that each belongs to."""
    if not is_parcellated(axis):
        return axis, np.arange(len(axis))
    parts = []
    for row, (voxels, surfaces) in enumerate(zip(axis.voxels, axis.vertices, strict=True)):
        parts += [(row, "other", voxel, -1) for voxel in voxels]
        for structure, vertices in surfaces.items():
            parts += [(row, structure, (-1, -1, -1), vertex) for vertex in vertices]
    rows, *members = map(np.array, zip(*parts, strict=True))
    dense = nib.cifti2.BrainModelAxis(
        *members, axis.affine, axis.volume_shape, dict(axis.nvertices)
    )
    return dense, rows


def structures_of(axis: Any) -> Array:
    """The CIFTI structure of each row. A parcel takes that of its last member."""
    dense, row_of = expand(axis)
    names = np.full(len(axis), "CIFTI_STRUCTURE_OTHER", dtype=object)
    names[row_of] = dense.name
    return names


def surfaces(dense: Any, space: str | None) -> Iterator[tuple[Integers, Mesh | None]]:
    """The rows of each surface of a BrainModelAxis, with its mesh if that is known."""
    for structure, n_vertices in dense.nvertices.items():
        yield np.flatnonzero(dense.name == structure), find_mesh(space, structure, n_vertices)


def positions(axis: Any, space: str | None) -> Floats:
    """(rows, 3) in mm; NaN on an unknown mesh. A parcel lies at its member nearest its centre."""
    dense, row_of = expand(axis)
    points = np.full((len(dense), 3), np.nan)
    if (in_volume := dense.volume_mask).any():
        points[in_volume] = nib.affines.apply_affine(dense.affine, dense.voxel[in_volume])
    for rows, mesh in surfaces(dense, space):
        if mesh is not None:
            points[rows] = mesh.midthickness[dense.vertex[rows]]
    if not is_parcellated(axis):
        return points
    centres = np.full((len(axis), 3), np.nan)
    for row in np.unique(row_of):
        members = points[row_of == row]
        centres[row] = members[np.square(members - members.mean(axis=0)).sum(axis=1).argmin()]
    return centres


def adjacent_rows(axis: Any, space: str | None) -> Integers:
    """(pairs, 2) rows that an edge of a known mesh joins, or that hold voxels sharing a face."""
    dense, row_of = expand(axis)
    pairs = [voxel_pairs(dense)[0]]
    for rows, mesh in surfaces(dense, space):
        if mesh is not None:
            corners = rows_of_vertices(dense, rows, mesh)[mesh.faces]
            edges = np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2)
            # On a closed mesh each edge comes twice, once in each direction.
            pairs.append(edges[(edges[:, 0] >= 0) & (edges[:, 0] < edges[:, 1])])
    joined: Integers = row_of[np.concatenate(pairs)]
    if is_parcellated(axis):
        return np.unique(np.sort(joined[joined[:, 0] != joined[:, 1]]), axis=0)
    return joined


def rows_of_vertices(dense: Any, rows: Integers, mesh: Mesh) -> Integers:
    """The row of each vertex of one of the `surfaces`; -1 for a vertex that the file lacks."""
    row_at = np.full(len(mesh.midthickness), -1)
    row_at[dense.vertex[rows]] = rows
    return row_at


def voxel_pairs(dense: Any) -> tuple[Integers, Integers]:
    """`grid_pairs` among the voxels of a BrainModelAxis."""
    row_at = np.full(dense.volume_shape or (1, 1, 1), -1)
    row_at[tuple(dense.voxel[dense.volume_mask].T)] = np.flatnonzero(dense.volume_mask)
    return grid_pairs(row_at)


def grid_pairs(numbers: Integers) -> tuple[Integers, Integers]:
    """(pairs, 2) of a grid's non-negative numbers that share a face, and each pair's axis."""
    along = (np.moveaxis(numbers, axis, 0) for axis in range(3))
    blocks = [np.c_[line[:-1].ravel(), line[1:].ravel()] for line in along]
    pairs, axes = np.concatenate(blocks), np.repeat(np.arange(3), list(map(len, blocks)))
    inside = (pairs >= 0).all(axis=1)
    return pairs[inside], axes[inside]
