"""Linear algebra that gives the same bytes on any number of CPUs."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be seen)

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its sums, and so a fit's bytes, depend on how many it has."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
