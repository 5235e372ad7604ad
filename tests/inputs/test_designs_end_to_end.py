"""Real designs from the command line, with simulated images."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from benchmarks import designs_data as data
from benchmarks.designs_accuracy import scores
from tests.inputs.builders import write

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
