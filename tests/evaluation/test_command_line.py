"""The profiles and ica analyses with their evidence, from files to the report."""

import json
import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import ndimage

import boldscout
from boldscout.derivatives.archive import read_archive
from boldscout.evaluation import match_profiles
from boldscout.evaluation.replication import split_subjects
from boldscout.simulate.study import TINY, simulate_study

pytestmark = pytest.mark.slow

SPACE = "MNI152NLin2009cAsym"
QUICK = ("--skip-bids-validation", "--n-restarts", 3, "--n-permutations", 500)


def table(out, analysis, kind):
    (path,) = out.glob(f"group/*_desc-{analysis}_{kind}.tsv")
    return pd.read_csv(path, sep="\t")


def report_text(out):
    page = (out / "group.html").read_text()
    return " ".join(re.sub(r"(?s)<(script|style).*?</\1>|<[^>]*>", " ", page).split())


def write_effect_maps(folder, subjects, space=SPACE):
    """Each subject is (runs, 8, 8, 4, conditions); a condition of NaN is not written."""
    folder.mkdir()
    description = {"Name": "simulated", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (folder / "dataset_description.json").write_text(json.dumps(description))
    for subject, runs in enumerate(subjects, start=1):
        (func := folder / f"sub-{subject}" / "func").mkdir(parents=True)
        for run, condition in np.ndindex(len(runs), runs.shape[-1]):
            values = runs[run, ..., condition].astype(np.float32)
            name = f"sub-{subject}_task-a_run-{run + 1}_space-{space}_contrast-c{condition:02d}"
            if not np.isnan(values).all():
                image = nib.Nifti1Image(values, np.diag([3.0, 3, 3, 1]))
                image.to_filename(func / f"{name}_stat-effect_statmap.nii.gz")
    return folder


def planted_effects(n_subjects, n_conditions, n_runs=2):
    """Three systems in slabs of two voxels along x, and a slab of noise."""
    rng = np.random.default_rng(0)
    profiles = rng.normal(size=(3, n_conditions))
    signal = np.vstack([profiles, np.zeros(n_conditions)]).repeat(2, axis=0)[:, None, None]
    return profiles, signal + rng.normal(0, 0.5, (n_subjects, n_runs, 8, 8, 4, n_conditions))


@pytest.fixture(scope="module")
def planted(tmp_path_factory, run_app):
    folder = tmp_path_factory.mktemp("planted")
    profiles, subjects = planted_effects(4, 16)
    subjects[3, ..., 5] = np.nan
    study = write_effect_maps(folder / "maps", subjects)
    flags = ("--analysis", "profiles", "ica", "--n-components", 3, "--reproducibility", "all")
    run_app(study, folder / "out", "group", *QUICK, *flags)
    return profiles, folder / "out"


def test_planted_systems_are_consistent_reproducible_and_located(planted):
    profiles, out = planted
    found = match_profiles(profiles, table(out, "profiles", "profiles").iloc[:, 2:])
    summary = table(out, "profiles", "summary")
    assert found.similarity.min() > 0.95
    assert (summary.p_corrected < 0.01).all()
    checks = ["consistency", "r_subject_halves", "r_run_halves", "r_split_conditions"]
    assert (summary[[*checks, "replication"]] > 0.9).all(axis=None)
    assert (summary.verdict == "finding").all()
    peaks = table(out, "profiles", "peaks").groupby("index").x.first()
    assert (peaks[found.partner + 1] // 6).tolist() == [0, 1, 2]
    figures = json.loads(next(out.glob("group/*profiles_evidence.json")).read_text())
    assert figures["HeldOutPrediction"]["Model"] > figures["HeldOutPrediction"]["OwnEffects"]


@pytest.mark.parametrize("analysis", ["profiles", "ica"])
def test_maps_tables_and_model_share_one_index(planted, analysis):
    out = planted[1]
    model = boldscout.load(out / "group" / f"task-a_desc-{analysis}_model.npz")
    profiles, summary = table(out, analysis, "profiles"), table(out, analysis, "summary")
    np.testing.assert_allclose(profiles[list(model.conditions_)], model.profiles_, atol=1e-6)
    assert table(out, analysis, "uncertainty").columns.equals(profiles.columns)
    lookup = pd.read_csv(out / f"task-a_desc-{analysis}_dseg.tsv", sep="\t")
    assert lookup[["index", "name"]].equals(summary[["index", "name"]])
    assert not summary.isna().any(axis=None)
    counts = 0
    for path in out.glob(f"sub-*/func/*_desc-{analysis}_dseg.nii.gz"):
        labels = np.asarray(nib.load(path).dataobj)
        probabilities = nib.load(str(path).replace("dseg", "probseg")).get_fdata()
        np.testing.assert_allclose(probabilities.sum(axis=3), labels > 0, atol=1e-4)
        assert np.array_equal(probabilities.argmax(axis=3)[labels > 0] + 1, labels[labels > 0])
        counts += np.bincount(labels.ravel(), minlength=4)[1:]
    assert counts.tolist() == summary.n_voxels.tolist()
    assert len(model.plot().axes) == 3


def test_the_output_is_valid_and_the_report_compares(planted, assert_valid_bids):
    assert_valid_bids(planted[1])
    assert "The analyses compared" in report_text(planted[1])
    assert report_text(planted[1]).count("Unlike in that paper") == 2


@pytest.mark.parametrize(
    ("n_subjects", "n_conditions", "sentence"),
    [(1, 4, "needs at least 2 subjects"), (2, 2, "needs at least 3 conditions")],
)
def test_a_study_too_small_for_a_score_gets_a_sentence(
    tmp_path, run_app, n_subjects, n_conditions, sentence
):
    study = write_effect_maps(tmp_path / "maps", planted_effects(n_subjects, n_conditions, 1)[1])
    flags = ("--analysis", "profiles", "ica", "--n-components", 2)
    out = tmp_path / "out"
    run_app(study, out, "group", *QUICK, *flags, "--reproducibility", "subjects", "runs")
    text = report_text(out)
    assert f"The consistency score {sentence}" in text
    assert "Splitting the runs needs" in text
    assert not re.search(r"\bnan\b", text, re.IGNORECASE)
    for path in [*out.glob("group/*desc-profiles_*.tsv"), *out.glob("group/*desc-ica_*.tsv")]:
        scores = pd.read_csv(path, sep="\t").drop(columns="feature", errors="ignore")
        assert not scores.isna().any(axis=None), path.name


def test_repeats_give_a_mask_without_the_slab_of_noise(planted):
    (path,) = planted[1].glob("sub-1/func/*_desc-responsive_mask.nii.gz")
    mask = nib.load(path).get_fdata()
    assert mask[:6].mean() > 0.95
    assert mask[6:].mean() < 0.2


def test_by_default_a_system_that_half_of_the_people_lack_is_no_finding(tmp_path, run_app):
    subjects = planted_effects(6, 16, 1)[1][:, :, :6]
    lacking = split_subjects(6, seed=0)[0]
    subjects[lacking, :, 4:] = subjects[lacking, :, :2, ::-1]
    study, out = write_effect_maps(tmp_path / "maps", subjects), tmp_path / "out"
    run_app(study, out, "group", *QUICK, "--analysis", "profiles", "--n-components", 3)
    summary = table(out, "profiles", "summary")
    assert summary.verdict[:2].tolist() == ["finding", "finding"]
    assert summary.verdict[2] != "finding"
    assert summary.replication[2] == 0
    assert table(out, "profiles", "tree").members.iloc[-1] == "1 2 3"
    assert "2 are findings" in report_text(out)
    drawn = {path.stem.rsplit("_")[-1] for path in out.glob("figures/group_*.svg")}
    assert {"halves", "null", "tree", "stimuli"} <= drawn
    decisions = json.loads((out / "logs" / "decisions.json").read_text())["decisions"]
    assert {one["name"]: one["value"] for one in decisions}["replication_halves"] == "subjects"


def test_the_spatial_prior_changes_the_maps_and_none_of_the_evidence(tmp_path, run_app):
    subjects = planted_effects(4, 8)[1]
    subjects += np.random.default_rng(1).normal(0, 1.2, subjects.shape)
    study = write_effect_maps(tmp_path / "maps", subjects)
    for prior in ("auto", "none"):
        run_app(study, tmp_path / prior, "group", *QUICK, "--spatial-prior", prior)
    informed, alone = (table(tmp_path / prior, "systems", "summary") for prior in ("auto", "none"))
    assert not np.allclose(informed.share, alone.share)
    scores = ["consistency", "p_chance", "replication", "size_variation", "n_participants"]
    pd.testing.assert_frame_equal(informed[scores], alone[scores], rtol=1e-3)


def test_smooth_noise_of_one_design_gives_no_finding(tmp_path, run_app):
    white = np.random.default_rng(0).normal(size=(6, 2, 8, 8, 4, 8))
    noise = ndimage.gaussian_filter(white, (0, 0, 1, 1, 1, 1))
    study, out = write_effect_maps(tmp_path / "maps", noise), tmp_path / "out"
    run_app(study, out, "group", *QUICK, "--analysis", "systems", "profiles", "--n-components", 3)
    assert report_text(out).count("None is a finding. 3 could be chance.") == 2


def test_halves_too_small_to_fit_leave_the_systems_untested(tmp_path, run_app):
    subjects = planted_effects(2, 4, 1)[1][:, :, :6, :1, :1]
    study, out = write_effect_maps(tmp_path / "maps", subjects), tmp_path / "out"
    flags = ("--analysis", "profiles", "--n-components", 7, "--n-permutations", 0)
    run_app(study, out, "group", *QUICK, *flags)
    assert set(table(out, "profiles", "summary").verdict) == {"untested"}
    assert "too little to fit the model again" in report_text(out)


def test_ica_refuses_subjects_in_their_own_spaces(small_study, tmp_path, run_app):
    outcome = run_app(small_study, tmp_path / "out", "group", *QUICK, "--analysis", "ica", status=2)
    assert "not in a common space" in outcome.output


@pytest.fixture(scope="module")
def published(tmp_path_factory, run_app):
    """Both baselines as published, on time series whose stimuli have pictures, one damaged."""
    study, out = (tmp_path_factory.mktemp("published") / name for name in ("study", "out"))
    simulate_study(study, **TINY | {"preprocessed": True})
    (study / "stimuli").mkdir()
    for path in study.glob("sub-*/func/*_events.tsv"):
        events = pd.read_csv(path, sep="\t")
        events.assign(stim_file=events.trial_type + ".png").to_csv(path, sep="\t", index=False)
    for index, name in enumerate(sorted(set(events.trial_type))):
        Image.new("RGB", (40, 20), (40 * index, 0, 200)).save(study / "stimuli" / f"{name}.png")
    (study / "stimuli" / f"{name}.png").write_text("not a picture")
    flags = ("--analysis", "profiles", "ica", "--n-components", 3, "--category-column", "category")
    given = ("-d", study / "derivatives" / "fmriprep", "--contrast", "faces - scenes")
    return out, run_app(study, out, "group", *QUICK, *flags, *given, "--as-published").output


def test_categories_name_systems_and_a_contrast_confirms_them(published):
    overlap = table(published[0], "profiles", "overlap").groupby("name").dice.mean()
    assert overlap.idxmax() == "faces"
    assert table(published[0], "profiles", "classification").accuracy.mean() > 0.9


def test_as_published_the_mixture_has_the_papers_mask_and_ica_its_probabilities(published):
    out = published[0]

    def image(pattern):
        return nib.load(next(out.glob(pattern))).get_fdata()

    activated = image("sub-01/func/*_desc-activated_mask.nii.gz") > 0
    assert np.array_equal(image("sub-01/func/*_desc-profiles_dseg.nii.gz") > 0, activated)
    assert not np.array_equal(image("sub-01/func/*_desc-responsive_mask.nii.gz") > 0, activated)
    assert 0.5 < image("group/*_desc-ica_probmaps.nii.gz").max() <= 1
    assert boldscout.load(next(out.glob("group/*_desc-profiles_model.npz"))).published
    methods = (out / "logs" / "CITATION.md").read_text()
    assert "against fixation" in methods
    assert "Unlike in that paper" not in methods


def test_stimuli_are_shown_as_pictures_and_a_damaged_one_by_name(published):
    out, said = published
    pictures = read_archive(next(out.glob("group/*_desc-profiles_pictures.npz")))
    assert [picture[48, 48].tolist() for _, picture in sorted(pictures.items())] == [
        [40 * index, 0, 200] for index in range(5)
    ]
    assert "not readable pictures" in said
    assert "<image" in next(out.glob("figures/*_desc-profiles_stimuli.svg")).read_text()


def test_haxby_has_a_house_cluster(real_data, tmp_path, run_app):
    out = tmp_path / "out"
    flags = ("--analysis", "profiles", "--contrast", "house - face")
    run_app(real_data / "haxby2001", out, "group", *QUICK, *flags)
    overlap = table(out, "profiles", "overlap")
    houses = overlap[overlap.name == "house"]
    assert houses.n_shared.sum() > 0.8 * houses.n_voxels.sum() > 0
    assert "finding" in table(out, "profiles", "summary").query("name == 'house'").verdict.tolist()
    assert list(out.glob("figures/*_desc-profiles_contrasts.svg"))


def test_ica_accepts_raw_runs_that_will_be_normalised(tmp_path, run_app):
    simulate_study(tmp_path / "study", **TINY | {"anatomy": True})
    flags = ("--analysis", "ica", "--dry-run", "--skip-bids-validation")
    assert (
        "group level: ica" in run_app(tmp_path / "study", tmp_path / "out", "group", *flags).output
    )
