"""The engine under a stand-in for SLURM that drops, kills and delays jobs."""

import itertools
import multiprocessing
import os
import random
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import pytest

from boldscout.derivatives import manifests
from boldscout.derivatives.manifests import Manifest, read_manifest
from boldscout.errors import StepError
from boldscout.workflows.engine import schedulers
from boldscout.workflows.engine.graph import Graph
from boldscout.workflows.engine.resources import granted_gigabytes
from boldscout.workflows.engine.runner import Engine, Product
from boldscout.workflows.engine.step_folder import writes
from boldscout.workflows.settings import Settings
from tests.core.test_engine import Quiet
from tests.inputs.builders import write


@writes(word="word")
def first(out, *, word: str):
    (out / "word").write_text(word)


def second(out, *, word, name: str):
    (out / name).write_text(word.read_text())


class Cluster:
    """Jobs run in a fork of this process, since each would take seconds to import Nipype."""

    def __init__(self, monkeypatch, folder):
        self.fate, self.n_jobs, self.late = lambda: "runs", 0, []
        self.questions = folder / "questions"
        for name, script in {"sbatch": "", "squeue": f'echo "$*" >> {self.questions}'}.items():
            (folder / name).write_text(f"#!/bin/sh\n{script}\n")
            (folder / name).chmod(0o755)
        monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
        monkeypatch.setattr(schedulers, "_SHORTEST_POLL_SECONDS", 0)
        monkeypatch.setattr("nipype.pipeline.plugins.base.sleep", lambda _: time.sleep(0.02))
        monkeypatch.setattr(schedulers.Slurm, "_submit_job", self.submit_function())

    def submit_function(self):
        def submit(plugin, node, updatehash=False):
            self.n_jobs += 1
            plugin._pending[self.n_jobs] = node.output_dir()
            fate = self.fate()
            if fate == "outlives the run":
                self.late.append(node)
            elif fate != "dropped":
                self.start(node, fate)
            return self.n_jobs

        return submit

    def start(self, node, fate):
        def job():
            if fate == "killed":
                node.interface._run_interface = lambda _: os._exit(9)
            time.sleep(0.1 if fate == "delayed" else 0)
            node.run()

        process = multiprocessing.get_context("fork").Process(target=job)
        process.start()
        process.join(0 if fate == "delayed" else None)


@pytest.fixture
def cluster(monkeypatch, tmp_path):
    yield Cluster(monkeypatch, tmp_path)
    for process in multiprocessing.active_children():
        process.join()


@pytest.fixture
def settings(tmp_path):
    plugin = tmp_path / "slurm.yml"
    plugin.write_text("plugin: SLURM\nplugin_args: {job_finished_timeout: 0.5}\n")
    return Settings(tmp_path, tmp_path / "out", work_dir=tmp_path / "work", use_plugin=plugin)


def run(settings, word, names=("a", "b")):
    products = []
    for name in names:
        graph = Graph(name)
        made = graph.step("first", first, mem_gb=0.1, word=word).output("word")
        graph.publish(graph.step("second", second, mem_gb=0.1, word=made, name=name))
        products.append(Product(graph, Manifest(name, "t")))
    Engine(settings, Quiet()).run("Test", products)
    return {(settings.output_dir / name).read_text() for name in names}


@pytest.mark.slow
def test_no_run_ends_well_with_a_stale_result_and_running_again_completes_it(cluster, settings):
    chance, outcomes = random.Random(0), []
    fates = ["runs"] * 6 + ["delayed", "delayed", "dropped", "killed", "outlives the run"]
    for word in map(str, range(8)):
        late, cluster.late = cluster.late, []
        for node in late:  # of the previous settings
            cluster.start(node, "delayed")
        cluster.fate = lambda: chance.choice(fates)
        try:
            outcomes.append(run(settings, word) == {word})
        except StepError as error:
            assert "ended without a result" in str(error)
            outcomes.append("failed")
            cluster.fate = lambda: "runs"
            assert run(settings, word) == {word}
    assert set(outcomes) == {True, "failed"}


def test_a_dropped_job_leaves_the_earlier_result_under_its_own_fingerprint(cluster, settings):
    run(settings, "old")
    path = Manifest("a", "t").path(settings.output_dir)
    before, cluster.fate = read_manifest(path), lambda: "dropped"
    with pytest.raises(StepError, match="scheduler may have cancelled"):
        run(settings, "new")
    assert read_manifest(path) == before


def test_a_publish_that_fails_fails_the_run_and_deletes_nothing(cluster, settings, monkeypatch):
    def refuse(*arguments):
        raise PermissionError("the output folder is locked")

    settings = replace(settings, work_dir=None)
    with monkeypatch.context() as patch, pytest.raises(StepError, match="folder is locked"):
        patch.setattr(manifests, "publish", refuse)
        run(settings, "word")
    n_jobs = cluster.n_jobs
    assert run(settings, "word") == {"word"}
    assert cluster.n_jobs == n_jobs


def test_the_queue_is_asked_about_all_jobs_at_once(cluster, settings):
    run(settings, "word", names="abcd")
    asked = [line.split()[1] for line in cluster.questions.read_text().splitlines()]
    assert asked == ["1,2,3,4", "5,6,7,8"]


def test_questions_grow_rare_while_nothing_changes(monkeypatch):
    clock, asked = [100.0], []
    monkeypatch.setattr(schedulers.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(schedulers.Slurm, "_queued", lambda _, jobs: asked.append(jobs) or jobs)
    plugin = schedulers.Slurm({})
    plugin._pending = {1: "", 2: ""}
    for now in range(100, 700):
        clock[0] = now
        assert plugin._is_pending(1) and plugin._is_pending(2)
    assert 20 <= len(asked) <= 25


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/slurm/job/step", {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": 2**31}),
        ("5:cpu:/\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 2**31}),
        ("0::/", {"memory.max": 2**31}),
    ],
)
def test_memory_is_the_least_of_the_own_control_group_and_its_parents(tmp_path, membership, limits):
    write(tmp_path / "proc/self/cgroup", membership)
    for name, limit in limits.items():
        write(tmp_path / "sys/fs/cgroup" / name, f"{limit}\n")
    assert granted_gigabytes(tmp_path) == pytest.approx(1.8)


def test_memory_granted_for_each_cpu(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "512")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    assert granted_gigabytes(tmp_path) == pytest.approx(1.8)


def test_the_job_array_binds_every_folder_that_it_is_given(tmp_path):
    for folder in ("my study/sub-01", "fmriprep"):
        (tmp_path / folder).mkdir(parents=True)
    write(tmp_path / "sbatch", "#!/bin/bash\nbash > /dev/null\necho 1\n").chmod(0o755)
    write(tmp_path / "apptainer", '#!/bin/bash\nprintf "%s\\n" "$@" > words\n').chmod(0o755)
    script = Path(__file__).parents[2] / "containers" / "job_array.sh"
    words = [script, "my study", "out", "--derivatives=fmriprep", "-w", "work", "--mask-p", "0.1"]
    path = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    subprocess.run(words, cwd=tmp_path, env=path, check=True, capture_output=True)
    given = (tmp_path / "words").read_text().replace(f"{tmp_path}/", "").splitlines()
    bound = [word for flag, word in itertools.pairwise(given) if flag == "--bind"]
    assert bound == ["my study:my study:ro", "out", "fmriprep", "work"]
