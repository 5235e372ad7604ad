"""Placing real heads in the template, and catching a bad fit."""

from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import boldscout
from benchmarks.preprocess_study import first_participant
from boldscout.errors import InputError, StudyWarning
from boldscout.preprocess import normalisation
from boldscout.preprocess.acquisition import read_volume
from boldscout.preprocess.alignment import register_to_t1w
from boldscout.preprocess.anatomy import average_heads, coarsened, read_coarsened
from boldscout.preprocess.brain_extraction import dilated
from boldscout.preprocess.correction import estimate_run, undistorted_reference
from boldscout.preprocess.fieldmaps import estimate_field
from boldscout.preprocess.fit_checks import FitCheck
from boldscout.preprocess.masks import dice
from boldscout.preprocess.normalisation import place, with_warp
from boldscout.preprocess.template import template, template_grid
from boldscout.preprocess.tissues import nuisance_masks, segment
from boldscout.preprocess.volume import Volume, rigid_matrix, transform
from boldscout.preprocess.warping import estimate_warp
from boldscout.simulate.head import head as simulated_head
from tests.preprocess import spoiling

HEADS = ["IXI 012", "IXI 015", "studyforrest", "field-map study", "ch2"]
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def placed(real_data):
    @cache
    def placed(name):
        if not (path := spoiling.real_heads(real_data).get(name)):
            pytest.skip("needs Debian's mricron-data")
        head = coarsened(read_volume(path))
        return head, place([head], [name])

    return placed


@pytest.mark.parametrize("name", HEADS)
def test_a_real_head_is_placed_also_when_aged_shaded_tilted_and_shifted(placed, name):
    head, fit = placed(name)
    assert fit.check.fault is None and fit.check.template_match > 0.75
    spoiled, moved = spoiling.with_everything(head, fit.mni_to_t1w, HEADS.index(name) % 3)
    again = place([spoiled], [name])
    assert again.check.fault is None
    assert spoiling.distance(again.mni_to_t1w, moved @ fit.mni_to_t1w) < 3


@pytest.mark.parametrize("name", HEADS)
def test_the_check_catches_a_spoiled_fit(placed, name):
    fit = placed(name)[1]
    for change in spoiling.BAD_FITS.values():
        assert FitCheck.of(fit.t1w, fit.mni_to_t1w @ change).fault
    scalp = FitCheck.of(fit.t1w, fit.mni_to_t1w @ spoiling.BAD_FITS["scalp on the cortex"])
    assert scalp.edge_error < -8


def test_the_whole_head_is_tried_when_the_extracted_brain_misleads(placed, monkeypatch):
    head, fit = placed("IXI 015")
    monkeypatch.setattr(normalisation, "extract_brain", lambda t1w: t1w.data > t1w.data.mean())
    again = place([head], ["head"])
    assert again.check.fault is None and spoiling.distance(again.mni_to_t1w, fit.mni_to_t1w) < 3


def test_the_warp_shrinks_large_ventricles_and_they_stay_out_of_white_matter(placed):
    head, fit = placed("studyforrest")
    aged = spoiling.aged(head, fit.mni_to_t1w)[0]
    found = boldscout.preprocess.to_template(aged.image(), n_jobs=1)
    grid = template_grid(2.0)
    before, after = (segment(one.t1w_on(grid)) for one in (replace(found, warp=None), found))
    white = template("white").on(grid).data > 0.5
    assert dice(after["WM"].data > 0.5, white) > dice(before["WM"].data > 0.5, white) + 0.08
    t1w, masks = replace(found, warp=None).t1w_on(grid).data, nuisance_masks(before, grid)
    assert t1w[masks["csf"]].max() < 0.7 * t1w[masks["white_matter"]].min()

    labels = np.digitize(aged.data, np.percentile(aged.data, [70, 90])).astype(np.int16) * 7
    moved = found.apply(nib.Nifti1Image(labels, aged.affine), order=0)
    assert moved.shape == (99, 117, 95) and moved.get_data_dtype() == np.int16
    assert np.unique(moved.dataobj).tolist() == [0, 7, 14]


def test_the_warp_is_the_same_each_time_on_any_number_of_threads():
    fixed = template().on(template_grid(6.0))
    moving = Volume(np.roll(fixed.data, 1, axis=1), fixed.affine)
    one, two = (estimate_warp(fixed, moving, fixed.data > 0, n_jobs).data for n_jobs in (1, 2))
    np.testing.assert_array_equal(one, two)
    assert np.median(one[fixed.data > 0.5], axis=0) == pytest.approx([0, 6, 0], abs=1)


@pytest.mark.parametrize("shape", [(30, 21, 17), (12, 9, 7, 2), (9, 8, 1)])
def test_an_image_is_coarsened_alike_as_it_is_read(tmp_path, shape):
    data = np.random.default_rng(0).random(shape, np.float32)
    data[0, 0], data[1, 1] = np.nan, np.inf
    nib.save(nib.Nifti1Image(data, np.diag([0.7, -1, 3, 1])), path := tmp_path / "T1w.nii.gz")
    found, expected = read_coarsened(path), coarsened(read_volume(path))
    np.testing.assert_allclose(found.data, expected.data, atol=1e-6)
    np.testing.assert_array_equal(found.affine, expected.affine)


def test_a_warp_that_folds_gives_way_to_the_affine_fit(placed, monkeypatch):
    def folded(fixed, *_):
        noise = np.random.default_rng(0).normal(0, 2, (*fixed.data.shape, 3))
        return Volume(noise, fixed.affine)

    monkeypatch.setattr(normalisation, "estimate_warp", folded)
    with pytest.warns(StudyWarning, match="sub-01: its warp .* affine only"):
        assert with_warp(placed("IXI 012")[1], "sub-01").warp is None


def test_missing_values_stay_where_they_are_or_are_refused():
    head = template().halved()
    fit = normalisation.Normalisation(head, np.eye(4), head.data > 0, FitCheck(1.0, 0.0))
    image = Volume(np.where(head.data > 0, head.data, np.nan), head.affine).image()
    assert np.isfinite(fit.apply(image).dataobj[49, 58, 47])
    with pytest.raises(InputError, match="missing or infinite"):
        fit.apply(image, order=3)


def test_an_image_of_no_head_is_refused_by_name(tmp_path):
    blur = ndimage.gaussian_filter(np.random.default_rng(0).random((40, 40, 40)), 2) ** 8
    nib.save(Volume(blur, np.diag([5.0, 5, 5, 1])).image(), tmp_path / "sub-01_T1w.nii")
    with pytest.raises(InputError, match=r"sub-01_T1w.nii: its fit .* failed its check"):
        boldscout.preprocess.to_template(tmp_path / "sub-01_T1w.nii")


def test_several_images_are_averaged_and_one_of_something_else_is_named():
    head, rng = simulated_head("T1w", 4.0).halved(), np.random.default_rng(0)
    turn = rigid_matrix(np.array([8, -5, 3, 0.1, 0, 0.05]), np.zeros(3))
    first, second = (head.data + rng.normal(0, 60, head.data.shape) for _ in range(2))
    images = [Volume(first, head.affine), Volume(3 * second, turn @ head.affine)]
    images.append(Volume(rng.random(first.shape), head.affine))
    with pytest.warns(StudyWarning, match="c is left out"):
        mean = average_heads(images, "abc")
    assert (mean.data - head.data).std() < 0.75 * 60


def test_dilation_is_by_a_ball_in_millimetres():
    mask, size = np.random.default_rng(0).random((20, 15, 12)) > 0.995, np.array([1.0, 2, 3])
    expected = ndimage.distance_transform_edt(~mask, sampling=size) <= 5.5
    np.testing.assert_array_equal(dilated(mask, 5.5, size), expected)


@pytest.mark.parametrize("kind", ["phasediff", "epi"])
def test_a_real_undistorted_run_lies_where_the_headers_of_its_session_say(real_data, placed, kind):
    study = real_data / f"fieldmap-{kind}"
    run = first_participant(study, needs_events=False, keep_rest=True).runs[0]
    estimate = estimate_run(run, None, True)
    reference, _ = undistorted_reference(run, "", estimate, estimate_field(run, estimate.reference))
    matrix = register_to_t1w(reference, placed("field-map study")[1])
    points = reference.image.grid.positions()[reference.brain]
    assert np.linalg.norm(transform(matrix, points) - points, axis=1).mean() < 1
