"""Restarts and chains: their random streams, threads, progress and interruption."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from joblib import cpu_count
from rich.console import Console
from rich.progress import Progress

from boldscout.blas import serial_blas
from boldscout.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
Seed = int | np.random.Generator | np.random.RandomState | None

_worker = threading.local()


def count_threads(n_jobs: int | None) -> int:
    """None means every granted CPU, at most OMP_NUM_THREADS; -1 all of them, -2 all but one."""
    if n_jobs == 0:
        raise InputError("n_jobs is 0. Give a number of threads, or -1 for all CPUs.")
    granted: int = cpu_count()
    if n_jobs is None:
        limit = os.environ.get("OMP_NUM_THREADS", "")
        return min(granted, int(limit)) if limit.isdigit() and int(limit) else granted
    return n_jobs if n_jobs > 0 else max(1, granted + 1 + n_jobs)


def random_streams(random_state: Seed, count: int) -> list[np.random.Generator]:
    """Independent streams. For a whole-number seed, stream i is the same whatever `count` is."""
    if isinstance(random_state, np.random.RandomState):
        random_state = int(random_state.randint(2**31))
    return np.random.default_rng(random_state).spawn(count)


def checkpoint() -> None:
    """Call between iterations of a long job, so that Ctrl-C stops worker threads too."""
    stop = getattr(_worker, "stop", None)
    if stop is not None and stop.is_set():
        raise KeyboardInterrupt


def map_in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int | None
) -> list[Result]:
    """Apply `function`, whose kernels release the GIL, to each item. Results keep their order."""
    items = list(items)
    n_threads = min(count_threads(n_jobs), len(items))
    if n_threads <= 1:
        with serial_blas():
            return [function(item) for item in items]
    stop = threading.Event()
    pool = ThreadPoolExecutor(n_threads, initializer=setattr, initargs=(_worker, "stop", stop))
    with serial_blas():
        try:
            return list(pool.map(function, items))
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)


def iterate_in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None
) -> Iterator[Result]:
    """Like `map_in_threads`, but holding only one result for each thread at a time."""
    n_threads = count_threads(n_jobs)
    for start in range(0, len(items), n_threads):
        yield from map_in_threads(function, items[start : start + n_threads], n_jobs)


@contextmanager
def progress(description: str, total: int, verbose: bool | None) -> Iterator[Callable[..., None]]:
    """Yield `advance(steps=1)` for a progress bar. With `verbose=None` it shows on a terminal."""
    console = Console(stderr=True)
    shown = (console.is_terminal or console.is_jupyter) if verbose is None else verbose
    if not shown:
        yield lambda steps=1: None
        return
    with Progress(console=console, transient=verbose is None) as bar:
        task = bar.add_task(description, total=total)
        yield lambda steps=1: bar.advance(task, steps)
