"""The plan's advice, pasted back into the command."""

import re
import shlex

import pytest

from benchmarks.designs_data import unpack
from benchmarks.planning_speed import write_study
from boldscout.inputs import vocabulary
from tests.inputs.builders import add_run, events_text, new_study, write


@pytest.fixture
def plan(run_app, tmp_path):
    def run(study, *flags, status=0):
        words = ("--dry-run", "--skip-bids-validation", *flags)
        return run_app(study, tmp_path / "out", "group", *words, status=status).output

    return run


def offered(said, about=""):
    """The flags that end each line of advice which holds `about`."""
    lines = (line for line in said.splitlines() if about in line)
    endings = (re.search(r"(?:add|in|\w:|\):) (--[a-z].*)$", line) for line in lines)
    return [shlex.split(found[1]) for found in endings if found and "Add an" not in found.string]


def with_events(root, duration=1, **columns):
    """Two runs, the second with its rows in reverse."""
    reverse = {name: " ".join(cells.split()[::-1]) for name, cells in columns.items()}
    new_study(root, "sub-01_task-a_run-1", events=events_text(duration, **columns))
    add_run(root, "sub-01_task-a_run-2", events_text(duration, **reverse))
    return root


def test_names_of_rest_and_nuisance_are_told_from_others():
    rest = ["Rest", "inter_rest", "NULL", "Bfix", "blank2", "fixation cross", "ITI"]
    others = ["forest", "interest", "fixation_left", "suffix", "RespAltEasy", "hit_with_response"]
    nuisance = ["Instruct", "left_hand_cue", "response_3", "buttonPress"]
    everything = rest + others + nuisance
    assert list(filter(vocabulary.is_rest, everything)) == rest
    assert list(filter(vocabulary.is_nuisance, everything)) == nuisance


def test_a_plain_design_gets_no_warning(plan, tmp_path):
    assert "Warning" not in plan(with_events(tmp_path / "s", trial_type="a b b a c a b c c a"))


def test_rest_and_cues(plan, tmp_path):
    study = with_events(tmp_path / "s", trial_type="cue a fix b cue 0 b a a fix cue b 0 a")
    write(study / "task-a_events.json", {"trial_type": {"Levels": {"0": "null trial"}}})
    rest, cues = offered(plan(study))
    assert (rest, cues) == (["--exclude-conditions", "0", "fix"], ["--nuisance-conditions", "cue"])
    after = plan(study, *rest, *cues)
    assert "Conditions: a, b\n" in after
    assert "Warning" not in after


def test_no_baseline_whatever_the_names(plan, tmp_path):
    study = with_events(tmp_path / "s", 3, trial_type="x y z z x z y z x y z")
    assert offered(plan(study), "no baseline") == [["--exclude-conditions", "z"]]
    assert "Warning" not in plan(study, "--exclude-conditions", "z")


def test_rest_that_the_analysis_needs_gets_no_flag(plan, tmp_path):
    said = plan(with_events(tmp_path / "s", trial_type="tap rest rest tap tap rest"))
    assert "'rest' looks like rest, but" in said
    assert offered(said) == []


@pytest.mark.parametrize("columns", [{}, {"trial_type": "on on on"}], ids=["unnamed", "alike"])
def test_one_task_label_for_each_condition(plan, tmp_path, columns):
    events = events_text(**columns) if columns else "onset\tduration\n3\t5\n20\t5\n"
    study = new_study(tmp_path / "s", "sub-01_task-a", "sub-01_task-b", events=events)
    (flags,) = offered(plan(study, status=2))
    assert "task-joined: 1 participant, 2 runs, 2 conditions" in plan(study, *flags)


def test_times_and_counters_are_not_offered(plan, tmp_path):
    columns = {"which": "1 2 3 4 5 6 7 8", "shown": "3 6 9 12 15 18 21 24", "RT": "1 2 1 3 2 1 1 2"}
    study = new_study(
        tmp_path / "s", "sub-01_task-a", events=events_text(side="L R R L L R L R", **columns)
    )
    assert plan(study, status=2).strip().endswith("--condition-column from: side (2 values).")


def test_phases_of_a_trial_whatever_their_names(plan, tmp_path):
    rows = "".join(
        f"{12 * i + start}\t{length}\t{name}\t{phase}\n"
        for i, name in enumerate("abbabaab")
        for start, length, phase in [(0, 1, "vorher"), (1, 5, "vorstellen"), (6, 1, "nachher")]
    )
    events = "onset\tduration\ttrial_type\tteil\n" + rows
    study = new_study(tmp_path / "s", "sub-01_task-a", events=events)
    assert offered(plan(study), "only some rows") == [["--select-events", "teil=vorstellen"]]


def test_a_large_study_gets_a_summary_and_shows_progress(plan, tmp_path, monkeypatch):
    monkeypatch.setattr("boldscout.workflows.stages.selection._RUNS_WORTH_A_BAR", 100)
    write_study(tmp_path / "s", n_people=12, n_runs=160)
    said = plan(tmp_path / "s")
    assert "Checking 160 runs: done" in said
    assert len(said.splitlines()) < 50
    assert "_bold.nii.gz" not in said
    assert plan(tmp_path / "s", "-v").count("_bold.nii.gz: TR") == 160


@pytest.fixture(scope="module")
def openneuro(real_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("openneuro")
    unpack(real_data / "openneuro.tar.gz", folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "status", "advice", "expected"),
    [
        ("ds000105", 0, [], "objectviewing: 2 participants, 24 runs, 8 conditions"),
        ("ds001246", 2, ["task imagery"], "imagery: 2 participants, 40 runs, 50 conditions"),
        ("ds001246", 2, ["task perception"], "perception: 2 participants, 70 runs, 50 conditions"),
        ("ds001499", 2, ["task 5000scenes"], "113 conditions"),
        ("ds001734", 2, ["task MGT"], "Conditions: gain, loss, trial\n"),
        ("ds002105", 0, ["one experiment", "like rest", "like cues"], "64 runs, 44 conditions"),
        ("ds002236", 0, ["one experiment", "like rest"], "joined: 2 participants, 24 runs, 34 "),
        ("ds002685", 0, ["one experiment", "like rest", "like cues"], "joined: 3 participants"),
        ("ds003465", 0, ["trial_cue ("], "Cuedts: 2 participants, 4 runs, 4 conditions"),
        ("ds003548", 0, ["like rest"], "Conditions: angry, happy, neutral, sad, scrambled\n"),
        ("ds003717", 0, ["one experiment", "like rest"], "12 runs, 8 conditions"),
        ("ds004192", 0, ["roles of trials"], "things: 2 participants, 240 runs, 100 conditions"),
        ("ds005165", 0, ["roles of trials"], "joined: 2 participants, 104 runs, 1,102 conditions"),
    ],
)
def test_one_step_of_advice_gives_the_published_design(
    openneuro, plan, name, status, advice, expected
):
    said = plan(openneuro / name, status=status)
    flags = [word for about in advice for word in offered(said, about)[0]]
    after = plan(openneuro / name, *flags)
    assert expected in after
    warnings = "\n".join(line for line in after.splitlines() if line.startswith("Warning"))
    assert offered(warnings) == []
