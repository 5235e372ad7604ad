"""The cortex as a picture: the lateral and the medial view of a hemisphere."""

from functools import cache

import numpy as np
from scipy.spatial import KDTree

from boldscout.arrays import Floats, Integers
from boldscout.meshes import Mesh

_PANEL = (170, 250)  #: pixels
_LARGEST_GAP = 3.5  #: pixels from a vertex, beyond which there is no cortex


def shading(mesh: Mesh) -> Floats:
    """Of each vertex, from 0 to 1: dark in the sulci."""
    return np.where(mesh.sulcal_depth > 0, 0.5, 0.72)


@cache
def views(mesh: Mesh, side: str) -> tuple[Integers, Floats]:
    """The vertex that each pixel shows, or -1, and how squarely it faces the viewer."""
    points = mesh.inflated - (mesh.inflated.max(axis=0) + mesh.inflated.min(axis=0)) / 2
    scale = 0.92 * min(np.array(_PANEL) / np.ptp(points[:, [2, 1]], axis=0))
    pixels = np.argwhere(np.ones(_PANEL)) - np.array(_PANEL) / 2
    panels = []
    for towards in (-1, 1) if side == "left" else (1, -1):
        facing = np.flatnonzero(towards * mesh.normals[:, 0] > 0)
        flat = scale * np.c_[-points[facing, 2], towards * points[facing, 1]]
        # Where the temporal lobe hides the insula, the nearer of the candidates shows.
        nearest = KDTree(flat).query(pixels, k=4, distance_upper_bound=_LARGEST_GAP)[1]
        nearness = np.r_[np.round(towards * points[facing, 0] / 10), -np.inf][nearest]
        shown = np.take_along_axis(nearest, nearness.argmax(axis=1)[:, None], axis=1)
        panels.append(np.r_[facing, -1][shown].reshape(_PANEL))
    vertices = np.hstack(panels)
    return vertices, 0.6 + 0.4 * np.abs(mesh.normals[vertices, 0])
