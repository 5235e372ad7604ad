import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import boldscout
from boldscout.simulate.networks import simulate_networks
from boldscout.simulate.study import TINY, simulate_study

SPACE = "space-MNI152NLin2009aSym"
REST = TINY | {"runs": 0, "rest_runs": 2, "networks": 4, "signal": 2.0}
NETWORKS = ("--analysis", "networks", "--skip-bids-validation")

pytestmark = pytest.mark.slow


def read(folder, pattern):
    return np.array([nib.load(path).get_fdata() for path in sorted(folder.glob(pattern))])


def table(path):
    return pd.read_csv(path, sep="\t")


@pytest.fixture(scope="module")
def rest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rest") / "study"
    simulate_study(folder, **REST, preprocessed=True)
    return folder


@pytest.fixture(scope="module")
def results(rest, run_app, tmp_path_factory):
    out = tmp_path_factory.mktemp("networks")
    extras = ("--subdivide-network", 2, "--seed-coordinate", 0, -52, 26, "--low-pass", 0.15)
    numbers = ("--n-components", 3, 4, 5)
    run_app(rest, out, "group", "-d", rest / "derivatives/fmriprep", *NETWORKS, *numbers, *extras)
    return out


def test_planted_networks_are_chosen_recovered_and_matched(rest, results):
    truth = read(rest, "sourcedata/truth/sub-*/*task-rest*dseg.nii.gz")
    found = read(results, "sub-*/func/*desc-networks_dseg.nii.gz")
    assert found.max() == 4
    assert (found[truth > 0] > 0).mean() > 0.9
    # Pooled over people, so that one numbering must serve them all.
    both = (truth > 0) & (found > 0)
    assert adjusted_rand_score(truth[both], found[both]) >= 0.95
    (group,) = read(results, "group/*desc-networks_dseg.nii.gz")
    (agreement,) = read(results, "group/*desc-networks_stat-agreement_statmap.nii.gz")
    np.testing.assert_allclose(agreement[group > 0], (found == group).mean(axis=0)[group > 0])
    model = boldscout.load(results / "group/task-rest_desc-networks_model.npz")
    np.testing.assert_array_equal(model.group_labels_ + 1, group[model.mask_])


def test_a_person_is_mapped_onto_a_saved_group(rest, results, run_app, tmp_path):
    saved = results / "group/task-rest_desc-networks_model.npz"
    given = ("-d", rest / "derivatives/fmriprep", "--participant-label", "02", *NETWORKS)
    run_app(rest, tmp_path, "group", *given, "--networks-model", saved, "--low-pass", 0.15)
    for maps in ("sub-02/func/*desc-networks_dseg.nii.gz", "group/*desc-networks_dseg.nii.gz"):
        np.testing.assert_array_equal(read(tmp_path, maps), read(results, maps))
    assert "networks of a saved group" in (tmp_path / "logs/CITATION.md").read_text()
    (alone,) = results.glob("sub-01/func/*desc-networks_model.npz")
    refused = run_app(rest, tmp_path, "group", *given, "--networks-model", alone, status=2)
    assert "not a group's networks" in " ".join(refused.output.split())


def test_as_published_fits_people_alone_and_cites_the_paper_plainly(
    rest, results, run_app, tmp_path
):
    given = ("-d", rest / "derivatives/fmriprep", *NETWORKS, "--n-components", 4)
    run_app(rest, tmp_path, "group", *given, "--as-published")
    model = boldscout.load(tmp_path / "group/task-rest_desc-networks_model.npz")
    assert isinstance(model, boldscout.TimecourseMixture)
    assert model.published
    assert table(tmp_path / "group/task-rest_desc-networks_summary.tsv")["agreement"].min() > 0.5
    assert "Unlike" not in (tmp_path / "logs/CITATION.md").read_text()
    assert "Unlike in Golland" in (results / "logs/CITATION.md").read_text()


def test_maps_models_and_tables_share_one_numbering(results):
    stem = results / f"sub-02/func/sub-02_task-rest_{SPACE}_desc-networks"
    labels, chances = (nib.load(f"{stem}_{end}.nii.gz").get_fdata() for end in ("dseg", "probseg"))
    model, courses = boldscout.load(f"{stem}_model.npz"), table(f"{stem}_timeseries.tsv")
    np.testing.assert_array_equal(chances[labels > 0].argmax(axis=1) + 1, labels[labels > 0])
    np.testing.assert_array_equal(model.labels_ + 1, labels[labels > 0])
    np.testing.assert_allclose(courses.T, model.means_, atol=1e-6)
    np.testing.assert_allclose(table(f"{stem}_relmat.tsv").iloc[:, 2:], courses.corr(), atol=1e-5)
    assert len(table(results / "task-rest_desc-networks5_dseg.tsv")) == 5


def test_parts_fill_the_subdivided_network(results):
    networks = read(results, "sub-*/func/*desc-networks_dseg.nii.gz")
    parts = read(results, "sub-*/func/*desc-subnetworks_dseg.nii.gz")
    np.testing.assert_array_equal(parts > 0, networks == 2)
    assert np.unique(parts).tolist() == [0, 1, 2]


def test_the_seed_finds_the_network_it_lies_in(results):
    image = nib.load(next(results.glob("sub-01/func/*desc-networks_dseg.nii.gz")))
    voxel = np.rint(nib.affines.apply_affine(np.linalg.inv(image.affine), (0, -52, 26)))
    first = table(results / "group/task-rest_desc-networks_seeds.tsv").iloc[0]
    assert first["network"] == image.get_fdata()[tuple(voxel.astype(int))]
    assert first["dice"] > 0.6


def test_output_is_valid_and_reported(results, assert_valid_bids):
    assert_valid_bids(results)
    page = (results / "group.html").read_text()
    for words in ("segmented into 4 networks", "How many networks", "network 2b", "Against seed"):
        assert words in page
    assert "Results are for 4 networks" in (results / "logs/CITATION.md").read_text()


def test_native_spaces_are_matched_roughly_and_get_no_group_map(run_app, tmp_path):
    study, out = tmp_path / "study", tmp_path / "out"
    simulate_study(study, **REST | {"rest_runs": 1})
    flags = ("--n-components", 4, "--network-method", "kmeans", "--ignore", "motion", "slicetiming")
    run_app(study, out, "group", *NETWORKS, *flags)
    assert table(out / "group/task-rest_desc-networks_summary.tsv")["agreement"].min() > 0.5
    assert not list(out.glob("group/*.nii.gz"))
    assert "not in a common space" in (out / "group.html").read_text()


def test_surfaces(rest, run_app, tmp_path):
    surfaces, out = tmp_path / "fmriprep", tmp_path / "out"
    shutil.copytree(
        rest / "derivatives/fmriprep",
        surfaces,
        ignore=lambda _, names: [name for name in names if SPACE in name],
    )
    left, right = (
        nib.cifti2.BrainModelAxis.from_surface(np.arange(300), 300, name)
        for name in ("CortexLeft", "CortexRight")
    )
    truth = np.arange(600) // 50 % 3
    for seed, path in enumerate(sorted(surfaces.rglob("*confounds_timeseries.tsv"))):
        series = simulate_networks(600, 80, 3, labels=truth, seed=seed)[0]
        stem = str(path).replace("desc-confounds_timeseries.tsv", "space-fsLR_den-91k_bold")
        axes = (nib.cifti2.SeriesAxis(0, 2.0, 80), left + right)
        nib.Cifti2Image(series.T, axes).to_filename(f"{stem}.dtseries.nii")
        (path.parent / f"{stem}.json").write_text(json.dumps({"RepetitionTime": 2.0}))
    flags = ("-d", surfaces, *NETWORKS, "--n-components", 3, "--network-method", "spectral")
    refused = run_app(rest, out, "group", *flags, "--seed-coordinate", 0, 0, 0, status=2)
    assert "coordinates of their vertices" in " ".join(refused.output.split())
    run_app(rest, out, "group", *flags)
    found = read(out, "**/*desc-networks_dseg.dlabel.nii")
    assert len(found) == 3
    assert adjusted_rand_score(np.tile(truth, 3), found.ravel()) >= 0.95


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--n-components", 1), "Give 2 or more"),
        (("--low-pass", 0.001), "no signal is left"),
        (("--n-components", 3, "--subdivide-network", 4), "no network 4"),
        (("--n-components", 50_000), "too few for 50000 networks"),
        (("--n-components", 2, "--seed-coordinate", 500, 0, 0), "Give a point in the brain"),
    ],
)
def test_impossible_requests_are_refused(rest, run_app, tmp_path, flags, message):
    given = ("-d", rest / "derivatives/fmriprep", "--participant-label", "01")
    outcome = run_app(rest, tmp_path, "group", *given, *NETWORKS, *flags, status=2)
    assert message in " ".join(outcome.output.split())


def test_real_networks_recur_in_both_halves_of_the_runs(real_data, run_app, tmp_path):
    run_app(real_data / "haxby2001", tmp_path, "group", *NETWORKS, "--n-components", 2, 4)
    (curve,) = tmp_path.glob("group/*desc-networks_stability.tsv")
    assert table(curve)["stability"].min() > 0.3
    (model,) = tmp_path.glob("group/*desc-networks_model.npz")
    assert boldscout.load(model).converged_
