"""The account of the data, from the command line."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from boldscout import StudyWarning
from boldscout.glm.absorption import regressor_variances
from boldscout.quality.account import absorbed_columns
from tests.inputs.outputs import effect_images
from tests.quality.planted import EFFECT, REGIONS, SHAPE, add_given, series

JUMPS = range(20, 50)


@pytest.fixture(scope="module")
def flawed(tmp_path_factory, run_app):
    """Three people with two runs each. Only sub-01's first is as it should be."""
    root = tmp_path_factory.mktemp("flawed")
    runs = [series(seed) for seed in range(6)]
    runs[1][..., 33], runs[1][..., -3:] = 0, np.random.default_rng(0).rayleigh(9, (*SHAPE, 3))
    runs[3] -= runs[3].mean(axis=-1, keepdims=True)
    runs[4] = runs[0]
    options = {2: {"jumps": JUMPS}, 5: {"mask": np.indices(SHAPE)[1] < 5}}
    for index, data in enumerate(runs):
        name = f"sub-0{index // 2 + 1}_task-a_run-{index % 2 + 1}"
        add_given(root, name, data, **options.get(index, {}))
    said = run_app(
        *(root / "study", root / "out", "group", "-d", root / "prep", "--skip-bids-validation"),
        *("--analysis", "profiles", "--n-components", 2, "--n-restarts", 1, "--n-permutations", 0),
        *("--smoothing-fwhm", 0, "--confounds", "motion", "scrub", "--hrf-model", "canonical"),
    ).output
    table = pd.read_csv(root / "out/group/task-a_desc-account_quality.tsv", sep="\t")
    return root / "out", " ".join(said.split()), table


@pytest.mark.slow
def test_the_table_has_the_right_figures(flawed):
    table = flawed[2]
    assert table["volumes_kept"].tolist() == [80, 76, 50, 80, 80, 80]
    assert table["corrupt_volumes"].tolist() == [0, 4, 0, 0, 0, 0]
    assert table["censored_volumes"].tolist() == [0, 0, 30, 0, 0, 0]
    assert table["voxels_lost_to_brain_mask"].tolist() == [0, 0, 0, 0, 0, 180]
    assert table["voxels_kept"].tolist() == [480] * 4 + [300] * 2
    assert table["group_coverage"].tolist() == [1] * 4 + [0.625] * 2
    assert table["units"].tolist() == ["percent"] * 3 + ["matched"] + ["percent"] * 2
    assert table["mean_fd"][2] == pytest.approx(30 * 1.5 / 79, abs=0.03)
    # The response counts in the SD.
    np.testing.assert_allclose(table["tsnr"].drop(3), 200, rtol=0.08)
    np.testing.assert_allclose(table["noise"], 0.5, rtol=0.1)
    assert table["absorbed_a"][0] < 0.3 < table["absorbed_a"][2]


@pytest.mark.slow
def test_outliers_are_marked_and_lead_the_report(flawed):
    out, _, table = flawed
    assert table["outlier"].fillna("").tolist() == [
        *("", "", "volumes_kept;mean_fd", "units"),
        *("copy_of;group_coverage", "group_coverage;voxels_lost_to_brain_mask"),
    ]
    page = (out / "group.html").read_text()
    assert re.search(r"<h2>(.*?) <span>", page)[1] == "Account of the data"
    assert "Look at sub-02 (few volumes, motion, other units), sub-03 (a copy" in page
    assert "<mark>50 of 80 (30 censored)</mark>" in page and "<mark>sub-01 run-2" not in page
    assert "<mark>sub-02 run-1</mark>" in page
    assert "Carpet plot" in (out / "sub-01.html").read_text()


@pytest.mark.parametrize(
    "words",
    [
        "sub-01_task-a_run-2: left out 4 volumes of 80 with no image or a corrupt one: 34, 78-80",
        "sub-02_task-a_run-1: --confounds censors 30 volumes",
        "sub-02_task-a_run-2 is centred",
        "sub-01_task-a_run-1, sub-03_task-a_run-1 hold the same data",
        "sub-03_task-a_run-2 has a brain mask that lacks 180 voxels",
        "the group's brain is there for sub-03 (62%)",
    ],
)
@pytest.mark.slow
def test_each_culprit_is_named(flawed, words):
    assert words in flawed[1]


@pytest.mark.parametrize("subject", ["01", "02"])
@pytest.mark.slow
def test_the_effects_are_right_all_the_same(flawed, subject):
    effects = effect_images(flawed[0], subject)["a"].get_fdata()
    assert effects[REGIONS["a"]].mean() == pytest.approx(EFFECT, abs=0.1)
    assert abs(effects[~REGIONS["a"]].mean()) < 0.05


@pytest.mark.slow
def test_the_outputs_say_what_was_done(flawed, assert_valid_bids):
    out = flawed[0]
    methods = (out / "logs/CITATION.md").read_text()
    assert "For sub-02: Time series were scaled to percent signal change or, if centred" in methods
    assert "corrupt one were left out" in methods
    assert {int(nib.load(path).header["sform_code"]) for path in out.rglob("*.nii.gz")} == {4}
    assert_valid_bids(out)


@pytest.mark.parametrize(
    ("high_pass", "follows", "words"),
    [(1 / 128, False, "drift terms absorb .*--high-pass"), (0.001, True, "--confounds")],
)
def test_an_absorbed_condition_is_named_with_its_cause(high_pass, follows, words):
    events = pd.DataFrame({"onset": [200, 50], "duration": [150, 4], "trial_type": ["long", "b"]})
    times = 2.0 * np.arange(300)
    confounds = follows * (np.abs(times[:, None] - 281) < 75.0) * 1.0
    variances = {"run": regressor_variances(events, times, 2.0, high_pass, confounds)}
    with pytest.warns(StudyWarning, match=words) as caught:
        shares = absorbed_columns(variances, "sub-01").loc["run"]
    assert len(caught) == 1 and "'long'," in str(caught[0].message)
    assert shares["absorbed_long"] > 0.8 and shares["absorbed_b"] < 0.3
