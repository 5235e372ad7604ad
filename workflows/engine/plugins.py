"""Who runs the nodes: this machine's processes, or the scheduler that `--use-plugin` names."""

import math
import multiprocessing
import os
import re
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from nipype.pipeline import plugins
from threadpoolctl import ThreadpoolController

from boldscout.errors import Problem
from boldscout.inputs.text import read_text
from boldscout.workflows.engine.schedulers import Pbs, Sge, Slurm
from boldscout.workflows.flags.common import RunSettings

# For each scheduler: its command, its argument in Nipype, and how a job asks for resources.
_SCHEDULERS = {
    "SLURM": ("sbatch", "sbatch_args", "--cpus-per-task={threads} --mem={megabytes}M"),
    "PBS": ("qsub", "qsub_args", "-l nodes=1:ppn={threads},mem={megabytes}mb"),
    "SGE": ("qsub", "qsub_args", "-pe smp {threads} -l h_rss={megabytes}M"),
}
_LOCAL = ("MultiProc", "Linear")
_INTERPRETER_GB = 0.4
_OMP_PAUSE_HARD = 2


@dataclass(frozen=True)
class Plugin:
    name: str
    arguments: dict[str, Any]

    @property
    def is_local(self) -> bool:
        return self.name in _LOCAL

    def node_arguments(self, mem_gb: float, threads: int) -> dict[str, str]:
        if self.is_local:
            return {}
        _, key, request = _SCHEDULERS[self.name]
        megabytes = math.ceil(1024 * (mem_gb + _INTERPRETER_GB))
        request = self.arguments.get("resource_args", request)
        return {key: " " + request.format(threads=threads, megabytes=megabytes)}

    def start(self, status_callback: Any, when_idle: Callable[[], None] | None = None) -> Any:
        """Only this machine's workers call `when_idle`: once, when no step can be started."""
        os.environ.setdefault("LOGNAME", "boldscout")  # Nipype names a scheduler's jobs after it
        arguments = {**self.arguments, "status_callback": status_callback}
        if self.name == "MultiProc":
            return LocalWorkers(arguments, when_idle)
        kinds = {"Linear": plugins.LinearPlugin, "SLURM": Slurm, "PBS": Pbs, "SGE": Sge}
        return kinds[self.name](plugin_args=arguments)


def choose_plugin(settings: RunSettings) -> Plugin:
    name, arguments = _read(settings.use_plugin) if settings.use_plugin else ("MultiProc", {})
    if name == "MultiProc":
        limits = {"n_procs": settings.nprocs, "raise_insufficient": False}
        arguments = limits | ({"memory_gb": settings.mem} if settings.mem else {}) | arguments
    work = settings.work_dir or settings.output_dir
    if name in _SCHEDULERS and re.search(r"[\s'\"$&;()]", str(work)):
        cause = "has a space or a shell character, which Nipype cannot pass to a scheduler"
        raise Problem(work, cause, "Give a --work-dir with a plain path").error()
    return Plugin(name, arguments)


def _read(path: Path) -> tuple[str, dict[str, Any]]:
    remedy = "Write it as 'plugin: SLURM' and, optionally, 'plugin_args:' with a mapping"
    try:
        content = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        cause = f"is not valid YAML ({' '.join(str(error).split())})"
        raise Problem(path, cause, remedy).error() from error
    if not isinstance(content, dict) or not isinstance(content.get("plugin_args") or {}, dict):
        raise Problem(path, "does not describe a Nipype plugin", remedy).error()
    if unknown := sorted(map(str, set(content) - {"plugin", "plugin_args"})):
        raise Problem(path, f"has the unknown key {unknown[0]!r}", remedy).error()
    known = {name.lower(): name for name in (*_LOCAL, *_SCHEDULERS)}
    name = known.get(str(content.get("plugin")).lower())
    if name is None:
        cause = f"names the plugin {content.get('plugin')!r}"
        raise Problem(path, cause, f"Use one of {', '.join(known.values())}").error()
    if name in _SCHEDULERS and not shutil.which(_SCHEDULERS[name][0]):
        cause = f"asks for {name}, but {_SCHEDULERS[name][0]} is not on the PATH"
        raise Problem(path, cause, "Run on a submit host, or leave out --use-plugin").error()
    return name, content.get("plugin_args") or {}


class LocalWorkers(plugins.MultiProcPlugin):  # type: ignore[misc]
    """Nipype's MultiProc, which neither waits for a killed worker nor leaves any behind."""

    def __init__(
        self, plugin_args: dict[str, Any], when_idle: Callable[[], None] | None = None
    ) -> None:
        super().__init__(plugin_args=plugin_args)
        self._when_idle = when_idle
        # Forking spares each worker its imports.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self.pool = ProcessPoolExecutor(self.processors, context, _start_worker, (os.getpid(),))

    def run(self, *arguments: Any, **keywords: Any) -> None:
        _end_openmp_threads()
        try:
            super().run(*arguments, **keywords)
        finally:
            for worker in list((self.pool._processes or {}).values()):
                worker.kill()
            self.pool.shutdown(cancel_futures=True)

    def _send_procs_to_workers(self, *arguments: Any, **keywords: Any) -> None:
        """Then sleep until a step ends, where Nipype would poll."""
        n_started = self.proc_done.sum()
        super()._send_procs_to_workers(*arguments, **keywords)
        if self.proc_done.sum() == n_started:
            chore, self._when_idle = self._when_idle, None
            if chore:
                chore()
            wait(self._task_obj.values(), return_when=FIRST_COMPLETED)

    def _async_callback(self, future: Future[Any]) -> None:
        if not future.cancelled() and future.exception() is None:
            super()._async_callback(future)

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        return future.result() if future.done() else None


def _end_openmp_threads() -> None:
    """A fork would wait for ever for the threads that GNU OpenMP keeps from an earlier fit."""
    for library in ThreadpoolController().select(prefix="libgomp").lib_controllers:
        if hasattr(library.dynlib, "omp_pause_resource_all"):
            library.dynlib.omp_pause_resource_all(_OMP_PAUSE_HARD)


def _start_worker(parent: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=end_with_parent, daemon=True).start()
