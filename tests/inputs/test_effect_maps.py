import pytest

from boldscout import StudyWarning
from boldscout.inputs.images import grid_of
from tests.inputs.builders import SHAPE, noise, read, refusal, write, write_cifti, write_image

pytestmark = pytest.mark.filterwarnings("error::boldscout.errors.StudyWarning")


@pytest.fixture
def root(tmp_path):
    write(tmp_path / "dataset_description.json", {"Name": "Maps", "DatasetType": "derivative"})
    return tmp_path


def add_maps(folder, stem, contrasts=("face", "house"), shape=SHAPE[:3]):
    for contrast in contrasts:
        for stat in ("effect", "t"):
            write_image(folder / f"{stem}_contrast-{contrast}_stat-{stat}_statmap.nii.gz", shape)


def maps_of(root, **options):
    (task,) = read(root, **options).tasks
    return [effect for person in task.participants for effect in person.effect_maps]


def test_maps_as_nilearn_writes_them(root):
    add_maps(root / "sub-01", "sub-01_task-a_space-MNI152Lin")
    add_maps(root / "sub-02", "sub-02_task-a_space-MNI152Lin", ["face"])
    (task,) = read(root, min_conditions=2).tasks
    assert [one.conditions for one in task.participants] == [("face", "house"), ("face",)]
    assert (task.participants[0].space, task.has_time_series) == ("MNI152Lin", False)
    assert len(maps_of(root, exclude_conditions=["face"], participant_label=["01"])) == 1


def test_of_fitlins_levels_the_most_pooled_is_read_unless_filtered(root):
    for run in (1, 2):
        add_maps(root / "node-runLevel/sub-01", f"sub-01_task-a_run-{run}")
    assert [effect.entities["run"] for effect in maps_of(root)] == ["1", "2", "1", "2"]
    add_maps(root / "node-subjectLevel/sub-01", "sub-01")
    add_maps(root / "node-dataLevel", "task-a")
    assert [effect.entities for effect in maps_of(root)] == [{"sub": "01", "task": "a"}] * 2
    assert [len(effect.parts) for effect in maps_of(root)] == [2, 2]
    by_run = write(root / "code/filter.json", {"statmap": {"run": "*"}})
    assert len(maps_of(root, bids_filter_file=by_run)) == 4


def test_runs_maps_that_do_not_fit_their_pooled_map_are_passed_over_with_a_warning(root):
    add_maps(root / "sub-01", "sub-01_task-a")
    for run in (1, 2):
        add_maps(root / "sub-01", f"sub-01_task-a_run-{run}", shape=(2, 2, 2))
    with pytest.warns(StudyWarning, match="only the pooled maps are used"):
        assert [effect.parts for effect in maps_of(root)] == [(), ()]


def test_cifti_maps_of_sessions_named_by_their_sidecars(root):
    for session in "xy":
        stem = f"sub-01/ses-{session}/sub-01_ses-{session}_task-a_contrast-c_stat-effect_statmap"
        write_cifti(root / f"{stem}.dscalar.nii", noise((1, 9)))
        write(root / f"{stem}.json", {"Condition": "Gesichter ä"})
    maps = maps_of(root)
    assert [(m.entities["ses"], m.condition) for m in maps] == [(s, "Gesichter ä") for s in "xy"]
    assert grid_of(maps[0]).is_surface


def test_categories_come_from_a_field_of_the_sidecars(root):
    for subject in ("sub-01", "sub-02"):
        add_maps(root / subject, f"{subject}_task-a", ["f1", "f2", "h1", "other"])
    assert "has a value for 'category'" in refusal(root, category_column="category")
    for contrast, category in {"f1": "face", "f2": "face ", "h1": "house", "other": None}.items():
        write(root / f"contrast-{contrast}_statmap.json", {"Category": category})
    (task,) = read(root, category_column="category").tasks
    assert task.categories == {"f1": "face", "f2": "face", "h1": "house"}
    own = root / "sub-02/sub-02_task-a_contrast-h1_stat-effect_statmap.json"
    write(own, {"Category": "scene"})
    assert "two categories, 'house' and 'scene'" in refusal(root, category_column="Category")
    write(own, {"Category": ["house", "scene"]})
    assert "not a name" in refusal(root, category_column="Category")


def test_what_effect_maps_cannot_do(root):
    add_maps(root / "sub-01", "sub-01_task-a", ["face"])
    assert "1 condition (face), and the analysis needs at least 2" in refusal(
        root, min_conditions=2
    )
    assert "time series" in refusal(root, needs_events=False)
    assert "no effect map for sub-02" in refusal(root, participant_label=["02"])


@pytest.mark.parametrize(
    ("stem", "contrast", "shape", "words"),
    [
        ("sub-01_task-a", "cat", (2, 2, 2), "grid differs"),
        ("sub-01_task-a", "cat", SHAPE, "20 maps, not one"),
        ("sub-01_task-a_desc-smooth", "face", SHAPE[:3], "the same effect"),
        ("sub-02_task-a_space-MNI152Lin", "face", SHAPE[:3], "sub-01 has no map in the space"),
    ],
)
def test_maps_that_do_not_fit_together(root, stem, contrast, shape, words):
    add_maps(root / "sub-01", "sub-01_task-a")
    add_maps(root / stem[:6], stem, [contrast], shape)
    assert words in refusal(root)


def test_real_contrast_maps(real_data):
    (task,) = read(real_data / "wager2008").tasks
    assert (len(task.participants), task.conditions) == (15, ("reappraise",))


def test_contrasts_of_conditions_are_not_conditions(root):
    add_maps(root / "sub-01", "sub-01_task-a", ["face", "diff"])
    sidecar = root / "sub-01/sub-01_task-a_contrast-diff_stat-effect_statmap.json"
    write(sidecar, {"ContrastExpression": "face - house"})
    assert [effect.condition for effect in maps_of(root)] == ["face"]
