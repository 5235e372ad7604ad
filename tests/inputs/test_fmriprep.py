from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from boldscout import StudyWarning
from boldscout.inputs.confounds import MOTION_COLUMNS, read_confounds
from tests.inputs.builders import (
    AFFINE,
    PARSED,
    SHAPE,
    add_preprocessed,
    add_run,
    confounds_table,
    new_study,
    noise,
    read,
    refusal,
    runs_of,
    write,
    write_cifti,
    write_gifti,
)
from tests.inputs.filling import fill_run
from tests.inputs.outputs import effects

pytestmark = pytest.mark.filterwarnings("error::boldscout.errors.StudyWarning")

RUN = "sub-01_task-a"
CONFOUNDS = f"sub-01/func/{RUN}_desc-confounds_timeseries.tsv"


@pytest.fixture
def derived(study):
    add_preprocessed(folder := study / "derivatives" / "fmriprep", RUN)
    return folder


def test_a_run_gets_its_events_mask_and_confounds_without_the_raw_image(study, derived):
    write(study / f"sub-01/func/{RUN}_bold.nii.gz", "")
    (person,) = read(study, derivatives=derived.parent).tasks[0].participants
    (run,) = person.runs
    assert (person.space, run.preprocessed, run.events) == ("MNI152NLin2009cAsym", True, PARSED)
    assert run.confounds == derived / CONFOUNDS
    assert run.brain_mask.name == f"{RUN}_space-MNI152NLin2009cAsym_desc-brain_mask.nii.gz"
    (study / f"sub-01/func/{RUN}_bold.nii.gz").unlink()
    assert runs_of(study, derivatives=derived) == [run]


@pytest.mark.parametrize(
    ("sidecar", "start"),
    [({"SliceTimingCorrected": True, "StartTime": 0.9}, 0.9), ({"SliceTimingCorrected": False}, 0)],
)
def test_start_time(study, derived, sidecar, start):
    add_run(study, RUN, sidecar={"SliceTiming": [0, 0.6, 1.2]})
    add_preprocessed(derived, RUN, sidecar=sidecar)
    (run,) = runs_of(study, derivatives=derived)
    assert (run.start_time, run.slice_times) == (start, ())


@pytest.mark.parametrize(
    ("raw", "sidecar", "start"),
    [({"SliceTiming": [0, 0.6, 1.2]}, {}, 0.6), ({}, {"SliceTimingCorrected": True}, 1)],
)
def test_a_shift_that_older_versions_leave_unsaid(study, derived, raw, sidecar, start):
    add_run(study, RUN, sidecar=raw)
    add_preprocessed(derived, RUN, sidecar=sidecar)
    with pytest.warns(StudyWarning, match="no StartTime"):
        assert runs_of(study, derivatives=derived)[0].start_time == start


def test_spaces_are_chosen_by_the_stated_rule_or_by_name(study, derived):
    func, data = derived / "sub-01" / "func", noise((20, 6))
    for space in ("MNI152NLin2009cAsym_res-1", "MNI152NLin2009cAsym_res-2", "MNI152Lin", "T1w"):
        add_preprocessed(derived, RUN, f"space-{space}")
    write_cifti(func / f"{RUN}_space-fsLR_den-91k_bold.dtseries.nii", data, t_r=2)
    for side in "LR":
        write_gifti(func / f"{RUN}_hemi-{side}_space-fsaverage5_bold.func.gii", data)

    def chosen(space=None):
        return runs_of(study, derivatives=derived, space=space)[0].images

    assert "res-1" in chosen("MNI152NLin2009cAsym:res-1")[0].name
    assert len(chosen("fsaverage5")) == 2
    assert "fsLR:den-91k:cifti, fsaverage5:gifti, T1w" in refusal(
        study, derivatives=derived, space="X"
    )
    for expected in ("cAsym_desc", "res-2", "res-1", "MNI152Lin", "fsLR", "fsaverage5", "T1w"):
        for path in chosen():
            assert expected in path.name
            path.unlink()


def test_older_names(tmp_path):
    study = new_study(tmp_path / "raw", f"{RUN}_run-01")
    add_preprocessed(derived := tmp_path / "fmriprep", f"{RUN}_run-1")
    (table,) = derived.rglob("*timeseries.tsv")
    table.rename(str(table).replace("timeseries", "regressors"))
    (run,) = runs_of(study, derivatives=derived)
    assert (run.entities["run"], run.events) == ("01", PARSED)
    assert tuple(read_confounds(run, ["motion"])) == MOTION_COLUMNS


def test_unusable_confounds(study, derived):
    assert "no column 'csf'" in refusal(study, derivatives=derived, confounds=["wm_csf"])
    write(derived / CONFOUNDS, confounds_table(19))
    assert "19 rows of confounds for a run of 20 volumes" in refusal(study, derivatives=derived)
    (derived / CONFOUNDS).unlink()
    assert "--confounds none" in refusal(study, derivatives=derived)
    assert runs_of(study, derivatives=derived, confounds=["none"])[0].confounds is None


def test_what_was_not_preprocessed(study, derived):
    new_study(study, "sub-01_task-rest", events=None)
    with pytest.warns(StudyWarning, match="task-rest: left out"):
        assert len(runs_of(study, derivatives=derived)) == 1
    new_study(study, f"{RUN}_acq-b", "sub-02_task-a")
    message = refusal(study, derivatives=derived, task_id=["a"])
    assert "acq-b_bold.nii.gz: it was not preprocessed" in message
    assert "sub-02: it was not preprocessed" in message
    assert "--participant-label 01" in message


def test_the_wrong_folder(study, derived):
    assert "holds no preprocessed run" in refusal(study, derivatives=study)
    assert "this folder as --derivatives" in refusal(derived)
    assert runs_of(derived, needs_events=False)[0].preprocessed


@pytest.mark.slow
def test_the_design_honours_start_time(run_app, tmp_path):
    """Volumes sampled 1 s later give the same effects as events that come 1 s earlier."""
    study, derived = tmp_path / "raw", tmp_path / "fmriprep"
    write(study / "dataset_description.json", {"Name": "Shifted"})
    for subject, start, shift in [("said", 1, 0), ("moved", 0, -1), ("unsaid", 0, 0)]:
        rows = "".join(f"{5 + 11 * i + shift}\t1\t{'ab'[i % 2]}\n" for i in range(10))
        add_run(study, f"sub-{subject}_task-a", "onset\tduration\ttrial_type\n" + rows)
        add_preprocessed(derived, f"sub-{subject}_task-a", sidecar={"StartTime": start})
    runs = runs_of(study, derivatives=derived, open_images=False)
    head = nib.Nifti1Image(np.full(SHAPE[:3], 1000, np.float32), AFFINE)
    for run in runs:
        fill_run(replace(runs[0], images=run.images), head, seed=0, n_volumes=65)
        write(run.confounds, confounds_table(65))
    flags = ("-d", derived, "--skip-bids-validation")
    run_app(study, tmp_path / "out", "participant", *flags)
    said, moved, unsaid = (effects(tmp_path / "out", one) for one in ("said", "moved", "unsaid"))
    np.testing.assert_allclose(said, moved, rtol=1e-3, atol=1e-3)
    assert not np.allclose(said, unsaid, rtol=1e-2, atol=1e-2)
