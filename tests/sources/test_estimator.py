import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from sklearn.base import clone

import boldscout
from boldscout import InputError, TopographicSources
from boldscout.derivatives.archive import read_archive, write_scratch
from boldscout.simulate.sources import simulate_matern_sources, simulate_sources

BOTH = pytest.mark.parametrize("inference", ["mcmc", "variational"])


def quick(n_sources, **options):
    return TopographicSources(n_sources, **{"n_iter": 600, "n_chains": 2} | options)


def arrays(subject):
    return subject.images, subject.design, subject.coords


def worst_miss(true, found):
    return cdist(true, found).min(axis=1).max()


@pytest.fixture(scope="module")
def planted():
    return simulate_sources((24, 24), 4, n_classes=3, n_images=48)


@pytest.fixture(scope="module")
def one(planted):
    return planted.subjects[0]


@pytest.fixture(scope="module")
def fitted(one):
    return TopographicSources(n_iter=2000).fit(*arrays(one))


@pytest.fixture(scope="module")
def group():
    return simulate_sources((20, 20), 3, n_subjects=5, center_spread=0.8)


def test_planted_sources_and_their_number_are_found(planted, fitted):
    assert fitted.n_sources_ == 4
    partner = cdist(planted.centers, fitted.centers_).argmin(axis=1)
    np.testing.assert_allclose(fitted.centers_[partner], planted.centers, atol=0.4)
    np.testing.assert_allclose(fitted.widths_[partner], planted.widths, rtol=0.15)
    np.testing.assert_allclose(fitted.weights_[:, partner], planted.weights, atol=0.25)
    np.testing.assert_allclose(fitted.noise_, 0.5, rtol=0.05)
    np.testing.assert_allclose(fitted.weights_ @ fitted.basis_images(), fitted.maps_, atol=0.02)
    assert max(fitted.r_hat_.values()) < 1.05
    assert min(fitted.ess_.values()) > 100


def test_new_images_are_reconstructed_and_decoded(one, fitted):
    new = one.design @ one.maps + np.random.default_rng(1).normal(0, 0.5, one.images.shape)
    means = one.design @ np.linalg.lstsq(one.design, one.images)[0]
    assert np.mean((fitted.predict(one.design) - new) ** 2) < np.mean((means - new) ** 2)
    probabilities = fitted.predict_proba(new)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert np.mean(probabilities.argmax(axis=1) == one.design.argmax(axis=1)) > 0.95


def test_contrasts_pass_where_they_are_true(one, fitted):
    true, up = one.maps[0] - one.maps[1], fitted.contrast_probability([1, -1, 0])
    assert np.all(up[true > 0.3] > 0.95) and np.all(up[true < -0.3] < 0.05)
    assert np.mean(up[np.abs(true) < 0.005] == 0.5) > 0.95
    np.testing.assert_allclose(fitted.contrast_probability([-1, 1, 0]), 1 - up)
    assert np.all(fitted.contrast_probability([1, -1, 0], threshold=10) == 0.5)


@BOTH
@pytest.mark.parametrize("smoothing", [0, 1.5])
def test_pure_noise_seldom_passes(one, inference, smoothing):
    noise = np.random.default_rng(0).normal(size=(48, 24, 24))
    noise = gaussian_filter(noise, smoothing, axes=(1, 2)).reshape(48, -1)
    model = quick(10, inference=inference).fit(noise, one.design, one.coords)
    assert np.mean(np.abs(model.contrast_probability([1, -1, 0]) - 0.5) > 0.45) <= 0.05
    assert (model.noise_inflation_[0] > 5) == (smoothing > 0)


@BOTH
def test_surplus_sources_are_not_present(planted, one, inference):
    model = quick(9, inference=inference).fit(*arrays(one))
    assert (model.presence_ > 0.5).tolist() == [True] * 4 + [False] * 5
    assert worst_miss(planted.centers, model.centers_[:4]) < 0.5


@pytest.mark.parametrize("seed", range(5))
def test_crowded_sources_are_told_apart(seed):
    truth = simulate_sources(n_sources=20, widths=(1.5, 2), random_state=seed)
    assert (
        worst_miss(truth.centers, quick(20, inference="variational").fit(*truth.data).centers_) < 1
    )


def test_intervals_cover_about_nine_times_in_ten():
    covered = []
    for seed in range(20):
        truth = simulate_sources((20, 20), 3, random_state=seed)
        model = quick(3, n_chains=1, n_iter=2000).fit(*truth.data)
        partner = cdist(truth.centers, model.centers_).argmin(axis=1)
        for true, ends in (
            (truth.centers, model.center_intervals_[partner]),
            (truth.widths, model.width_intervals_[partner]),
            (truth.weights, model.weight_intervals_[:, partner]),
        ):
            covered += list(((ends[..., 0] <= true) & (true <= ends[..., 1])).ravel())
    assert 0.84 < np.mean(covered) < 0.96


def test_sources_that_are_not_radial_still_beat_voxel_means():
    study = simulate_matern_sources()
    means = np.linalg.lstsq(study.design, study.images)[0]
    model = quick(40).fit(*arrays(study))
    assert np.mean((model.maps_ - study.maps) ** 2) < np.mean((means - study.maps) ** 2)


def test_sources_are_round_in_millimetres_within_any_mask():
    truth = simulate_sources((16, 16, 7), 3, voxel_size=(2, 2, 5), widths=(4, 5))
    images, design, coords = arrays(truth.subjects[0])
    kept = np.random.default_rng(0).permutation(len(coords))[:1200]
    model = quick(3).fit(images[:, kept], design, coords[kept])
    assert worst_miss(truth.centers, model.centers_) < 1
    np.testing.assert_allclose(np.sort(model.widths_), np.sort(truth.widths), rtol=0.15)


def test_an_oblique_slice_keeps_its_sources_in_its_plane(planted, one):
    turn = Rotation.from_euler("xy", [20, 35], degrees=True).as_matrix()[:2]
    model = quick(4).fit(one.images, one.design, one.coords @ turn)
    assert worst_miss(planted.centers @ turn, model.centers_) < 0.5
    np.testing.assert_allclose(model.centers_ @ np.cross(*turn), 0, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1e7])
def test_units_do_not_matter(one, scale):
    plain = quick(4, inference="variational").fit(*arrays(one))
    scaled = clone(plain).fit(one.images * scale, one.design * 50, one.coords * 1e-3 + 7)
    np.testing.assert_allclose((scaled.centers_ - 7) * 1e3, plain.centers_, atol=0.02)
    np.testing.assert_allclose(scaled.weights_ * 50 / scale, plain.weights_, atol=0.01)


@BOTH
def test_noiseless_images_and_constant_voxels(planted, one, inference):
    model = quick(4, inference=inference).fit(one.design @ one.maps, one.design, one.coords)
    assert worst_miss(planted.centers, model.centers_) < 0.05
    blanked = one.images * (one.coords[:, 0] > 0)
    assert worst_miss(planted.centers, model.fit(blanked, *arrays(one)[1:]).centers_) < 0.5


def test_one_image_for_each_class_is_enough(planted, one):
    images = np.linalg.lstsq(one.design, one.images)[0]
    model = quick("auto").fit(images, np.eye(3), one.coords)
    assert model.n_sources_ == 4 and model.held_out_error_ == {}
    assert worst_miss(planted.centers, model.centers_) < 0.5


def test_graded_and_redundant_covariates(one):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(48), rng.normal(3, 1, (48, 2))]
    images = design @ one.maps + rng.normal(0, 0.5, one.images.shape)
    redundant = np.c_[design, design[:, 1] + design[:, 2]]
    model = quick(4).fit(images, redundant, one.coords)
    assert np.sqrt(np.mean((model.predict(redundant) - design @ one.maps) ** 2)) < 0.05
    with pytest.raises(InputError, match="graded"):
        model.predict_proba(images)


def test_student_noise_discounts_outliers(one):
    rng = np.random.default_rng(0)
    images = one.images + 20 * rng.normal(size=one.images.shape) * (rng.random((48, 576)) < 0.05)
    images[3] += 15
    robust, plain = (
        quick(4, noise=kind).fit(images, *arrays(one)[1:]) for kind in ("student", "gaussian")
    )
    assert np.mean((robust.maps_ - one.maps) ** 2) < np.mean((plain.maps_ - one.maps) ** 2) / 10
    assert robust.degrees_of_freedom_[0] < 4
    assert robust.fit(*arrays(one)).degrees_of_freedom_[0] > 20


def test_a_list_of_numbers_is_chosen_from(one):
    model = quick([2, 4, 30], inference="variational").fit(*arrays(one), runs=one.runs)
    assert model.n_sources_ == 4 and list(model.held_out_error_) == [2, 4, 30]


@BOTH
def test_the_hierarchy_finds_each_subjects_own_sources(group, inference):
    model = quick("auto", inference=inference).fit(*group.data)
    assert model.subject_centers_.shape == (5, 3, 2)
    assert worst_miss(group.subject_centers.mean(axis=0), model.centers_) < 0.3
    assert max(map(worst_miss, group.subject_centers, model.subject_centers_)) < 0.5
    for at, subject in enumerate(group.subjects):
        errors = [
            np.mean((model.predict(np.eye(2), who) - subject.maps) ** 2) for who in (at, None)
        ]
        assert errors[0] < errors[1]
    assert [part.shape for part in model.predict_proba(group.data[0])] == [(40, 2)] * 5


def test_a_subject_borrows_a_missing_class_and_may_lack_voxels(group):
    images, design, coords = group.data
    shown = design[0][:, 0] == 1
    images[0], design[0] = images[0][shown], design[0][shown]
    images[1], coords[1] = images[1][:, 50:], coords[1][50:]
    model = quick(3).fit(images, design, coords)
    assert np.corrcoef(model.predict([[0, 1]], 0)[0], group.subjects[0].maps[1])[0, 1] > 0.9
    assert model.predict([[0, 1]], 1).shape == (1, 350) and model.maps_.shape == (2, 400)
    with pytest.raises(InputError, match="different voxels"):
        model.predict_proba(images[0])


def test_without_the_hierarchy_subjects_are_fitted_alone(group):
    apart = quick(3, hierarchical=False).fit(*(part[:2] for part in group.data))
    alone = quick(3).fit(*arrays(group.subjects[1]))
    np.testing.assert_array_equal(apart.centers_[1], alone.centers_)
    np.testing.assert_array_equal(apart.predict(np.eye(2), 1), alone.predict(np.eye(2)))
    with pytest.raises(InputError, match="subject"):
        apart.predict(np.eye(2))


def test_threads_and_separate_jobs_give_the_same_bytes(group, tmp_path):
    model = quick("auto", n_iter=100, n_jobs=1)
    choices = read_archive(write_scratch(tmp_path / "k.npz", model.choose_n_sources(*group.data)))
    chains = [model.run_chain(*group.data, index, choices=choices) for index in range(2)]
    chains = read_archive(write_scratch(tmp_path / "chains.npz", chains))
    model.fit(*group.data, choices=choices, chains=chains).save(tmp_path / "jobs.npz")
    clone(model).set_params(n_jobs=2).fit(*group.data).save(tmp_path / "threads.npz")
    assert (tmp_path / "jobs.npz").read_bytes() == (tmp_path / "threads.npz").read_bytes()
    other = clone(model).set_params(random_state=1).fit(*group.data)
    assert not np.array_equal(other.centers_, model.centers_)


def test_a_saved_model_predicts_and_plots(one, fitted, tmp_path):
    fitted.save(tmp_path / "model.npz")
    loaded = boldscout.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(
        loaded.predict_proba(one.images), fitted.predict_proba(one.images)
    )
    np.testing.assert_array_equal(*(m.contrast_probability([1, 0, 0]) for m in (loaded, fitted)))
    assert len(loaded.plot().axes[0].patches) == 4


@pytest.mark.parametrize(("n_voxels", "n_iter"), [(2, 1), (3, 2), (17, 9)])
def test_the_smallest_fits_are_finite(n_voxels, n_iter):
    images = np.random.default_rng(0).normal(size=(4, n_voxels))
    model = TopographicSources(n_iter=n_iter).fit(
        images, np.ones((4, 1)), np.arange(n_voxels)[:, None]
    )
    assert np.isfinite(model.maps_).all() and np.isfinite(model.centers_).all()
    np.testing.assert_array_equal(model.predict_proba(images), 1)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"n_sources": 0}, None, "n_sources is 0"),
        ({"n_sources": "many"}, None, "n_sources is 'many'"),
        ({"n_sources": 1000}, None, "more than the 576 voxels"),
        ({"n_iter": 2.5}, None, "n_iter"),
        ({"max_iter": 10}, None, "max_iter is 10"),
        ({"priors": {"tau": 2}}, None, "published=True"),
        ({"published": True, "priors": {"tau": 0}}, None, "positive number"),
        ({"published": True, "noise": "student"}, None, "published model"),
        ({"inference": "em"}, None, "'mcmc' or 'variational'"),
        ({}, lambda y, x, r: (y * np.nan, x, r), "NaN"),
        ({}, lambda y, x, r: (y, x[1:], r), "47 rows"),
        ({}, lambda y, x, r: (y, x, r.T), "coords has the shape"),
        ({}, lambda y, x, r: (y, x, 0 * r), "same place"),
        ({}, lambda y, x, r: (y, 0 * x, r), "all zero"),
        ({}, lambda y, x, r: ([y, y], [x], r), "2 subjects, 1 designs"),
        ({}, lambda y, x, r: ([y, y], [x, x[:, :2]], r), "number of covariates"),
        ({}, lambda y, x, r: ([y, y], [x, x[:, [0, 0, 1]]], r), "collinear"),
        ({"noise": "student"}, lambda y, x, r: (y[:3], x[:3], r), "too few"),
    ],
)
def test_bad_input_is_explained(one, options, change, message):
    with pytest.raises(InputError, match=message):
        TopographicSources(**options).fit(*(change(*arrays(one)) if change else arrays(one)))
