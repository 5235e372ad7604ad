import json
import zipfile

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from zlib_ng import zlib_ng

import boldscout
from boldscout.derivatives import archive
from boldscout.derivatives.atomic import atomic_path
from boldscout.derivatives.images import save_image, write_labels, write_map
from boldscout.derivatives.names import common_space, label
from boldscout.derivatives.names import labels as labels_of
from boldscout.derivatives.tables import read_table, write_table
from boldscout.errors import InputError
from boldscout.geometry import Geometry
from boldscout.inputs.study import Participant, Task

ODD_NAMES = ["1", "NA", "None", "faces/f001.bmp", "Gesichter ä", "a-b", "a_b", "ab", 'say "hi"']
FORMULAS = ["=SUM(A1)", "'=SUM(A1)", "@cmd", "+HYPERLINK(1)", "-1|x"]


@given(st.sets(st.text(min_size=1), min_size=2, max_size=20))
def test_labels_are_valid_and_distinct(names):
    labels = {label(name) for name in names | set(ODD_NAMES)}
    assert len(labels) == len(names | set(ODD_NAMES))
    assert all(text.isascii() and text.isalnum() for text in labels)


def test_names_survive_a_table_and_formulas_stay_text(tmp_path):
    names = ODD_NAMES + FORMULAS
    table = pd.DataFrame(np.eye(len(names)), columns=names)
    table.insert(0, "name", names)
    path = write_table(tmp_path / "t.tsv", table, dict.fromkeys(names, "A condition."))
    back = read_table(path)
    assert list(back.columns) == ["name", *names]
    assert list(back["name"]) == names
    assert not any(
        cell[:1] in "=@+-" for cell in path.read_text().replace("\n", "\t").split("\t")[:-1]
    )
    assert set(json.loads((tmp_path / "t.json").read_text())) == {"name", *names}


@pytest.mark.parametrize("surface", [False, True])
def test_maps_read_back_and_have_the_same_bytes_each_time(tmp_path, surface):
    mask = np.arange(24) % 3 > 0
    if surface:
        models = nib.cifti2.BrainModelAxis.from_surface(np.arange(24), 24, "CortexLeft")
        geometry = Geometry(mask, brain_models=models)
    else:
        geometry = Geometry(mask.reshape(2, 3, 4), np.diag([-2.0, 2, 3, 1]))
    values = np.arange(32.0).reshape(16, 2)
    first, second = (write_map(tmp_path / name, geometry, values, {}) for name in "ab")
    assert first.read_bytes() == second.read_bytes()
    np.testing.assert_array_equal(geometry.read(first), values)
    labels = np.arange(16) % 3 - 1
    path = write_labels(tmp_path / "c", geometry, labels, ["one", "two"], {})
    assert path.name == ("c.dlabel.nii" if surface else "c.nii.gz")
    np.testing.assert_array_equal(geometry.read(path), labels + 1)


def test_images_are_packed_by_zlib_ng_with_no_name_or_date(tmp_path):
    """ISA-L's bytes vary in about one write in a thousand, which a rerun would seldom catch."""
    values = np.random.default_rng(0).integers(100, size=(10, 10, 10), dtype=np.int16)
    image = nib.Nifti1Image(values, np.eye(4))
    packed = save_image(tmp_path / "a.nii.gz", image).read_bytes()
    assert packed[3:8] == bytes(5)
    assert packed[10:-8] == zlib_ng.compress(image.to_bytes(), 2, wbits=-15)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "file.txt"
    path.write_text("old")
    with pytest.raises(OSError, match="full"), atomic_path(path) as partial:
        partial.write_text("half")
        raise OSError("full")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("file.txt", "old")]


@pytest.mark.parametrize(
    ("spaces", "expected"),
    [
        (["MNI152Lin"] * 2, "MNI152Lin"),
        (["MNI152Lin", None], None),
        (["T1w"] * 2, None),
        (["native"] * 2, None),
    ],
)
def test_only_a_shared_template_is_a_common_space(spaces, expected):
    people = tuple(Participant(str(at), "t", space=space) for at, space in enumerate(spaces))
    assert common_space(Task("t", people)) == expected


def test_an_archive_keeps_nested_values(tmp_path):
    value = {"a": [np.arange(3), (1, None, "ä")], 2: Participant("01", "t")}
    back = archive.read_archive(archive.write_scratch(tmp_path / "a.npz", value))
    np.testing.assert_array_equal(back["a"][0], np.arange(3))
    assert (back["a"][1], back[2]) == (value["a"][1], value[2])


def test_a_newer_or_foreign_file_is_refused_by_name(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", archive.FORMAT_VERSION + 1)
        archive.write_archive(tmp_path / "newer.npz", {})
    zipfile.ZipFile(tmp_path / "foreign.npz", "w").close()
    for name, cause in {
        "newer": "newer format",
        "foreign": "not written",
        "none": "opened",
    }.items():
        with pytest.raises(InputError, match=f"{name}.npz.*{cause}"):
            boldscout.load(tmp_path / f"{name}.npz")


def test_labels_stay_distinct_where_case_is_ignored():
    found = labels_of(["face", "Face", "FACE", "House"])
    assert len({one.lower() for one in found}) == 4
    assert (found[0], found[3]) == ("face", "House")
