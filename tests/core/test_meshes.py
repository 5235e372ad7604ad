import numpy as np
import pytest

from boldscout.meshes import FSAVERAGE5_VERTICES, FSLR_VERTICES, cortex_mesh


@pytest.mark.parametrize("n_vertices", [FSLR_VERTICES, FSAVERAGE5_VERTICES])
@pytest.mark.parametrize(("side", "sign"), [("left", -1), ("right", 1)])
def test_a_mesh_is_closed_lies_on_its_side_and_has_its_insula_deep(n_vertices, side, sign):
    mesh = cortex_mesh(side, n_vertices)
    assert len(mesh.inflated) == n_vertices == len(mesh.faces) // 2 + 2
    assert 25 < sign * mesh.midthickness[:, 0].mean() < 35
    insula = np.linalg.norm(mesh.midthickness - [sign * 36, 10, 8], axis=1) < 8
    assert mesh.sulcal_depth[insula].mean() > 0


def test_an_unknown_size_has_no_mesh():
    assert cortex_mesh("left", 1000) is None
