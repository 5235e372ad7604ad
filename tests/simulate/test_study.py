import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from boldscout.bids_app.simulate import main
from boldscout.inputs import read_study
from boldscout.simulate.study import TINY, simulate_study
from boldscout.simulate.study_score import score_recovery

SMALLEST = TINY | {"subjects": 1, "runs": 1, "volumes": 30, "voxel_size": 12.0}


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*")}


@pytest.mark.filterwarnings("error::boldscout.StudyWarning")
def test_a_study_with_everything_is_valid_and_readable(tmp_path, assert_valid_bids):
    extras = {"sessions": 2, "split_conditions": True, "rest_runs": 1, "echoes": 2, "anatomy": True}
    simulate_study(tmp_path, **SMALLEST | extras, fieldmap="phasediff")
    assert_valid_bids(tmp_path)
    task = read_study(
        tmp_path, task_id=["images"], category_column="category", skip_bids_validation=True
    ).tasks[0]
    first, second = ({event.condition for event in run.events} for run in task.participants[0].runs)
    assert len(first) == len(second) == 3 and not first & second
    assert set(task.categories.values()) == {"faces", "scenes", "bodies"}
    assert not list(tmp_path.rglob("*task-rest*events.tsv"))


def test_noise_is_autocorrelated_and_networks_hang_together(tmp_path):
    options = {"runs": 0, "rest_runs": 1, "volumes": 200, "networks": 2, "preprocessed": True}
    simulate_study(tmp_path, **SMALLEST | options)
    bold = nib.load(
        next(tmp_path.glob("derivatives/fmriprep/sub-01/func/*bold.nii.gz"))
    ).get_fdata()
    labels = nib.load(next(tmp_path.glob("sourcedata/truth/sub-01/*dseg.nii.gz"))).get_fdata()
    scalp = bold[(labels == 0) & (bold.mean(axis=-1) > 100) & (bold.mean(axis=-1) < 300)]
    scalp -= scalp.mean(axis=1, keepdims=True)
    assert (scalp[:, 1:] * scalp[:, :-1]).mean() / scalp.var() == pytest.approx(0.3, abs=0.04)
    correlation = np.corrcoef(np.r_[bold[labels == 1][:20], bold[labels == 2][:20]])
    assert correlation[:20, :20].mean() > correlation[:20, 20:].mean() + 0.3


def test_the_seed_decides_every_byte(tmp_path):
    first, again, other = (
        contents(simulate_study(tmp_path / name, **SMALLEST, seed=seed))
        for name, seed in (("first", 1), ("again", 1), ("other", 2))
    )
    assert first == again
    assert all(first[path] != other[path] for path in first if path.suffix == ".gz")


def test_an_earlier_simulation_is_replaced_but_its_analysis_is_kept(tmp_path):
    simulate_study(tmp_path, **SMALLEST | {"subjects": 2, "preprocessed": True})
    (tmp_path / "derivatives" / "results").mkdir()
    simulate_study(tmp_path, **SMALLEST)
    assert [path.name for path in tmp_path.glob("sub-*")] == ["sub-01"]
    assert [path.name for path in tmp_path.glob("derivatives/*")] == ["results"]


def test_a_foreign_folder_is_left_untouched(tmp_path, capsys):
    (tmp_path / "sub-01").mkdir()
    (tmp_path / "sub-01" / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    assert main([str(tmp_path), "--tiny"]) == 2
    assert "did not write" in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("--subjects 0", "--subjects"),
        ("--signal nan", "--signal"),
        ("--systems 9 --categories 3", "only 7 systems"),
        ("--conditions 900", "room for only"),
        ("--runs 0", "no runs"),
        ("--slices 1", "--slices"),
        ("--voxel-size 2 --volumes 5000", "the limit"),
        ("--preprocessed --echoes 2", "--preprocessed"),
        ("--score nowhere", "not a complete simulated study"),
    ],
)
def test_bad_options_are_named_before_anything_is_written(tmp_path, capsys, words, named):
    assert main([str(tmp_path / "study"), *words.split()]) == 2
    assert named in capsys.readouterr().err
    assert not (tmp_path / "study").exists()


def test_the_score_is_perfect_for_the_truth_and_nil_for_noise(tmp_path):
    study, out = simulate_study(tmp_path / "study", **SMALLEST), tmp_path / "out"
    truth = study / "sourcedata" / "truth"
    labels = (
        out / "sub-01/func/sub-01_task-images_space-MNI152NLin2009aSym_desc-systems_dseg.nii.gz"
    )
    labels.parent.mkdir(parents=True)
    (out / "group").mkdir()
    shutil.copy(next(truth.glob("sub-01/*dseg.nii.gz")), labels)
    shutil.copy(truth / "profiles.tsv", out / "group/task-images_desc-systems_profiles.tsv")
    hrf = pd.read_csv(truth / "hrf.tsv", sep="\t")[::5]
    hrf.assign(time=hrf["time"] + 1).to_csv(
        out / "group/task-images_desc-systems_hrf.tsv", sep="\t"
    )
    score = score_recovery(study, out)
    assert (score.adjusted_rand_index, score.coverage, score.systems_found) == (1, 1, 3)
    assert score.hrf_peak_errors == {"sub-01": pytest.approx(1, abs=0.05)}
    image = nib.load(labels)
    shuffled = np.random.default_rng(0).integers(1, 4, image.shape, dtype=np.int16)
    nib.Nifti1Image(shuffled, image.affine).to_filename(labels)
    assert abs(score_recovery(study, out).adjusted_rand_index) < 0.05
