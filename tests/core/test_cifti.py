from unittest.mock import Mock

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, ScalarAxis

from boldscout import cifti

MAPS = ScalarAxis(["a", "b"])
VALUES = np.arange(10, dtype=np.float32).reshape(2, 5)


def places(last):
    surface = BrainModelAxis.from_surface([0, 2, last], 9, "cortex_left")
    return surface + BrainModelAxis.from_mask(np.ones((2, 1, 1)), "thalamus_left", np.eye(4))


def test_files_have_nibabels_bytes_and_keep_their_own_axes(tmp_path):
    for last in (3, 4, 3, 5, 6, 7, 8, 3):
        path = tmp_path / "map.dscalar.nii"
        cifti.image(VALUES, MAPS, places(last)).to_filename(path)
        assert path.read_bytes() == nib.Cifti2Image(VALUES, (MAPS, places(last))).to_bytes()
        image = cifti.load(path)
        assert (image.header.get_axis(0), image.header.get_axis(1)) == (MAPS, places(last))
        assert np.array_equal(image.dataobj, VALUES)
        assert image.header.get_axis(1) is cifti.load(path).header.get_axis(1)


def test_an_axis_is_encoded_once_for_all_its_images():
    axis = places(3)
    axis.to_mapping = Mock(wraps=axis.to_mapping)
    assert cifti.image(VALUES, MAPS, axis).to_bytes() == cifti.image(VALUES, MAPS, axis).to_bytes()
    axis.to_mapping.assert_called_once()


def test_a_volume_with_a_name_like_ciftis_is_a_volume(tmp_path):
    nib.Nifti1Image(VALUES[None], np.eye(4)).to_filename(tmp_path / "label.nii")
    assert type(cifti.load(tmp_path / "label.nii")) is nib.Nifti1Image
