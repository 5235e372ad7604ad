"""What happens to a run on a cluster: it is shared, killed, starved of disk, and changed."""

import json
import os
import random
import shlex
import shutil
import signal
import subprocess
import time
from functools import partial
from pathlib import Path

import pytest

from tests.app.running import checksums, command, run_process

pytestmark = pytest.mark.slow
QUICK = ("--n-restarts", 2, "--n-permutations", 20, "--response", "graded")
FLAGS = (*QUICK, "--skip-bids-validation")


@pytest.fixture(scope="module")
def undisturbed(small_study, run_app, tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    run_app(small_study, out, "group", *FLAGS)
    assert "group/task-images_desc-systems_profiles.tsv" in checksums(out)
    return out


@pytest.fixture(scope="module")
def bubblewrap():
    trial = "bwrap --ro-bind / / --unshare-all --uid 54321 true"
    if subprocess.run(trial, shell=True, capture_output=True).returncode:
        pytest.skip("needs bubblewrap, and leave to make namespaces")
    return shlex.split("bwrap --ro-bind / / --dev /dev --perms 1777 --tmpfs /dev/shm")


def start(*words):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    # A suite that runs in the background would pass on that it ignores Ctrl-C.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    return subprocess.Popen(command(*words), start_new_session=True, preexec_fn=heed, **pipes)


def read_until(job, text):
    seen = []
    while not seen or text not in seen[-1]:
        seen.append(job.stdout.readline())
        assert seen[-1], "".join(seen)


@pytest.mark.long
def test_an_unknown_user_with_nothing_to_write_to_and_no_network(
    small_study, undisturbed, bubblewrap, tmp_path
):
    home, out, scratch = (tmp_path / name for name in ("home", "out", "tmp"))
    for folder in (home / ".local/lib/python3.11/site-packages", out, scratch):
        folder.mkdir(parents=True)
    (home / ".local/lib/python3.11/site-packages/numpy.py").write_text("raise SystemExit(9)")
    cage = [*bubblewrap, "--bind", out, out, "--bind", scratch, scratch, "--chdir", "/"]
    cage += ["--unshare-all", "--uid", 54321]
    environment = {"HOME": str(home), "TMPDIR": str(scratch), "PATH": "/usr/bin"}
    environment |= {name: value for name, value in os.environ.items() if "OPENBLAS" in name}
    output = run_process(small_study, out, "group", *QUICK, before=cage, env=environment)
    assert "validator" not in output.lower()
    assert checksums(out) == checksums(undisturbed)


@pytest.mark.long
def test_participant_jobs_share_an_output_and_work_folder(
    small_study, undisturbed, run_app, tmp_path
):
    shared = (small_study, tmp_path / "out", "participant", *FLAGS, "-w", tmp_path / "work")
    jobs = [start(*shared, "--participant-label", label) for label in ("01", "02", "01")]
    for job in jobs:
        output = job.communicate()[0]
        assert job.returncode == 0, output
    output = run_app(small_study, tmp_path / "out", "group", *FLAGS).output
    assert "Preprocessing: up to date" in output and "Effects: up to date" in output
    assert checksums(tmp_path / "out") == checksums(undisturbed)


@pytest.mark.long
def test_a_run_that_is_killed_at_random_resumes(small_study, undisturbed, run_app, tmp_path):
    words = (small_study, tmp_path / "out", "group", *FLAGS)
    expected, moments = checksums(undisturbed), random.Random(0)
    for phase, kill in [("Preprocessing", os.killpg), ("Effects", os.kill), ("Group", os.killpg)]:
        with start(*words) as job:
            read_until(job, phase)
            time.sleep(moments.uniform(0, 1))
            kill(job.pid, signal.SIGKILL)
        assert job.returncode == -signal.SIGKILL
        assert checksums(tmp_path / "out").items() <= expected.items()
    run_app(*words)
    assert checksums(tmp_path / "out") == expected
    assert not list((tmp_path / "out").glob("[!.]*/**/.partial-*"))


def test_ctrl_c_ends_a_run_without_a_traceback(small_study, tmp_path):
    job = start(small_study, tmp_path, "group", *FLAGS)
    read_until(job, "Effects")
    os.killpg(job.pid, signal.SIGINT)
    output = job.communicate()[0]
    assert job.returncode == 1
    assert "Interrupted" in output and "Traceback" not in output


@pytest.mark.long
def test_a_full_disk_is_named_and_the_run_resumes(
    small_study, undisturbed, run_app, bubblewrap, tmp_path
):
    small, kept = tmp_path / "small", tmp_path / "kept"
    small.mkdir()
    size = sum(path.stat().st_size for path in undisturbed.rglob("*.nii.gz")) // 2
    cage = [*bubblewrap, "--bind", tmp_path, tmp_path, "--size", size, "--tmpfs", small]
    # What the full disk holds is copied out before it vanishes.
    cage += ["sh", "-c", '"$@"; status=$?; cp -a small kept; exit $status', "sh"]
    words = command(small_study, small, "group", *FLAGS, "-w", tmp_path / "work")
    environment = os.environ | {"TMPDIR": str(tmp_path), "MPLCONFIGDIR": str(tmp_path / "fonts")}
    done = subprocess.run(
        [*map(str, cage), *words], capture_output=True, text=True, cwd=tmp_path, env=environment
    )
    assert done.returncode == 1
    assert "disk is full" in done.stderr and "Traceback" not in done.stderr
    assert checksums(kept).items() < checksums(undisturbed).items()
    run_app(small_study, kept, "group", *FLAGS)
    assert checksums(kept) == checksums(undisturbed)


def test_a_changed_input_is_recomputed_and_a_rerun_says_so(
    small_study, undisturbed, run_app, tmp_path
):
    study = Path(shutil.copytree(small_study, tmp_path / "moved"))
    out = Path(shutil.copytree(undisturbed, tmp_path / "out"))
    events = sorted(study.glob("sub-02/func/*_events.tsv"))[0]
    events.write_text("".join(events.read_text().splitlines(keepends=True)[:-3]))
    config = out / "logs" / "config.toml"
    config.write_text(config.read_text().replace('numpy = "', 'numpy = "0.'))
    output = run_app(study, out, "group", "--config-file", config).output
    assert f"changed: sub-02/func/{events.name}" in output
    assert "Versions differ" in output and "numpy 0." in output
    assert "Preprocessing: up to date" in output
    before, after = checksums(undisturbed), checksums(out)
    changed = {
        name[:6] for name in after if "effect_statmap" in name and after[name] != before[name]
    }
    assert changed == {"sub-02"}
    profiles = "group/task-images_desc-systems_profiles.tsv"
    assert after[profiles] != before[profiles]


def test_results_of_other_settings_are_set_aside(small_study, undisturbed, run_app, tmp_path):
    out = Path(shutil.copytree(undisturbed, tmp_path / "out"))
    changed = ("--analysis", "profiles", "--hrf-model", "canonical")
    output = run_app(small_study, out, "group", *FLAGS, *changed).output
    assert "systems results came from other inputs or settings" in output
    assert not [name for name in checksums(out) if "desc-systems" in name]
    kept = {name: sha for name, sha in checksums(undisturbed).items() if "desc-systems" in name}
    assert checksums(out / "superseded") == kept
    assert "Dirichlet" not in (out / "logs" / "CITATION.md").read_text()


def test_restarts_as_separate_jobs_give_the_same_bytes(small_study, undisturbed, run_app, tmp_path):
    out = Path(shutil.copytree(undisturbed, tmp_path / "out"))
    (tmp_path / "plugin.yml").write_text("plugin: Linear\n")
    plugin = ("--use-plugin", tmp_path / "plugin.yml", "--write-graph")
    run_app(small_study, out, "group", *FLAGS, *plugin)
    assert "restart1" in (out / "logs" / "graphs" / "group_analyses.dot").read_text()
    assert checksums(out) == checksums(undisturbed)


def test_a_foreign_output_folder_is_left_alone(small_study, run_app, tmp_path):
    (tmp_path / "dataset_description.json").write_text(json.dumps({"Name": "fMRIPrep"}))
    assert "did not write" in run_app(small_study, tmp_path, "group", status=2).output
    assert [path.name for path in tmp_path.iterdir()] == ["dataset_description.json"]
