import itertools

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import zscore
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score

import boldscout
from benchmarks.networks_rest import group_scores, load_rest, subject_scores
from boldscout import GroupNetworks, InputError
from boldscout.models.networks import planted_partition
from boldscout.models.networks.calibration import BaseMap, estimate_tempering, fit_base_map
from boldscout.models.networks.connectivity import profile_scores
from boldscout.models.networks.group_pca import embed
from boldscout.models.networks.recordings import Recordings, standardised_rows
from boldscout.models.networks.subject_maps import map_subject
from boldscout.simulate.networks import simulate_networks
from tests.networks import reference

TRUTH = np.repeat(np.arange(4), [240, 180, 120, 60])
SHIFTED = np.repeat(np.arange(4), [200, 220, 120, 60])


def record(labels, seed, n_volumes=150, **options):
    n_networks = labels.max() + 1
    return simulate_networks(
        len(labels), n_volumes, n_networks, labels=labels, seed=seed, **options
    )[0]


@pytest.fixture(scope="module")
def study():
    return [record(SHIFTED, 0)] + [record(TRUTH, seed, 100 + 10 * seed) for seed in range(1, 6)]


@pytest.fixture(scope="module")
def model(study):
    return GroupNetworks(4, n_samples=400).fit(study)


def test_the_group_and_one_persons_shifted_border_are_recovered(model):
    assert (model.group_labels_ == TRUTH).mean() > 0.99
    assert (model.labels_[0] == SHIFTED)[SHIFTED != TRUTH].mean() >= 0.9
    assert (np.array(model.labels_[1:]) == TRUTH).mean() > 0.995
    np.testing.assert_allclose(model.group_probabilities_.sum(axis=1), 1, atol=1e-5)
    assert model.group_probabilities_[SHIFTED != TRUTH, 1].min() > 0.005


def test_a_saved_group_maps_new_and_old_people(model, study, tmp_path):
    model.save(tmp_path / "group.npz")
    loaded = boldscout.load(tmp_path / "group.npz")
    np.testing.assert_allclose(loaded.predict_proba(study[2]), model.probabilities_[2], atol=1e-3)
    own = np.repeat(np.arange(4), [240, 180, 80, 100])
    assert (loaded.predict(record(own, 9, 200)) == own)[own != TRUTH].mean() >= 0.9
    assert len(loaded.plot().axes[0].lines) == len(study)


def test_a_new_persons_voxels_need_not_be_the_groups(model):
    order = np.random.default_rng(0).permutation(600)
    voxels = np.where(np.arange(600) < 50, -1, order)
    assert (model.predict(record(TRUTH, 9)[order], voxels=voxels) == TRUTH[order]).mean() > 0.99


def test_the_group_helps_where_one_recording_is_too_weak():
    series = [record(TRUTH, seed, 60, within=0.08) for seed in range(10)]
    alone = boldscout.TimecourseMixture(4).fit_predict(series[0])
    together = GroupNetworks(4).fit(series).labels_[0]
    assert adjusted_rand_score(TRUTH, alone) < 0.7 < 0.95 < adjusted_rand_score(TRUTH, together)


@pytest.mark.parametrize("sizes", [(540, 60), (400, 150, 40, 10)])
def test_networks_of_very_different_sizes(sizes):
    truth = np.repeat(np.arange(len(sizes)), sizes)
    found = GroupNetworks(len(sizes)).fit([record(truth, seed) for seed in range(4)])
    assert adjusted_rand_score(truth, found.group_labels_) > 0.95


def test_two_networks_that_are_much_alike_stay_apart():
    series = [
        record(TRUTH, seed) + 2 * record(np.minimum(TRUTH, 2), seed + 50, within=0.7)
        for seed in range(6)
    ]
    assert adjusted_rand_score(TRUTH, GroupNetworks(4).fit(series).group_labels_) > 0.95


def test_files_maps_and_threads_give_the_same_bytes(model, study, tmp_path):
    paths = [tmp_path / f"{subject}.npy" for subject in range(len(study))]
    for path, series in zip(paths, study, strict=True):
        np.save(path, series)
    model.save(tmp_path / "arrays.npz")
    for given in (paths, (np.load(path, mmap_mode="r") for path in paths)):
        GroupNetworks(4, n_samples=400, n_jobs=2).fit(given).save(tmp_path / "streamed.npz")
        assert (tmp_path / "streamed.npz").read_bytes() == (tmp_path / "arrays.npz").read_bytes()


def test_constant_voxels_count_as_missing(study):
    series = [subject.copy() for subject in study]
    for subject in series:
        subject[:5] = 0
    series[1][300:500] = 7
    found = GroupNetworks(4).fit(series)
    assert (found.group_labels_[:5] == -1).all()
    assert (found.group_labels_[5:] == TRUTH[5:]).mean() > 0.99
    assert (found.labels_[1][300:500] == -1).all()
    assert not found.probabilities_[1][300:500].any()


def test_the_scores_are_those_of_the_joined_recordings():
    series = [record(TRUTH[::5], seed, 40) for seed in range(3)]
    joined = zscore(np.array(series, dtype=float), axis=2).transpose(1, 0, 2).reshape(120, -1)
    vectors, values, _ = np.linalg.svd(joined - joined.mean(axis=0))
    expected = vectors[:, :3] * values[:3]
    scores = embed(Recordings(series, 1), np.arange(120), 3, 0)
    scores *= np.linalg.norm(expected) / np.linalg.norm(scores)
    np.testing.assert_allclose(scores @ scores.T, expected @ expected.T, atol=0.01)


def test_profile_scores_are_the_principal_components_of_the_profiles():
    points = np.random.default_rng(0).normal(size=(1100, 4)).astype(np.float32)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    profiles = (points @ points[:200].T).clip(min=0).astype(float) ** 2
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True)
    expected = PCA(4).fit(profiles[:200]).transform(profiles)
    scores = profile_scores(points, np.arange(200))
    np.testing.assert_allclose(scores @ scores.T, expected @ expected.T, atol=1e-4)


def test_annealing_reaches_the_best_of_all_partitions():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(8, 3)).astype(np.float32)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    found = planted_partition.anneal(points, rng.standard_normal((20, 3, 8), np.float32), 0.3)
    every = np.array(list(itertools.product(range(3), repeat=8)))
    best = (
        ((every[:, :, None] == every[:, None]) * (points @ points.T - 0.3)).sum(axis=(1, 2)).max()
    )
    reached = max(planted_partition.quality(points, labels, 0.3) for labels in found)
    assert reached == pytest.approx(best, abs=1e-4)


def test_a_subjects_em_is_that_of_the_reference_and_never_falls():
    series = record(TRUTH, 0, 30)
    noise = np.random.default_rng(0).normal(size=(600, 4))
    prior = softmax(np.eye(4)[TRUTH] + noise, axis=1).astype(np.float32)
    found = map_subject(standardised_rows(series, "series", n_spare=4), np.log(prior), 0.6)
    expected = reference.subject_map(series, prior, 0.6, len(found.trace))
    np.testing.assert_allclose(found.probabilities, expected, atol=1e-4)
    assert len(found.trace) > 2
    assert np.diff(found.trace).min() > 0


def test_calibration_recovers_planted_values():
    rng, weights = np.random.default_rng(0), np.full(2, 1 / 2)
    affinities = rng.normal(size=(20_000, 2))
    labels = rng.multinomial(1, BaseMap(4, 0.2).probabilities(affinities, weights))
    # With a mean of 4 in its own network and noise of 1, 4x is the true log likelihood.
    log_likelihoods = 4 * (4 * labels + rng.normal(size=labels.shape))
    assert estimate_tempering(log_likelihoods / 0.25) == pytest.approx(0.25, rel=0.05)
    found = fit_base_map(affinities, log_likelihoods, weights)
    np.testing.assert_allclose([found.sharpness, found.departure_rate], [4, 0.2], rtol=0.15)


def test_a_border_that_differs_in_half_of_the_people_is_recovered_in_all():
    truths = [TRUTH, np.repeat(np.arange(4), [170, 250, 120, 60])] * 5
    found = GroupNetworks(4).fit([record(truth, seed, 100) for seed, truth in enumerate(truths)])
    assert adjusted_rand_score(np.ravel(truths), np.ravel(found.labels_)) > 0.97
    assert found.group_probabilities_[170:240].max(axis=1).mean() < 0.7


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ([], "is empty"),
        (np.eye(9), "Give a list"),
        ([np.eye(9), np.eye(8)], r"series\[1\] has 8 voxels"),
        ([np.eye(9), np.ones((9, 5))], r"series\[1\] are constant"),
        ([np.eye(9), np.full((9, 5), np.nan)], r"series\[1\] has NaN"),
        ([np.eye(2, 9)], "only 2 usable voxels"),
        (["absent.npy"], "absent.npy: cannot be read"),
    ],
)
def test_bad_series_are_refused(series, message):
    with pytest.raises(InputError, match=message):
        GroupNetworks(3).fit(series)


def test_a_subject_given_twice_is_reported(study):
    with pytest.warns(boldscout.StudyWarning, match=r"series\[0\].*series\[2\]"):
        GroupNetworks(4).fit([study[0], study[1], study[0]])


def test_a_new_person_with_other_voxels_is_refused(model, study):
    with pytest.raises(InputError, match="599 voxels, but 600"):
        model.predict(study[0][1:])
    with pytest.raises(InputError, match="from -1 to 599"):
        model.predict(study[0], voxels=np.arange(600) + 1)


@pytest.mark.slow
def test_real_rest_beats_k_means_and_own_maps_beat_the_groups(real_data):
    rest, published = load_rest(remove_global=True)
    matches = group_scores(rest, published)
    assert matches.pop("GroupNetworks") > max(matches.values())
    scores = subject_scores(rest, windows=(0, 1))
    own = scores.pop("GroupNetworks, own maps")
    assert own.contrast > max(other.contrast for other in scores.values())
    assert own.same_person > max(own.different_people, 0.7)
    assert own.same_person > 2 * scores["TimecourseMixture, each person alone"].same_person
