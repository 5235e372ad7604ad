"""The engine, on a graph of two small steps."""

import errno
import os
import signal
from dataclasses import replace
from pathlib import Path

import pytest
from traits.api import TraitError

from boldscout.derivatives.manifests import Manifest, read_manifest
from boldscout.errors import InputError, StepError, warn
from boldscout.workflows.engine.graph import Graph
from boldscout.workflows.engine.plugins import Plugin
from boldscout.workflows.engine.runner import Engine, Product
from boldscout.workflows.engine.step_folder import writes
from boldscout.workflows.settings import Settings


class Quiet:
    def __init__(self):
        self.notices = []
        self.notice = self.notices.append

    def __getattr__(self, name):
        return lambda *arguments: None


def shout(out, *, source, log):
    with open(log, "a") as file:  # noqa: PTH123
        file.write("shout ")
    text = source.read_text()
    if text == "bad":
        raise InputError(f"{source}: is bad.")
    if text == "bug":
        raise ZeroDivisionError("a bug")
    if text == "full":
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    if text == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    warn("It was loud.")
    (out / "loud").write_text(text.upper())


def save(out, *, loud, name, log):
    with open(log, "a") as file:  # noqa: PTH123
        file.write("save ")
    (out / name).write_text((loud[0] / "loud").read_text())
    (out / "_private").write_text("")


@pytest.fixture
def settings(tmp_path):
    return Settings(tmp_path / "in", tmp_path / "out", work_dir=tmp_path / "work")


@pytest.fixture
def run(tmp_path):
    def run(settings, text="a", name="result.txt", folder="here"):
        """Returns the steps that ran."""
        source, log = tmp_path / folder / "source", tmp_path / "log"
        source.parent.mkdir(exist_ok=True)
        source.write_text(text)
        log.write_text("")
        graph, display = Graph("example"), Quiet()
        loud = graph.step("shout", shout, mem_gb=0.1, source=source, log=str(log))
        graph.publish(graph.step("save", save, mem_gb=0.1, loud=[loud], name=name, log=str(log)))
        Engine(settings, display).run("Test", [Product(graph, Manifest("example", "t"))])
        assert display.notices == ["It was loud."]
        return log.read_text().split()

    return run


def test_only_what_depends_on_a_change_runs_again(run, settings):
    out = settings.output_dir
    assert run(settings) == ["shout", "save"]
    assert run(settings) == []
    assert run(replace(settings, work_dir=None), folder="moved") == []
    assert run(settings, name="other.txt") == ["save"]
    assert sorted(path.name for path in out.iterdir() if path.is_file()) == ["other.txt"]
    assert run(settings, text="b", name="other.txt") == ["shout", "save"]
    assert (out / "other.txt").read_text() == "B"


@pytest.mark.parametrize("keep_work", [True, False])
def test_an_edited_result_is_restored(run, settings, keep_work):
    settings = settings if keep_work else replace(settings, work_dir=None)
    run(settings)
    (settings.output_dir / "result.txt").write_text("edited")
    assert run(settings) == ([] if keep_work else ["shout", "save"])
    assert (settings.output_dir / "result.txt").read_text() == "A"


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("bad", InputError, "source: is bad"),
        ("bug", StepError, r"failed: a bug\nDetails: .*crash"),
        ("full", OSError, "No space left"),
        ("killed", StepError, "out of memory"),
    ],
)
def test_a_failure_is_explained_and_publishes_nothing(run, settings, text, kind, message):
    with pytest.raises(kind, match=message):
        run(settings, text=text)
    assert read_manifest(Manifest("example", "t").path(settings.output_dir)) is None
    assert run(settings) == ["shout", "save"]


def test_the_graph_can_be_written(run, settings):
    run(replace(settings, write_graph=True))
    drawn = (settings.output_dir / "logs" / "graphs" / "test.dot").read_text()
    assert '.shout" -> "group_task-t_example.save" [label="loud_0"]' in drawn


def test_a_scheduler_is_asked_for_each_steps_resources():
    assert Plugin("SLURM", {}).node_arguments(1.6, 4) == {
        "sbatch_args": " --cpus-per-task=4 --mem=2048M"
    }
    own = Plugin("SGE", {"resource_args": "-pe omp {threads}"})
    assert own.node_arguments(1, 2) == {"qsub_args": " -pe omp 2"}


def test_a_graph_is_a_nipype_workflow_with_named_typed_ports(tmp_path):
    graph = Graph("example")
    steps = [graph.step(f"count{n}", count, mem_gb=0.1, up_to=n) for n in (2, 3)]
    total = graph.step("total", add, mem_gb=0.1, numbers=[step.output("text") for step in steps])
    assert {"numbers_0", "numbers_1"} <= set(total.inputs.trait_names())
    with pytest.raises(TraitError):
        steps[0].inputs.up_to = "many"
    graph.base_dir = str(tmp_path)
    for up_to, expected in [(2, "01012"), (1, "0012")]:
        steps[0].inputs.up_to = up_to
        done = {node.name: node.result.outputs for node in graph.run()}
        assert Path(done["total"].out_dir, "all").read_text() == expected


@writes(text="text")
def count(out, *, up_to: int):
    (out / "text").write_text("".join(map(str, range(up_to))))


def add(out, *, numbers: list[Path]):
    (out / "all").write_text("".join(path.read_text() for path in numbers))
