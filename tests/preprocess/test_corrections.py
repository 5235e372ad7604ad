"""Each correction by itself, against what was simulated."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nilearn.interfaces.fmriprep import load_confounds
from scipy import ndimage

from benchmarks.preprocess_study import first_participant
from boldscout.derivatives.transforms import write_transforms
from boldscout.inputs.study import BoldRun
from boldscout.preprocess import acquisition, fieldmaps, masks, motion, slice_timing
from boldscout.preprocess.confounds import confounds_table
from boldscout.preprocess.resampling import resample_run
from boldscout.preprocess.template import template
from boldscout.preprocess.volume import Grid, Volume, rigid_matrix, transform
from boldscout.simulate import scanner as physics
from boldscout.simulate.study import TINY, simulate_study
from boldscout.simulate.study_score import read_truth

OBLIQUE = rigid_matrix(np.array([30, -20, 10, 0.5, -0.3, 0.8]), np.zeros(3))


def true_brain(scanner):
    return template("brain").on(scanner.grid, scanner.scanner_to_mni).data > 0.5


@pytest.mark.parametrize("stripped", [False, True])
def test_motion_is_recovered_in_an_oblique_sagittal_image(moving_head, stripped):
    scanner, true, data = moving_head
    data, valid = data.copy(), true_brain(scanner) | (not stripped)
    masks.fill_invalid(data, valid)
    affine = OBLIQUE @ scanner.grid.affine[:, [1, 2, 0, 3]]
    series = Volume(data.transpose(1, 2, 0, 3), affine)
    _, found = motion.estimate_motion(series, valid.transpose(1, 2, 0), 0)
    points = scanner.grid.positions()[true_brain(scanner)]
    at_rest = np.array(
        [
            transform(a @ np.linalg.inv(OBLIQUE) @ b @ OBLIQUE, points)
            for a, b in zip(true, found, strict=True)
        ]
    )
    assert np.linalg.norm(at_rest - at_rest.mean(axis=0), axis=-1).mean() < 0.2


def test_resampling_composes_the_target_the_motion_and_the_distortion():
    """A series whose volumes hold the x, y and z of each voxel shows where it was sampled."""
    grid = Grid((30, 32, 28), OBLIQUE @ np.diag([-3, 3.5, 4, 1]))
    target = Grid((5, 6, 4), np.diag([2.0, 3, 4, 1]))
    to_run = rigid_matrix(np.r_[grid.centre, 0.2, 0.1, 0], np.zeros(3)) @ np.diag([1.1, 0.9, 1, 1])
    movement = rigid_matrix(np.array([2, -3, 1, 0.1, -0.15, 0.2]), grid.centre)
    distortion = fieldmaps.Distortion(np.full(grid.shape, 0.7), axis=1)
    series, valid = Volume(grid.positions(), grid.affine), np.ones(grid.shape, bool)
    found, _ = resample_run(series, valid, target, to_run, np.tile(movement, (3, 1, 1)), distortion)
    expected = transform(movement @ to_run, target.positions()) + 0.7 * grid.affine[:3, 1]
    np.testing.assert_allclose(found, expected, atol=0.01)


@pytest.mark.parametrize("dummy_scans", [0, 1, 4])
def test_dummy_scans_are_counted(dummy_scans):
    data = physics.add_noise(np.full((6, 6, 6, 60), 900.0), dummy_scans, np.random.default_rng(0))
    assert motion.count_dummy_scans(data) == dummy_scans


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_slice_timing_along_any_axis(axis):
    times, volumes = np.array([0, 1, 0.5, 1.5]), 2.0 * np.arange(60)
    wave = 100 + np.sin(0.4 * (times[:, None] + volumes)) + np.zeros((2, 3, 1, 1))
    data = np.moveaxis(wave, 2, axis).astype(np.float32)
    data[..., :2] = 200
    run = BoldRun({}, (), 2.0, slice_times=tuple(times), slice_axis=axis)
    expected = 100 + np.sin(0.4 * (volumes + 0.75))
    before = np.abs(data - expected)[..., 2:].mean()
    slice_timing.correct_slice_timing(data, run, dummy_scans=2)
    assert np.abs(data - expected)[..., 2:].mean() < before / 4
    assert (data[..., :2] == 200).all()


@pytest.mark.parametrize("n_volumes", [3, 64, 300])
def test_slice_timing_keeps_a_constant_and_the_variance_of_noise(n_volumes):
    data = np.random.default_rng(0).normal(size=(40, 40, 2, n_volumes)).astype(np.float32)
    data[0] = 7
    slice_timing.correct_slice_timing(data, BoldRun({}, (), 2.0, slice_times=(0, 1.9)), 0)
    np.testing.assert_allclose(data[0], 7, rtol=1e-5)
    assert data[1:].std() == pytest.approx(1, abs=0.04)


def test_combined_echoes_show_a_change_of_t2_star_better_than_any_one(person_with):
    times, rng = (0.014, 0.03, 0.046), np.random.default_rng(0)
    change = np.sin(np.arange(80))
    echoes = [
        1000 * np.exp(-time * (22 - 0.5 * change)) + rng.normal(0, 5, (6, 6, 6, 80))
        for time in times
    ]
    runs = person_with(*(nib.Nifti1Image(echo, np.eye(4)) for echo in echoes)).runs
    run = replace(runs[0], images=tuple(each.images[0] for each in runs), echo_times=times)

    def likeness(data):
        return np.corrcoef(change, data.reshape(-1, 80))[0, 1:].mean()

    assert likeness(acquisition.read_run(run)[0].data) > max(map(likeness, echoes)) + 0.05


@pytest.mark.parametrize("kind", ["phasediff", "phases", "fieldmap", "epi", "one epi"])
def test_a_field_map_undoes_the_distortion(tmp_path, kind):
    options = {"subjects": 1, "runs": 1, "volumes": 30, "motion": 0, "voxel_size": 8.0}
    study = simulate_study(tmp_path, **TINY | options | {"fieldmap": kind.split()[-1]})
    run = first_participant(study).runs[0]
    if kind == "one epi":
        at = run.fieldmap.phase_encodings.index("j-")
        halved = {"images": run.fieldmap.images[at : at + 1], "phase_encodings": ("j-",)}
        run = replace(run, fieldmap=replace(run.fieldmap, total_readout_times=(0.04,), **halved))
    image = acquisition.read_volume(run.images[0])
    found = fieldmaps.distortion_of(run, image, fieldmaps.estimate_field(run, image), movable=True)
    scanner = physics.Scanner(
        image.grid, np.array(read_truth(study)["ScannerToMNI"]["sub-01"]["Sessions"][0])
    )
    true, brain = scanner.field() * physics.READOUT_TIME, true_brain(scanner)
    assert found.axis == 1
    assert np.abs(found.shift - true)[brain].mean() < 0.2 * np.abs(true[brain]).mean()


def test_the_brain_mask_leaves_out_a_bright_scalp(moving_head):
    scanner, _, data = moving_head
    brain, mean = true_brain(scanner), data.mean(axis=-1)
    depth = ndimage.distance_transform_edt(~brain)
    mean[(depth > 2) & (depth < 3.5)] = 900
    assert masks.dice(masks.brain_mask(mean, np.ones_like(brain)), brain) > 0.88


def test_the_brain_mask_does_not_spread_into_a_dim_neck():
    x, y, z = np.indices((20, 20, 24)) - np.array([9.5, 9.5, 14])[:, None, None, None]
    brain = x**2 + y**2 + z**2 < 7.5**2
    head = np.where(brain, 1, 0.3 * ((x**2 + y**2 < 36) & (z < 0)))
    mask = masks.brain_mask(ndimage.gaussian_filter(head, 0.6), np.ones(head.shape, bool))
    assert mask[brain].mean() > 0.98
    assert not mask[z < -9].any()


def test_the_brain_mask_survives_a_coils_shading(moving_head):
    data = moving_head[2]
    mean, everywhere = data.mean(axis=-1), np.ones(data.shape[:3], bool)
    gain = np.geomspace(1, 0.12, mean.shape[1])[:, None]
    brain = masks.brain_mask(mean, everywhere)
    assert (mean * gain < 0.4 * np.median((mean * gain)[brain]))[brain].mean() > 0.03
    shaded = masks.brain_mask(mean * gain, everywhere)
    assert shaded[brain].mean() > 0.98
    assert masks.dice(shaded, brain) > 0.9


def test_nilearn_reads_the_confounds(tmp_path):
    rng = np.random.default_rng(0)
    moves, series = np.zeros((80, 6)), rng.normal(1000, 10, (80, 500))
    moves[40:] = [0.3, 0, 0, 0, 0.01, 0]
    tissues = {"csf": np.arange(500) < 50, "white_matter": np.arange(500) > 400}
    table = confounds_table(series, moves, 2, 2.0, tissues)
    assert table["framewise_displacement"][40] == pytest.approx(0.8)
    assert table["std_dvars"].mean() == pytest.approx(1, abs=0.05)
    table.to_csv(
        tmp_path / "sub-1_task-a_desc-confounds_timeseries.tsv", sep="\t", index=False, na_rep="n/a"
    )
    (tmp_path / "sub-1_task-a_desc-confounds_timeseries.json").write_text("{}")
    strategy = ("motion", "high_pass", "wm_csf", "scrub")
    confounds, kept = load_confounds(
        str(tmp_path / "sub-1_task-a_desc-preproc_bold.nii.gz"), strategy
    )
    assert confounds.shape == (80, 24 + 2 + 2)
    assert set(range(80)) - set(kept) == {0, 1, 40}


def test_transforms_are_written_in_itks_lps_coordinates(tmp_path):
    write_transforms(
        tmp_path / "xfm.txt", [rigid_matrix(np.array([1, 2, 3, 0, 0, 0]), np.zeros(3))]
    )
    line = (tmp_path / "xfm.txt").read_text().splitlines()[3]
    assert [float(word) for word in line.split()[1:]] == [1, 0, 0, 0, 1, 0, 0, 0, 1, -1, -2, 3]
