"""Estimators fitted to images give the maps that their arrays hold, each voxel in its place."""

import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import boldscout
from boldscout import InputError, fit_images
from boldscout.errors import StudyWarning

AFFINE = np.array([[-3.0, 0, 0, 20], [0, 3, 0, -30], [0, 0, 4, 10], [0, 0, 0, 1]])
SHAPE = (10, 8, 6)
TRUTH = (np.indices(SHAPE)[0] >= 4).astype(int)
INSIDE = np.indices(SHAPE)[1] >= 2


def image(data, affine=AFFINE):
    return nib.Nifti1Image(np.asarray(data, np.float32), affine)


def planted(seed, n_maps=6, pattern_seed=0):
    patterns = 2 * np.random.default_rng(pattern_seed).normal(size=(2, n_maps))
    return patterns[TRUTH] + 0.5 * np.random.default_rng(seed).normal(size=(*SHAPE, n_maps))


def assert_recovers(labels, inside=INSIDE):
    data = np.asarray(labels.dataobj)
    assert np.array_equal(labels.affine, AFFINE)
    assert np.array_equal(data > 0, inside)
    assert adjusted_rand_score(TRUTH[inside], data[inside]) > 0.95


def test_systems_from_files_with_repeats_and_one_mask(tmp_path):
    paths = [[tmp_path / f"{who}-{run}.nii.gz" for run in range(2)] for who in range(2)]
    for seed, path in enumerate(np.ravel(paths)):
        image(planted(seed + 1)).to_filename(path)
    fit = fit_images(boldscout.FunctionalSystems(), paths, image(INSIDE), conditions=list("abcdef"))
    assert_recovers(fit.images["labels"][1])
    assert fit.model.conditions_ == list("abcdef")
    responses = fit.images["responses"][0].get_fdata()
    np.testing.assert_allclose(responses[INSIDE], fit.model.responses_[0], rtol=1e-5)
    assert fit.to_image(fit.model.labels_[0] == 0).shape == SHAPE


def test_systems_from_time_series():
    events = pd.DataFrame(
        {"onset": np.arange(9) * 24.0, "duration": 12.0, "trial_type": list("abc") * 3}
    )
    seconds = np.arange(110) * 2.0 - 4
    blocks = np.array([seconds % 72 < 12, (seconds - 24) % 72 < 12])
    noise = np.random.default_rng(0).normal(size=(2, *SHAPE, 110))
    runs = [image(100 + 3 * blocks[TRUTH] + own) for own in noise]
    fit = fit_images(boldscout.FunctionalSystems(), [runs], image(INSIDE), events=events, t_r=2.0)
    assert_recovers(fit.images["labels"][0])


def test_a_list_of_single_maps_is_one_subject_and_a_finer_mask_is_resampled():
    maps = [image(one) for one in np.moveaxis(planted(1), -1, 0)]
    fine = INSIDE.repeat(3, axis=1)
    to_coarse = np.diag([1, 1 / 3, 1, 1])
    to_coarse[1, 3] = -1 / 3
    fit = fit_images(boldscout.ProfileMixture(2), maps, image(fine, AFFINE @ to_coarse))
    (labels,) = fit.images["labels"]
    assert_recovers(labels)


def test_without_a_mask_each_subject_has_the_voxels_that_hold_data():
    first, second = planted(1), planted(2)
    first[~INSIDE] = np.nan
    fit = fit_images(boldscout.ProfileMixture(2), [image(first), image(second)])
    assert_recovers(fit.images["labels"][0])
    assert_recovers(fit.images["labels"][1], np.ones(SHAPE, bool))


def test_ica_maps_are_those_of_the_model():
    fit = fit_images(boldscout.TensorICA(2), [image(planted(s)) for s in (1, 2, 3)], image(INSIDE))
    np.testing.assert_allclose(fit.images["maps"].get_fdata()[INSIDE], fit.model.maps_.T, 1e-5)


@pytest.mark.parametrize("kind", ["TimecourseMixture", "SpectralNetworks"])
def test_runs_of_unlike_level_and_scale_are_joined(kind):
    level = 1000 * np.random.default_rng(0).random((*SHAPE, 1))
    runs = [image(planted(1, 40)), image(level + 50 * planted(2, 30, 1))]
    fit = fit_images(getattr(boldscout, kind)(2), [runs], image(INSIDE))
    assert_recovers(fit.images["labels"][0])


def test_cifti_gives_cifti():
    places = nib.cifti2.BrainModelAxis.from_mask(np.ones(TRUTH.size), name="cortex_left")
    axes = nib.cifti2.SeriesAxis(0, 1, 40), places
    people = [nib.Cifti2Image(planted(s, 40, s).reshape(-1, 40).T, axes) for s in (1, 2)]
    fit = fit_images(boldscout.GroupNetworks(2), people)
    labels = fit.images["group_labels"]
    assert labels.header.get_axis(1) == places
    assert isinstance(labels.header.get_axis(0), nib.cifti2.LabelAxis)
    assert adjusted_rand_score(TRUTH.ravel(), labels.get_fdata()[0]) > 0.95


def bump(centre=(6, 4, 3)):
    steps = np.moveaxis(np.indices(SHAPE), 0, -1) - centre
    return np.exp(-((steps * [3, 3, 4]) ** 2).sum(axis=-1) / 50)


def test_a_source_is_found_at_its_place_in_mm():
    design = np.eye(2)[np.arange(24) % 2]
    noise = np.random.default_rng(0).normal(size=(*SHAPE, 24))
    trials = image(bump()[..., None] * (design @ [3, -3]) + 0.3 * noise)
    model = boldscout.TopographicSources(1, n_iter=200)
    fit = fit_images(model, trials, image(INSIDE), design=design)
    np.testing.assert_allclose(model.centers_[0], (AFFINE @ [6, 4, 3, 1])[:3], atol=1)
    assert fit.images["maps"].get_fdata()[6, 4, 3] == pytest.approx([3, -3], abs=0.5)


def test_a_blob_is_found_at_its_voxel():
    maps = 4 * bump()[..., None] + 0.5 * np.random.default_rng(0).normal(size=(*SHAPE, 5))
    fit = fit_images(boldscout.ActivationBlobs(n_iter=300, burn_in=100), image(maps), image(INSIDE))
    fitted = fit.images["fitted"].get_fdata().mean(axis=-1)
    assert np.unravel_index(fitted.argmax(), SHAPE) == (6, 4, 3)
    assert not fitted[~INSIDE].any()


def test_blobs_take_the_voxel_size_of_each_fit_s_own_images():
    maps = 4 * bump()[..., None] + 0.5 * np.random.default_rng(0).normal(size=(*SHAPE, 3))
    options = {"n_iter": 60, "burn_in": 30, "max_iter": 60, "n_chains": 1}
    reused = boldscout.ActivationBlobs(**options)
    told = boldscout.ActivationBlobs(**options, voxel_size=(3, 3, 4))
    with warnings.catch_warnings(action="ignore", category=StudyWarning):
        fit_images(reused, image(maps, np.diag([8.0, 8, 8, 1])))
        fit_images(reused, image(maps))
        fit_images(told, image(maps, np.eye(4)))
    assert (reused.voxel_size, told.voxel_size) == (None, (3, 3, 4))
    assert told.n_blobs_
    np.testing.assert_array_equal(reused.fitted_, told.fitted_)


@pytest.mark.parametrize(
    ("model", "images", "mask", "message"),
    [
        ("ProfileMixture", [], None, "is empty"),
        ("ProfileMixture", planted(1), None, "no NIfTI or CIFTI image"),
        ("ProfileMixture", "missing.nii", None, "missing.nii"),
        ("ProfileMixture", image(planted(1)), image(0 * INSIDE), "mask"),
        ("ProfileMixture", image(planted(1)), [image(INSIDE)] * 2, "2 masks for 1"),
        ("ProfileMixture", [image(planted(1)), image(planted(2, 5))], None, "number of maps"),
        ("TensorICA", [image(planted(1)), image(planted(2), np.eye(4))], None, "one grid"),
        ("TensorICA", [image(planted(1))] * 2, [image(INSIDE), image(TRUTH)], "same voxels"),
        ("TimecourseMixture", [image(planted(1))] * 2, None, "Use GroupNetworks"),
        ("TopographicSources", image(planted(1)), None, "design="),
    ],
)
def test_bad_input_is_explained(model, images, mask, message):
    with pytest.raises(InputError, match=message):
        fit_images(getattr(boldscout, model)(2), images, mask)
