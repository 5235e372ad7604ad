"""Simulated studies with many systems or conditions still give a report that reads."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial import KDTree

from boldscout.meshes import FSLR_VERTICES, cortex_mesh
from tests.app.browser import open_page
from tests.core.test_surfaces import write_study

pytestmark = pytest.mark.long
QUICK = ("--reproducibility", "none", "--n-permutations", 99, "--n-restarts", 2)


def report_of(files, run_app, folder, *flags):
    study = write_study(folder / "study", files)
    run_app(study, folder / "out", "group", *QUICK, *flags)
    return folder / "out" / "group.html"


def assert_first_screen_answers(page):
    assert len(page.inner_text(".summary").split()) < 120
    assert page.locator(".overview img").bounding_box()["y"] < 0.6 * page.viewport_size["height"]


def test_twenty_five_systems_on_the_fslr_cortex(run_app, tmp_path):
    sides, rng = ("left", "right"), np.random.default_rng(0)
    left, right = (
        nib.cifti2.BrainModelAxis.from_surface(
            np.arange(FSLR_VERTICES), FSLR_VERTICES, f"cortex_{side}"
        )
        for side in sides
    )
    points = np.vstack([cortex_mesh(side, FSLR_VERTICES).midthickness for side in sides])
    points[:, 0] = np.abs(points[:, 0])
    truth = KDTree(rng.choice(points, 25)).query(points)[1]
    profiles = rng.normal(size=(12, 25))
    files = {
        f"sub-{person}_task-t_space-fsLR_contrast-c{condition}_stat-effect_statmap.dscalar.nii": (
            nib.Cifti2Image(
                rng.normal(profile[truth], 0.3)[None].astype(np.float32),
                (nib.cifti2.ScalarAxis(["effect"]), left + right),
            )
        )
        for person in (1, 2)
        for condition, profile in enumerate(profiles)
    }
    with open_page(report_of(files, run_app, tmp_path, "--n-components", 25)) as page:
        assert_first_screen_answers(page)
        assert page.locator(".card", has_text="Region").count() == 25
        page.locator(".viewer").scroll_into_view_if_needed()
        page.locator(".status", has_text=": all").wait_for(timeout=90_000)
        assert page.input_value(".viewer .view") == "lateral"


def volumes(n_people, n_conditions):
    rng, truth = np.random.default_rng(0), np.indices((6, 6, 6))[0] // 2
    affine = nib.affines.from_matvec(10 * np.eye(3), [-25, -60, -10])
    profiles = rng.normal(size=(n_conditions, 3))
    return {
        f"sub-{person}_task-t_space-MNI152Lin_contrast-c{condition}_stat-effect_statmap.nii": (
            nib.Nifti1Image(rng.normal(profile[truth], 0.3).astype(np.float32), affine)
        )
        for person in range(n_people)
        for condition, profile in enumerate(profiles)
    }


def test_a_thousand_conditions(run_app, tmp_path):
    with open_page(report_of(volumes(2, 1000), run_app, tmp_path), webgl=False) as page:
        assert_first_screen_answers(page)
        names = page.locator(".card button").all_inner_texts()
        assert len(names) == 3
        assert max(map(len, names)) < 80
