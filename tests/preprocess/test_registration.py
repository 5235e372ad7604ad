import numpy as np
import pytest

from boldscout.preprocess import opposed
from boldscout.preprocess.alignment import NativeSpaceError, RunReference, align_to_template
from boldscout.preprocess.coregistration import refine_within_brain
from boldscout.preprocess.fit_checks import FitCheck
from boldscout.preprocess.normalisation import Normalisation, place
from boldscout.preprocess.registration import MutualInformation
from boldscout.preprocess.template import template, template_grid
from boldscout.preprocess.volume import Volume, rigid_matrix, transform
from boldscout.simulate import scanner as physics

BRAIN = np.random.default_rng(0).uniform([-55, -85, -30], [55, 50, 60], (200, 3))


def distance(first, second):
    return np.linalg.norm(transform(first, BRAIN) - transform(second, BRAIN), axis=1).mean()


@pytest.fixture(scope="module")
def t1w(moving_head):
    to_mni = moving_head[0].scanner_to_mni
    image = physics.Scanner(physics.field_of_view(3.0, 76, 68), to_mni).still(
        "T1w", np.random.default_rng(1)
    )
    return Normalisation(image, np.linalg.inv(to_mni), image.data > 0, FitCheck(1.0, 0.0))


def test_the_gradient_of_mutual_information():
    moving = Volume(31 * template().data.astype(float), template().affine)
    information = MutualInformation(BRAIN, (31 * template("grey").at(BRAIN)).astype(int), moving)
    matrix = rigid_matrix(np.array([1, -2, 1, 0.02, 0.01, -0.03]), np.zeros(3))
    step = 1e-8 * np.random.default_rng(0).normal(size=(4, 4)) * [[1], [1], [1], [0]]
    change = (information(matrix + step)[0] - information(matrix - step)[0]) / 2
    assert change == pytest.approx((information(matrix)[1] * step[:3]).sum(), rel=1e-3)


def test_the_gradient_of_opposed_images_disagreement():
    rng = np.random.default_rng(0)
    images = [opposed.Encoded(rng.random((4, 9, 3)), 1, rate) for rate in (1.0, -0.7)]
    field, step = rng.normal(size=(4, 9, 3)), 1e-7 * rng.normal(size=(4, 9, 3))
    up, down = (opposed.disagreement(field + each, images)[0] for each in (step, -step))
    expected = (opposed.disagreement(field, images)[1] * step).sum()
    assert (up - down) / 2 == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("skull", [True, False])
def test_a_tilted_head_far_from_the_origin_is_normalised(t1w, skull):
    brain = template("brain").on(t1w.t1w.grid, np.linalg.inv(t1w.mni_to_t1w)).data
    moved = rigid_matrix(np.array([90, -120, 60, 0.35, 0.1, -0.1]), np.zeros(3))
    found = place([Volume(t1w.t1w.data * (1.0 if skull else brain), moved @ t1w.t1w.affine)], [""])
    assert found.check.template_match > 0.8 and found.check.fault is None
    assert distance(found.mni_to_t1w, moved @ t1w.mni_to_t1w) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(40, 40, 40), (4, 4, 1)])
@pytest.mark.parametrize("spread", [0, 1])
def test_an_image_of_no_head_fails_the_check(shape, spread):
    data = 5 + spread * np.random.default_rng(0).normal(size=shape)
    assert place([Volume(data, np.diag([5.0, 5, 5, 1]))], [""]).check.fault


def reference(data, affine, valid=None):
    valid = np.ones(data.shape, bool) if valid is None else valid
    return RunReference("run", None, Volume(data, affine), valid, True, np.zeros_like(valid))


def test_a_session_whose_header_is_far_off_reaches_the_t1w_image(moving_head, t1w):
    scanner, motion, data = moving_head
    moved = rigid_matrix(np.array([40, 70, -50, 0.2, 0, 0.1]), np.zeros(3))
    found = align_to_template([reference(data[..., 0], moved @ scanner.grid.affine)], t1w)
    assert (
        distance(found.target_to_runs[0], moved @ np.linalg.inv(motion[0]) @ t1w.mni_to_t1w) < 1.5
    )


def test_tissue_contrast_corrects_a_shaded_run_and_noise_changes_nothing():
    grid, rng = template_grid(4.0), np.random.default_rng(0)
    brain = template("brain").on(grid).data > 0.5
    shading = 3 ** (np.linalg.norm(grid.positions(), axis=-1) / 70)
    contrast = 1.2 - 0.4 * template().blurred(3).on(grid).data
    start = rigid_matrix(np.array([1, -2, 2, 0.02, 0, -0.01]), np.zeros(3))
    run, noise = (
        Volume((tissue + rng.normal(0, 0.02, grid.shape)) * shading, grid.affine)
        for tissue in (contrast, 1)
    )
    assert distance(refine_within_brain(run, brain, template(), start), np.eye(4)) < 0.4
    assert refine_within_brain(noise, brain, template(), start) is start


def test_a_run_of_no_brain_stays_in_native_space(moving_head, t1w):
    scanner, _, data = moving_head
    noise = np.random.default_rng(0).normal(100, 5, data.shape[:3])
    with pytest.raises(NativeSpaceError, match="failed its check"):
        align_to_template([reference(noise, scanner.grid.affine)], t1w)


def test_a_run_of_part_of_the_brain_stays_in_native_space(moving_head, t1w):
    scanner, _, data = moving_head
    back = scanner.grid.positions()[..., 1] < -10
    with pytest.raises(NativeSpaceError, match="covers only"):
        align_to_template([reference(data[..., 0], scanner.grid.affine, back)], t1w)
