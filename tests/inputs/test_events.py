import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from boldscout import StudyWarning
from boldscout.inputs import limits
from boldscout.inputs.separability import inseparable_conditions
from boldscout.inputs.study import Event
from tests.inputs.builders import EVENTS, PARSED, add_run, new_study, read, refusal, runs_of, write

pytestmark = pytest.mark.filterwarnings("error::boldscout.errors.StudyWarning")

HEADER = "onset\tduration\ttrial_type\n"
STIMULI = "onset\tduration\tstim_file\tkind\trt\n" + "".join(
    f"{2 * i}\t1\tf{i}.bmp\t{'ab'[i % 2]}\t{i}.5\n" for i in range(14)
)


def test_events_are_inherited_and_the_nearest_win(tmp_path):
    new_study(tmp_path, "sub-01_task-a", events=None)
    write(tmp_path / "task-a_events.tsv", EVENTS)
    add_run(tmp_path, "sub-02_task-a", HEADER + "1\t1\town\n")
    assert [run.events for run in runs_of(tmp_path)] == [PARSED, (Event(1, 1, "own"),)]


def test_without_trial_type_the_usable_columns_are_listed(study):
    add_run(study, "sub-01_task-a", STIMULI)
    assert refusal(study).endswith(
        "--condition-column from: stim_file (14 values), kind (2 values)."
    )


def test_one_condition_is_refused_only_where_several_are_needed(study):
    add_run(study, "sub-01_task-a", "onset\tduration\ttrial_type\tside\n1\t1\tgo\tL\n9\t1\tgo\tR\n")
    assert "--condition-column from: side" in refusal(study, min_conditions=2)
    assert read(study, min_conditions=1).tasks[0].conditions == ("go",)


def test_condition_and_category_columns(study):
    add_run(study, "sub-01_task-a", STIMULI)
    (task,) = read(study, condition_column="stim_file", category_column="kind").tasks
    assert task.categories == {f"f{i}.bmp": "ab"[i % 2] for i in range(14)}
    assert "two categories" in refusal(study, condition_column="kind", category_column="stim_file")
    assert "no column 'knid'" in refusal(study, condition_column="kind", category_column="knid")


def test_a_modulation_is_not_ignored_in_silence(study):
    table = "onset\tduration\ttrial_type\tmodulation\n1\t1\ta\t1.0\n9\t1\tb\t{}\n"
    add_run(study, "sub-01_task-a", table.format("n/a"))
    plain = runs_of(study)
    add_run(study, "sub-01_task-a", table.format(-2))
    with pytest.warns(StudyWarning, match="modulation column is not used"):
        assert runs_of(study) == plain


def test_excluded_conditions(study):
    assert read(study, exclude_conditions=["face"]).tasks[0].conditions == ("house",)
    assert read(study, exclude_conditions=["h*"]).tasks[0].conditions == ("face",)
    assert "The conditions are face, house" in refusal(study, exclude_conditions=["fase"])


def test_rows_with_no_onset_or_condition_are_counted_and_left_out(study):
    add_run(study, "sub-01_task-a", EVENTS + "n/a\t1\tcat\n30\t1\tn/a\n31\t1\n")
    with pytest.warns(StudyWarning, match="left out 3 rows"):
        assert runs_of(study)[0].events == PARSED


def test_impulses_and_early_onsets(study):
    add_run(study, "sub-01_task-a", HEADER + "-4\t0\ta\n3\tn/a\tb\n")
    assert runs_of(study)[0].events == (Event(-4, 0, "a"), Event(3, 0, "b"))


def test_odd_names_stay_as_they_are(study):
    names = ["01", "2", "NA", "None", "faces/f001.bmp", "Gesichter ä", "a-b", "a_c", "a d"]
    names += ["<script>", "=SUM(A1)"]
    add_run(study, "sub-01_task-a", HEADER + "".join(f"{i}\t1\t{n}\n" for i, n in enumerate(names)))
    assert read(study).tasks[0].conditions == tuple(sorted(names))


def test_lookalike_names_and_repeated_rows_are_pointed_out(study):
    add_run(study, "sub-01_task-a", EVENTS + "30\t1\tFace\n30\t1\tFace\n")
    with pytest.warns(StudyWarning, match="count as one"), pytest.warns(match="'Face' and 'face'"):
        assert runs_of(study)[0].events == (*PARSED, Event(30, 1, "Face"))


def test_milliseconds_are_refused(study):
    add_run(study, "sub-01_task-a", HEADER + "0\t1\ta\n12000\t1\tb\n20000\t1\ta\n")
    assert "task-a_events.tsv: 2 of 3 onsets lie past the end" in refusal(study)
    add_run(study, "sub-01_task-a", HEADER + "0\t500\ta\n12\t500\tb\n")
    assert "not milliseconds" in refusal(study)


def test_a_run_cut_short_loses_its_last_events(study):
    add_run(study, "sub-01_task-a", EVENTS + "40\t1\tlate\n")
    with pytest.warns(StudyWarning, match="1 of 4 onsets"):
        assert runs_of(study)[0].events == PARSED


def test_a_condition_may_be_absent_from_some(study):
    add_run(study, "sub-02_task-a", HEADER + "1\t1\tface\n9\t1\tcat\n")
    (task,) = read(study).tasks
    assert task.conditions == ("cat", "face", "house")
    assert [one.conditions for one in task.participants] == [("face", "house"), ("cat", "face")]


def test_conditions_that_coincide_are_named(study):
    add_run(study, "sub-01_task-a", EVENTS + "12\t0.25\tcue\n")
    assert "cannot tell apart the conditions 'cue', 'house':" in refusal(study)
    assert read(study, exclude_conditions=["cue"]).tasks[0].conditions == ("face", "house")


@given(
    st.lists(
        st.lists(st.tuples(st.integers(0, 2), st.integers(1, 2), st.sampled_from("abcd"))),
        max_size=2,
    )
)
def test_inseparable_conditions_are_those_the_design_matrix_can_do_without(runs):
    design = np.zeros((len(runs) + 1, 5, 4))
    for run, events in enumerate(runs):
        for onset, duration, name in events:
            design[run, onset : onset + duration, "abcd".index(name)] += 1
    design, rank = design.reshape(-1, 4), np.linalg.matrix_rank
    expected = [
        name
        for i, name in enumerate("abcd")
        if design[:, i].any() and rank(np.delete(design, i, axis=1)) == rank(design)
    ]
    assert inseparable_conditions([[Event(*e) for e in events] for events in runs]) == expected


def test_no_events(tmp_path):
    new_study(tmp_path, "sub-01_task-a_run-1", "sub-01_task-a_run-2", events=None)
    assert refusal(tmp_path).count("has no events file") == 1
    add_run(tmp_path, "sub-01_task-a_run-1")
    with pytest.warns(StudyWarning, match="run-2_bold.nii.gz: left out, as it has no events file"):
        assert len(runs_of(tmp_path)) == 1
    third = add_run(tmp_path, "sub-01_task-a_run-3", None)
    assert "no events for 2 of 3 runs" in refusal(tmp_path)
    third.unlink()
    for events in (HEADER, ""):
        write(add_run(tmp_path, "sub-01_task-a_run-2", events), "an image that is not needed")
        with pytest.warns(StudyWarning, match="run-2_bold.nii.gz: left out, as its events file"):
            assert len(runs_of(tmp_path)) == 1


@pytest.mark.parametrize("limit", ["CONDITIONS_PER_TASK", "EVENTS_PER_RUN"])
def test_a_design_past_the_limits_is_refused(study, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    assert "the limit is 1" in refusal(study)


def test_broken_events_only_warn_where_none_are_needed(study):
    add_run(study, "sub-01_task-a", EVENTS + "soon\t1\tface\n")
    with pytest.warns(StudyWarning, match="'soon'.*without that task's events"):
        assert runs_of(study, needs_events=False)[0].events is None
