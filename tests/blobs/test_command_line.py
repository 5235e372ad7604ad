"""`--analysis blobs`, from a dataset to tables, maps and the report."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine

import boldscout
from boldscout.simulate.blobs import simulate_blobs, simulate_noise

FLAGS = ("group", "--analysis", "blobs", "--n-iter", 200, "--n-chains", 1)
AFFINE = np.array([[-4, 0, 0, 30], [0, 4, 0, -40], [0, 0, 5, -10], [0, 0, 0, 1.0]])
CENTERS = np.array([(4, 4, 4), (10, 11, 5)])
GRID = (15, 16, 10)


def planted(n_images):
    options = {"height_variance": 0.01, "position_variance": 0.05, "noise_variance": 0.2}
    return simulate_blobs(GRID, CENTERS, np.ones((n_images, 2)), height=(2, -2), **options)


def write_maps(root, maps, sites=None, space="_space-MNI152NLin2009cAsym"):
    """`maps` has a volume or an image for each (subject, session or None, contrast)."""
    root.mkdir()
    description = {"Name": "maps", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    description["GeneratedBy"] = [{"Name": "simulation"}]
    (root / "dataset_description.json").write_text(json.dumps(description))
    for (subject, session, contrast), image in maps.items():
        entities = [f"sub-{subject}", *([f"ses-{session}"] if session else [])]
        folder = root.joinpath(*entities, "func")
        folder.mkdir(parents=True, exist_ok=True)
        if isinstance(image, np.ndarray):
            image = nib.Nifti1Image(image.astype(np.float32), AFFINE)
        name = f"{'_'.join(entities)}_task-x{space}_contrast-{contrast}_stat-effect_statmap.nii.gz"
        image.to_filename(folder / name)
    if sites:
        rows = [f"sub-{subject}\t{site}" for subject, site in sites.items()]
        (root / "participants.tsv").write_text("\n".join(["participant_id\tsite", *rows, ""]))
    return root


def read(out, ending, task="x"):
    return pd.read_csv(out / "group" / f"task-{task}_desc-blobs_{ending}.tsv", sep="\t")


@pytest.mark.slow
def test_a_column_named_session_gives_the_groups(tmp_path, run_app):
    maps = {(at, None, "c"): volume for at, volume in enumerate(planted(4).images)}
    study, out = write_maps(tmp_path / "maps", maps, dict(enumerate("aabb"))), tmp_path / "out"
    table = study / "participants.tsv"
    table.write_text(table.read_text().replace("site", "session"))
    said = run_app(study, out, *FLAGS, "--group-column", "session").output
    assert "no two groups" not in said
    difference = read(out, "differences").iloc[0]
    assert (difference["first"], difference["second"]) == ("a", "b")


@pytest.mark.slow
def test_effect_maps_in_groups_and_on_different_grids(tmp_path, run_app, assert_valid_bids):
    truth, out = planted(6), tmp_path / "out"
    volumes = truth.images + truth.signal.clip(min=0) * np.reshape([0, 0, 0, 1, 1, 1], (6, 1, 1, 1))
    maps = {(at, None, "c"): volume for at, volume in enumerate(volumes)}
    maps[3, None, "c"] = nib.as_closest_canonical(nib.Nifti1Image(volumes[3], AFFINE))
    study = write_maps(tmp_path / "maps", maps, dict(enumerate("aaabbb")))
    said = run_app(study, out, *FLAGS, "--group-column", "site", "--compare-blob-models").output
    assert "sub-3 was resampled" in said

    summary = read(out, "summary").set_index("index")
    up, down = summary["height"].idxmax(), summary["height"].idxmin()
    assert len(summary) == 2
    np.testing.assert_allclose(
        summary.loc[[up, down], [*"xyz"]], apply_affine(AFFINE, CENTERS), atol=2
    )
    assert (summary["x_low"] < summary["x"]).all() and (summary["x"] < summary["x_high"]).all()
    widths = summary[["fwhm_x", "fwhm_z"]].mean()
    np.testing.assert_allclose(widths, 6 * np.sqrt(np.log(2)) * np.array([4, 5]), rtol=0.15)
    difference = read(out, "differences").query("index == @up and quantity == 'height'").iloc[0]
    assert (difference["first"], difference["second"]) == ("a", "b")
    assert difference["difference"] == pytest.approx(-2, abs=0.5)
    assert difference["probability"] < 0.05
    assert read(out, "profiles").set_index("index")["c"][down] < 0
    assert read(out, "comparison")["left_out"].tolist() == ["image"] * 6 + ["group"] * 6

    [path] = out.glob("sub-0/func/*desc-blobs_dseg.nii.gz")
    assert nib.load(path).get_fdata()[tuple(CENTERS.T)].tolist() == [up, down]
    [path] = out.glob("sub-0/func/*stat-fitted_desc-blobs_statmap.nii.gz")
    assert np.std(nib.load(path).get_fdata() - truth.signal[0]) < 0.06
    assert boldscout.load(out / "group" / "task-x_desc-blobs_model.npz").n_blobs_ == 2
    page = (out / "group.html").read_text()
    assert "Differences between groups" in page and "Held-out maps" in page
    assert "The blobs of each map" in page and "How many blobs there are" in page
    assert "departs from that of Kim" in page
    assert summary["converged"].equals(summary["r_hat"] <= 1.1)
    assert_valid_bids(out)


@pytest.mark.slow
def test_sessions_are_groups_and_a_contrast_may_have_no_blob(tmp_path, run_app):
    volumes = {"c": iter(planted(4).images), "null": iter(simulate_noise(4, GRID))}
    maps = {
        (who, ses, name): next(volumes[name]) for who in "12" for ses in "ab" for name in volumes
    }
    study, out = write_maps(tmp_path / "maps", maps, space=""), tmp_path / "out"
    assert "name no space" in run_app(study, out, *FLAGS, "--contrast", "null", "c").output
    assert read(out, "summary")["contrast"].tolist() == ["c", "c"]
    assert read(out, "groups")["group"].tolist() == ["ses-a", "ses-b"] * 2
    assert "No blob stands out from the noise in “null”" in (out / "group.html").read_text()
    fits = json.loads((out / "group" / "task-x_desc-blobs_summary.json").read_text())["Fits"]
    assert [boldscout.load(out / "group" / fit["Model"]).n_blobs_ for fit in fits] == [0, 2]


@pytest.mark.slow
def test_as_published(tmp_path, run_app):
    truth = simulate_blobs(presence=np.ones((4, 3)), height=3, noise_variance=0.1)
    maps = {(at, None, "c"): image[..., np.newaxis] for at, image in enumerate(truth.images)}
    study, out = write_maps(tmp_path / "maps", maps, dict(enumerate("aabb"))), tmp_path / "out"
    run_app(study, out, *FLAGS, "--as-published", "--group-column", "site")
    summary = read(out, "summary")
    places = apply_affine(AFFINE, np.c_[truth.centers.mean(axis=0), np.zeros(3)])
    assert np.abs(summary[[*"xyz"]].to_numpy()[:, np.newaxis] - places).sum(2).min(0).max() < 6
    assert read(out, "groups")["position_variance_within_y"].gt(0).any()
    assert read(out, "maps").groupby("index")["fwhm_x"].std().gt(0).any()
    page = (out / "group.html").read_text()
    assert "model, priors and sampler of Kim" in page and "departs" not in page


@pytest.mark.slow
def test_disputed_blobs_are_marked_and_not_counted(tmp_path, run_app):
    maps = {(at, None, "c"): volume for at, volume in enumerate(planted(4).images)}
    study, out = write_maps(tmp_path / "maps", maps), tmp_path / "out"
    run_app(study, out, "group", "--analysis", "blobs", "--n-iter", 2)  # far too few to agree
    summary, page = read(out, "summary"), (out / "group.html").read_text()
    disputed = summary[~summary["converged"]]
    assert len(disputed) and summary["chain_spread"].between(0, 8, "neither").all()
    assert f"Not counted: {len(disputed)} disputed" in page
    for index, name, converged in summary[["index", "name", "converged"]].to_numpy():
        assert (f"no. {index} (" in page) == converged
        assert (f"{name} (disputed)" in page) != converged


@pytest.mark.slow
def test_warns_of_a_cluster_without_a_blob(tmp_path, run_app):
    """The plateau is far too faint for a blob, but hardly varies between people."""
    volumes = simulate_noise(8, GRID)
    volumes[:, 6:8, 6:8, 4:6] = 0.1 + 0.001 * volumes[:, 6:8, 6:8, 4:6]
    maps = {(at, None, "c"): volume for at, volume in enumerate(volumes)}
    said = run_app(write_maps(tmp_path / "maps", maps), tmp_path / "out", *FLAGS, "--fixed-blobs")
    assert "no blob near them: 8 voxels" in " ".join(said.output.split())


def test_noise_gives_empty_results(tmp_path, run_app):
    study = write_maps(tmp_path / "maps", {(1, None, "c"): simulate_noise(1, GRID)[0]})
    run_app(study, tmp_path / "out", *FLAGS)
    assert read(tmp_path / "out", "summary").empty
    assert "No blob stands out" in (tmp_path / "out" / "group.html").read_text()


@pytest.mark.slow
def test_runs_in_no_common_space_without_a_contrast(small_study, tmp_path, run_app):
    said = " ".join(run_app(small_study, tmp_path / "out", *FLAGS).output.split())
    assert "mean of all conditions" in said and "fitted one by one" in said
    decisions = (tmp_path / "out" / "logs" / "decisions.json").read_text()
    assert "the GLM's standard errors and residuals" in decisions
    assert set(read(tmp_path / "out", "summary", "images")["participant_id"]) == {
        "sub-01",
        "sub-02",
    }


@pytest.mark.parametrize(
    ("contrasts", "sites", "flags", "message"),
    [
        ("cd", "aab", (), "several contrasts"),
        ("c", "aab", ("--group-column", "age"), "no such column"),
        ("c", ("a", "a", "n/a"), ("--group-column", "site"), "no group for sub-2"),
        ("c", "aaa", ("--group-column", "site"), "into 1 groups"),
    ],
)
def test_refuses_early(tmp_path, run_app, contrasts, sites, flags, message):
    volume = simulate_noise(1, GRID)[0]
    maps = {(at, None, contrast): volume for at in range(3) for contrast in contrasts}
    study = write_maps(tmp_path / "maps", maps, dict(enumerate(sites)))
    said = run_app(study, tmp_path / "out", *FLAGS, *flags, status=2).output
    assert message in " ".join(said.split())


def test_one_participants_job_takes_the_groups_flags(tmp_path, run_app):
    maps = {(at, None, "c"): volume for at, volume in enumerate(simulate_noise(3, GRID))}
    study = write_maps(tmp_path / "maps", maps, dict(enumerate("aab")))
    flags = ("--analysis", "blobs", "--group-column", "site", "--participant-label", 0, "--dry-run")
    assert "participant level" in run_app(study, tmp_path / "out", "participant", *flags).output


def test_refuses_surfaces(tmp_path, run_app):
    study = write_maps(tmp_path / "maps", {})
    (study / "sub-1" / "func").mkdir(parents=True)
    cortex = nib.cifti2.BrainModelAxis.from_mask(np.ones(40), "cortex_left")
    image = nib.Cifti2Image(np.arange(40.0)[np.newaxis], (nib.cifti2.ScalarAxis(["c"]), cortex))
    image.to_filename(study / "sub-1/func/sub-1_task-x_contrast-c_stat-effect_statmap.dscalar.nii")
    assert "surface data" in " ".join(
        run_app(study, tmp_path / "out", *FLAGS, status=2).output.split()
    )


def recurring_blobs(run_app, study, out, every):
    """The positive blobs without one subject in `every`, and the maps of those left out.

    With only half of the subjects, their number would depend on the seed.
    """
    paths = sorted(study.glob("sub-*/func/*.nii.gz"))
    fitted = [path.parts[-3] for path in paths if path not in paths[::every]]
    run_app(study, out, *FLAGS, "--participant-label", *fitted)
    blobs = read(out, "summary", "reappraisal").query("height > 0 and occurrence > 0.5")
    return blobs, np.array([nib.load(path).get_fdata() for path in paths[::every]])


@pytest.mark.slow
def test_twelve_real_subjects_share_several_blobs(real_data, tmp_path, run_app):
    assert len(recurring_blobs(run_app, real_data / "wager2008", tmp_path / "out", 5)[0]) >= 2


@pytest.mark.slow
def test_blobs_of_ten_subjects_mark_effects_in_the_other_five(real_data, tmp_path, run_app):
    blobs, held_out = recurring_blobs(run_app, real_data / "wager2008", out := tmp_path / "out", 3)
    [path] = out.glob("group/*desc-blobs_dseg.nii.gz")
    marked = np.isin(nib.load(path).get_fdata(), blobs["index"])
    effects = np.nanmean(held_out[:, marked], axis=1)
    assert np.sum(effects > 0) >= len(held_out) - 1
    assert effects.mean() > 3 * np.nanmean(held_out)


@pytest.mark.long
def test_one_real_run_has_blobs_at_the_peaks_of_its_t_maps(real_data, tmp_path, run_app):
    peaks = {
        "face - (body + house + object + scene + scramble) / 5": [
            (1, -39, -60, -13),
            (1, 42, -60, -10),
        ],
        "scene + house - face - body": [(1, 30, -81, 33), (1, -12, -93, 3), (-1, 42, -60, -10)],
    }
    flags = ("--analysis", "blobs", "--contrast", *peaks)
    run_app(real_data / "studyforrest", tmp_path, "group", *flags)
    for contrast, places in peaks.items():
        blobs = read(tmp_path, "summary", "oneback").query(f"contrast == {contrast!r}")
        for sign, *place in places:
            centres = blobs.loc[sign * blobs["height"] > 0, [*"xyz"]]
            assert np.linalg.norm(centres - place, axis=1).min() < 10
