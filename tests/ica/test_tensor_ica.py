import nibabel as nib
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.decomposition import PCA

import boldscout
from boldscout import InputError, TensorICA
from boldscout.derivatives.archive import read_archive, write_scratch
from boldscout.evaluation.matching import match_profiles
from boldscout.models.ica.order import log_evidence


def draw(n_subjects=5, n_components=4, noise=2.0):
    rng = np.random.default_rng(0)
    maps = rng.exponential(size=(n_components, 1500)) ** 2
    profiles = rng.normal(0.7, 1, size=(n_components, 20))
    loadings = rng.uniform(0.3, 1.5, (n_subjects, n_components))
    effects = np.einsum("sk,kv,kc->svc", loadings, maps, profiles)
    return effects + rng.normal(0, noise, effects.shape), maps, profiles, loadings


@pytest.mark.parametrize("strength", [0, 0.05, 0.1, 0.2, 1])
def test_order_is_that_of_scikit_learn(strength):
    rng = np.random.default_rng(1)
    data = rng.normal(size=(300, 15))
    data += strength * rng.normal(size=(300, 6)) @ rng.normal(size=(6, 15))
    order = log_evidence(PCA().fit(data).explained_variance_, len(data)).argmax() + 1
    assert order == PCA("mle").fit(data).n_components_


@pytest.mark.parametrize(("n_subjects", "n_components"), [(5, 4), (1, 3), (3, 1), (4, 8)])
def test_recovers_order_maps_and_profiles_with_their_signs(n_subjects, n_components):
    effects, maps, profiles, _ = draw(n_subjects, n_components)
    model = TensorICA().fit(effects)
    assert model.converged_
    assert model.n_components_ == n_components
    assert match_profiles(profiles, model.profiles_).similarity.min() > 0.99
    assert match_profiles(maps, model.maps_).similarity.min() > 0.97


def test_factors_rebuild_the_effects_down_to_the_noise():
    effects, _, profiles, loadings = draw()
    model = TensorICA().fit(effects)
    rebuilt = np.einsum("sk,kv,kc->svc", model.loadings_, model.maps_, model.profiles_)
    centred = effects - effects.mean(axis=1, keepdims=True)
    assert (centred - rebuilt).std() == pytest.approx(2.0, rel=0.05)
    partner = match_profiles(profiles, model.profiles_).partner
    assert np.diag(np.corrcoef(loadings.T, model.loadings_.T[partner]), 4).min() > 0.99
    assert (np.diff(model.explained_variance_ratio_) <= 0).all()


def test_maps_a_new_subject_who_lacks_conditions():
    effects = draw()[0]
    model = TensorICA().fit(effects[1:])
    effects[0, :, :4] = effects[0, 0] = np.nan
    assert np.diag(np.corrcoef(model.transform(effects[0]), model.maps_), 4).min() > 0.9
    labels = model.predict(effects[0])
    assert labels[0] == -1
    assert (labels == model.labels_).mean() > 0.75


def test_missing_effects_are_predicted_and_empty_voxels_left_out():
    effects, _, profiles, _ = draw()
    effects[0, :, :6] = effects[1, :50] = effects[:, -1] = np.nan
    model = TensorICA(4).fit(effects)
    assert match_profiles(profiles, model.profiles_).similarity.min() > 0.99
    assert model.labels_[-1] == -1
    assert np.isfinite(model.maps_).all()


def test_effects_centred_in_each_voxel_do_not_inflate_the_order():
    effects = draw()[0]
    centred = (effects - effects.mean(axis=2, keepdims=True)).astype(np.float32)
    assert TensorICA().fit(centred).n_components_ == 4


def test_same_bytes_from_threads_and_separate_restarts(tmp_path):
    effects, model = draw()[0], TensorICA(n_init=2, n_jobs=1)
    jobs = [
        write_scratch(tmp_path / f"{at}.npz", model.run_restart(effects, at)) for at in range(2)
    ]
    model.fit(effects).save(tmp_path / "one.npz")
    clone(model).set_params(n_jobs=2).fit(effects).save(tmp_path / "two.npz")
    clone(model).fit(effects, restarts=list(map(read_archive, jobs))).save(tmp_path / "jobs.npz")
    assert len({(tmp_path / f"{name}.npz").read_bytes() for name in ("one", "two", "jobs")}) == 1
    np.testing.assert_array_equal(boldscout.load(tmp_path / "one.npz").maps_, model.maps_)


@pytest.mark.parametrize(
    ("n_components", "effects", "message"),
    [
        (21, draw()[0], "only 20 independent directions"),
        (None, np.ones(4), "voxels, conditions"),
        (None, [np.eye(4), np.eye(5, 4)], "not one array"),
        (None, np.ones((2, 9, 3)), "same in every voxel"),
        (None, np.zeros((2, 9, 3)), "Under two voxels"),
        (None, np.full((2, 9, 3), np.inf), "infinite"),
    ],
)
def test_bad_input_is_refused(n_components, effects, message):
    with pytest.raises(InputError, match=message):
        TensorICA(n_components).fit(effects)


def test_restarts_that_do_not_belong_to_the_fit_are_refused():
    effects = draw()[0]
    with pytest.raises(InputError, match="another n_components"):
        TensorICA(4).fit(effects, restarts=[TensorICA(3).run_restart(effects, 0)])
    with pytest.raises(InputError, match="index is -1"):
        TensorICA(4).run_restart(effects, -1)


def test_converges_on_real_effects(real_data):
    paths = sorted((real_data / "mdtb").rglob("*.dscalar.nii"))
    effects = np.array([nib.load(path).get_fdata()[:29].T for path in paths])
    assert TensorICA(n_init=1).fit(effects).converged_


def test_a_redundant_profile_does_not_spoil_a_subjects_maps():
    effects = draw()[0]
    model = TensorICA(4).fit(effects)
    redundant = model.profiles_.mean(axis=0) + np.random.default_rng(0).normal(0, 1e-4, 20)
    model.profiles_, model.n_components_ = np.vstack([model.profiles_, redundant]), 5
    model.loadings_ = np.c_[model.loadings_, model.loadings_[:, -1] / 4]
    assert np.diag(np.corrcoef(model.transform(effects[0])[:4], model.maps_), 4).min() > 0.9
