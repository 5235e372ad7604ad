"""Run those graphs whose products are missing or stale, as one Nipype workflow."""

import errno
import gc
import os
import shutil
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nipype.pipeline import engine as nipype

from boldscout.derivatives import manifests
from boldscout.derivatives.atomic import write_text
from boldscout.derivatives.checksums import Checksums
from boldscout.derivatives.manifests import Manifest
from boldscout.errors import InputError, StepError, raise_together
from boldscout.workflows.engine import drawing
from boldscout.workflows.engine.display import Display
from boldscout.workflows.engine.fingerprints import Fingerprints, digest
from boldscout.workflows.engine.graph import Graph, node_name
from boldscout.workflows.engine.interface import failure_of
from boldscout.workflows.engine.plugins import choose_plugin
from boldscout.workflows.engine.publishing import publish
from boldscout.workflows.settings import Settings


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
        #: Of each product so far, whether it was made or was up to date.
        self.manifests: list[Manifest] = []
        self._drawn: list[drawing.Drawn] = []

    def run(
        self,
        title: str,
        products: Sequence[Product],
        force: bool = False,
        when_idle: Callable[[], None] | None = None,
    ) -> None:
        """Make those of the products that the output folder lacks.

        `when_idle` may be called while this process waits for the steps.
        """
        if not products:
            return
        workflow = nipype.Workflow(node_name(title.lower().replace(" ", "_")), str(self.work))
        planned, stale = [], []
        for product in products:
            fingerprints = Fingerprints(product.graph, self.checksums)
            manifest = self._manifest_of(product, fingerprints)
            planned.append(drawing.Drawn(product.graph, manifest))
            if force or not self._is_current(manifest):
                stale.append(
                    (self._runnable(product.graph, manifest, fingerprints, force), manifest)
                )
        workflow.add_nodes([graph for graph, _ in stale])
        if self.settings.write_graph:
            self._draw(workflow.name, planned)
        self.display.start_phase(title, sum(len(graph.steps) for graph, _ in stale))
        if stale:
            self._execute(workflow, when_idle)
        if late := [manifest.name for _, manifest in stale if not self._published(manifest)]:
            raise StepError(f"{late[0]} was not published. Run the same command again to resume.")
        for graph, _ in stale:
            self._tidy(self.work / workflow.name / graph.name, graph)
        self.display.end_phase()
        for done in filter(None, (self._published(product.manifest) for product in planned)):
            self.manifests.append(done)
            for notice in done.notices:
                self.display.notice(notice)

    def draw_run(self) -> None:
        """With --write-graph, draw all phases so far as one graph."""
        if self._drawn:
            drawing.render(drawing.draw(self.root, "boldscout", self._drawn), self._drawn)

    def _draw(self, phase: str, products: Sequence[drawing.Drawn]) -> None:
        drawing.draw(self.root, phase, products)
        self._drawn += products

    def _manifest_of(self, product: Product, fingerprints: Fingerprints) -> Manifest:
        return replace(
            product.manifest,
            fingerprint=digest((fingerprints.of_graph, product.manifest)),
            inputs={
                path.relative_to(self.root).as_posix(): checksum
                for path, checksum in fingerprints.files.items()
                if path.is_relative_to(self.root)
            },
            methods=product.graph.methods,
            references=product.graph.references,
            decisions=product.graph.decisions,
        )

    def _published(self, manifest: Manifest) -> Manifest | None:
        found = manifests.read_manifest(manifest.path(self.root))
        return found if found and found.fingerprint == manifest.fingerprint else None

    def _is_current(self, manifest: Manifest) -> bool:
        found = self._published(manifest)
        return found is not None and manifests.unchanged(self.root, found.files, self.checksums)

    def _runnable(
        self, graph: Graph, manifest: Manifest, fingerprints: Fingerprints, force: bool
    ) -> Graph:
        """A copy that is named after its product, knows what is cached, and ends by publishing."""
        own: Graph = graph.clone(node_name(manifest.name))
        for step in own.steps:
            step.inputs.fingerprint = fingerprints.of_step[step.name]
            step.overwrite = force or None
            step.plugin_args = self.plugin.node_arguments(step.mem_gb, step.threads)
        own.step(
            "_publish",
            publish,
            mem_gb=0.1,
            steps=list(own.steps),
            fingerprints=list(fingerprints.of_step.values()),
            published=own.published,
            root=self.root,
            manifest=manifest,
            checksums=self.checksums,
            keep_work=self.settings.work_dir is not None,
        ).run_without_submitting = True
        return own

    def _tidy(self, folder: Path, graph: Graph) -> None:
        """Once a product is published, keep only its latest results, and only in a --work-dir."""
        if not self.settings.work_dir:
            shutil.rmtree(folder)
            return
        for step in graph.steps[:-1]:
            for result in (folder / step.name).iterdir():
                if result.is_dir() and not step.inputs.fingerprint.startswith(result.name):
                    shutil.rmtree(result)

    def _execute(self, workflow: Any, when_idle: Callable[[], None] | None) -> None:
        workflow.config["execution"] = {
            "check_version": False,
            "crashdump_dir": str(self.work / "crashes"),
            "crashfile_format": "txt",
            "create_report": False,
            "poll_sleep_duration": 0 if self.plugin.is_local else 1,
            "remove_unnecessary_outputs": False,
            "stop_on_first_crash": self.settings.stop_on_first_crash,
        }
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
            workflow.run(self.plugin.start(on_status, when_idle))
        except Exception as error:
            self._explain(failed, error)
        finally:
            gc.unfreeze()
        if failed:  # A scheduler's plugin raises nothing for a node that it ran itself.
            self._explain(failed, RuntimeError("A step failed."))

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
        if why is None and not self.plugin.is_local:
            raise StepError(
                f"The job of step {name} ended without a result; the scheduler may have cancelled "
                f"it, or it may have run out of time or memory. Run the same command again to "
                f"resume. The jobs' logs are in the batch folders under {self.work}."
            ) from error
        if why is None:
            raise StepError(
                f"The step {name} ended without a result; it may have run out of memory or disk "
                f"space. Lower --nprocs or set --mem, and run the same command again to resume. "
                f"Nipype's account is in {self.work / 'crashes'}."
            ) from error
        log = write_text(self.root / "logs" / f"crash-{name}.txt", why["traceback"])
        raise StepError(f"The step {name} failed: {why['message']}\nDetails: {log}") from error
