"""Volumes that hold no image, in arrays and through the Python API."""

import nibabel as nib
import numpy as np
import pytest

from boldscout import Run, StudyWarning
from boldscout.glm.statistics import summarise
from boldscout.quality.screening import screen_run
from boldscout.quality.volumes import find_corrupt_volumes, interpolate_volumes, name_volumes
from tests.quality import planted

pytestmark = pytest.mark.filterwarnings("error::boldscout.errors.StudyWarning")

RNG = np.random.default_rng(0)
ANATOMY = np.r_[np.zeros(300), RNG.uniform(400, 1400, 700)]
SPOILERS = {
    "zeros": lambda volumes: 0,
    "NaN": lambda volumes: np.nan,
    "infinite": lambda volumes: np.inf,
    "constant": lambda volumes: 4095,
    "noise": lambda volumes: np.abs(RNG.normal(0, 10, volumes.shape)),
    "overflow": lambda volumes: 1e30 * volumes,
    "dimmed": lambda volumes: 0.7 * volumes,
    "scrambled": lambda volumes: RNG.permuted(volumes, axis=1),
    "slices missing": lambda volumes: volumes * (np.arange(1000) // 50 != 12),
    "stripes": lambda volumes: volumes + 300 * np.sin(np.arange(1000)),
}


def head(n_volumes=60):
    return np.abs(ANATOMY + np.random.default_rng(1).normal(0, 10, (n_volumes, 1000)))


@pytest.mark.parametrize("kind", SPOILERS)
@pytest.mark.parametrize("where", [[0], [20, 41], [57, 58, 59]])
def test_spoilt_volumes_are_found_anywhere(kind, where):
    run = head()
    run[where] = SPOILERS[kind](run[where])
    assert find_corrupt_volumes(run) == (where, 0)


def test_padding_and_a_run_that_is_mostly_noise():
    padded, cut = head(), head()
    padded[55:], cut[25:] = padded[54], SPOILERS["noise"](cut[25:])
    assert find_corrupt_volumes(padded)[0] == [*range(55, 60)]
    assert find_corrupt_volumes(cut)[0] == [*range(25, 60)]


def test_centring_does_not_hide_them():
    run = head()
    run[54:] = SPOILERS["noise"](run[54:])
    assert find_corrupt_volumes(run - run.mean(axis=0))[0] == [*range(54, 60)]


def test_dummy_scans_a_moved_head_and_a_huge_response_are_not_corrupt():
    bright, moved = head(), head()
    bright[:2] *= [[1.6], [1.25]]
    moved[35:] = np.roll(moved[35:], 40, axis=1)
    responding = head() * (1 + 0.15 * np.sin(np.arange(60) / 3))[:, None]
    assert find_corrupt_volumes(bright) == ([], 2)
    for run in (moved, responding, responding - responding.mean(axis=0)):
        assert find_corrupt_volumes(run) == ([], 0)


def test_a_gap_costs_the_voxels_where_that_loses_less():
    run = head()
    run[10:20, 900:920], run[30, 500] = 0, np.nan
    screening = screen_run(lambda: run)
    assert screening.corrupt == []
    assert np.flatnonzero(~screening.valid).tolist() == [500, *range(900, 920)]
    np.testing.assert_array_equal(screening.placeholders, ~screening.valid)


def test_rounding_error_is_no_signal():
    run = head()
    run[:, :300] = RNG.normal(0, 1e-12, (60, 300))
    run[:, 300] = 800 + RNG.normal(0, 1e-5, 60)
    assert np.flatnonzero(~screen_run(lambda: run).valid).tolist() == [*range(301)]


def test_a_small_region_in_a_constant_image_is_still_screened():
    run = np.full((60, 200_000), 100.0, np.float32)
    run[:, :200] = head()[:, -200:]
    assert screen_run(lambda: run).sample.shape == (60, 200)


def test_volumes_are_filled_in_and_named():
    run = np.array([[np.nan], [1.0], [np.nan], [np.nan], [4.0], [np.nan]])
    interpolate_volumes(run, [0, 2, 3, 5])
    np.testing.assert_allclose(run[:, 0], [1, 1, 2, 3, 4, 4])
    assert name_volumes([0, 2, 3, 4, 9]) == "1, 3-5, 10"


def test_a_run_from_python_leaves_them_out():
    bold = planted.series().reshape(-1, planted.N_VOLUMES).T
    bold[30], bold[-3:] = np.nan, SPOILERS["noise"](bold[-3:])
    with pytest.warns(StudyWarning, match="4 volumes of 80 .*: 31, 78-80"):
        run = Run(bold, planted.EVENTS, planted.T_R)
    effects = summarise([run]).effects().values[:, 0]
    inside = planted.REGIONS["a"].ravel()
    assert effects[inside].mean() == pytest.approx(20, abs=2)
    assert abs(effects[~inside].mean()) < 0.5
    assert np.isnan(bold[30]).all()
    assert Run(bold[31:], planted.EVENTS[:3], planted.T_R, screen=False).confounds is None


def test_real_runs_have_none_until_some_are_added(real_data):
    paths = sorted((real_data / "haxby2001").rglob("*_bold.nii*"))
    assert len(paths) == 12
    for path in paths:
        run = np.asarray(nib.load(path).dataobj, np.float32).reshape(-1, 121).T
        assert find_corrupt_volumes(run) == ([], 0)
        noisy = np.vstack([run, SPOILERS["noise"](run[:3])])
        assert find_corrupt_volumes(noisy) == ([121, 122, 123], 0)
