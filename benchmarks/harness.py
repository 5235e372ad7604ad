"""What the benchmarks share: timing, peak memory, real data and tables."""

import multiprocessing
import os
import re
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any


class MissingRequirementError(Exception):
    """A benchmark cannot run on this machine. Its page is left as it is."""


def real_data(name: str) -> Path:
    path = Path(os.environ.get("BOLDSCOUT_TEST_DATA", "."), name)
    if not path.exists():
        raise MissingRequirementError(f"set BOLDSCOUT_TEST_DATA to a folder that holds {name}")
    return path


def first_release() -> str:
    """The `boldscout` command of commit d624efb."""
    if not (command := os.environ.get("BOLDSCOUT_FIRST_RELEASE")):
        raise MissingRequirementError("set BOLDSCOUT_FIRST_RELEASE to the command of d624efb")
    return command


def measure_command(words: Sequence[str | Path]) -> tuple[float, float]:
    """Its wall time in seconds, and the peak memory of all its processes together in GB."""
    start, peak = time.perf_counter(), 0.0
    with subprocess.Popen(words, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, _gigabytes(process.pid))
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.25)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, words)
    return time.perf_counter() - start, peak


def _gigabytes(pid: int) -> float:
    """The proportional set size of a process and of all below it."""
    try:
        own = Path(f"/proc/{pid}/smaps_rollup").read_text().partition("Pss:")[2].split()[0]
        tasks = Path(f"/proc/{pid}/task").iterdir()
        children = [child for task in tasks for child in (task / "children").read_text().split()]
    except (OSError, IndexError):  # it has just ended
        return 0.0
    return int(own) * 1024 / 1e9 + sum(_gigabytes(int(child)) for child in children)


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest wall time in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def isolated(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Call a module-level function in a new process. Return its peak memory in GB and result."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, function, arguments).result()


def _with_peak_memory(function: Callable[..., Any], arguments: Sequence[Any]) -> tuple[float, Any]:
    result = function(*arguments)
    # A peer's idle workers would keep this process from ending for five minutes.
    for worker in multiprocessing.active_children():
        worker.terminate()
    # Unlike ru_maxrss, VmHWM does not inherit the parent's peak.
    kibibytes = re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]
    return int(kibibytes) * 1024 / 1e9, result


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
