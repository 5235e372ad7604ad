"""Gaussian smoothing of grayordinates, as diffusion: along the mesh, and within each structure.

Diffusion for a time t spreads a point into a Gaussian of variance 2t, and crosses neither a sulcus
nor the edge of the mask. So the smoothed data are exp(-tL) times the data, with L the Laplacian.
"""

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import sparse
from scipy.special import ive

from boldscout import grayordinates
from boldscout.arrays import Floats, Integers
from boldscout.geometry import FWHM_PER_SIGMA, Geometry
from boldscout.meshes import Mesh

#: A sliver of a triangle would need very many terms, so no vertex diffuses faster than this many
#: times the median. Such a vertex follows its neighbours either way.
_FASTEST = 4
#: The last term of the series for the exponential that is kept.
_NEGLIGIBLE = 1e-4
#: Volumes smoothed at once, so that a vertex's neighbours stay in the cache.
_BLOCK = 32


def smooth_grayordinates(series: Floats, brain: Geometry, fwhm: float) -> None:
    """Smooth (time, grayordinates) in place. `brain` must be smoothable."""
    laplacian = _laplacian(brain)
    if not (bound := laplacian.diagonal().max()):
        return
    # The eigenvalues of L lie in [0, 2 bound], so those of this lie in Chebyshev's [-1, 1].
    scaled = (sparse.eye_array(brain.n_voxels) - laplacian / bound).astype(np.float32).tocsr()
    duration = bound * (fwhm / FWHM_PER_SIGMA) ** 2 / 2
    orders = np.arange(10 + 5 * int(np.sqrt(duration)))
    terms = ive(orders, duration) * np.where(orders, 2, 1)
    terms = terms[: max(2, np.count_nonzero(terms > _NEGLIGIBLE))]
    terms = (terms / terms.sum()).astype(np.float32)
    for start in range(0, len(series), _BLOCK):
        previous = np.ascontiguousarray(series[start : start + _BLOCK].T)
        current = scaled @ previous
        total = terms[0] * previous + terms[1] * current
        for term in terms[2:]:
            previous, current = current, 2 * (scaled @ current) - previous
            total += term * current
        series[start : start + _BLOCK] = total.T


def _laplacian(brain: Geometry) -> sparse.csr_array:
    """In mm⁻², between the grayordinates of the mask."""
    axis = brain.brain_models
    pairs, along = grayordinates.voxel_pairs(axis)
    spacing = voxel_sizes(axis.affine) if len(pairs) else np.ones(3)
    same_structure = axis.name[pairs[:, 0]] == axis.name[pairs[:, 1]]
    edges, weights, areas = [pairs], [same_structure / spacing[along] ** 2], np.ones(len(axis))
    for rows, mesh in grayordinates.surfaces(axis, brain.space):
        assert mesh is not None
        ends, cotangents, vertex_areas = _cotangent_weights(mesh)
        edges.append(grayordinates.rows_of_vertices(axis, rows, mesh)[ends])
        weights.append(cotangents)
        areas[rows] = vertex_areas[axis.vertex[rows]]
    position = np.append(brain.unmask(np.arange(brain.n_voxels), fill=-1), -1)
    ends = position[np.concatenate(edges)]
    inside = (ends >= 0).all(axis=1)
    entries = np.concatenate(weights)[inside], tuple(ends[inside].T)
    conductance = sparse.coo_array(entries, shape=(brain.n_voxels,) * 2).tocsr()
    # A negative weight, opposite two obtuse angles, would let values leave their range.
    conductance = (conductance + conductance.T).maximum(0)
    degrees, areas = conductance.sum(axis=1), areas[brain.mask]
    if degrees.any():
        areas = np.maximum(areas, degrees / (_FASTEST * np.median((degrees / areas)[degrees > 0])))
    return sparse.diags_array(1 / areas) @ (sparse.diags_array(degrees) - conductance)


def _cotangent_weights(mesh: Mesh) -> tuple[Integers, Floats, Floats]:
    """Each triangle's edges, half the cotangent of the angle opposite, and each vertex's area."""
    corners = mesh.midthickness[mesh.faces].astype(float)
    to_next, to_last = (np.roll(corners, shift, axis=1) - corners for shift in (-1, 1))
    doubled_areas = np.maximum(np.linalg.norm(np.cross(to_next, to_last), axis=2), 1e-9)
    ends = np.stack([np.roll(mesh.faces, shift, axis=1) for shift in (-1, 1)], axis=2)
    weights = np.vecdot(to_next, to_last) / doubled_areas / 2
    areas = np.bincount(mesh.faces.ravel(), doubled_areas.ravel() / 6).astype(float)
    return ends.reshape(-1, 2), weights.ravel(), areas
