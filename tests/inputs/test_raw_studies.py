import errno
import json
import math
import os
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest

from boldscout import StudyWarning
from boldscout.inputs import layout
from boldscout.inputs.study import FieldMap
from tests.inputs.builders import (
    EVENTS,
    PARSED,
    SHAPE,
    add_run,
    new_study,
    read,
    refusal,
    runs_of,
    write,
    write_image,
)

pytestmark = pytest.mark.filterwarnings("error::boldscout.errors.StudyWarning")

BOLD = "sub-01/func/sub-01_task-a_bold.nii.gz"
READOUT = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}


def test_a_missing_folder(tmp_path):
    assert "nowhere: the folder does not exist" in refusal(tmp_path / "nowhere")


def test_no_bold_runs(study):
    (study / BOLD).unlink()
    assert "holds no BOLD runs" in refusal(study)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        (
            "participant_label",
            "--participant-label: there is no BOLD run for sub-9. Choose from 01.",
        ),
        ("task_id", "--task-id: there is no BOLD run for task-9. Choose from a."),
        ("session_label", "--session-label: there is no BOLD run for ses-9. Leave it out."),
    ],
)
def test_an_unknown_label(study, option, message):
    assert refusal(study, **{option: ["9"]}) == message


def test_labels_select_with_or_without_their_prefix(tmp_path):
    names = [f"sub-{sub}_ses-{ses}_task-a" for sub in ("1", "10") for ses in "xy"]
    new_study(tmp_path, *names)
    (run,) = runs_of(tmp_path, participant_label=["sub-1", "1"], session_label=["ses-y"])
    assert run.entities == {"sub": "1", "ses": "y", "task": "a"}


def test_all_problems_come_in_one_message(tmp_path):
    new_study(tmp_path, *(f"sub-0{i}_task-a" for i in (1, 2, 3)))
    write(tmp_path / BOLD, "")
    add_run(tmp_path, "sub-02_task-a", EVENTS + "soon\t1\tface\n")
    add_run(tmp_path, "sub-03_task-a", sidecar="{")
    message = refusal(tmp_path, participant_label=["01", "02", "03", "04"])
    assert message.startswith("The input has 4 problems")
    assert all(words in message for words in ("is empty", "'soon'", "not valid JSON", "sub-04"))


@pytest.mark.parametrize("in_header", [0, 1, 2000])
def test_the_sidecars_tr_wins(study, in_header):
    write_image(study / BOLD, t_r=in_header)
    with pytest.warns(StudyWarning, match=f"header's TR is {in_header};"):
        assert runs_of(study)[0].t_r == 2
    (study / "task-a_bold.json").unlink()
    assert "Set RepetitionTime" in refusal(study)


@pytest.mark.parametrize("sidecar", [{}, {"RepetitionTime": 2000}, {"RepetitionTime": "n/a"}])
def test_the_headers_tr_stands_in(study, sidecar):
    write(study / "task-a_bold.json", sidecar)
    with pytest.warns(StudyWarning, match="header's TR of 2 s is used"):
        assert runs_of(study)[0].t_r == 2
    with pytest.warns(StudyWarning, match="will be needed"):
        assert math.isnan(runs_of(study, open_images=False)[0].t_r)


def test_sidecars_are_merged_and_read_as_typed(study):
    own = json.dumps({"repetitiontime": "2,5", "SliceEncodingDirection": "k-"}).encode("utf-16")
    write(study / "task-a_bold.json", {"RepetitionTime": 2, "SliceTiming": [0, 1, 0.5]})
    add_run(study, "sub-01_task-a", sidecar=own, t_r=2.5)
    (run,) = runs_of(study)
    assert (run.t_r, run.slice_times) == (2.5, (0.5, 1, 0))
    assert runs_of(study, ignore=["slicetiming"])[0].slice_times == ()


@pytest.mark.parametrize("times", [[0, 1], [0, 1000, 500], "interleaved"])
def test_unusable_slice_times_are_not_applied(study, times):
    add_run(study, "sub-01_task-a", sidecar={"SliceTiming": times})
    with pytest.warns(StudyWarning, match="slice timing is not corrected"):
        assert runs_of(study)[0].slice_times == ()


def test_volume_timing(study):
    write(study / "task-a_bold.json", {"VolumeTiming": [1 + 3 * i for i in range(20)]})
    (run,) = runs_of(study)
    assert (run.t_r, run.start_time) == (3, 0)
    write(study / "task-a_bold.json", {"VolumeTiming": [i + i // 3 * 4 for i in range(20)]})
    assert "VolumeTiming is uneven" in refusal(study)


def test_runs_may_differ_and_come_in_order(tmp_path):
    new_study(tmp_path, "sub-01_task-a_run-10", "sub-02_task-a_run-1")
    add_run(
        tmp_path, "sub-01_task-a_run-2", sidecar={"RepetitionTime": 3}, t_r=3, shape=(3, 3, 1, 9)
    )
    found = [(run.entities["run"], run.t_r) for run in runs_of(tmp_path)]
    assert found == [("2", 3), ("10", 2), ("1", 2)]


def test_several_tasks(tmp_path):
    new_study(tmp_path, "sub-01_task-a", "sub-01_task-b")
    new_study(tmp_path, "sub-01_task-rest", events=None)
    assert [task.name for task in read(tmp_path, task_id=["b"]).tasks] == ["b"]
    assert "task rest has no events" in refusal(tmp_path, task_id=["a", "rest"])
    assert [run.events for run in runs_of(tmp_path, needs_events=False)] == [PARSED, PARSED, None]
    with pytest.warns(StudyWarning, match="task-rest: only networks"):
        assert [run.events for run in runs_of(tmp_path, keep_rest=True)] == [PARSED, PARSED, None]
    write(tmp_path / "sub-01/func/sub-01_task-rest_bold.nii.gz", "")
    with pytest.warns(StudyWarning, match="task-rest: left out"):
        assert [task.name for task in read(tmp_path).tasks] == ["a", "b"]


def test_echoes_are_one_run_and_phase_and_sbref_are_none(study):
    (study / BOLD).unlink()
    for echo in (1, 2):
        for part in ("mag", "phase"):
            name = f"sub-01_task-a_echo-{echo}_part-{part}"
            add_run(study, name, events=None, sidecar={"EchoTime": 0.05 / echo})
    write_image(study / "sub-01/func/sub-01_task-a_sbref.nii.gz", SHAPE[:3])
    (run,) = runs_of(study)
    assert [path.name[14:29] for path in run.images] == ["echo-2_part-mag", "echo-1_part-mag"]
    assert (run.echo_times, run.events) == ((0.025, 0.05), PARSED)
    write_image(run.images[1], (*SHAPE[:3], 19))
    assert "grid or length differs" in refusal(study)
    write(study / "sub-01/func/sub-01_task-a_echo-1_part-mag_bold.json", {})
    assert "no usable EchoTime" in refusal(study)


def test_a_run_stored_twice_or_aborted(study):
    twin = write_image((study / BOLD).with_suffix(""))
    assert "are the same run" in refusal(study)
    twin.unlink()
    write_image(study / BOLD, SHAPE[:3])
    assert "no time series" in refusal(study)


def test_a_dangling_link_names_datalad_but_does_not_stop_a_plan(study):
    (study / BOLD).unlink()
    (study / BOLD).symlink_to("../../.git/annex/objects/missing")
    assert "datalad get" in refusal(study)
    assert len(runs_of(study, open_images=False)) == 1


def test_the_path_to_a_study_means_nothing(tmp_path):
    root = new_study(
        tmp_path / "sub-x" / "task-old" / "derivatives" / "Étude [1] 100%", "sub-01_task-a"
    )
    new_study(root / "derivatives" / "boldscout", "sub-02_task-a")
    new_study(root / "backup", "sub-03_task-a")
    for options in ({}, {"participant_label": ["01"]}, {"bids_database_dir": tmp_path / "índex"}):
        assert [run.entities for run in runs_of(root, **options)] == [{"sub": "01", "task": "a"}]


def test_description_anatomy_attributes_and_sources(study):
    write(study / "dataset_description.json", '\ufeff{"Name": "Étude", "DatasetDOI": "doi:10.1/x"}')
    write(study / "participants.tsv", "participant_id\tsite\nsub-01\tBern\n")
    t1w = write_image(study / "sub-01/anat/sub-01_T1w.nii.gz", SHAPE[:3])
    found = read(study)
    (person,) = found.tasks[0].participants
    assert (found.name, found.doi) == ("Étude", "doi:10.1/x")
    assert (person.anatomy, person.attributes) == ((t1w,), {"site": "Bern"})
    assert set(found.source_files) == {path for path in study.rglob("*") if path.is_file()}
    write(study / "dataset_description.json", "{")
    with pytest.warns(StudyWarning, match="Going on without it"):
        assert read(study).name == "study"


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"run": [1, "2"]}, ["01", "02"]),
        ({"acquisition": None}, ["01", "02"]),
        ({"acq": "*", "datatype": "func", "suffix": "bold"}, ["03"]),
    ],
)
def test_filter_file(tmp_path, query, expected):
    new_study(tmp_path, "sub-1_task-a_run-01", "sub-1_task-a_run-02", "sub-1_task-a_acq-x_run-03")
    path = write(tmp_path / "code/filter.json", {"bold": query, "t2w": {}})
    assert [run.entities["run"] for run in runs_of(tmp_path, bids_filter_file=path)] == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({"bold": {"rnu": 1}}, "'rnu' is no entity"),
        ({"run": 1}, "not a filter for a kind of file"),
        ({"bold": {"run": 9}}, "no BOLD run passes"),
    ],
)
def test_a_mistaken_filter_file(study, tmp_path, content, words):
    assert words in refusal(study, bids_filter_file=write(tmp_path / "filter.json", content))


def add_fieldmap(study, sidecars, link):
    for name, fields in sidecars.items():
        write(study / f"sub-01/fmap/sub-01_{name}.json", fields | link)
    return [write_image(study / f"sub-01/fmap/sub-01_{name}.nii", SHAPE[:3]) for name in sidecars]


@pytest.mark.parametrize(
    "link",
    [
        {"IntendedFor": "func/sub-01_task-a_bold.nii.gz"},
        {"IntendedFor": [f"bids::{BOLD}"]},
        {"B0FieldIdentifier": "b0"},
    ],
)
def test_a_field_map_finds_its_run(study, link):
    add_run(study, "sub-01_task-a", sidecar=READOUT | {"B0FieldSource": "b0"})
    add_run(study, "sub-01_task-b", sidecar=READOUT | {"RepetitionTime": 2})
    sidecars = {"phasediff": {"EchoTime1": 0.005, "EchoTime2": 0.007}, "magnitude1": {}}
    phase, magnitude = add_fieldmap(study, sidecars, link)
    expected = FieldMap("phasediff", (phase,), magnitude, (0.005, 0.007))
    assert [run.fieldmap for run in runs_of(study)] == [expected, None]
    assert runs_of(study, ignore=["fieldmaps"])[0].fieldmap is None


@pytest.mark.parametrize(
    ("sidecars", "kind", "details"),
    [
        (
            {"phase1": {"EchoTime": 0.005}, "phase2": {"EchoTime": 0.007}},
            "phases",
            {"echo_times": (0.005, 0.007)},
        ),
        ({"fieldmap": {"Units": "rad/s"}}, "fieldmap", {"units": "rad/s"}),
        (
            {"dir-AP_epi": READOUT, "dir-PA_epi": {"PhaseEncodingDirection": "j"}},
            "epi",
            {"phase_encodings": ("j-", "j"), "total_readout_times": (0.05, 0.05)},
        ),
    ],
)
def test_kinds_of_field_map(study, sidecars, kind, details):
    add_run(study, "sub-01_task-a", sidecar=READOUT)
    paths = add_fieldmap(study, sidecars, {"IntendedFor": BOLD})
    assert runs_of(study)[0].fieldmap == FieldMap(kind, tuple(paths), **details)
    add_fieldmap(
        study,
        dict.fromkeys(sidecars, READOUT | {"PhaseEncodingDirection": "?"}),
        {"IntendedFor": BOLD},
    )
    assert "--ignore fieldmaps" in refusal(study)


@pytest.mark.parametrize(
    ("link", "words"), [({}, "no IntendedFor"), ({"IntendedFor": BOLD}, "PhaseEncodingDirection")]
)
def test_a_field_map_that_cannot_be_applied_is_announced(study, link, words):
    add_fieldmap(study, {"fieldmap": {"Units": "Hz"}}, link)
    with pytest.warns(StudyWarning, match=f"not used.*{words}"):
        assert runs_of(study)[0].fieldmap is None


def test_validator_errors_with_a_safe_reading_only_warn(study, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    add_run(study, "sub-01_task-a", EVENTS.replace("\t", ";"))
    write(study / "sub-01/notes.txt", "moved a lot")
    with pytest.warns(StudyWarning, match="validator found .*NOT_INCLUDED"):
        assert runs_of(study, skip_bids_validation=False)[0].events == PARSED
    assert not list(home.iterdir())


def test_validator_errors_without_one_stop_the_run(study):
    write_image(study / "sub-01/func/sub-02_task-a_bold.nii.gz")
    write_image(study / "sub-01/func/sub-01_task-a_backup-1_bold.nii.gz")
    with pytest.warns(StudyWarning, match="left out"):
        message = refusal(study, skip_bids_validation=False)
    assert "sub-02_task-a_bold.nii.gz: its name does not agree with the folder" in message
    assert "backup-1_bold.nii.gz: its name" in message
    write(study / ".bidsignore", "*backup*\n/sub-01/func/sub-02*\n")
    assert len(runs_of(study, skip_bids_validation=False)) == 1


def test_a_saved_index_is_built_once_and_never_stale(study, tmp_path, monkeypatch):
    builds, index = [], layout._index
    monkeypatch.setattr(layout, "_index", lambda *args: builds.append(1) or index(*args))
    database = tmp_path / "index"
    with ThreadPoolExecutor(2) as jobs:
        found = list(jobs.map(lambda _: layout.Layout(study, (), database), range(2)))
    assert [len(one.find("bold", [".nii.gz"])) for one in found] == [1, 1]
    assert len(builds) == 1
    saved = database / "layout_index.sqlite"
    os.utime(saved, (saved.stat().st_mtime - 0.05,) * 2)  # file times are coarse
    add_run(study, "sub-02_task-a")
    assert len(runs_of(study, bids_database_dir=database)) == 2
    write(saved, "not a database" * 99)
    assert len(runs_of(study, bids_database_dir=database)) == 2


def test_an_index_is_saved_on_a_file_system_without_locks(study, tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", Mock(side_effect=OSError(errno.ENOSYS, "no locks")))
    assert len(runs_of(study, bids_database_dir=tmp_path / "index")) == 1
    assert (tmp_path / "index/layout_index.sqlite").is_file()


def test_a_study_is_read_where_sqlite_cannot_lock_its_file(study, tmp_path, monkeypatch):
    failure = sqlite3.OperationalError("disk I/O error")
    monkeypatch.setattr("sqlite3.dbapi2.connect", Mock(side_effect=failure))
    with pytest.warns(StudyWarning, match="cannot be saved there .disk I/O error"):
        assert len(runs_of(study, bids_database_dir=tmp_path / "index")) == 1


def test_workers_import_neither_the_reader_nor_pybids():
    code = (
        "import sys, boldscout.inputs.study, boldscout.inputs.images\n"
        "assert not {'bids', 'boldscout.inputs.reader'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_confounds_that_preprocessing_cannot_give_are_refused_beforehand(study):
    assert runs_of(study, confounds=["motion:full", "scrub", "dvars", "motion_outlier*"])
    for strategy in ("moton", "compcor", "wm_csf"):
        assert f"{strategy!r} is not among the confounds" in refusal(study, confounds=[strategy])
    write_image(study / "sub-01/anat/sub-01_T1w.nii.gz", SHAPE[:3])
    assert runs_of(study, confounds=["scrubbing"])


def test_files_of_equal_rank_must_not_disagree(tmp_path):
    new_study(tmp_path, "sub-01_task-a_run-1")
    write(tmp_path / "run-1_bold.json", {"RepetitionTime": 2, "PhaseEncodingDirection": "j"})
    assert runs_of(tmp_path)[0].phase_encoding == "j"
    write(tmp_path / "run-1_bold.json", {"RepetitionTime": 3})
    assert "differ in RepetitionTime" in refusal(tmp_path)
    write(tmp_path / "sub-01/func/sub-01_task-a_run-01_events.tsv", EVENTS)
    assert "run-1_events.tsv apply to it" in refusal(tmp_path)
