import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import boldscout
from boldscout.inputs.study import BoldRun, Participant, Task
from boldscout.simulate.study import TINY, simulate_study
from boldscout.workflows.analyses.sources.checks import check
from boldscout.workflows.settings import Settings

SOURCES = ("group", "--analysis", "sources", "--skip-bids-validation")


def table(out, name):
    return pd.read_csv(next(out.glob(f"group/*_desc-sources_{name}.tsv")), sep="\t")


def volume(folder, ending):
    return nib.load(next(folder.glob(f"*{ending}.nii.gz"))).get_fdata()


def test_a_group_in_a_common_space(run_app, assert_valid_bids, tmp_path):
    study, out = tmp_path / "study", tmp_path / "out"
    simulate_study(study, **TINY, preprocessed=True)
    flags = "--derivatives", study / "derivatives/fmriprep", "--category-column", "category"
    run_app(
        study,
        out,
        *SOURCES,
        *flags,
        "--contrast",
        "faces - scenes",
        "--n-iter",
        400,
        "--n-chains",
        2,
    )

    summary, model = table(out, "summary"), boldscout.load(next(out.glob("group/*_model.npz")))
    true = json.loads((study / "sourcedata/truth/truth.json").read_text())["Centres"]
    assert cdist(true, summary[[*"xyz"]][:5]).min(axis=1).max() < TINY["voxel_size"]
    np.testing.assert_allclose(table(out, "profiles").iloc[:, 2:], model.weights_.T, atol=1e-4)
    assert len(table(out, "subjects")) == 2 * len(summary)
    errors = table(out, "scores").groupby("method")["reconstruction_error"].mean()
    assert errors.idxmin() == "sources"

    labels = nib.load(next(out.glob("group/*_desc-sources_dseg.nii.gz")))
    strongest = nib.affines.apply_affine(labels.affine, np.argwhere(labels.get_fdata() == 1))
    assert np.linalg.norm(strongest.mean(axis=0) - model.centers_[0]) < TINY["voxel_size"]
    folder = out / "sub-01/func"
    up, passed = (volume(folder, f"stat-{s}_desc-sources_statmap") for s in ("prob", "thresholded"))
    np.testing.assert_array_equal(passed > 0, up > 0.95)
    assert 0 < np.sum(np.abs(passed) > 0) < 0.25 * np.isfinite(passed).sum()
    assert np.max(volume(folder, "desc-sources_probseg").sum(axis=3)) < 1.0001
    assert "Contrast: faces - scenes" in (out / "group.html").read_text()
    assert_valid_bids(out)


def test_people_in_no_common_space_are_fitted_one_by_one(run_app, small_study, tmp_path):
    flags = "--source-inference", "variational", "--source-noise", "student", "--n-components", 3
    assert "one by one" in run_app(small_study, tmp_path, *SOURCES, *flags).output
    summary = table(tmp_path, "summary")
    assert summary["participant_id"].tolist() == ["sub-01"] * 3 + ["sub-02"] * 3
    assert set(np.unique(volume(tmp_path / "sub-02/func", "desc-sources_dseg"))) == {0, 4, 5, 6}
    assert not list(tmp_path.glob("group/*.nii.gz"))
    assert "one by one" in (tmp_path / "group.html").read_text()


def test_haxby_is_reconstructed_better_than_by_voxel_means(run_app, real_data, tmp_path):
    run_app(real_data / "haxby2001", tmp_path, *SOURCES, "--n-iter", 300, "--n-chains", 2)
    scores = table(tmp_path, "scores").set_index("method")
    error, accuracy = scores["reconstruction_error"], scores["accuracy"]
    assert error["sources"] < error["voxels, naive Bayes"]
    assert accuracy["sources"] > accuracy["voxels, naive Bayes"]


@pytest.mark.parametrize(
    ("name", "refused"),
    [("a_bold.dtseries.nii", True), ("a_bold.func.gii", True), ("a_bold.nii.gz", False)],
)
def test_surface_data_are_refused(name, refused):
    person = Participant("01", "task", runs=(BoldRun({}, (Path(name),), 2.0),))
    problems = check(Task("task", (person,)), Settings(Path("in"), Path("out")))
    assert ["volume --space" in str(problem) for problem in problems] == [True] * refused
