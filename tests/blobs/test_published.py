"""What `ActivationBlobs(published=True)` finds in the paper's simulation."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import boldscout
from boldscout.simulate.blobs import PAPER_CENTERS, simulate_blobs
from tests.blobs.test_estimator import nearest, quick


def published(**options):
    return quick(**{"published": True, "n_iter": 1000, "burn_in": 500} | options)


@pytest.fixture(scope="module")
def paper():
    truth = simulate_blobs(height=2, noise_variance=0.2)
    return truth, published().fit(truth.images)


def test_finds_the_three_blobs_and_beats_thresholding(paper):
    truth, model = paper
    blobs = nearest(model, PAPER_CENTERS)
    assert model.n_blobs_ == 3
    np.testing.assert_allclose(model.centers_[blobs], PAPER_CENTERS, atol=1)
    np.testing.assert_allclose(model.heights_, 2, atol=0.5)
    # A single voxel's label gives an image a blob, so absence is never as sure as presence.
    presence = model.presence_[:, blobs]
    assert presence[truth.presence].min() > 0.95 and presence[~truth.presence].max() < 0.95
    # A blob's tails mostly get the background's label, which limits how close the fit can be.
    assert np.std(model.fitted_ - truth.signal) < 0.4 * np.std(truth.images - truth.signal)
    maps = (model.activation_probability_, truth.images)
    ours, plain = (roc_auc_score(truth.active.ravel(), one.ravel()) for one in maps)
    assert ours > plain + 0.1


def test_one_image_has_a_dirichlet_process():
    truth = simulate_blobs(presence=[[1, 1, 1]], height=3, noise_variance=0.1)
    model = published().fit(truth.images)
    centers = truth.centers[0]
    np.testing.assert_allclose(model.centers_[nearest(model, centers)], centers, atol=0.7)
    assert not model.position_variance_.any()
    assert model.score(truth.images) > 50


def test_each_image_has_a_shape_and_each_axis_and_site_a_variance():
    rng, images = np.random.default_rng(0), []
    for width, scatter in [(2.5, (0, 1.5))] * 10 + [(4, (1.5, 0))] * 10:
        center, still = rng.normal((10, 12), scatter), {"position_variance": 0, "random_state": rng}
        truth = simulate_blobs(
            centers=[center],
            presence=[[1]],
            height=4,
            width=width,
            height_variance=0,
            noise_variance=0.05,
            **still,
        )
        images += [*truth.images]
    model = published().fit(images, [0] * 10 + [1] * 10)
    widths = np.sqrt(2 * model.image_covariances_[:, 0, 0, 0]).reshape(2, 10).mean(axis=1)
    np.testing.assert_allclose(widths, (2.5, 4), rtol=0.15)
    variances = np.nanmedian(model.samples_["group_axis_variance"][:, 0], axis=0)
    assert (variances[[0, 1], [1, 0]] > 5 * variances[[0, 1], [0, 1]]).all()
    assert np.all(model.score_samples(images[:2], [0, 2]) > 50)


@pytest.mark.slow
def test_random_effects_predict_better_and_a_saved_model_predicts_the_same(paper, tmp_path):
    truth, model = paper
    new = simulate_blobs(height=2, noise_variance=0.2, random_state=1).images[:2]
    assert model.score(new) > published(random_effects=False).fit(truth.images).score(new) > 0
    model.save(tmp_path / "model.npz")
    assert boldscout.load(tmp_path / "model.npz").score(new[:1]) == model.score(new[:1])
