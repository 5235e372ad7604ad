import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from boldscout.simulate.networks import simulate_networks

N_PEOPLE = 12
GROUPS = ["control", "patient"] * (N_PEOPLE // 2)
FLAGS = ("--skip-bids-validation", "--group-column", "group", "--n-permutations", 999)
SPACE = "space-MNI152NLin2009cAsym"


def planted(group):
    """The first of three regions takes 50 more of the 360 voxels in patients."""
    return np.repeat(np.arange(3), [200, 70, 90] if group == "patient" else [150, 120, 90])


def write_study(root, images_of):
    root.mkdir()
    about = {"Name": "simulated", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(json.dumps(about))
    people = [f"sub-{number:02}" for number in range(N_PEOPLE)]
    columns = {"participant_id": people, "group": GROUPS, "age": 20 + np.arange(N_PEOPLE) ** 2 % 31}
    columns |= {"site": GROUPS[::-1], "score": ["n/a", *range(N_PEOPLE - 1)]}
    pd.DataFrame(columns).to_csv(root / "participants.tsv", sep="\t", index=False)
    for seed, (person, group) in enumerate(zip(people, GROUPS, strict=True)):
        (root / person / "func").mkdir(parents=True)
        for ending, values in images_of(planted(group), seed).items():
            stem = root / person / "func" / f"{person}_task-t_{SPACE}_{ending}"
            grid = values.reshape(6, 6, 10, *values.shape[1:]).astype(np.float32)
            nib.Nifti1Image(grid, np.diag([3.0, 3, 3, 1])).to_filename(f"{stem}.nii.gz")
            if ending.endswith("bold"):
                stem.with_suffix(".json").write_text(json.dumps({"RepetitionTime": 1.0}))
    return root


def effect_maps(labels, seed):
    effects = 3 * np.eye(3, 4)[labels] + np.random.default_rng(seed).normal(0, 0.4, (360, 4))
    names = (f"contrast-{name}_stat-effect_statmap" for name in "abcd")
    return dict(zip(names, effects.T, strict=True))


def rest(labels, seed):
    series = simulate_networks(360, 100, 3, labels=labels, seed=seed)[0]
    return {"desc-preproc_bold": series, "desc-brain_mask": np.ones(360)}


@pytest.fixture(scope="module")
def effects(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("groups") / "study", effect_maps)


def check_the_planted_difference(out, analysis):
    tests, values = (
        pd.read_csv(out / f"group/task-t_desc-{analysis}_{name}.tsv", sep="\t")
        for name in ("groups", "values")
    )
    sizes = tests[(tests["measure"] == "size") & (tests["contrast"] == "patient - control")]
    np.testing.assert_allclose(np.sort(sizes["estimate"]), [-50 / 360, 0, 50 / 360], atol=0.015)
    assert ((sizes["p_corrected"] < 0.05) == (sizes["estimate"].abs() > 0.1)).all()
    assert set(tests["term"]) == {"group", "age"}
    shares = values[values["measure"] == "size"].groupby("participant_id")["value"].sum()
    np.testing.assert_allclose(shares, np.ones(N_PEOPLE), atol=1e-5)
    assert "By group, 2 of 3 tests of size" in (out / "group.html").read_text()


@pytest.mark.slow
def test_a_larger_system_in_patients_is_found(effects, run_app, tmp_path):
    quick = ("--n-components", 3, "--n-restarts", 2, "--reproducibility", "none")
    run_app(effects, tmp_path, "group", *quick, *FLAGS, "--covariates", "age")
    check_the_planted_difference(tmp_path, "systems")


@pytest.mark.slow
def test_a_larger_network_in_patients_is_found(run_app, tmp_path):
    study, out = write_study(tmp_path / "study", rest), tmp_path / "out"
    flags = (
        "--analysis",
        "networks",
        "--n-components",
        3,
        "--confounds",
        "none",
        "--smoothing-fwhm",
        0,
    )
    run_app(study, out, "group", *flags, *FLAGS, "--covariates", "age")
    check_the_planted_difference(out, "networks")


@pytest.mark.parametrize(
    ("column", "message"),
    [("iq", "no such column"), ("score", "no score for sub-00"), ("site", "follows entirely")],
)
def test_unusable_covariates_are_refused(effects, run_app, tmp_path, column, message):
    flags = ("--analysis", "profiles", *FLAGS, "--covariates", column)
    outcome = run_app(effects, tmp_path, "group", *flags, status=2)
    assert message in " ".join(outcome.output.split())
