"""Nipype's plugins for batch schedulers, made fit for a cluster that others share."""

import re
import subprocess
import time
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins

from boldscout.errors import StepError

#: The wait between two questions to the scheduler doubles up to this while no job starts or ends.
_LONGEST_POLL_SECONDS = 30.0
_SHORTEST_POLL_SECONDS = 1.0
#: A little over the minute for which an NFS client may remember that a file is missing.
_RESULT_SECONDS = 65.0


class _Patient:
    """Asks about all jobs at once and seldom, and waits for late results side by side."""

    _pending: dict[Any, str]  # Nipype's: the folder of each job's node

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)  # type: ignore[call-arg]
        self._result_seconds = float(plugin_args.get("job_finished_timeout", _RESULT_SECONDS))
        self._ended: dict[Any, float] = {}
        self._asked_about: set[Any] = set()
        self._asked_at, self._interval = 0.0, _SHORTEST_POLL_SECONDS

    def _is_pending(self, taskid: Any) -> bool:
        running = set(self._pending) - set(self._ended)
        if running != self._asked_about:
            self._interval = _SHORTEST_POLL_SECONDS
        if running and time.monotonic() - self._asked_at >= self._interval:
            queued = self._queued(running)
            self._asked_about, self._asked_at = running, time.monotonic()
            self._ended |= dict.fromkeys(running - queued, self._asked_at)
            self._interval = min(2 * self._interval, _LONGEST_POLL_SECONDS)
        if taskid not in self._ended:
            return True
        if any(Path(self._pending[taskid]).glob("result_*.pklz")):
            return False
        if time.monotonic() - self._ended[taskid] > self._result_seconds:
            raise StepError(f"Job {taskid} left the queue without a result.")
        return True

    def _clear_task(self, taskid: Any) -> None:
        super()._clear_task(taskid)  # type: ignore[misc]
        del self._ended[taskid]  # a scheduler may use the number again

    def _queued(self, jobs: set[Any]) -> set[Any]:
        """Those of the jobs that are waiting or running."""
        return set(filter(super()._is_pending, jobs))  # type: ignore[misc]


class Slurm(_Patient, plugins.SLURMPlugin):  # type: ignore[misc]
    def _queued(self, jobs: set[Any]) -> set[Any]:
        command = ["squeue", "-j", ",".join(map(str, sorted(jobs))), "--noheader", "--format=%i"]
        answer = subprocess.run(command, capture_output=True, text=True)
        if answer.returncode == 0 or "Invalid job id" in answer.stderr:
            return jobs & set(map(int, re.findall(r"\d+", answer.stdout)))
        if re.search("timed out|not available|Unable to contact", answer.stderr):
            return jobs  # a busy controller says nothing of the jobs
        raise StepError(f"squeue failed: {answer.stderr.strip()}")


class Pbs(_Patient, plugins.PBSPlugin):  # type: ignore[misc]
    pass


class Sge(_Patient, plugins.SGEPlugin):  # type: ignore[misc]
    pass
