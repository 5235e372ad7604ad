"""Conditions as the flags define them, joined tasks, and runs and tasks that are left out."""

import pytest

from boldscout import StudyWarning
from boldscout.inputs.plan import describe
from boldscout.inputs.study import Event, Modulation
from tests.inputs.builders import (
    add_preprocessed,
    add_run,
    events_text,
    new_study,
    read,
    refusal,
    runs_of,
    write,
    write_image,
)

pytestmark = pytest.mark.filterwarnings("error::boldscout.errors.StudyWarning", "ignore:task-rest")

RUN = "sub-01_task-a"
FACTORS = events_text(trial_type="go go stop stop", side="L R L R", gain="1 2 6 n/a")


def only_task(root, **options):
    (task,) = read(root, **options).tasks
    return task


def nuisance_of(task):
    return sorted({event.condition for run in task.runs for event in run.nuisance_events})


def test_crossed_columns(study):
    add_run(study, RUN, FACTORS)
    crossed = only_task(study, condition_column="trial_type+side").conditions
    assert crossed == ("go_L", "go_R", "stop_L", "stop_R")
    assert only_task(study, condition_column="task+side").conditions == ("a_L", "a_R")
    assert "no column sied" in refusal(study, condition_column="trial_type+sied")
    with pytest.warns(StudyWarning, match="1 row with n/a in part of side\\+gain became nuisance"):
        assert len(only_task(study, condition_column="side+gain").runs[0].nuisance_events) == 1


def test_a_column_of_that_very_name_wins(study):
    add_run(study, RUN, events_text(**{"a": "1 2", "b": "3 4", "a+b": "x y", "task": "p q"}))
    assert only_task(study, condition_column="a+b").conditions == ("x", "y")
    assert only_task(study, condition_column="task+a").conditions == ("p_1", "q_2")


def test_crossed_names_that_collide_are_refused(study):
    add_run(study, RUN, events_text(a="x_y x", b="z y_z"))
    assert "both spell 'x_y_z'" in refusal(study, condition_column="a+b")


def test_rows_that_are_not_selected_are_nuisance(study):
    add_run(
        study, RUN, events_text(trial_type="a b a n/a", phase="see see cue rest", ok="1.0 0 1 1")
    )
    task = only_task(study, select_events=["phase=see"])
    assert (task.conditions, nuisance_of(task)) == (("a", "b"), ["cue: a", "rest: "])
    task = only_task(study, select_events=["phase=see,cue", "ok=1"], exclude_conditions=["rest"])
    assert (len(task.runs[0].events), nuisance_of(task)) == (2, ["0: b"])
    assert "no row has phase=sea. Its values are" in refusal(study, select_events=["phase=see,sea"])
    assert "not COLUMN=VALUE" in refusal(study, select_events=["phase"])


def test_a_slip_that_turns_a_trial_into_nuisance_is_pointed_out(study):
    add_run(study, RUN, events_text(trial_type="a a A", phase="see see See"))
    with pytest.warns(StudyWarning, match="'A' and 'a'"):
        read(study, min_repeats=2)
    with pytest.warns(StudyWarning, match="'See' and 'see'"):
        read(study, condition_column="task", select_events=["phase=see"])


def test_nuisance_conditions(study):
    task = only_task(study, nuisance_conditions=["h*"])
    assert (task.conditions, nuisance_of(task)) == (("face",), ["h*: house"])
    assert "there is no condition 'cue'" in refusal(study, nuisance_conditions=["cue"])


def test_repeats_are_counted_for_each_person_over_their_runs(tmp_path):
    singles = " ".join(f"s{i}" for i in range(9))
    new_study(tmp_path, f"{RUN}_run-1", events=events_text(trial_type=f"a b {singles}"))
    add_run(tmp_path, f"{RUN}_run-2", events_text(trial_type="a c"))
    add_run(tmp_path, "sub-02_task-a", events_text(trial_type="a b b"))
    task = only_task(tmp_path, min_repeats=2)
    assert [person.conditions for person in task.participants] == [("a",), ("b",)]
    assert nuisance_of(task) == ["rare", "rare: a", "rare: c"]
    assert "Lower --min-repeats" in refusal(tmp_path, min_repeats=3)


def test_modulators_are_centred_conditions(study):
    add_run(study, RUN, FACTORS)
    with pytest.warns(StudyWarning, match="n/a as their gain count as average"):
        task = only_task(study, modulators=["gain"])
    assert (task.conditions, task.modulators) == (("gain", "go", "stop"), ("gain",))
    assert [part.amplitude for part in task.runs[0].modulations] == [-2, -1, 3]
    assert "'L' as its side" in refusal(study, modulators=["side"])
    assert "no column loss" in refusal(study, modulators=["loss"])


def test_a_code_in_a_modulator_is_missing(study):
    add_run(study, RUN, FACTORS.replace("n/a", "-999"))
    with pytest.warns(StudyWarning, match="-999 lies far|count as average"):
        (run,) = runs_of(study, modulators=["gain"])
    assert [part.amplitude for part in run.modulations] == [-2, -1, 3]
    add_run(study, RUN, events_text(trial_type="a b a b", gain="400 700 999 100"))
    assert len(runs_of(study, modulators=["gain"])[0].modulations) == 4


def test_a_full_name_holds_against_a_wildcard_in_the_other_flag(study):
    add_run(study, RUN, events_text(trial_type="go stop cue1 cue2"))
    task = only_task(study, exclude_conditions=["cue*"], nuisance_conditions=["cue2"])
    assert (task.conditions, nuisance_of(task)) == (("go", "stop"), ["cue2: cue2"])
    with pytest.warns(StudyWarning, match="both name 'cue2'"):
        assert not nuisance_of(
            only_task(study, exclude_conditions=["cue2"], nuisance_conditions=["cue2"])
        )


def test_without_a_condition_column_all_events_are_one_condition(study):
    add_run(study, RUN, events_text(gain="1 3", flat="2 2"))
    (run,) = runs_of(study, modulators=["gain"])
    assert run.events == (Event(0, 1, "trial"), Event(3, 1, "trial"))
    assert run.modulations == (Modulation(0, 1, "gain", -1), Modulation(3, 1, "gain", 1))
    assert "does the modulator flat vary" in refusal(study, modulators=["flat"])


def test_runs_are_excluded_by_whole_parts_of_their_names(tmp_path):
    new_study(tmp_path, *(f"sub-08_ses-x_task-a_run-{run}" for run in ("01", "03", "30")))
    for pattern in ("sub-08_*_run-3", "run-03", "func/sub-08_ses-x_task-a_run-03_bold.nii.gz"):
        kept = runs_of(tmp_path, exclude_runs=[pattern])
        assert [run.entities["run"] for run in kept] == ["01", "30"]
    assert "no BOLD run matches 'run-4'" in refusal(tmp_path, exclude_runs=["run-4"])
    assert "leaves no BOLD run" in refusal(tmp_path, exclude_runs=["sub-08"])


def test_the_whole_name_of_a_run_excludes_no_other(tmp_path):
    new_study(tmp_path, RUN, f"{RUN}_acq-b")
    (kept,) = runs_of(tmp_path, exclude_runs=[f"{RUN}_bold.nii.gz"])
    assert kept.entities["acq"] == "b"
    write(tmp_path / f"sub-01/func/{RUN}_bold.nii.gz", "")
    pattern = refusal(tmp_path).partition("add --exclude-runs ")[2]
    assert runs_of(tmp_path, exclude_runs=[pattern]) == [kept]


def test_a_damaged_run_is_refused_with_the_flag_that_leaves_it_out(tmp_path):
    new_study(tmp_path, *(f"{RUN}_run-{run}" for run in (1, 2, 3)))
    write(tmp_path / f"sub-01/func/{RUN}_run-2_bold.nii.gz", "")
    pattern = refusal(tmp_path).partition("add --exclude-runs ")[2]
    assert len(runs_of(tmp_path, exclude_runs=[pattern])) == 2


@pytest.mark.parametrize("join_tasks", [False, True])
@pytest.mark.parametrize("rows", ["1\t1\tx\n1\t1\ty\n", "soon\t1\tx\n"], ids=["tied", "broken"])
def test_an_unusable_side_task_is_left_out_unless_asked_for(tmp_path, rows, join_tasks):
    new_study(tmp_path, f"{RUN}_run-1", f"{RUN}_run-2")
    new_study(tmp_path, "sub-01_task-b", events="onset\tduration\ttrial_type\n" + rows)
    with pytest.warns(StudyWarning, match="task-b: left out, as it cannot be used"):
        assert only_task(tmp_path, join_tasks=join_tasks).conditions == ("face", "house")
    assert "task-b" in refusal(tmp_path, task_id=["a", "b"], join_tasks=join_tasks)
    for run in (2, 3):  # now it is the main task
        add_run(tmp_path, f"sub-01_task-b_run-{run}", "onset\tduration\ttrial_type\n" + rows)
    assert "task-b" in refusal(tmp_path, join_tasks=join_tasks)


@pytest.fixture
def battery(tmp_path):
    root = new_study(tmp_path / "battery", RUN, "sub-02_task-a")
    new_study(root, "sub-01_ses-2_task-b", events=events_text(trial_type="face cat"))
    return new_study(root, "sub-02_task-rest", events=None)


def test_joined_tasks(battery):
    task = only_task(battery, join_tasks=True)
    assert (task.name, task.joined) == ("joined", ("a", "b"))
    assert [p.conditions for p in task.participants] == [
        ("cat", "face", "house"),
        ("face", "house"),
    ]
    assert task.baselines == {"a": "a", "b": "b"}
    assert only_task(battery, join_tasks=True, shared_baseline=True).baselines == {}
    apart = only_task(
        battery,
        join_tasks=True,
        condition_column="task+trial_type",
        exclude_conditions=["b_cat", "house"],
    )
    assert apart.conditions == ("a_face", "b_face")


def test_networks_get_the_joined_rest_as_well(battery):
    for options in ({"needs_events": False}, {"keep_rest": True}):
        task = only_task(battery, join_tasks=True, **options)
        assert [run.entities["task"] for run in task.participants[1].runs] == ["a", "rest"]


def test_tasks_with_the_same_conditions_keep_their_baseline(tmp_path):
    new_study(tmp_path, RUN, "sub-01_task-b")
    assert only_task(tmp_path, join_tasks=True).baselines == {}


def test_joined_derivatives(battery, tmp_path):
    for name in (RUN, "sub-02_task-a", "sub-01_ses-2_task-b"):
        add_preprocessed(tmp_path / "fmriprep", name)
    task = only_task(battery, join_tasks=True, derivatives=tmp_path / "fmriprep")
    assert [run.preprocessed for run in task.runs] == [True] * 3


def test_joined_effect_maps(tmp_path):
    def add_maps(task, conditions):
        for name in conditions:
            path = f"sub-01/func/sub-01_task-{task}_contrast-{name}_stat-effect_statmap.nii.gz"
            write_image(tmp_path / path, (4, 5, 3))

    add_maps("a", "xy")
    add_maps("b", "xz")
    write(tmp_path / "dataset_description.json", {"Name": "Maps"})
    assert read(tmp_path).advice[0].endswith("--join-tasks")
    task = only_task(tmp_path, join_tasks=True)
    assert (task.conditions, task.baselines) == (("x", "y", "z"), {"a": "a", "b": "b"})
    options = {"condition_column": "task+trial_type", "nuisance_conditions": ["z"]}
    add_maps("c", "vwz")
    with pytest.warns(StudyWarning, match="task-b: its one condition"):
        task = only_task(tmp_path, join_tasks=True, **options)
    assert task.conditions == ("a_x", "a_y", "b_x", "c_v", "c_w")
    assert task.baselines == {"a": "a", "b": "b", "c": "c"}


def test_codes_are_shown_with_their_levels_in_the_order_of_numbers(study):
    add_run(study, RUN, events_text(trial_type="10 2 1"))
    levels = {"1": "faces", "10": {"Description": "houses"}}
    write(study / "task-a_events.json", {"trial_type": {"Levels": levels}})
    assert only_task(study).conditions == ("1", "2", "10")
    assert "Conditions: 1 (faces), 2, 10 (houses)\n" in describe(read(study))


def test_only_the_chosen_spaces_sidecars_are_needed(study, tmp_path):
    image = add_preprocessed(tmp_path / "fmriprep", RUN)
    for ending in ("json", "nii.gz"):
        image.with_name(f"{RUN}_desc-preproc_bold.{ending}").symlink_to("not-fetched")
    assert len(runs_of(study, derivatives=tmp_path / "fmriprep")) == 1
    (sidecar,) = image.parent.glob("*space-*bold.json")
    sidecar.unlink()
    sidecar.symlink_to("not-fetched")
    assert f"{sidecar.name}: it is a link" in refusal(study, derivatives=tmp_path / "fmriprep")
