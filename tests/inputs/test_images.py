import gzip
import re
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from boldscout import InputError
from boldscout.inputs import images, limits
from boldscout.inputs.images import grid_of, iter_volumes, load_image, read_array, read_series
from boldscout.inputs.study import BoldRun
from tests.inputs.builders import AFFINE, noise, write, write_cifti, write_gifti, write_image

OBLIQUE = nib.affines.from_matvec(
    Rotation.from_rotvec([0.2, 0.1, 0.3]).as_matrix() * [-3, 3, 4], [10, -20, 5]
)


def run_of(*paths):
    return BoldRun({}, paths, 2.0)


def every_other(grid):
    return grid.restrict(np.arange(grid.n_voxels) % 2 == 1)


@pytest.fixture(autouse=True)
def _several_blocks(monkeypatch):
    monkeypatch.setattr(images, "_CHUNK_BYTES", 750)


@pytest.mark.parametrize("extension", [".nii", ".nii.gz"])
@pytest.mark.parametrize("form", ["plain", "nifti2", "int16", "big-endian", "qform", "one slice"])
def test_every_form_reads_as_in_nibabel(tmp_path, extension, form):
    data = noise()[:, :, :1] if form == "one slice" else noise()
    header = nib.Nifti1Header(endianness=">") if form == "big-endian" else None
    image = (nib.Nifti2Image if form == "nifti2" else nib.Nifti1Image)(data, OBLIQUE, header)
    if form == "int16":
        image.set_data_dtype(np.int16)
    if form == "qform":
        image.set_qform(OBLIQUE, code=1)
        image.set_sform(np.eye(4), code=0)
    image.to_filename(path := tmp_path / f"bold{extension}")
    expected = nib.load(path).get_fdata()

    grid = every_other(grid_of(run_of(path)))
    series = read_series(run_of(path), grid)
    assert series.dtype == np.float32
    np.testing.assert_allclose(grid.affine, OBLIQUE, atol=1e-5)
    np.testing.assert_allclose(expected, data, atol=1e-3)
    np.testing.assert_allclose(series, expected[grid.mask].T, rtol=1e-6)
    np.testing.assert_allclose(read_array(path), expected, rtol=1e-6)
    np.testing.assert_allclose(np.stack(list(iter_volumes(path)), axis=3), expected, rtol=1e-6)


def test_gzip_written_in_several_members(tmp_path):
    whole = write_image(tmp_path / "a.nii").read_bytes()
    path = write(tmp_path / "b.nii.gz", gzip.compress(whole[:999]) + gzip.compress(whole[999:]))
    np.testing.assert_array_equal(read_array(path), noise())


def test_cifti(tmp_path):
    run = run_of(write_cifti(tmp_path / "a.dtseries.nii", data := noise((20, 31)), t_r=2))
    np.testing.assert_array_equal(read_series(run, every_other(grid_of(run))), data[:, 1::2])


def test_gifti_hemispheres_become_grayordinates(tmp_path):
    data = noise((20, 12))
    run = run_of(
        write_gifti(tmp_path / "sub-1_hemi-L_bold.func.gii", data[:, :5]),
        write_gifti(tmp_path / "sub-1_hemi-R_bold.func.gii", data[:, 5:]),
    )
    grid = grid_of(run)
    assert grid.brain_models.nvertices == {
        "CIFTI_STRUCTURE_CORTEX_LEFT": 5,
        "CIFTI_STRUCTURE_CORTEX_RIGHT": 7,
    }
    np.testing.assert_array_equal(read_series(run, every_other(grid)), data[:, 1::2])


def test_reading_a_few_voxels_never_holds_the_image(tmp_path):
    run = run_of(write_image(tmp_path / "a.nii.gz", shape := (20, 20, 20, 200)))
    grid = grid_of(run).restrict(np.arange(8000) < 10)
    tracemalloc.start()
    read_series(run, grid)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * np.prod(shape) / 3


def test_another_grid_is_refused(tmp_path):
    grid = grid_of(run_of(write_image(tmp_path / "a.nii", affine=OBLIQUE)))
    with pytest.raises(InputError, match=r"b\.nii: its voxels are not those"):
        read_series(run_of(write_image(tmp_path / "b.nii")), grid)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.dtseries.nii", "a.func.gii"])
@pytest.mark.parametrize(
    ("share", "words"), [(0, "empty"), (0.02, "truncated"), (0.9, "truncated")]
)
def test_a_cut_file_is_found_on_opening(tmp_path, name, share, words):
    path = tmp_path / name
    if name.endswith("gii"):
        write_gifti(path, noise((20, 30)))
    elif "dtseries" in name:
        write_cifti(path, noise((20, 30)), t_r=2)
    else:
        write_image(path)
    write(path, path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name}: .*{words}"):
        load_image(path)


def test_damage_inside_a_file_is_found_on_reading(tmp_path):
    path = write_image(tmp_path / "a.nii.gz", (10, 10, 10, 100))
    content = bytearray(path.read_bytes())
    content[-500] ^= 1
    with pytest.raises(InputError, match="damaged"):
        read_array(write(path, bytes(content)))


def test_an_unlocked_datalad_file_names_the_command(tmp_path):
    with pytest.raises(InputError, match="datalad get"):
        load_image(write(tmp_path / "a.nii.gz", "/annex/objects/MD5E-s1--0.nii.gz\n"))


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("shape", "words"),
    [
        ((100, 100, 100, 1000), "promises 4,000,000,352 bytes"),
        ((30000, 30000, 30000, 10), "voxels; the limit is"),
        ((500, 500, 500, 30000), "values; the limit is"),
    ],
)
def test_a_header_that_claims_too_much_is_refused(tmp_path, compress, shape, words):
    content = bytearray(nib.Nifti1Image(noise(), AFFINE).to_bytes())
    content[42:50] = np.array(shape, "<i2").tobytes()
    path = tmp_path / ("a.nii" if compress is bytes else "a.nii.gz")
    with pytest.raises(InputError, match=words):
        load_image(write(path, compress(content)))


def test_complex_data_and_a_flat_affine_are_refused(tmp_path):
    nib.Nifti1Image(noise().astype(np.complex64), AFFINE).to_filename(tmp_path / "a.nii")
    with pytest.raises(InputError, match="magnitude"):
        load_image(tmp_path / "a.nii")
    content = bytearray(nib.Nifti1Image(noise(), AFFINE).to_bytes())
    content[280:296] = bytes(16)  # the first row of the sform
    with pytest.raises(InputError, match="affine is degenerate"):
        load_image(write(tmp_path / "b.nii", bytes(content)))


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text(encoding="utf-8")
    stated = re.findall(r"\| ([\d,]+) \|", page.partition("## Limits")[2])
    assert stated == [f"{value:,}" for name, value in vars(limits).items() if name.isupper()]
