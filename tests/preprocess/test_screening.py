"""What the checks of the data do to each kind of input as it is prepared."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from benchmarks.preprocess_study import preprocess
from boldscout import InputError, StudyWarning
from boldscout.derivatives.preprocess_record import Record
from boldscout.geometry import Geometry
from boldscout.inputs.confounds import MOTION_COLUMNS, read_confounds
from boldscout.inputs.images import read_series
from boldscout.inputs.study import EffectMap, Participant
from boldscout.preprocess.given import read_motion
from boldscout.preprocess.regions import read_region, select_voxels
from boldscout.preprocess.series import load_run
from boldscout.preprocess.volume import rigid_matrix
from boldscout.quality.notices import find_copies, warn_of_group_units
from boldscout.simulate import scanner as physics
from tests.quality.planted import AFFINE, SHAPE, image, series


def loaded(person, **options):
    return [load_run(run, Geometry.load(person.mask), **options) for run in person.runs]


def test_corrupt_volumes_disturb_no_correction_of_a_raw_run(moving_head, person_with, tmp_path):
    scanner, _, data = moving_head
    spoilt = data.copy()
    spoilt[..., 7], spoilt[..., 15] = np.nan, np.random.default_rng(0).rayleigh(9, data.shape[:3])
    times = tuple(np.linspace(0, 1.9, data.shape[2]))
    results = []
    for name, run in (("clean", data), ("spoilt", spoilt)):
        raw = person_with(nib.Nifti1Image(run, scanner.grid.affine), slice_times=times)
        results.append(preprocess(raw, tmp_path / name))
    (clean, quiet), (person, said) = results
    assert (
        "corrupt" not in quiet and "2 volumes of 16 with no image or a corrupt one: 8, 16" in said
    )
    brain = Geometry.load(clean.mask)
    assert Geometry.load(person.mask).n_voxels == pytest.approx(brain.n_voxels, rel=0.02)
    before, after = (read_series(one.runs[0], brain).mean(axis=1) for one in (clean, person))
    np.testing.assert_allclose(after, before, rtol=0.01)
    table = pd.read_csv(person.runs[0].confounds, sep="\t")
    assert table.filter(like="corrupt_outlier").idxmax().tolist() == [7, 15]
    (run,) = loaded(person)
    assert len(run.bold) == 15
    assert run.confounds.argmax(axis=0)[0] == 7


@pytest.mark.parametrize(("dummy_scans", "first"), [(None, 1), (0, 0)])
def test_unmarked_dummy_scans_of_a_given_run_go_unless_the_flag_says_otherwise(
    person_with, tmp_path, dummy_scans, first
):
    data = series()
    data[..., 0] *= 1.5
    given = person_with(image(data), preprocessed=True)
    person, _ = preprocess(given, tmp_path / "out", dummy_scans=dummy_scans)
    assert loaded(person, dummy_scans=dummy_scans)[0].start_time == 2 * first


@pytest.mark.parametrize("preprocessed", [False, True])
@pytest.mark.parametrize("filler", [0, 1000, np.nan])
def test_the_run_with_placeholders_is_named(person_with, tmp_path, preprocessed, filler):
    holed = series(1)
    holed[:1] = filler
    runs = person_with(image(series()), image(holed), preprocessed=preprocessed, space="MNI305")
    person, said = preprocess(runs, tmp_path / "out")
    assert Geometry.load(person.mask).n_voxels == 432
    assert "run-2 has no measurement (NaN, zeros or a constant) in 48 voxels (10%" in said
    assert "run-1 has" not in said


def test_the_run_with_a_smaller_field_of_view_is_named(person_with, tmp_path):
    _, said = preprocess(person_with(image(series()), image(series(1)[:7])), tmp_path / "out")
    assert "run-2 has a field of view that misses 144 voxels (30%" in said


@pytest.mark.parametrize(
    ("n_runs", "n_voxels", "words"), [(2, 144, "lacks 336 voxels"), (3, 480, "theirs is used")]
)
def test_a_failed_brain_mask_is_named_or_outvoted(person_with, tmp_path, n_runs, n_voxels, words):
    given = person_with(*map(image, map(series, range(n_runs))), preprocessed=True, space="MNI305")
    runs = []
    for index, run in enumerate(given.runs):
        dust = np.full(SHAPE, 1e-17)
        image(dust + (np.indices(SHAPE)[0] < (3 if index == 1 else 10))).to_filename(
            path := tmp_path / f"mask{index}.nii"
        )
        runs.append(replace(run, brain_mask=path))
    person, said = preprocess(replace(given, runs=tuple(runs)), tmp_path / "out")
    assert Geometry.load(person.mask).n_voxels == n_voxels
    assert said.startswith("sub-01_task-a_run-2") and words in said and "\n" not in said


@pytest.mark.parametrize("centred", [(1,), (0, 1)])
def test_runs_come_to_one_unit(person_with, tmp_path, centred):
    runs = [series(0), series(1)]
    for index in centred:
        runs[index] = (runs[index] - runs[index].mean(axis=-1, keepdims=True)) * 30**index
    given = person_with(*map(image, runs), preprocessed=True, space="MNI305")
    person, said = preprocess(given, tmp_path / "out")
    first, second = (run.bold.std() for run in loaded(person))
    assert second == pytest.approx(first, rel=0.03)
    assert first == pytest.approx(series().std(axis=-1).mean() / (1 if 0 in centred else 10), 0.1)
    assert "run-2 is centred" in said


def test_copies_are_found_whatever_their_scale_type_or_length(person_with, tmp_path):
    original = series()
    versions = [original, series(1), np.rint(3 * original), original[..., :60] - 1000, series(2)]
    given = person_with(*map(image, versions), preprocessed=True, space="MNI305")
    preprocess(given, tmp_path / "out")
    (copies,) = find_copies(Record.read(tmp_path / "out", given).qualities)
    assert [name[-1] for name in copies] == ["1", "3", "4"]


@pytest.mark.parametrize(
    ("space", "sessions", "registered"),
    [(None, "11", True), ("T1w", "12", True), ("T1w", "11", False)],
)
def test_given_runs_that_share_no_space_are_registered(
    moving_head, person_with, tmp_path, space, sessions, registered
):
    scanner = moving_head[0]
    pose = rigid_matrix(np.array([7, -6, 4, 0.06, 0, 0]), np.zeros(3))
    rng, still = np.random.default_rng(0), np.tile(np.eye(4), (6, 1, 1))
    images = [
        image(physics.add_noise(head.series(still), 0, rng), scanner.grid.affine)
        for head in (scanner, physics.Scanner(scanner.grid, scanner.scanner_to_mni @ pose))
    ]
    given = person_with(*images, preprocessed=True, space=space)
    runs = [
        replace(r, entities=r.entities | {"ses": s})
        for r, s in zip(given.runs, sessions, strict=True)
    ]
    person, said = preprocess(replace(given, runs=tuple(runs)), tmp_path / "out")
    means = [read_series(run, Geometry.load(person.mask)).mean(axis=0) for run in person.runs]
    assert (np.corrcoef(means)[0, 1] > 0.95) == registered == ("was registered" in said)


def maps_in(folder, values, subject="01"):
    """`values` has each map's array under its run and condition."""
    maps = []
    for (run, condition), data in values.items():
        path = folder / f"sub-{subject}_run-{run}_contrast-{condition}.nii"
        image(data).to_filename(path)
        maps.append(EffectMap({"sub": subject, "run": str(run)}, condition, path))
    return Participant(subject, "a", effect_maps=tuple(maps))


def effects(seed=0):
    rng = np.random.default_rng(seed)
    return {(run, name): rng.normal(0, 1, SHAPE) for run in (1, 2) for name in "ab"}


@pytest.mark.parametrize("filler", [0, -999, np.nan])
def test_an_empty_map_is_missing_and_a_gap_is_named(tmp_path, filler):
    values = effects()
    values[1, "b"][:], values[2, "a"][:2] = filler, filler
    person, said = preprocess(maps_in(tmp_path, values), tmp_path / "out")
    assert [m.entities["run"] + m.condition for m in person.effect_maps] == ["1a", "2a", "2b"]
    assert Geometry.load(person.mask).n_voxels == 384
    assert "run-1_contrast-b.nii: the map is empty" in said
    assert "run-2_contrast-a.nii has no measurement (NaN, zeros or a constant) in 96 voxels" in said


@pytest.mark.parametrize("background", [1e-17, -999])
def test_the_background_of_maps_is_no_brain(tmp_path, background):
    values = effects()
    for data in values.values():
        data[5:] = background * (data[5:] if abs(background) < 1 else 1)
    person, said = preprocess(maps_in(tmp_path, values), tmp_path / "out")
    assert (Geometry.load(person.mask).n_voxels, said) == (240, "")


def test_thresholded_maps_keep_their_zeros_with_a_warning(tmp_path):
    values = {key: data * (data > 0) for key, data in effects().items() if key[0] == 1}
    person, said = preprocess(maps_in(tmp_path, values), tmp_path / "out")
    assert Geometry.load(person.mask).n_voxels == np.count_nonzero(sum(values.values()))
    assert "thresholded" in said


def test_maps_that_are_all_empty_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"contrast-a\.nii: no voxel has a measurement"):
        preprocess(maps_in(tmp_path, {(1, "a"): np.zeros(SHAPE)}), tmp_path / "out")


def test_maps_in_other_units_and_copied_maps_are_named(tmp_path):
    first = effects()
    mixed = {key: data * (100 if key[0] == 2 else 1) for key, data in effects(1).items()}
    large = {key: 100 * data for key, data in effects(2).items()} | {(1, "a"): 100 * first[2, "a"]}
    people, said = {}, {}
    for subject, values in (
        ("01", first),
        ("02", mixed),
        ("03", large | {(1, "b"): large[1, "a"]}),
    ):
        given = maps_in(tmp_path, values, subject)
        said[subject] = preprocess(given, tmp_path / "out")[1]
        people[subject] = Record.read(tmp_path / "out", given).qualities
    assert not said["01"] and "sub-02_run-2: the scale of its maps is" in said["02"]
    assert find_copies(people["01"] | people["03"]) == [
        [
            "sub-01_run-2_contrast-a.nii",
            "sub-03_run-1_contrast-a.nii",
            "sub-03_run-1_contrast-b.nii",
        ]
    ]
    with pytest.warns(StudyWarning, match=r"03: the scale of the values is \d+ times that of 01"):
        warn_of_group_units({name: people[name] for name in ("01", "03")})


@pytest.mark.filterwarnings("error::boldscout.errors.StudyWarning")
def test_a_mask_has_no_dust_and_one_that_is_not_binary_is_announced(tmp_path):
    brain, region = Geometry(np.ones(SHAPE, bool), AFFINE), np.indices(SHAPE)[0] < 3
    dusty = ndimage.affine_transform(region.astype(float), np.eye(3), order=3, mode="mirror")
    assert np.count_nonzero(dusty) > region.sum()
    image(dusty).to_filename(path := tmp_path / "roi.nii")
    np.testing.assert_array_equal(read_region(path, brain), region.ravel())
    image(ndimage.uniform_filter(1.0 * region)).to_filename(path)
    with pytest.warns(StudyWarning, match=r"roi\.nii: the mask is not binary. All 192 voxels"):
        read_region(path, brain)


@pytest.mark.filterwarnings("error::boldscout.errors.StudyWarning")
def test_a_lower_high_pass_holds_against_the_cosines_of_a_preset(person_with, tmp_path):
    names = ["csf", "white_matter", "cosine00", "cosine01"]
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 4)), columns=names)
    table.to_csv(path := tmp_path / "confounds.tsv", sep="\t", index=False)
    (run,) = person_with(image(series()), confounds=path).runs
    assert set(read_confounds(run, ["simple"], 1 / 128)) == set(names)
    assert list(read_confounds(run, ["simple"], 0.002)) == names[:2]
    with pytest.warns(StudyWarning, match="--high-pass 0.002 has no effect"):
        assert list(read_confounds(run, ["high_pass"], 0.002)) == names[2:]


def test_a_region_that_the_brain_mask_cuts_is_announced(tmp_path):
    x = np.indices(SHAPE)[0]
    image(x < 3).to_filename(path := tmp_path / "roi.nii")
    with pytest.warns(StudyWarning, match="only 48 of the 144 voxels of --mask"):
        keep, _ = select_voxels(Geometry(x > 1, AFFINE), path, None, "sub-01")
    np.testing.assert_array_equal(keep, x[x > 1] == 2)


def test_motion_that_is_all_zero_is_unknown(person_with, tmp_path):
    path = tmp_path / "confounds.tsv"
    pd.DataFrame(np.zeros((80, 6)), columns=MOTION_COLUMNS).to_csv(path, sep="\t", index=False)
    with pytest.warns(StudyWarning, match="motion is unknown"):
        assert read_motion(person_with(image(series()), confounds=path).runs[0]) is None
