"""Turn graphs into a Nipype workflow, run what is missing or stale, and publish it."""

import errno
import gc
import os
import re
import shutil
import uuid
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from nipype.pipeline import engine as nipype

from boldscout.derivatives import manifests
from boldscout.derivatives.atomic import write_text
from boldscout.derivatives.checksums import Checksums
from boldscout.derivatives.manifests import Manifest
from boldscout.errors import InputError, StepError, raise_together
from boldscout.workflows.engine.fingerprints import Fingerprints, digest
from boldscout.workflows.engine.graph import Graph, Step, outcome_of
from boldscout.workflows.engine.interface import (
    Call,
    Port,
    RunStep,
    failure_of,
    map_items,
    notices_of,
)
from boldscout.workflows.engine.plugins import choose_plugin
from boldscout.workflows.settings import Settings


class Display(Protocol):
    """Where a run shows how it is getting on."""

    def start_phase(self, title: str, n_steps: int) -> None: ...
    def step_started(self, name: str) -> None: ...
    def step_finished(self) -> None: ...
    def end_phase(self) -> None: ...
    def say(self, text: str) -> None: ...
    def notice(self, text: str) -> None: ...


@dataclass(frozen=True)
class Product:
    """A graph, and the manifest that says whose it is."""

    graph: Graph
    manifest: Manifest


class Engine:
    def __init__(self, settings: Settings, display: Display) -> None:
        self.settings = settings
        self.display = display
        self.plugin = choose_plugin(settings)
        self.root = settings.output_dir
        self.work = settings.work_dir or self.root / ".cache" / "work"
        self.checksums = Checksums(self.root / ".cache" / "checksums")

    def run(self, title: str, products: Sequence[Product], force: bool = False) -> None:
        """Make those of the products that the output folder lacks, as one Nipype workflow."""
        if not products:
            return
        workflow = nipype.Workflow(_node_name(title.lower().replace(" ", "_")), str(self.work))
        graphs = [self._workflow_of(product, force) for product in products]
        stale = [graph for graph in graphs if graph is not None]
        workflow.add_nodes(stale)
        self.display.start_phase(title, len(workflow.list_node_names()))
        if stale:
            self._execute(workflow)
        for graph in () if self.settings.work_dir else stale:
            shutil.rmtree(self.work / workflow.name / graph.name)
        self.display.end_phase()
        for product in products:
            done = manifests.read_manifest(product.manifest.path(self.root))
            for notice in done.notices if done else ():
                self.display.notice(notice)

    def _workflow_of(self, product: Product, force: bool) -> Any:
        graph = product.graph
        fingerprints = Fingerprints(graph, self.checksums)
        manifest = replace(
            product.manifest,
            fingerprint=digest((fingerprints.of_graph, product.manifest)),
            inputs={
                path.relative_to(self.root).as_posix(): checksum
                for path, checksum in fingerprints.files.items()
                if path.is_relative_to(self.root)
            },
            methods=graph.methods,
            references=graph.references,
        )
        if not force and self._is_current(manifest):
            return None
        workflow = nipype.Workflow(_node_name(manifest.name))
        nodes: dict[Step, Any] = {}
        for step in graph.steps:
            nodes[step] = self._add_node(workflow, step, fingerprints.of_step[step], nodes)
            nodes[step].overwrite = force or None
        arguments = {
            "steps": graph.steps,
            "published": graph.published,
            "root": self.root,
            "manifest": manifest,
            "checksums": self.checksums,
            "keep_work": self.settings.work_dir is not None,
        }
        last = self._add_node(workflow, Step("_publish", _publish, arguments, 0.1, 1), "", nodes)
        last.overwrite = last.run_without_submitting = True
        return workflow

    def _is_current(self, manifest: Manifest) -> bool:
        found = manifests.read_manifest(manifest.path(self.root))
        if found is None or found.fingerprint != manifest.fingerprint:
            return False
        return manifests.unchanged(self.root, found.files, self.checksums)

    def _add_node(self, workflow: Any, step: Step, fingerprint: str, nodes: dict[Step, Any]) -> Any:
        ports = {source: Port(f"from_{at}") for at, source in enumerate(step.upstream())}
        arguments = {
            name: map_items(lambda item: ports[item] if isinstance(item, Step) else item, value)
            for name, value in step.arguments.items()
        }
        interface = RunStep(
            fingerprint=fingerprint, call=Call(step.function, arguments, step.threads)
        )
        node = nipype.Node(
            interface, _node_name(step.name), mem_gb=step.mem_gb, n_procs=step.threads
        )
        node.plugin_args = self.plugin.node_arguments(step.mem_gb, step.threads)
        workflow.add_nodes([node])
        for source, port in ports.items():
            setattr(node.inputs, port.name, "")
            workflow.connect(nodes[source], "folder", node, port.name)
        return node

    def _execute(self, workflow: Any) -> None:
        workflow.config["execution"] = {
            "check_version": False,
            "crashdump_dir": str(self.work / "crashes"),
            "crashfile_format": "txt",
            "create_report": False,
            "poll_sleep_duration": 0 if self.plugin.is_local else 1,
            "remove_unnecessary_outputs": False,
            "stop_on_first_crash": self.settings.stop_on_first_crash,
        }
        if self.settings.write_graph:
            self._write_graph(workflow)
        failed = []

        def on_status(node: Any, status: str) -> None:
            if status == "start":
                self.display.step_started(node.fullname.partition(".")[2].replace("_", " "))
            elif status == "end":
                self.display.step_finished()
            else:
                failed.append(node)

        # Nipype collects garbage at every poll, which is slow unless older objects are left out.
        gc.freeze()
        try:
            workflow.run(self.plugin.start(on_status))
        except Exception as error:
            self._explain(failed, error)
        finally:
            gc.unfreeze()

    def _write_graph(self, workflow: Any) -> None:
        folder = self.root / "logs" / "graphs"
        folder.mkdir(parents=True, exist_ok=True)
        workflow.write_hierarchical_dotfile(str(folder / f"{workflow.name}.dot"), colored=True)

    def _explain(self, failed: list[Any], error: Exception) -> None:
        """Raise one plain error for the nodes that failed."""
        if os.strerror(errno.ENOSPC) in f"{error} {error.__cause__}":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from error
        failures = [(node.fullname, failure_of(Path(node.output_dir()))) for node in failed]
        raise_together(
            InputError(why["message"]) for _, why in failures if why and why["bad_input"]
        )
        if not failures and not isinstance(error, BrokenExecutor):
            raise error
        name, why = failures[0] if failures else ("of a worker", None)
        if why is None:
            raise StepError(
                f"The step {name} ended without a result; it may have run out of memory or disk "
                f"space. Lower --nprocs or set --mem, and run the same command again to resume. "
                f"Nipype's account is in {self.work / 'crashes'}."
            ) from error
        log = write_text(self.root / "logs" / f"crash-{name}.txt", why["traceback"])
        raise StepError(f"The step {name} failed: {why['message']}\nDetails: {log}") from error


def _publish(
    out: Path,
    *,
    steps: list[Path],
    published: list[Path],
    root: Path,
    manifest: Manifest,
    checksums: Checksums,
    keep_work: bool,
) -> None:
    notices = [*manifest.notices, *(notice for step in steps for notice in notices_of(step))]
    methods = [*manifest.methods, *(text for step in steps for text in outcome_of(step))]
    manifest = replace(
        manifest, notices=list(dict.fromkeys(notices)), methods=list(dict.fromkeys(methods))
    )
    manifests.publish(root, manifest, published, checksums)
    for step in () if keep_work else steps:
        # Renamed first, since Nipype would take a half-deleted folder for a cached result.
        shutil.rmtree(step.parent.rename(out / uuid.uuid4().hex))


def _node_name(name: str) -> str:
    safe = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return name if safe == name else f"{safe}_{digest(name)[:8]}"
