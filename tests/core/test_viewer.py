import base64
import zlib

import nibabel as nib
import numpy as np
from nilearn import datasets

from boldscout.derivatives.images import write_labels
from boldscout.geometry import Geometry
from boldscout.reports.blocks import LabelMap
from boldscout.reports.viewer import ViewerData


def shown(tmp_path, geometry, labels, part):
    data = ViewerData()
    path = write_labels(tmp_path / "map", geometry, labels, ["a", "b"], {})
    layers = data.add(LabelMap("map", path))[part]
    values = zlib.decompress(base64.b64decode(data.arrays[layers["labels"]]))
    return np.frombuffer(values, "<u2").reshape(layers["shape"]), layers


def test_a_voxel_keeps_its_place_in_mm_whatever_the_orientation(tmp_path):
    affine = np.array([[0, -2.0, 0, 30], [0, 0, 2, -8], [2, 0, 0, 4], [0, 0, 0, 1]])
    labels = np.zeros((1, 9, 7), dtype=int)
    labels[0, 2, 5] = 1
    values, layers = shown(tmp_path, Geometry(labels >= 0, affine), labels.ravel(), "volume")
    (voxel,) = np.argwhere(values == 2)
    np.testing.assert_allclose(nib.affines.apply_affine(layers["affine"], voxel), [26, 2, 4])


def test_the_front_of_the_left_hemisphere_is_on_the_left_of_its_lateral_view(tmp_path):
    front = datasets.load_fsaverage()["inflated"].parts["left"].coordinates[:, 1] > 0
    models = nib.cifti2.BrainModelAxis.from_surface(np.arange(10242), 10242, "CortexLeft")
    geometry = Geometry(np.ones(10242, dtype=bool), brain_models=models)
    lateral, medial = np.vsplit(shown(tmp_path, geometry, front.astype(int), "surface")[0], 2)
    assert np.nonzero(lateral == 2)[1].mean() < np.nonzero(lateral == 1)[1].mean()
    assert np.nonzero(medial == 2)[1].mean() > np.nonzero(medial == 1)[1].mean()
