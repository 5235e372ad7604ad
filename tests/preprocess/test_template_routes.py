"""The ways to the template from the command line, and the files that they leave."""

import json
import shutil

import nibabel as nib
import nitransforms as nt
import numpy as np
import pytest
from nibabel.affines import from_matvec
from nilearn.interfaces.fmriprep import load_confounds

from boldscout.bids_app.options import parse
from boldscout.derivatives.tables import read_table
from boldscout.derivatives.transforms import write_transforms
from boldscout.preprocess.compcor import compcor
from boldscout.preprocess.masks import dice
from boldscout.preprocess.normalisation import Normalisation
from boldscout.preprocess.template import template_grid
from boldscout.preprocess.volume import Volume, rigid_matrix
from boldscout.preprocess.warping import as_itk_image
from boldscout.simulate.study import TINY, simulate_study

SPACE = "MNI152NLin2009aSym"
FLAGS = ("participant", "--skip-bids-validation")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Of two people, of whom the second has no T1w image."""
    options = {"anatomy": True, "runs": 1, "voxel_size": 6.0, "conditions": 3}
    folder = simulate_study(tmp_path_factory.mktemp("routes") / "study", **TINY | options)
    shutil.rmtree(folder / "sub-02" / "anat")
    return folder


@pytest.fixture(scope="module")
def results(study, run_app):
    out = study.with_name("out")
    return out, run_app(study, out, *FLAGS, "--confounds", "compcor", "wm_csf").output


def record_of(out, subject):
    return json.loads((out / "logs" / "preprocess" / f"sub-{subject}_task-images.json").read_text())


def test_someone_without_a_t1w_image_joins_the_others_and_is_marked(results, assert_valid_bids):
    out, output = results
    assert "sub-02 has no T1w image" in output and "sub-01" not in output.partition("Effects")[0]
    records = [record_of(out, subject) for subject in ("01", "02")]
    assert [(r["space"], r["normalisation"]) for r in records] == [
        (SPACE, "nonlinear"),
        (SPACE, "bold"),
    ]
    masks = [nib.load(path).get_fdata() > 0 for path in out.glob("sub-*/func/*brain_mask.nii.gz")]
    assert dice(*masks) > 0.93
    assert "There was no T1w image" in (out / "sub-02.html").read_text()
    assert_valid_bids(out)


def through_nitransforms(image, reference, warp, affine):
    chain = [nt.nonlinear.load(warp, fmt="itk")] if warp else []
    chain.append(nt.linear.load(affine, fmt="itk"))
    return nt.apply(nt.TransformChain(chain), image, reference=reference, order=1).get_fdata()


def test_the_written_warp_brings_nitransforms_closer_to_our_image(study, results):
    stem = results[0] / "sub-01" / "func" / f"sub-01_task-images_from-T1w_to-{SPACE}_mode-image"
    ours = nib.load(stem.with_name(f"sub-01_task-images_space-{SPACE}_desc-T1w_boldref.nii.gz"))
    (t1w,) = map(nib.load, study.glob("sub-01/anat/*_T1w.nii.gz"))
    warped, affine = (
        np.corrcoef(
            through_nitransforms(t1w, ours, warp, f"{stem}_xfm.txt").flat, ours.get_fdata().flat
        )[0, 1]
        for warp in (f"{stem}_desc-warp_xfm.nii.gz", None)
    )
    # The simulated head is made from the template, so its warp is small.
    assert warped > affine > 0.95


def test_nitransforms_moves_each_point_as_we_do(tmp_path):
    grid = template_grid(8.0)
    warp = Volume(np.random.default_rng(0).normal(0, 2, (*grid.shape, 3)), grid.affine)
    matrix = rigid_matrix(np.array([5, -9, 2, 0.1, 0.2, -0.1]), np.zeros(3)) @ np.diag(
        [0.9, 1, 1.1, 1]
    )
    nib.save(as_itk_image(warp), tmp_path / "warp.nii")
    write_transforms(tmp_path / "affine.txt", [matrix])
    ramp = Volume(
        np.tensordot([1.0, 2, 3], np.indices((9, 9, 9)), 1), from_matvec(50 * np.eye(3), [-200] * 3)
    )
    ours = ramp.on(Normalisation(ramp, matrix, None, None, warp).warped(grid), matrix)
    theirs = through_nitransforms(ramp.image(), ours.image(), *sorted(tmp_path.iterdir())[::-1])
    np.testing.assert_allclose(theirs, ours.data, atol=1e-3)


def test_compcor_is_written_as_nilearn_reads_it(results):
    (bold,) = results[0].glob("sub-01/func/*_desc-preproc_bold.nii.gz")
    chosen, _ = load_confounds(str(bold), ("high_pass", "compcor"), compcor="anat_separated")
    assert {"c_comp_cor_00", "w_comp_cor_00"} <= set(chosen)
    table = read_table(next(bold.parent.glob("*_desc-confounds_timeseries.tsv")))
    regressors = table.filter(regex="^(a_comp_cor|cosine)").to_numpy()
    np.testing.assert_allclose(regressors.T @ regressors, np.eye(regressors.shape[1]), atol=1e-4)


def test_compcor_finds_what_the_tissues_share():
    rng = np.random.default_rng(0)
    pulse = rng.normal(size=60)
    series = 3 * np.outer(pulse, rng.normal(size=40)) + rng.normal(size=(60, 40))
    series[0] = 1000
    tissues = {"white_matter": np.arange(40) < 30, "csf": np.zeros(40, bool)}
    columns, about = compcor(series, tissues, np.empty((60, 0)), np.arange(60) > 0)
    assert list(columns) == list(about) == ["a_comp_cor_00", "w_comp_cor_00"]
    assert abs(np.corrcoef(columns["a_comp_cor_00"][1:], pulse[1:])[0, 1]) > 0.98


@pytest.mark.parametrize(
    ("flags", "space", "warned"),
    [
        (("--participant-label", "01", "--normalization", "none"), None, False),
        (("--participant-label", "02"), None, True),
        (("--participant-label", "02", "--space", SPACE), SPACE, True),
    ],
)
def test_the_flags_choose_the_route(study, run_app, tmp_path, flags, space, warned):
    output = run_app(study, tmp_path, *FLAGS, *flags).output
    assert record_of(tmp_path, flags[1])["space"] == space
    assert ("T1w image" in output or "native space" in output) == warned


def test_a_config_from_before_the_warp_reruns_with_the_affine_fit(tmp_path):
    def normalisation(text):
        (tmp_path / "config.toml").write_text(text)
        words = [
            tmp_path / "in",
            tmp_path / "out",
            "group",
            "--config-file",
            tmp_path / "config.toml",
        ]
        return parse(list(map(str, words)))[0].normalisation

    sources = '[sources]\n"sub-01/anat/sub-01_T1w.nii.gz" = "0"\n'
    assert normalisation(f"[settings]\nmask_p = 0.1\n{sources}") == "affine"
    assert normalisation(f'[settings]\nnormalisation = "nonlinear"\n{sources}') == "nonlinear"
    assert normalisation("mask_p = 0.1") == "nonlinear"
