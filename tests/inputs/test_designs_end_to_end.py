"""Real designs from the command line, with simulated images."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from benchmarks import designs_data as data
from benchmarks.designs_accuracy import scores
from boldscout.simulate.study import TINY, simulate_study
from boldscout.workflows.registry import ANALYSES
from tests.inputs.builders import write

pytestmark = pytest.mark.slow

QUICK = (*data.QUICK, "--n-restarts", 2)


def filled(real_data, folder, name, subject, **options):
    data.unpack(real_data / "openneuro.tar.gz", folder, name)
    for other in (folder / name).glob("sub-*"):
        if other.name != f"sub-{subject}":
            shutil.rmtree(other)
    data.fill(folder / name, **options)
    return folder / name


def test_ibc_joined(real_data, run_app, assert_valid_bids, tmp_path):
    tasks, out = ["HcpMotor", "HcpWm", "HcpSocial", "ArchiEmotional"], tmp_path / "out"
    options = {"task_id": tasks, "nuisance_conditions": ["*_cue"], "baseline_shift": 2.0}
    study = filled(real_data, tmp_path, "ds002685", "02", **options)
    flags = ("-t", *tasks, "--join-tasks", "--nuisance-conditions", "*_cue", "--contrast", "tongue")
    run_app(study, out, "group", *flags, *QUICK, *data.AS_THEY_ARE)
    assert list(out.glob("sub-02/ses-*/func/*task-joined_acq-HcpMotor_dir-ap_contrast-tongue*"))
    assert_valid_bids(out)
    n_conditions, n_systems, index, error = scores(out)
    assert (n_conditions, n_systems) == (21, data.N_SYSTEMS)
    assert index > 0.95
    assert error < 0.3


def test_narps_with_modulators(real_data, run_app, tmp_path):
    study = filled(real_data, tmp_path, "ds001734", "001", modulators=["gain", "loss"])
    flags = ("--modulators", "gain", "loss", *QUICK, *data.AS_THEY_ARE)
    run_app(study, tmp_path / "out", "group", *flags)
    n_conditions, _, index, error = scores(tmp_path / "out", ["gain", "loss"])
    assert n_conditions == 3
    assert index > 0.95
    assert error < 0.3


@pytest.mark.long
def test_bold5000_with_min_repeats(real_data, run_app, tmp_path):
    sessions, out = ["01", "02", "03", "04"], tmp_path / "out"
    # Four sessions show an image only twice, for a second, so the noise must be low.
    options = {"task_id": ["5000scenes"], "condition_column": "stim_file", "noise": 0.1}
    study = filled(real_data, tmp_path, "ds001499", "CSI1", session_label=sessions, **options)
    flags = ("-t", "5000scenes", "--condition-column", "stim_file", "--min-repeats", 2)
    run_app(study, out, "group", "--session-label", *sessions, *flags, *QUICK, *data.AS_THEY_ARE)
    tables = study.glob("sub-CSI1/ses-0[1-4]/func/*5000scenes*_events.tsv")
    shown = pd.concat(pd.read_csv(path, sep="\t") for path in tables)["stim_file"]
    n_conditions, _, index, _ = scores(out)
    assert n_conditions == (shown.value_counts() > 1).sum()
    assert index > 0.95


@pytest.mark.long
def test_every_analysis_takes_joined_tasks(run_app, tmp_path):
    study, out = tmp_path / "study", tmp_path / "out"
    simulate_study(study, **TINY | {"runs": 4, "preprocessed": True})
    for path in [*study.rglob("sub-*_run-*[34]_*")]:
        if path.name.endswith("_events.tsv"):
            events = pd.read_csv(path, sep="\t")
            events.assign(trial_type="new_" + events["trial_type"]).to_csv(
                path, sep="\t", index=False
            )
        path.rename(path.with_name(path.name.replace("task-images", "task-more")))
    for path in study.glob("task-images_*"):
        shutil.copy(path, study / path.name.replace("images", "more"))
    run_app(
        *(study, out, "group", "-d", study / "derivatives/fmriprep", "--join-tasks", *QUICK),
        *("--analysis", *ANALYSES, "--n-components", 3, "--n-iter", 100, "--n-chains", 1),
    )
    assert {path.name for path in out.glob("group/*_summary.tsv")} == {
        f"task-joined_desc-{name}_summary.tsv" for name in ANALYSES
    }
    account = pd.read_csv(out / "group/task-joined_desc-account_quality.tsv", sep="\t")
    assert account["run"].str.contains("task-more").mean() == 0.5


@pytest.mark.parametrize("flags", [(), ("--shared-baseline",)], ids=["own", "shared"])
def test_a_shift_of_baseline_between_maps_is_no_system(run_app, tmp_path, flags):
    rng, root = np.random.default_rng(0), tmp_path / "maps"
    write(root / "dataset_description.json", {"Name": "Maps", "DatasetType": "derivative"})
    for subject, tasks in [("1", "abc"), ("2", "abc"), ("3", "ab")]:
        for task, name in ((task, f"{task}{number}") for task in tasks for number in range(6)):
            values = np.zeros(data.BRAIN.shape, np.float32)
            shift = 4 * data.SHIFTED * (task == "b")
            values[data.BRAIN] = data.response(name) + shift + rng.normal(0, 0.4, len(shift))
            stem = f"sub-{subject}/func/sub-{subject}_task-{task}_contrast-{name}"
            path = write(root / f"{stem}_stat-effect_statmap.nii.gz", "")
            nib.Nifti1Image(values, np.eye(4)).to_filename(path)
    run_app(root, tmp_path / "out", "group", "--join-tasks", *flags, *QUICK)
    for subject in "13":
        index = adjusted_rand_score(data.SYSTEM, data.found_systems(tmp_path / "out", subject))
        assert index < 0.7 if flags else index > 0.95
