"""The whole graph, for each kind of input."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from benchmarks.preprocess_study import Comparison, first_participant, preprocess
from boldscout.derivatives.preprocessed import read_prepared
from boldscout.errors import InputError
from boldscout.geometry import Geometry
from boldscout.inputs.images import read_series
from boldscout.inputs.study import EffectMap, FieldMap, Participant
from boldscout.preprocess.volume import Volume, rigid_matrix
from boldscout.simulate import scanner as physics
from boldscout.simulate.study import simulate_study
from boldscout.workflows.settings import Settings
from boldscout.workflows.stages.preprocess.graph import init_preprocess_wf


def series_of(person):
    return [read_series(run, Geometry.load(person.mask)) for run in person.runs]


def noise(shape=(8, 8, 8, 20), seed=0):
    return np.random.default_rng(seed).normal(1000, 10, shape).astype(np.float32)


@pytest.fixture(scope="module")
def whole(tmp_path_factory, run_app):
    """Two runs with every artefact but distortion, through the command line."""
    folder = tmp_path_factory.mktemp("whole")
    options = {"conditions": 4, "systems": 4, "volumes": 40, "motion": 1.0, "signal": 5.0}
    study = simulate_study(folder / "study", subjects=1, runs=2, dummy_scans=2, **options)
    run_app(study, folder / "out", "participant", "--skip-bids-validation")
    return Comparison(
        study, folder / "out", read_prepared(folder / "out", first_participant(study))
    )


def test_motion_within_and_between_runs_is_recovered(whole):
    moved, left, _ = whole.position_errors()
    assert moved > 1
    assert left < 0.2


def test_planted_systems_land_within_a_voxel_of_their_mni_position(whole):
    assert whole.person.space == "MNI152NLin2009aSym"
    assert whole.position_errors()[2] < 1
    assert whole.in_template()[0].max() < 6


def test_the_outputs_say_what_was_done(whole, assert_valid_bids):
    run = whole.person.runs[0]
    sidecar = json.loads(run.images[0].with_suffix("").with_suffix(".json").read_text())
    assert sidecar["SliceTimingCorrected"]
    assert sidecar["StartTime"] == run.start_time == pytest.approx(0.97, abs=0.01)
    table = pd.read_csv(run.confounds, sep="\t")
    assert table.filter(like="non_steady").shape == (40, 2)
    assert table["csf"].mean() > table["global_signal"].mean() > table["white_matter"].mean()
    page = (whole.out / "sub-01.html").read_text()
    assert all(title in page for title in ("T1w image in MNI space", "Brain mask", "Head motion"))
    assert_valid_bids(whole.out)


def test_a_real_single_slice_passes_through_unchanged(real_data, tmp_path):
    raw = first_participant(real_data / "haxby2001")
    raw = replace(raw, runs=raw.runs[:2])
    person, said = preprocess(raw, tmp_path)
    assert person.space is None
    assert "no T1w image" in said and "ruled out" in said and "fewer than 6 slices" in said
    assert Geometry.load(person.mask).n_voxels == 530
    np.testing.assert_array_equal(series_of(person), series_of(replace(raw, mask=person.mask)))


def test_runs_on_different_grids_meet_on_the_first(moving_head, person_with, tmp_path):
    scanner, motion, data = moving_head
    pose = rigid_matrix(np.array([6, -8, 5, 0.08, 0, -0.05]), np.zeros(3))
    other = physics.Scanner(physics.field_of_view(7.0, 34, 27), scanner.scanner_to_mni @ pose)
    second = physics.add_noise(other.series(motion[:10]), 0, np.random.default_rng(1))
    turned = nib.Nifti2Image(second, other.grid.affine).as_reoriented([[2, -1], [0, 1], [1, -1]])
    person, _ = preprocess(
        person_with(nib.Nifti1Image(data, scanner.grid.affine), turned), tmp_path / "out"
    )
    first, second = series_of(person)
    np.testing.assert_allclose(nib.load(person.mask).affine, scanner.grid.affine)
    assert np.corrcoef(first.mean(axis=0), second.mean(axis=0))[0, 1] > 0.98


def test_a_stripped_run_is_corrected_and_keeps_its_voxels(moving_head, person_with, tmp_path):
    scanner, _, data = moving_head
    inside = data.mean(axis=-1) > 500
    stripped = np.where(inside[..., None], data, np.nan)
    person, _ = preprocess(
        person_with(nib.Nifti1Image(stripped, scanner.grid.affine)), tmp_path / "out"
    )
    np.testing.assert_array_equal(Geometry.load(person.mask).mask, inside)
    # The rim cannot be restored: what moved into it from outside was cut away.
    deep = ndimage.binary_erosion(inside)[inside]
    excess = [
        series[:, deep].var(axis=0).mean() - physics.NOISE**2
        for series in (series_of(person)[0], data[inside].T)
    ]
    assert excess[0] < excess[1] / 3


def test_the_same_bytes_on_one_process_and_two(moving_head, person_with, tmp_path):
    scanner, _, data = moving_head
    raw = person_with(
        *(nib.Nifti1Image(half, scanner.grid.affine) for half in np.split(data, 2, 3))
    )
    one, two = (preprocess(raw, tmp_path / str(n), nprocs=n, omp_nthreads=n)[0] for n in (1, 2))
    assert one.runs[1].images[0].read_bytes() == two.runs[1].images[0].read_bytes()
    assert one.runs[1].confounds.read_bytes() == two.runs[1].confounds.read_bytes()


def test_ignored_corrections_leave_the_data_alone(moving_head, person_with, tmp_path):
    scanner, _, data = moving_head
    times = tuple(np.linspace(0, 1.9, data.shape[2]))
    fieldmap = FieldMap("fieldmap", (tmp_path / "unread.nii",), units="Hz")
    raw = person_with(
        nib.Nifti1Image(data, scanner.grid.affine), slice_times=times, fieldmap=fieldmap
    )
    ignore = ("motion", "slicetiming", "fieldmaps")
    person, _ = preprocess(raw, tmp_path / "out", ignore=ignore, dummy_scans=3)
    np.testing.assert_array_equal(series_of(person)[0], data[Geometry.load(person.mask).mask].T)
    assert person.runs[0].start_time == 0
    table = pd.read_csv(person.runs[0].confounds, sep="\t")
    assert "trans_x" not in table and table.filter(like="non_steady").shape[1] == 3


@pytest.mark.parametrize("preprocessed", [False, True])
def test_the_mask_holds_voxels_that_are_valid_in_every_run(person_with, tmp_path, preprocessed):
    first, second = noise(), noise(seed=1)
    first[0, 0, 0, 5], second[1, 1, 1], second[2, 2, 2], second[3, 3, 3, 0] = np.nan, 7, 0, np.inf
    raw = person_with(
        *(nib.Nifti1Image(data, np.eye(4)) for data in (first, second)), preprocessed=preprocessed
    )
    person, said = preprocess(raw, tmp_path / "out")
    mask = Geometry.load(person.mask).mask
    assert np.argwhere(~mask).tolist() == [[at] * 3 for at in range(4)]
    np.testing.assert_array_equal(series_of(person)[1], second[mask].T)
    assert (person.runs[0].images == raw.runs[0].images) == preprocessed
    assert ("too little anatomy" in said) != preprocessed


@pytest.mark.parametrize(("size", "reason"), [(3, "only a slab"), (12, "failed its check")])
def test_a_slab_or_a_failed_registration_stays_native(person_with, tmp_path, size, reason):
    bold = nib.Nifti1Image(noise(), np.diag([size, size, size, 1]))
    raw = person_with(bold, anatomy=nib.Nifti1Image(noise((20, 20, 20)), np.diag([8, 8, 8, 1])))
    person, said = preprocess(raw, tmp_path / "out")
    assert person.space is None
    assert reason in said


def test_tissue_confounds_of_a_slab_are_refused_before_any_step(person_with, tmp_path):
    bold, anatomy = (nib.Nifti1Image(data, np.eye(4)) for data in (noise(), noise((20, 20, 20))))
    settings = Settings(tmp_path, tmp_path / "out", confounds=("wm_csf",))
    with pytest.raises(InputError, match="whole-brain runs"):
        init_preprocess_wf(person_with(bold, anatomy=anatomy), settings)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (np.ones((8, 8, 8, 20)), {}, "changes over time"),
        (noise(), {"dummy_scans": 18}, "--dummy-scans"),
    ],
)
def test_an_unusable_run_is_named(person_with, tmp_path, data, options, cause):
    with pytest.raises(InputError, match=f"run1.nii.*{cause}"):
        preprocess(person_with(nib.Nifti1Image(data, np.eye(4))), tmp_path / "out", **options)


def test_a_preprocessed_run_on_another_grid_is_resampled(person_with, tmp_path):
    def image(size, length):
        x = size * np.arange(length, dtype=np.float32)[:, None, None, None]
        return Volume(
            500 + x + np.arange(6) + np.zeros((length, length, 1)), np.diag([size] * 3 + [1.0])
        ).image()

    raw = person_with(image(3, 12), image(2, 18), preprocessed=True, start_time=0.9, space="T1w")
    person, said = preprocess(raw, tmp_path / "out")
    np.testing.assert_allclose(*series_of(person), atol=0.2)
    assert "another grid" in said
    assert [run.start_time for run in person.runs] == [0.9, 0.9]


def test_cifti_runs_get_a_mask_of_grayordinates(person_with, tmp_path):
    data = noise((20, 30))
    data[:, 4] = 0
    vertices = nib.cifti2.BrainModelAxis.from_surface(range(30), 30, "CortexLeft")
    image = nib.Cifti2Image(data, (nib.cifti2.SeriesAxis(0, 2, 20), vertices))
    person, _ = preprocess(person_with(image, preprocessed=True, space="fsLR"), tmp_path / "out")
    assert np.flatnonzero(~Geometry.load(person.mask).mask).tolist() == [4]
    assert person.reference is None


def test_effect_maps_keep_a_zero_effect_but_not_an_empty_voxel(tmp_path):
    data, maps = noise((4, 4, 4, 2)), []
    data[0, 0, 0], data[1, 1, 1, 0], data[2, 2, 2, 1] = 0, np.nan, 0
    for at, name in enumerate("ab"):
        nib.Nifti1Image(data[..., at], np.eye(4)).to_filename(tmp_path / f"{name}.nii")
        maps.append(EffectMap({"sub": "01"}, name, tmp_path / f"{name}.nii"))
    person, _ = preprocess(Participant("01", "a", effect_maps=tuple(maps)), tmp_path / "out")
    assert np.argwhere(~Geometry.load(person.mask).mask).tolist() == [[0, 0, 0], [1, 1, 1]]
