"""One command on a study in which every subject holds the same data in another form."""

import html
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from boldscout.inputs.study import BoldRun, Event
from tests.inputs.builders import add_run, new_study, write
from tests.inputs.filling import mean_head, side, signal
from tests.inputs.outputs import effect_images, effects

pytestmark = pytest.mark.slow

NAMES = ["1", "<script>alert(1)</script>", "=SUM(A1)", "Gesichter ä", "NA", "a-b", "a/b"]
TURN = nib.affines.from_matvec(Rotation.from_rotvec([0.3, 0, 0.1]).as_matrix())


def events_of(run, names=NAMES):
    order = np.random.default_rng(run).permutation(names * 2).tolist()
    return tuple(Event(4.5 + 9 * i, 2, name) for i, name in enumerate(order))


def as_table(events):
    return "onset\tduration\ttrial_type\n" + "".join(f"{a}\t{b}\t{c}\n" for a, b, c in events)


def series(head, run, t_r=2.0, n_volumes=75, names=NAMES, responsive=True):
    events = events_of(run, names) if responsive else None
    percent = signal(BoldRun({}, (), t_r, events), n_volumes, head.shape, seed=run)
    if not responsive:
        percent = np.random.default_rng(run).normal(0, 0.5, percent.shape)
    data = head.get_fdata()[..., None] * (1 + percent / 100)
    return nib.Nifti1Image(data.astype(np.float32), head.affine)


def save(root, subject, run, image, extension=".nii.gz", table=None, t_r=2.0):
    name = f"sub-{subject}_task-a_run-{run}"
    path = add_run(root, name, table or as_table(events_of(run)), {"RepetitionTime": t_r})
    path.unlink()
    image.header["pixdim"][4] = t_r
    image.to_filename(str(path).replace(".nii.gz", extension))


def add_forms(root, head, run):
    clean = series(head, run)
    data, affine = clean.get_fdata(dtype=np.float32), clean.affine
    save(root, "clean", run, clean)

    typed = "Lauf 1\n\n" + as_table(events_of(run)[::-1]).replace(".", ",").replace("\t", "; ")
    typed = typed.replace("onset", "Onset") + "n/a;1;NA\n"
    wide = nib.Nifti2Image(data, None)
    wide.set_qform(affine, code=1)
    save(root, "typed", run, wide, ".nii", typed.replace("\n", "\r\n").encode("utf-16"))

    turned = nib.Nifti1Image(data, TURN @ affine, dtype=np.int16)
    save(root, "turned", run, turned.as_reoriented([[2, -1], [0, 1], [1, -1]]))
    save(root, "silent", run, series(head, run, responsive=False))


def add_uneven_runs(root, head):
    """Of other lengths, TRs and grids, with invalid voxels in one, and a condition fewer."""
    first, second = series(head, 1, 2.0, 70, NAMES[:-1]), series(head, 2, 1.5, 110, NAMES[:-1])
    for voxel, value in zip(holes(head), [np.nan, 0, 500], strict=True):
        first.dataobj[voxel] = value
    for run, image, t_r in [(1, first, 2.0), (2, second.slicer[1:], 1.5)]:
        save(root, "uneven", run, image, table=as_table(events_of(run, NAMES[:-1])), t_r=t_r)


def holes(head):
    x, y, z = (length // 2 for length in head.shape)
    return [(x, y + step, z) for step in (-2, 0, 2)]


def snapshot(root):
    files = (path for path in root.rglob("*") if "derivatives" not in path.relative_to(root).parts)
    return {path: path.stat().st_mtime_ns for path in files}


@pytest.fixture(scope="module")
def head(small_study):
    return mean_head(small_study)


@pytest.fixture(scope="module")
def done(tmp_path_factory, head, run_app):
    """The study, the output folder and what the terminal showed."""
    root = new_study(tmp_path_factory.mktemp("messy") / "Étude de l'œil 2")
    write(root / "task-a_bold.json", {"TaskName": "a"})
    for run in (1, 2):
        add_forms(root, head, run)
    add_uneven_runs(root, head)
    (root / "derivatives").mkdir()
    before = snapshot(root)
    for path in before:
        path.chmod(0o555)
    out = root / "derivatives" / "résultats 1"
    outcome = run_app(root, out, "group", "--n-restarts", 2, "--n-permutations", 20)
    for path in before:
        path.chmod(0o755)
    assert snapshot(root) == before
    return root, out, " ".join(outcome.output.split())


def test_the_planted_effects_are_found(done, head):
    found = effects(done[1], "clean")
    for condition in (0, 1):
        means = [found[..., condition][side(head.shape) == s].mean() for s in (0, 1)]
        assert means[condition] > 4 * abs(means[1 - condition])


def test_typed_tables_and_another_container_give_the_same_effects(done):
    np.testing.assert_allclose(effects(done[1], "typed"), effects(done[1], "clean"), atol=1e-3)


def test_oblique_reoriented_integers_give_the_same_effects_over_the_input(done):
    root, out, _ = done
    given = nib.load(next(root.glob("sub-turned/func/*run-1_bold.nii.gz")))
    clean, image = effect_images(out, "clean")["1"], effect_images(out, "turned")["1"]
    assert image.shape == given.shape[:3]
    np.testing.assert_allclose(image.affine, given.affine, atol=1e-3)
    image, clean = nib.as_closest_canonical(image), nib.as_closest_canonical(clean)
    ours, expected = np.nan_to_num(image.get_fdata()), np.nan_to_num(clean.get_fdata())
    assert np.corrcoef(ours.ravel(), expected.ravel())[0, 1] > 0.99


def test_voxels_that_are_invalid_in_one_run_leave_the_mask(done, head):
    def responsive(subject):
        (path,) = done[1].glob(f"sub-{subject}/func/*desc-responsive_mask.nii.gz")
        return nib.load(path).get_fdata() > 0

    clean, holed = responsive("clean"), responsive("uneven")
    assert all(clean[voxel] and not holed[voxel] for voxel in holes(head))
    assert holed.sum() > 0.9 * clean.sum()


def test_uneven_runs_work_and_an_absent_condition_is_missing(done):
    uneven = effect_images(done[1], "uneven")
    assert sorted(uneven) == NAMES[:-1]
    first = effects(done[1], "uneven")[..., 0].ravel()
    assert np.corrcoef(first, effects(done[1], "clean")[..., 0].ravel())[0, 1] > 0.8


def test_a_subject_without_responsive_voxels_is_left_out(done):
    _, out, said = done
    assert "sub-silent" in said
    assert not list(out.glob("sub-silent/func/*desc-systems_dseg.nii.gz"))
    assert list(out.glob("sub-clean/func/*desc-systems_dseg.nii.gz"))


def test_if_nobody_responds_the_error_names_the_flag(done, run_app, tmp_path):
    outcome = run_app(done[0], tmp_path, "group", "--participant-label", "silent", status=2)
    assert "--mask-p" in outcome.output


def test_names_survive_into_files_tables_and_pages(done):
    out = done[1]
    assert sorted(effect_images(out, "clean")) == NAMES
    profiles = pd.read_csv(out / "group/task-a_desc-systems_profiles.tsv", sep="\t")
    # The apostrophe keeps a spreadsheet from taking the name for a formula.
    assert list(profiles) == ["index", "name", *(name.replace("=", "'=") for name in NAMES)]
    pages = [page.read_text(encoding="utf-8") for page in out.glob("*.html")]
    assert not any(NAMES[1] in page for page in pages)
    assert any(html.escape(NAMES[1]) in page for page in pages)


def test_rows_left_out_are_counted_in_the_log_and_the_report(done):
    assert "left out 2 rows" in done[2]
    assert "left out 2 rows" in (done[1] / "group.html").read_text(encoding="utf-8")


def test_the_output_is_valid(done, assert_valid_bids):
    assert_valid_bids(done[1])


def test_the_output_is_a_dataset_of_effect_maps(done, run_app, tmp_path):
    flags = ("--participant-label", "uneven", "--n-restarts", 2, "--n-permutations", 20)
    run_app(done[1], tmp_path, "group", *flags)
    profiles = pd.read_csv(tmp_path / "group/task-a_desc-systems_profiles.tsv", sep="\t")
    assert {"1", NAMES[1]} <= set(profiles.iloc[:, 2:].idxmax(axis=1))


def test_bad_input_gives_one_error_and_writes_nothing(small_study, run_app, tmp_path):
    study, out = shutil.copytree(small_study, tmp_path / "study"), tmp_path / "out"

    def error(folder, *flags, output=out):
        said = run_app(folder, output, "group", "--skip-bids-validation", *flags, status=2).output
        assert said.count("Error") == 1
        assert not out.exists()
        return said

    assert "does not exist" in error(tmp_path / "nowhere")
    assert "sub-99" in error(study, "--participant-label", "99")
    assert "derivatives" in error(study, output=study)
    for pattern, words in [("*_events.tsv", "no events"), ("*_bold.nii.gz", "no BOLD runs")]:
        for path in study.rglob(pattern):
            path.unlink()
        assert words in error(study)
