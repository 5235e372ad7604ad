"""Labels on the cortex as one picture: the lateral and medial view of each hemisphere."""

from functools import cache
from typing import Any

import numpy as np
from nilearn import datasets
from scipy.spatial import KDTree

from boldscout.arrays import Array, Floats, Integers

_PANEL = (150, 220)
_HEMISPHERES = {"CIFTI_STRUCTURE_CORTEX_LEFT": "left", "CIFTI_STRUCTURE_CORTEX_RIGHT": "right"}
# Each fsaverage mesh begins with the vertices of the coarser ones, so fsaverage5 shows them all.
_FSAVERAGE_SIZES = (10_242, 40_962, 163_842)


def surface_picture(labels: Integers, models: Any) -> tuple[Array, Floats, str]:
    """A picture of labels, its shading from 0 to 1, and a sentence on how it is laid out."""
    sizes = set(models.nvertices.values())
    on_mesh = sizes <= set(_FSAVERAGE_SIZES) and set(models.nvertices) <= set(_HEMISPHERES)
    pictures, shadings = [], []
    for structure, n_vertices in models.nvertices.items():
        own = models.name == structure
        # One more entry than vertices, for pixels that show none (-1).
        by_vertex = np.zeros(n_vertices + 1, dtype=labels.dtype)
        by_vertex[models.vertex[own]] = labels[own]
        vertices, shading = _views(_HEMISPHERES[structure]) if on_mesh else _rows(max(sizes))
        pictures.append(by_vertex[np.where(vertices < n_vertices, vertices, -1)])
        shadings.append(shading)
    names = " and ".join(name.removeprefix("CIFTI_STRUCTURE_").lower() for name in models.nvertices)
    caption = (
        "the inflated surface, lateral above and medial below"
        if on_mesh
        else "vertices in the order of the file, because boldscout has no mesh of this surface; "
        "open the .dlabel.nii file in Connectome Workbench to see them in place"
    )
    return np.hstack(pictures), np.hstack(shadings), f"{names.replace('_', ' ')}: {caption}."


@cache
def _views(hemisphere: str) -> tuple[Integers, Floats]:
    """The vertex that each pixel shows, and its shade by the depth of the sulci."""
    mesh = datasets.load_fsaverage("fsaverage5")["inflated"].parts[hemisphere]
    depth = datasets.load_fsaverage_data("fsaverage5", data_type="sulcal").data.parts[hemisphere]
    points = mesh.coordinates - (mesh.coordinates.max(axis=0) + mesh.coordinates.min(axis=0)) / 2
    corners = points[mesh.faces]
    normals = np.zeros_like(points)
    faces = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    np.add.at(normals, mesh.faces, faces[:, np.newaxis])
    scale = 0.92 * min(np.array(_PANEL) / np.ptp(points[:, [2, 1]], axis=0))
    pixels = np.argwhere(np.ones(_PANEL)) - np.array(_PANEL) / 2
    views = []
    for side in (-1, 1) if hemisphere == "left" else (1, -1):
        facing = np.flatnonzero(side * normals[:, 0] > 0)
        flat = scale * np.c_[-points[facing, 2], side * points[facing, 1]]
        distance, nearest = KDTree(flat).query(pixels)
        views.append(np.where(distance < 3, facing[nearest], -1).reshape(_PANEL))
    vertices = np.vstack(views)
    return vertices, np.where(vertices < 0, 0, np.where(depth[vertices] > 0, 0.45, 0.7))


def _rows(n_vertices: int) -> tuple[Integers, Floats]:
    width = int(np.ceil(np.sqrt(n_vertices)))
    vertices = np.pad(np.arange(width * width).reshape(width, width), 2, constant_values=-1)
    return vertices, np.where((vertices >= 0) & (vertices < n_vertices), 0.45, 0)
