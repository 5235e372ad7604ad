"""What `ActivationBlobs` finds in simulated images, and how it treats its input."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.metrics import roc_auc_score

import boldscout
from boldscout import ActivationBlobs, InputError
from boldscout.derivatives.archive import read_archive, write_archive
from boldscout.evaluation.blobs import compare_models
from boldscout.models.blobs.draws import Draws
from boldscout.models.blobs.relabelling import match_draws
from boldscout.models.blobs.selection import convergence, credible_blobs
from boldscout.simulate.blobs import PAPER_CENTERS, simulate_blobs, simulate_noise


def quick(**options):
    options = {"n_iter": 400, "burn_in": 200, "n_chains": 1} | options
    return ActivationBlobs(**{"max_iter": options["n_iter"]} | options)


def nearest(model, centers):
    return np.linalg.norm(model.centers_[:, np.newaxis] - centers, axis=2).argmin(axis=0)


@pytest.fixture(scope="module")
def paper():
    truth = simulate_blobs(height=2, noise_variance=0.2)
    return truth, quick(n_iter=1000, n_chains=2, max_iter=None).fit(truth.images)


def test_finds_the_papers_blobs(paper):
    truth, model = paper
    blobs = nearest(model, PAPER_CENTERS)
    assert model.n_blobs_ == 3
    assert np.array_equal(model.presence_[:, blobs] > 0.5, truth.presence)
    np.testing.assert_allclose(model.occurrence_[blobs], truth.presence.mean(axis=0), atol=0.05)
    errors = (model.image_centers_[:, blobs] - truth.centers)[truth.presence]
    assert np.sqrt(np.mean(errors**2)) < 0.3
    np.testing.assert_allclose(model.heights_, 2, atol=0.3)
    np.testing.assert_allclose(model.covariances_, [4.5 * np.eye(2)] * 3, atol=0.7)
    np.testing.assert_allclose(model.extents_, np.pi * 9 * np.log(2), rtol=0.15)
    assert np.std(model.fitted_ - truth.signal) < 0.1
    assert model.r_hat_.max() < 1.1


def test_beats_thresholding_where_blobs_are_faint():
    truth = simulate_blobs(height=1, noise_variance=1)
    maps = (quick().fit(truth.images).activation_probability_, truth.images)
    ours, plain = (roc_auc_score(truth.active.ravel(), one.ravel()) for one in maps)
    assert ours > plain + 0.2


def test_one_image():
    truth = simulate_blobs(presence=[[1, 1, 1]], height=2.5, noise_variance=0.2)
    model = quick().fit(truth.images)
    assert model.n_blobs_ == 3
    centers = truth.centers[0]
    np.testing.assert_allclose(model.centers_[nearest(model, centers)], centers, atol=0.7)
    assert not model.position_variance_.any()


def test_blobs_of_either_sign_in_a_masked_volume_of_smooth_noise():
    centers = np.array([(5, 5, 5), (11, 12, 8)])
    options = {"height_variance": 0.04, "position_variance": 0.2, "noise_fwhm": 2}
    truth = simulate_blobs((16, 18, 14), centers, np.ones((6, 2)), height=(2.5, -2.5), **options)
    images = truth.images.copy()
    images[:, :2], images[0, :, :2], images[1, 9, 9, 9] = np.nan, 0, np.inf
    model = quick().fit(images)
    assert np.sum(model.occurrence_ > 0.3) == 2
    blobs = nearest(model, centers)
    np.testing.assert_allclose(model.centers_[blobs], centers, atol=1)
    np.testing.assert_allclose(model.heights_[blobs], (2.5, -2.5), atol=0.6)
    np.testing.assert_allclose(model.noise_fwhm_, 2, atol=0.3)
    assert not model.activation_probability_[:, :2].any()
    assert not model.activation_probability_[0, :, :2].any()


def test_a_large_smooth_image_is_thinned_and_keeps_its_coordinates():
    centers = np.array([(31, 80), (90, 27)])
    options = {"height_variance": 0, "position_variance": 0, "noise_variance": 0.1}
    truth = simulate_blobs((120, 110), centers, np.ones((3, 2)), width=8, noise_fwhm=5, **options)
    model = quick()
    chain = model.run_chain(truth.images)
    assert min(chain.noise.stride[1:]) > 1
    model.fit(truth.images, chains=[chain])
    np.testing.assert_allclose(model.centers_[nearest(model, centers)], centers, atol=1.5)
    assert np.std(model.fitted_ - truth.signal) < 0.08


def test_overlapping_blobs_that_add_up_stay_two():
    centers = np.array([(7, 8), (12, 14)])
    options = {"height_variance": 0, "position_variance": 0, "noise_variance": 0.1, "width": 4}
    parts = [
        simulate_blobs((20, 25), [center], np.ones((8, 1)), height=3, random_state=at, **options)
        for at, center in enumerate(centers)
    ]
    model = quick().fit(parts[0].images + parts[1].images)
    assert model.n_blobs_ == 2
    np.testing.assert_allclose(model.centers_[nearest(model, centers)], centers, atol=0.4)


def test_images_without_noise():
    truth = simulate_blobs(presence=np.ones((3, 3)), noise_variance=0)
    model = quick().fit(truth.images)
    assert np.sum(model.occurrence_ > 0.5) == 3
    np.testing.assert_allclose(model.fitted_, truth.signal, atol=0.08)


@pytest.mark.parametrize("fwhm", [0, 3, 6])
def test_noise_has_no_blob(fwhm):
    model = quick().fit(simulate_noise(10, (20, 25), fwhm))
    assert model.n_blobs_ == 0
    assert np.mean(model.activation_probability_ > 0.5) < 0.02
    assert model.centers_.shape == (model.n_blobs_, 2)
    assert model.interval("center").shape == (model.n_blobs_, 2, 2)


def test_standard_errors_tell_a_compact_blob_from_a_vessel():
    """Both are peaks of ten typical noise SDs and 7 mm FWHM, in one map of 3 mm voxels."""
    grid, options = (20, 22, 18), {"height_variance": 0, "position_variance": 0, "width": 1.4}
    blob, vessel = (
        simulate_blobs(grid, [center], [[1]], height=10, **options).signal
        for center in ((5, 6, 9), (14, 15, 9))
    )
    noise = simulate_noise(17, grid, fwhm=1.5)
    errors = 1 + vessel / 2
    image = blob + vessel + noise[:1]
    model = quick(voxel_size=(3, 3, 3)).fit(image, standard_errors=errors, null_maps=noise[1:])
    np.testing.assert_allclose(model.centers_, [(5, 6, 9)], atol=0.4)
    np.testing.assert_allclose(model.heights_, 10, rtol=0.25)
    np.testing.assert_allclose(model.noise_fwhm_, 1.5, atol=0.3)
    assert model.score(blob + noise[1:2]) > 20


def test_noise_that_is_flat_within_slices_gives_no_blob():
    grid = (24, 24, 12)
    slices = np.moveaxis(simulate_noise(17 * 12, grid[:2], fwhm=8).reshape(17, 12, 24, 24), 1, 3)
    noise = 0.8 * simulate_noise(17, grid, random_state=1) + 0.6 * slices
    model = quick().fit(noise[:1], standard_errors=np.ones((1, *grid)), null_maps=noise[1:])
    assert model.n_blobs_ == 0


def test_a_bump_that_the_null_maps_have_too_is_not_reported():
    grid, options = (36, 36, 24), {"height_variance": 0, "position_variance": 0, "height": 1}
    blob, artefact = (
        simulate_blobs(grid, [center], [[1]], **options).signal
        for center in ((9, 9, 12), (26, 26, 12))
    )
    noise = simulate_noise(17, grid)
    null = noise[1:] + artefact * np.random.default_rng(0).normal(0, 1, (16, 1, 1, 1))
    image = noise[:1] + 2 * blob + 2 * artefact
    model = quick().fit(image, standard_errors=np.ones((1, *grid)), null_maps=null)
    assert model.traces_["n_blobs"].min() >= 2
    np.testing.assert_allclose(model.centers_, [(9, 9, 12)], atol=1)


def test_chains_run_on_until_they_agree_or_the_budget_ends():
    images = simulate_blobs(height=2, noise_variance=0.2).images
    cut, free = (
        quick(n_iter=40, burn_in=20, n_chains=2, max_iter=most).fit(images) for most in (50, 5120)
    )
    assert cut.n_iter_ == 50 and not cut.converged_.all()
    assert free.n_iter_ in 40 * 2 ** np.r_[1:7] and free.converged_.all()


def test_a_blob_that_one_chain_lacks_is_reported_as_disputed():
    parameters = np.zeros((70, 14))
    parameters[:, 1:4] = np.random.default_rng(0).normal(5, 0.1, (70, 3))
    parameters[:, 3] += np.r_[[0, 20] * 30, [0] * 10]
    counts, unused = np.r_[[2] * 30, [1] * 10], np.zeros(40)
    draws = Draws(counts, unused, unused, unused, parameters, np.ones(70), np.ones((70, 1, 4)))
    matches = credible_blobs(draws, n_chains=4, min_existence=0.9)
    assert (matches >= 0).mean(axis=0).tolist() == [1, 0.75]
    assert convergence(draws, matches, n_chains=4)[0][1] > 2


def test_variance_is_split_by_level():
    truth = simulate_blobs(
        presence=np.ones((48, 3)),
        height=2.5,
        noise_variance=0.1,
        n_groups=12,
        group_height_variance=0.2,
        height_variance=0.04,
        group_position_variance=0.1,
        position_variance=0.6,
    )
    model = quick().fit(truth.images, truth.groups)
    blobs = nearest(model, PAPER_CENTERS)
    np.testing.assert_allclose(model.height_variance_[blobs].mean(axis=0), (0.2, 0.04), rtol=0.5)
    # Twelve groups realise their variance only roughly, so the true centres are the yardstick.
    centers = truth.centers.reshape(12, 4, -1)
    within = centers.var(axis=1, ddof=1).mean()
    between = centers.mean(axis=1).var(axis=0, ddof=1).mean() - within / 4
    estimates = model.position_variance_[blobs].mean(axis=0)
    np.testing.assert_allclose(estimates, (between, within), atol=0.08)


def test_group_differences():
    options = {"presence": np.ones((8, 3)), "height_variance": 0.02, "position_variance": 0.1}
    moved = np.add(PAPER_CENTERS, [(0, 0), (0, -1.5), (0, 0)])
    controls = simulate_blobs(height=2, noise_variance=0.2, **options)
    patients = simulate_blobs(
        centers=moved, height=(3, 2, 2), noise_variance=0.2, random_state=1, **options
    )
    groups = ["control"] * 8 + ["patient"] * 8
    model = quick().fit(np.r_[controls.images, patients.images], groups)
    blobs, draws = nearest(model, moved), model.group_difference("patient", "control")
    heights, shifts = (np.nanmean(draws[name][:, blobs], axis=0) for name in ("height", "center"))
    np.testing.assert_allclose(heights, (1, 0, 0), atol=0.3)
    np.testing.assert_allclose(shifts, moved - PAPER_CENTERS, atol=0.5)
    with pytest.raises(InputError, match="The groups are"):
        model.group_difference("patient", "twin")


def test_random_effects_predict_better_where_blobs_move():
    truth = simulate_blobs(height=2, noise_variance=0.3, n_groups=2)
    table = compare_models(quick(n_iter=200, burn_in=100), truth.images, truth.groups, most_folds=2)
    assert table.groupby("left_out")["image"].apply(list).tolist() == [list(range(10))] * 2
    means = table.groupby("left_out").mean()
    assert (means["random_effects"] > means["fixed_blobs"] + 5).all()
    assert (means["fixed_blobs"] > 0).all()


def test_scores_favour_images_like_the_fitted_ones(paper):
    _, model = paper
    alike = simulate_blobs(height=2, noise_variance=0.2, random_state=1).images[:2]
    assert model.score(alike) > 50
    assert model.score(0.45 * simulate_noise(2, (20, 25))) < 0
    with pytest.raises(InputError, match="grid"):
        model.score(alike[:, 1:])


@pytest.mark.parametrize("unit", [2.0**-30, 2.0**30])
def test_units_do_not_matter(unit):
    images = simulate_blobs().images
    plain, scaled = (quick(n_iter=60, burn_in=30).fit(images * by) for by in (1, unit))
    np.testing.assert_allclose(scaled.centers_, plain.centers_, atol=1e-3)
    np.testing.assert_allclose(scaled.heights_ / unit, plain.heights_, rtol=1e-3)


def test_a_single_slice_is_a_plane():
    images = simulate_blobs().images
    plane = quick(n_iter=60, burn_in=30).fit(images)
    slab = clone(plane).fit(images[:, :, np.newaxis])
    np.testing.assert_array_equal(slab.centers_, np.insert(plane.centers_, 1, 0, axis=1))
    np.testing.assert_array_equal(slab.fitted_[:, :, 0], plane.fitted_)


def test_same_bytes_on_threads_and_as_separate_jobs(tmp_path):
    truth, model = (
        simulate_blobs(n_groups=2),
        quick(n_iter=60, burn_in=30, n_chains=2, max_iter=120),
    )
    data = (truth.images, truth.groups)
    jobs = [write_archive(tmp_path / f"{at}.npz", model.run_chain(*data, at)) for at in range(2)]
    clone(model).set_params(n_jobs=1).fit(*data).save(tmp_path / "one.npz")
    clone(model).set_params(n_jobs=2).fit(*data).save(tmp_path / "two.npz")
    model.fit(*data, chains=[read_archive(job) for job in jobs]).save(tmp_path / "jobs.npz")
    assert len({(tmp_path / f"{name}.npz").read_bytes() for name in ("one", "two", "jobs")}) == 1
    assert boldscout.load(tmp_path / "one.npz").score(truth.images[:1]) == model.score(data[0][:1])


def test_summaries_survive_label_switching():
    generator = np.random.default_rng(0)
    centers = np.array([(0, 5, 5), (0, 5, 5), (0, 14, 20), (0, 30, 30)])
    signs, truth = np.array([1, -1, 1, 1]), []
    for draw in range(50):
        truth += generator.permutation(4 if draw < 10 else 3).tolist()
    parameters = np.zeros((len(truth), 14))
    parameters[:, 1:4] = generator.normal(centers[truth], 0.3)
    counts, unused = np.r_[[4] * 10, [3] * 40], np.zeros(50)
    instances = np.ones((len(truth), 2, 4))
    matches = match_draws(
        Draws(counts, unused, unused, unused, parameters, signs[truth], instances)
    )
    assert sorted(map(set, np.take(truth, matches).T.tolist()), key=min) == [{0}, {1}, {2}]
    assert (matches >= 0).all()


def test_plot(paper):
    assert len(paper[1].plot().axes[0].patches) == 2 * paper[1].n_blobs_


NOISE = simulate_noise(3, (8, 9))


@pytest.mark.parametrize(
    ("images", "groups", "options", "message"),
    [
        ([NOISE[0], NOISE[1, 1:]], None, {}, "different grids"),
        (NOISE[0], None, {}, "np.newaxis"),
        (NOISE[:, :1], None, {}, "shape"),
        ([["a"]], None, {}, "numbers"),
        (NOISE * [[[1]], [[0]], [[1]]], None, {}, "Image 1 .* all zero"),
        (NOISE * [[[1]], [[1]], [[np.nan]]], None, {}, "Image 2"),
        (NOISE, [0, 1], {}, "one label for each"),
        (NOISE, ["a", None, "b"], {}, "missing label"),
        (NOISE, None, {"n_iter": 100, "burn_in": 100}, "no sweep would be kept"),
        (NOISE, None, {"n_chains": 0}, "n_chains"),
        (NOISE, None, {"max_iter": 399}, "max_iter"),
        (NOISE, None, {"min_existence": 0.2}, "min_existence"),
        (-np.abs(NOISE), None, {"published": True}, "only positive blobs"),
        (NOISE, None, {"voxel_size": (1, 1, 1)}, "voxel_size"),
    ],
)
def test_refuses(images, groups, options, message):
    with pytest.raises(InputError, match=message):
        quick(**options).fit(images, groups)


def test_refuses_a_percentage_a_negative_chain_and_a_single_fold(paper):
    with pytest.raises(InputError, match="level is 95"):
        paper[1].interval("height", 95)
    with pytest.raises(InputError, match="index is -1"):
        quick().run_chain(NOISE, index=-1)
    with pytest.raises(InputError, match="most_folds is 1"):
        compare_models(quick(), NOISE, most_folds=1)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"standard_errors": np.ones((3, 8))}, "standard_errors has shape"),
        ({"standard_errors": NOISE}, "not a positive number"),
        ({"null_maps": NOISE}, "need standard_errors"),
        ({"standard_errors": NOISE**2, "null_maps": NOISE[:, 1:]}, "null_maps have the grid"),
    ],
)
def test_refuses_what_is_said_of_the_noise(noise, message):
    with pytest.raises(InputError, match=message):
        quick().fit(NOISE, **noise)
