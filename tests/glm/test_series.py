import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter

from boldscout import InputError, StudyWarning
from boldscout.geometry import Geometry
from boldscout.inputs.study import BoldRun
from boldscout.preprocess.regions import read_region, select_voxels
from boldscout.preprocess.series import load_run, smooth

SIZES = np.array([2.0, 3.0, 4.0])
BRAIN = Geometry(np.random.default_rng(0).random((9, 8, 7)) < 0.7, np.diag([*SIZES, 1]))
SERIES = np.random.default_rng(1).normal(500, 5, (30, BRAIN.n_voxels)).astype(np.float32)


def saved(path, values, affine=BRAIN.affine):
    nib.Nifti1Image(values.astype(np.float32), affine).to_filename(path)
    return path


def bold_run(folder, series=SERIES, rows=30):
    table = pd.DataFrame(np.eye(rows, 2), columns=[f"non_steady_state_outlier0{n}" for n in "01"])
    table.assign(csf=np.arange(rows) ** 2).to_csv(folder / "c.tsv", sep="\t", index=False)
    image = saved(folder / "bold.nii", BRAIN.unmask(series.T))
    return BoldRun({"ses": "pre"}, (image,), 2.0, confounds=folder / "c.tsv", start_time=1.0)


def test_smoothing_is_a_gaussian_mean_within_the_brain():
    def blur(values):
        grid = BRAIN.unmask(values.astype(float))
        return gaussian_filter(grid, 6 / 2.35482 / SIZES, mode="constant")[BRAIN.mask]

    series = SERIES.copy()
    smooth(series, BRAIN, 6.0)
    np.testing.assert_allclose(series[-1], blur(SERIES[-1]) / blur(np.ones(len(SERIES.T))), 1e-5)


@pytest.mark.parametrize(("dummy_scans", "dropped"), [(None, 2), (0, 0), (5, 5)])
def test_dropping_volumes_keeps_the_clock(tmp_path, dummy_scans, dropped):
    run = load_run(bold_run(tmp_path), BRAIN, confounds=["csf"], dummy_scans=dummy_scans)
    np.testing.assert_array_equal(run.times, 1 + 2 * np.arange(dropped, 30))
    np.testing.assert_allclose(run.bold, 100 * SERIES[dropped:] / SERIES[dropped:].mean(0), 1e-5)
    assert np.count_nonzero(run.confounds.any(axis=0)) == 1
    assert run.session == "pre"


def test_centred_data_keep_their_units(tmp_path):
    centred = SERIES - SERIES.mean(axis=0)
    run = load_run(bold_run(tmp_path, centred), BRAIN, dummy_scans=0)
    np.testing.assert_array_equal(run.bold, centred)


def test_the_excluded_region_becomes_a_confound(tmp_path):
    excluded = np.arange(BRAIN.n_voxels) < 20
    run = load_run(bold_run(tmp_path), BRAIN, keep=~excluded, excluded=excluded)
    assert run.bold.shape[1] == BRAIN.n_voxels - 20
    np.testing.assert_allclose(run.confounds[:, -1], SERIES[2:, :20].mean(axis=1), 1e-6)


def test_unusable_runs_are_refused(tmp_path):
    with pytest.raises(InputError, match="29 rows, but its run has 30"):
        load_run(bold_run(tmp_path, rows=29), BRAIN)
    with pytest.raises(InputError, match="Lower --dummy-scans"):
        load_run(bold_run(tmp_path), BRAIN, dummy_scans=30)


def test_a_mask_on_another_grid_is_placed_by_its_affine(tmp_path):
    flipped = np.array([[-1.0, 0, 0, 20], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    region = np.full((21, 30, 10), np.nan)
    region[:11] = 3
    x, _, z = BRAIN.coordinates().T
    inside = read_region(saved(tmp_path / "m.nii", region, flipped), BRAIN)
    np.testing.assert_array_equal(inside, (x >= 10) & (z < 10))


def test_masks_that_leave_nothing_or_do_nothing_are_reported(tmp_path):
    empty = saved(tmp_path / "empty.nii", ~BRAIN.mask)
    with pytest.raises(InputError, match="holds no brain voxel of sub-01"):
        select_voxels(BRAIN, empty, None, "sub-01")
    with pytest.warns(StudyWarning, match="nothing is excluded"):
        select_voxels(BRAIN, None, empty, "sub-01")
    with pytest.raises(InputError, match="leaves no voxel"):
        select_voxels(BRAIN, None, saved(tmp_path / "all.nii", BRAIN.mask), "sub-01")
    with pytest.raises(InputError, match="not a single"):
        read_region(saved(tmp_path / "4d.nii", BRAIN.unmask(SERIES.T)), BRAIN)
