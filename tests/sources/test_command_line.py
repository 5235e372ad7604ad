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


@pytest.mark.slow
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
    page = (out / "group.html").read_text()
    assert "Contrast: faces - scenes" in page and "With and without the hierarchy" in page
    assert "Fitted and least-squares" in page and "It departs from theirs" in page
    assert f"Stable sources: {summary['stable'].sum()} of" in page
    assert summary["stable"].equals(summary["converged"] & (summary["presence"] >= 0.9))
    assert set(np.unique(labels.get_fdata())) <= {0, *summary["index"][summary["stable"]]}
    assert {"sources, hierarchical", "sources, non-hierarchical"} < set(table(out, "curves").method)
    assert_valid_bids(out)


@pytest.mark.slow
def test_people_in_no_common_space_are_fitted_one_by_one(run_app, small_study, tmp_path):
    flags = "--source-inference", "variational", "--source-noise", "student", "--n-components", 3
    assert "one by one" in run_app(small_study, tmp_path, *SOURCES, *flags).output
    summary = table(tmp_path, "summary")
    assert summary["participant_id"].tolist() == ["sub-01"] * 3 + ["sub-02"] * 3
    assert set(np.unique(volume(tmp_path / "sub-02/func", "desc-sources_dseg"))) == {0, 4, 5, 6}
    assert not list(tmp_path.glob("group/*.nii.gz"))
    assert "one by one" in (tmp_path / "group.html").read_text()


@pytest.mark.slow
def test_as_published_with_a_continuous_covariate_and_no_hierarchy(run_app, tmp_path):
    study, out = tmp_path / "study", tmp_path / "out"
    simulate_study(study, **TINY, preprocessed=True)
    for path in study.glob("sub-*/func/*_events.tsv"):
        events = pd.read_csv(path, sep="\t")
        events = events.assign(rating=events["category"].eq("faces") * 2.0, trial_type="image")
        events.to_csv(path, sep="\t", index=False)
    flags = "--as-published --source-priors tau=2 --source-hierarchy none --modulators rating"
    flags += " --n-components 8 --n-iter 400 --n-chains 2"
    done = run_app(
        study, out, *SOURCES, "--derivatives", study / "derivatives/fmriprep", *flags.split()
    )

    model = boldscout.load(next(out.glob("group/*_model.npz")))
    assert model.published and not model.hierarchical and model.priors == {"tau": 2}
    assert "no common space" not in done.output
    assert list(table(out, "profiles"))[2:] == ["image", "rating"]
    fitted, own = (
        volume(out / "sub-01/func", f"stat-{s}_desc-sources_statmap") for s in ("fitted", "ols")
    )
    peak = np.unravel_index(own[..., 1].argmax(), own.shape[:3])
    assert fitted[peak][1] > own[peak][1] / 2 > 0.1
    page = (out / "group.html").read_text()
    assert "τ = 2, σ = 0.1" in page and "It departs" not in page


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"source_priors": ("tau=2",)}, "Add --as-published"),
        ({"as_published": True, "source_priors": ("beta=2",)}, "Choose from tau"),
        ({"as_published": True, "source_priors": ("tau=2", "tau=3")}, "two values"),
        ({"as_published": True, "source_noise": "student"}, "Gaussian noise"),
        ({"as_published": True, "source_inference": "variational"}, "is sampled"),
        ({"as_published": True}, "z-scores"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(flags, message):
    person = Participant("01", "task", runs=(BoldRun({}, (Path("a_bold.nii.gz"),), 2.0),))
    settings = Settings(bids_dir=Path("in"), output_dir=Path("out"), **flags)
    assert any(message in str(problem) for problem in check(Task("task", (person,)), settings))


@pytest.mark.long
def test_on_haxby_the_chains_agree_and_beat_voxel_means(run_app, real_data, tmp_path):
    run_app(real_data / "haxby2001", tmp_path, *SOURCES)
    assert table(tmp_path, "diagnostics")["r_hat"].max() <= 1.1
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
