import base64
import gzip

import nibabel as nib
import numpy as np
import pytest

from boldscout.derivatives.images import write_labels
from boldscout.geometry import Geometry
from boldscout.meshes import FSAVERAGE5_VERTICES, FSLR_VERTICES, cortex_mesh
from boldscout.plotting.label_maps import BrainMap
from boldscout.plotting.maps import plot_brain_map, thumbnail
from boldscout.reports.viewer import ViewerData

BLUE, ORANGE = (0, 0x72 / 255, 0xB2 / 255), (0xE6 / 255, 0x9F / 255, 0)


def brain_map(tmp_path, geometry, labels, space="T1w"):
    stem = tmp_path / f"sub-01_space-{space}_dseg"
    return BrainMap.load(write_labels(stem, geometry, labels, ["a", "b"], {}))


def columns_of(picture, color):
    return np.nonzero(np.isclose(np.cross(picture, color), 0).all(axis=2) & picture.any(axis=2))[1]


def test_a_voxel_keeps_its_place_in_mm_whatever_the_orientation(tmp_path):
    affine = np.array([[0, -2.0, 0, 30], [0, 0, 2, -8], [2, 0, 0, 4], [0, 0, 0, 1]])
    labels = np.zeros((1, 9, 7), dtype=int)
    labels[0, 2, 5] = 1
    data = ViewerData()
    brain = brain_map(tmp_path, Geometry(labels >= 0, affine), labels.ravel())
    volume = data.add("map", brain)["volume"]
    image = nib.Nifti1Image.from_bytes(
        gzip.decompress(base64.b64decode(data.arrays[volume["labels"]]))
    )
    (voxel,) = np.argwhere(image.get_fdata() == 2)
    assert (
        nib.affines.apply_affine(image.affine, voxel).tolist() == volume["centres"][2] == [26, 2, 4]
    )


def test_left_is_on_the_left_in_slices_and_on_the_cortex(tmp_path):
    affine = nib.affines.from_matvec(np.diag([-10.0, 10, 10]), [75, -100, -40])
    geometry = Geometry(np.ones((16, 17, 12), bool), affine)
    on_right = (geometry.coordinates()[:, 0] > 0).astype(int)
    brain = brain_map(tmp_path, geometry, on_right, "MNI152NLin2009cAsym")
    assert (
        columns_of(thumbnail(brain, 1), BLUE).max() < columns_of(thumbnail(brain, 2), ORANGE).min()
    )
    cortex = {side: np.bincount(labels).argmax() for side, (_, labels) in brain.on_cortex().items()}
    assert cortex == {"left": 1, "right": 2}


@pytest.mark.parametrize("size", [FSAVERAGE5_VERTICES, FSLR_VERTICES])
def test_the_front_of_the_left_hemisphere_is_on_the_left_of_its_lateral_view(tmp_path, size):
    front = cortex_mesh("left", size).midthickness[:, 1] > 0
    models = nib.cifti2.BrainModelAxis.from_surface(np.arange(size), size, "CortexLeft")
    brain = brain_map(tmp_path, Geometry(np.ones(size, bool), brain_models=models), 1 * front)
    picture = plot_brain_map(brain, {1: "back", 2: "front"}).axes[0].images[0].get_array()
    lateral, medial = np.hsplit(np.asarray(picture), 2)
    assert columns_of(lateral, ORANGE).mean() < columns_of(lateral, BLUE).mean()
    assert columns_of(medial, ORANGE).mean() > columns_of(medial, BLUE).mean()


def test_a_surface_of_unknown_mesh_is_not_drawn(tmp_path):
    models = nib.cifti2.BrainModelAxis.from_surface(np.arange(50), 50, "CortexLeft")
    brain = brain_map(tmp_path, Geometry(np.ones(50, bool), brain_models=models), np.zeros(50, int))
    assert plot_brain_map(brain, {1: "a"}) is None
