"""The participant level's step, its files and their readers, and then the command line."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from benchmarks.glm_data import condition_names, simulate_run
from boldscout import InputError, StudyWarning
from boldscout.derivatives import effects as read
from boldscout.derivatives.images import write_map
from boldscout.derivatives.tables import read_json
from boldscout.geometry import Geometry
from boldscout.inputs.study import BoldRun, EffectMap, Event, Participant, Task
from boldscout.workflows.settings import Settings
from boldscout.workflows.stages.effects.checks import DesignCheck, check_contrasts
from boldscout.workflows.stages.effects.graph import init_participant_wf, responsive_only
from boldscout.workflows.stages.effects.section import build_participant

VOLUME = Geometry(np.ones((6, 5, 4), bool), np.diag([3.0, 3.0, 3.0, 1.0]))
SURFACE = Geometry(
    np.ones(120, bool),
    brain_models=nib.cifti2.BrainModelAxis.from_surface(range(120), 120, "CortexLeft"),
)
NAMES = dict(zip(condition_names(4), ["1", "a b", "a-b", "faces/ä.bmp"], strict=True))
PLANTED = np.r_[np.tile([8.0, 4.0, 0.0, 6.0], (40, 1)), np.zeros((80, 4))]


def scanned(folder, geometry=VOLUME, planted=PLANTED, subject="01", shift=0.0):
    """Two sessions of two runs. The second session lacks the last condition."""
    rng, runs = np.random.default_rng(0), []
    for number, (session, shown) in enumerate([("a", 4), ("a", 4), ("b", 3), ("b", 3)], start=1):
        run = simulate_run(rng, planted, 100, shown=slice(shown), shift=shift)
        image = write_map(folder / f"in{subject}" / f"run{number}", geometry, run.bold.T, {})
        events = tuple(Event(*row[:2], NAMES[row[2]]) for row in run.events.to_numpy())
        runs.append(BoldRun({"ses": session, "run": str(number)}, (image,), 2.0, events))
    mask = write_map(folder / "brain", geometry, np.ones(120, bool), {})
    return Participant(subject, "t", tuple(runs), mask=mask)


def analyse(out, participant, categories=None, **flags):
    settings = Settings(out, out, **{"smoothing_fwhm": 0} | flags)
    task = Task("t", (participant,), categories or {})
    (step,) = init_participant_wf(participant, settings, task).steps
    step.function(out, **step.arguments)
    return read.effect_files(out, participant)


@pytest.mark.parametrize("geometry", [VOLUME, SURFACE], ids=["volume", "surface"])
def test_runs_give_effects_mask_and_contrasts(tmp_path, geometry):
    person, expression = scanned(tmp_path, geometry), "faces - a-b"
    files = analyse(tmp_path, person, {"faces/ä.bmp": "faces"}, contrast=(expression,))
    np.testing.assert_array_equal(read.read_geometry(files).mask.ravel(), PLANTED.any(axis=1))
    for effects in (read.read_effects(files), *read.read_halves(files)):
        assert effects.conditions == tuple(NAMES.values())
        np.testing.assert_allclose(effects.values.mean(axis=0), PLANTED[0], atol=0.5)

    sidecars = map(read_json, (tmp_path / "sub-01/func").glob("*stat-effect_statmap.json"))
    assert {about["Contrast"] for about in sidecars} == {*NAMES.values(), expression}
    (published,) = (tmp_path / "sub-01/func").glob("*contrast-1_stat-effect_statmap*.nii*")
    whole = read.read_effects(files, whole_brain=True)
    np.testing.assert_array_equal(geometry.read(published), whole.values[:, 0])

    (contrast,) = read.read_contrast(files, expression)
    assert contrast.effect[:40].mean() == pytest.approx(6, abs=0.5)
    assert contrast.t[40:].std() == pytest.approx(1, abs=0.25)
    by_session = read.read_contrast(files, expression, "session")
    assert [one.entities for one in by_session] == [{"ses": "a"}]
    by_run = read.read_contrast(files, expression, "run")
    assert [one.entities["run"] for one in by_run] == ["1", "2"]
    assert build_participant(tmp_path, person).summary[0].startswith("40 of 120 voxels")


def test_the_f_test_works_within_the_masks(tmp_path):
    person, voxel = scanned(tmp_path), np.arange(120)
    masks = {
        "mask": write_map(tmp_path / "within", VOLUME, voxel >= 20, {}),
        "exclude_mask": write_map(tmp_path / "without", VOLUME, voxel >= 100, {}),
    }
    for mask_p, last in [(1e-6, 40), (1.0, 100)]:
        kept = read.read_geometry(analyse(tmp_path, person, mask_p=mask_p, **masks))
        assert np.flatnonzero(kept.mask).tolist() == list(range(20, last))


@pytest.mark.parametrize(
    ("as_published", "ending"), [(False, r"\. Check"), (True, ", but the published model")]
)
def test_shifted_onsets_are_reported(tmp_path, as_published, ending):
    with pytest.warns(StudyWarning, match=f"about 4 s too late. The GLM allows for this{ending}"):
        analyse(tmp_path, scanned(tmp_path, shift=-4), as_published=as_published)


def test_a_participant_without_a_response_is_left_out(tmp_path):
    lively, silent = scanned(tmp_path), scanned(tmp_path, planted=0 * PLANTED, subject="02")
    analyse(tmp_path, lively)
    with pytest.warns(StudyWarning, match="no voxel responds"):
        analyse(tmp_path, silent)
    assert build_participant(tmp_path, silent).summary[0].startswith("0 of 120")
    with pytest.warns(StudyWarning, match="sub-02 has no responsive voxel"):
        assert responsive_only(Task("t", (lively, silent)), tmp_path).participants == (lively,)
    with pytest.raises(InputError, match="--mask-p"):
        responsive_only(Task("t", (silent,)), tmp_path)


@pytest.mark.parametrize("geometry", [VOLUME, SURFACE], ids=["volume", "surface"])
def test_effect_maps_are_read_like_fitted_effects(tmp_path, geometry):
    sources = []
    for name, run, value in [("a", "1", 1), ("b", "1", 10), ("a", "2", 3), ("c", "2", 7)]:
        image = write_map(tmp_path / f"{name}{run}", geometry, np.full(120, value), {})
        sources.append(EffectMap({"run": run}, name, image))
    mask = write_map(tmp_path / "brain", geometry, np.arange(120) < 50, {})
    person = Participant("01", "t", effect_maps=tuple(sources), mask=mask)
    files = analyse(tmp_path, person, contrast=("b - a",))
    values = read.read_effects(files).aligned(["b", "absent", "a"]).values
    np.testing.assert_array_equal(values, [[10, np.nan, 2]] * 50)
    halves = [half.values[0] for half in read.read_halves(files)]
    np.testing.assert_array_equal(halves, [[1, 10, 7], [3, np.nan, np.nan]])
    np.testing.assert_array_equal(read.read_repeats(files, ["c", "a"])[:, 0], [[7, 1], [np.nan, 3]])
    assert [one.effect[0] for one in read.read_contrast(files, "b - a")] == [8]
    assert [one.effect[0] for one in read.read_contrast(files, "b - a", "run")] == [9]
    assert "50 voxels" in build_participant(tmp_path, person).blocks[0].text


def test_a_pooled_map_is_the_effect_and_its_runs_are_the_repeats(tmp_path):
    ramp = np.linspace(1, 2, 120)
    pooled, empty, *parts = (
        write_map(tmp_path / f"m{v}", VOLUME, v * ramp, {}) for v in (5, 0, 1, 2)
    )
    mask = write_map(tmp_path / "brain", VOLUME, np.ones(120, bool), {})
    source = EffectMap({}, "a", pooled, tuple(parts))
    files = analyse(tmp_path, Participant("01", "t", effect_maps=(source,), mask=mask))
    assert read.read_effects(files).values[0].tolist() == [5]
    assert read.read_repeats(files)[:, 0, 0].tolist() == [1, 2]
    flawed = Participant(
        "02", "t", effect_maps=(replace(source, parts=(empty, *parts)),), mask=mask
    )
    with pytest.warns(StudyWarning, match="only the pooled maps are used"):
        assert read.read_repeats(analyse(tmp_path, flawed)) is None


def test_the_papers_mask_holds_the_voxels_above_the_baseline(tmp_path):
    planted = np.r_[PLANTED[:40], -PLANTED[:40], PLANTED[80:]]
    person = scanned(tmp_path, planted=planted)
    assert read.read_geometry(analyse(tmp_path, person, as_published=True)).n_voxels == 80
    files = read.effect_files(tmp_path, person, activated=True)
    np.testing.assert_array_equal(read.read_geometry(files).mask.ravel(), np.arange(120) < 40)
    assert [len(half.values) for half in read.read_halves(files)] == [40, 40]


def test_check_lists_every_problem_without_opening_an_image(tmp_path):
    events = (Event(10, 5, "cue"), Event(10, 5, "target"), Event(40, 5, "probe"))
    run = BoldRun({}, (tmp_path / "absent.nii",), 2.0, events)
    crowded = replace(run, events=tuple(Event(at, 1, f"c{at}") for at in range(2001)))
    people = [Participant("01", "t", (run,)), Participant("02", "t", (run,))]
    task = Task("t", (*people, Participant("03", "t", (crowded,))))
    settings = Settings(tmp_path, tmp_path, contrast=("cue - prob", "cue - probe"))
    (contrast,) = map(str, check_contrasts(task, settings))
    _, (design,), (size,) = (
        map(str, found) for found in map(DesignCheck(0.008), task.participants)
    )
    assert "closest is 'probe'" in contrast
    assert "the limit for time series is 2,000" in size
    assert design.startswith("sub-02, task t")
    assert "'cue', 'target' apart" in design


@pytest.mark.slow
def test_command_line(tmp_path, small_study, run_app, assert_valid_bids):
    flags = ["--participant-label", "01", "--category-column", "category", "--contrast"]
    refused = run_app(small_study, tmp_path / "bad", "participant", *flags, "nothing", status=2)
    assert "neither a condition nor a category" in " ".join(refused.output.split())

    events = pd.read_csv(next(small_study.glob("sub-01/func/*events.tsv")), sep="\t")
    expression = " - ".join(events["category"].unique()[:2])
    out = tmp_path / "out"
    run_app(small_study, out, "participant", *flags, expression)
    maps = list(out.glob("sub-01/func/*stat-effect_statmap.nii.gz"))
    # One for each condition, and the contrast for the participant and for each of two runs.
    assert len(maps) == events["trial_type"].nunique() + 3
    assert "voxels respond to the task" in (out / "sub-01.html").read_text()
    assert_valid_bids(out)


@pytest.mark.slow
def test_haxby_keeps_200_voxels_by_default(tmp_path, real_data, run_app):
    outcome = run_app(real_data / "haxby2001", tmp_path, "participant")
    (mask,) = tmp_path.glob("sub-1/func/*desc-responsive_mask.nii.gz")
    assert Geometry.load(mask).n_voxels >= 200
    assert "onsets may be shifted" in " ".join(outcome.output.split())
