"""Names for places, from the built-in atlases and from a user's."""

import nibabel as nib
import numpy as np
import pytest

from boldscout.atlases import anatomical_atlas, network_atlas
from boldscout.derivatives.tables import read_table
from boldscout.errors import InputError
from boldscout.evaluation.regions import count_voxels, name_extents, name_points, nearest_regions
from boldscout.inputs.atlas import read_atlas, table_of
from tests.inputs.builders import write

AFFINE = nib.affines.from_matvec(4 * np.eye(3), [-54, -70, -26])
SHAPE = (28, 10, 6)


def around(centre):
    return centre + 1.0 * (np.indices((3, 3, 3)).reshape(3, -1).T - 1)


def test_well_known_places_get_their_names():
    places = {
        "right fusiform gyrus": (40, -55, -18),
        "left hippocampus": (-27, -20, -15),
        "left precentral gyrus": (-38, -18, 62),
        "right cerebellar crus I": (38, -70, -32),
        "outside the atlas": (0, 100, 100),
    }
    assert name_points(anatomical_atlas(), np.array(list(places.values()), float)) == list(places)


def test_an_extent_is_named_by_its_shares_and_sides():
    centres = [(40, -55, -18), (-38, -55, -18), (40, -55, -18), (-27, -20, -15)]
    places = np.vstack([around(centre) for centre in centres])
    counts = count_voxels(anatomical_atlas(), [(places, np.zeros(len(places), int))], 2)
    assert name_extents(anatomical_atlas(), counts) == [
        "fusiform gyrus 75%; left hippocampus 25%",
        "n/a",
    ]


def test_networks_get_their_nearest_published_one():
    centres = {"visual": (10, -88, 5), "default": (-6, -54, 30), "somatomotor": (40, -22, 56)}
    places = np.vstack([around(centre) for centre in centres.values()])
    counts = count_voxels(network_atlas(), [(places, np.repeat([0, 1, 2], 27))], 3)
    names, dice = nearest_regions(network_atlas(), counts)
    assert names == list(centres) and dice.min() > 0.9


@pytest.fixture
def atlas(tmp_path):
    labels = np.where(np.indices(SHAPE)[0] < 14, 3, 70).astype(np.float32)
    nib.save(nib.Nifti1Image(labels, AFFINE), tmp_path / "atlas-mine_res-4_dseg.nii.gz")
    write(tmp_path / "atlas-mine_dseg.tsv", "index\tname\n0\tair\n3\twest\n70\teast\n")
    return tmp_path / "atlas-mine_res-4_dseg.nii.gz"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("index\tname\n3\twest\n", "does not name the labels 70"),
        ("index\tlabel\n3\twest\n", "no column 'name'"),
        ("index\tname\n3\twest\n3\teast\n", "line 3 lacks"),
        (None, "no table names its labels. Add atlas-mine_res-4_dseg.tsv"),
    ],
)
def test_a_bad_table_is_named_with_its_cause(atlas, text, cause):
    table = table_of(atlas)
    write(table, text) if text else table.unlink()
    with pytest.raises(InputError, match=cause):
        read_atlas(atlas, table_of(atlas))


def test_an_interpolated_atlas_is_refused(atlas):
    nib.save(nib.Nifti1Image(np.full(SHAPE, 3.4), AFFINE), atlas)
    with pytest.raises(InputError, match="nearest neighbours"):
        read_atlas(atlas, table_of(atlas))


@pytest.mark.slow
def test_the_command_names_places_by_either_atlas(atlas, run_app, tmp_path):
    write(tmp_path / "in/dataset_description.json", {"Name": "Maps", "DatasetType": "derivative"})
    rng, left = np.random.default_rng(0), np.indices(SHAPE)[0] < 14
    (tmp_path / "in" / "sub-01").mkdir()
    for name, effect in {"a": 5.0 * left, "b": 5.0 * ~left, "c": 0 * left}.items():
        stem = f"sub-01_task-t_space-MNI152NLin6Asym_contrast-{name}_stat-effect_statmap"
        image = nib.Nifti1Image(effect + rng.normal(size=SHAPE), AFFINE)
        nib.save(image, tmp_path / "in" / "sub-01" / f"{stem}.nii")
    words = (
        tmp_path / "in",
        tmp_path / "out",
        "group",
        "--analysis",
        "profiles",
        "--n-components",
        2,
    )

    def regions(*flags):
        run_app(*words, *flags)
        summary = read_table(tmp_path / "out" / "group" / "task-t_desc-profiles_summary.tsv")
        found = dict(zip(summary["name"], summary["region"], strict=True))
        assert found["a"] in (tmp_path / "out" / "group.html").read_text()
        return found

    built_in = regions()
    assert "left fusiform" in built_in["a"] and "right fusiform" in built_in["b"]
    assert regions("--atlas", atlas) == {"a": "west 100%", "b": "east 100%"}
