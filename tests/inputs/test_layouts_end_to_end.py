"""Public studies' own names, sidecars and events, with simulated images, from end to end."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from boldscout.simulate.study import TINY, simulate_study
from tests.inputs.builders import confounds_table, runs_of, write, write_gifti
from tests.inputs.filling import count_for, fill_run, mean_head, side, signal

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*left out:boldscout.errors.StudyWarning"),
]

QUICK = ("--n-restarts", 2, "--n-permutations", 20)
BALLOONS = "balloonanalogrisktask"


@pytest.fixture(scope="module")
def donor(tmp_path_factory):
    """A simulated person, whose head every filled-in subject gets."""
    folder = tmp_path_factory.mktemp("donor") / "study"
    simulate_study(folder, **TINY | {"subjects": 1, "runs": 1, "anatomy": True})
    return folder


def filled(layout, folder, donor, **selection):
    study = shutil.copytree(layout, folder / layout.name)
    for seed, run in enumerate(runs_of(study, open_images=False, **selection)):
        fill_run(run, mean_head(donor, len(run.slice_times)), seed)
    for path in study.rglob("*_T1w.nii.gz"):
        path.unlink()
        path.symlink_to(next(donor.glob("sub-*/anat/*_T1w.nii.gz")))
    return study


def assert_planted_systems(out, task):
    """One system prefers the first condition, and another the second."""
    profiles = pd.read_csv(out / f"group/task-{task}_desc-systems_profiles.tsv", sep="\t")
    conditions = list(profiles)[2:]
    assert set(conditions[:2]) <= set(profiles[conditions].idxmax(axis=1))
    assert (out / "group.html").exists()


@pytest.mark.long
def test_ds105(layouts, donor, run_app, tmp_path):
    # Subject 5 has no twelfth run.
    runs = write(tmp_path / "filter.json", {"bold": {"run": [10, 11, 12]}})
    selection = {"participant_label": ["5"], "bids_filter_file": runs}
    study = filled(layouts / "ds105", tmp_path, donor, **selection)
    flags = ("--participant-label", 5, "--bids-filter-file", runs)
    run_app(study, tmp_path / "out", "group", *flags, *QUICK)
    assert_planted_systems(tmp_path / "out", "objectviewing")
    assert list(tmp_path.glob("out/sub-5/func/*space-MNI*desc-systems_dseg.nii.gz"))


@pytest.mark.long
def test_ds114(layouts, donor, run_app, assert_valid_bids, tmp_path):
    study = filled(layouts / "ds114", tmp_path, donor, participant_label=["01"], min_conditions=2)
    outcome = run_app(study, tmp_path / "out", "group", "--participant-label", "01", *QUICK)
    assert "task-covertverbgeneration: left out" in outcome.output
    for task in ("fingerfootlips", "linebisection"):
        assert_planted_systems(tmp_path / "out", task)
    assert_valid_bids(tmp_path / "out")


def test_ds210(layouts, donor, run_app, tmp_path):
    selection = {"participant_label": ["01"], "task_id": ["rest"], "needs_events": False}
    study = filled(layouts / "ds210", tmp_path, donor, **selection)
    flags = ("--participant-label", "01", "-t", "rest", "--analysis", "networks")
    run_app(study, tmp_path / "out", "group", *flags, "--n-components", 2)
    (path,) = tmp_path.glob("out/sub-01/func/*desc-networks_dseg.nii.gz")
    labels = nib.load(path).get_fdata()
    assert abs(np.corrcoef(labels[labels > 0], side(labels.shape)[labels > 0])[0, 1]) > 0.9


@pytest.mark.parametrize("space", ["MNI152NLin2009cAsym", "fsaverage5"])
def test_fmriprep(layouts, donor, run_app, tmp_path, space):
    derived = shutil.copytree(layouts / "ds000001-fmriprep", tmp_path / "fmriprep")
    selection = {"derivatives": derived, "participant_label": ["10"], "space": space}
    head = mean_head(donor)
    for seed, run in enumerate(runs_of(layouts / "ds001", open_images=False, **selection)):
        write(run.confounds, confounds_table(count_for(run)))
        if run.brain_mask:
            fill_run(run, head, seed)
            brain = head.get_fdata() > head.get_fdata().mean()
            nib.Nifti1Image(brain.astype(np.uint8), head.affine).to_filename(run.brain_mask)
        else:
            series = 1000 + 10 * signal(run, count_for(run), (2, 150), seed).astype(np.float32)
            for path, hemisphere in zip(run.images, series, strict=True):
                write_gifti(path, hemisphere.T)
    flags = ("-d", derived, "--participant-label", 10, "--space", space)
    run_app(layouts / "ds001", tmp_path / "out", "group", *flags, *QUICK)
    assert_planted_systems(tmp_path / "out", BALLOONS)
    extension = ".dlabel.nii" if space == "fsaverage5" else ".nii.gz"
    assert list(tmp_path.glob(f"out/sub-10/func/*space-{space}_desc-systems_dseg{extension}"))
