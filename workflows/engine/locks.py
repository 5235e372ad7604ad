"""Let jobs that share an output folder work side by side, but never on the same participant."""

import fcntl
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def locks(root: Path, tell: Callable[[str], None]) -> Iterator[Callable[[Iterable[str]], None]]:
    """Yield `hold(names)`, which waits for each name. All are let go when the block ends.

    Each name is one byte of one file. The system frees it when its process dies, however it dies.
    """
    path = root / ".cache" / "locks"
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:

        def hold(names: Iterable[str]) -> None:
            # Every job takes them in one order, so that no two wait for each other.
            for name in sorted(names):
                place = zlib.crc32(name.encode()) >> 1
                try:
                    fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, place)
                except (BlockingIOError, PermissionError):
                    tell(f"Waiting for another job that is working on {name} in {root}.")
                    fcntl.lockf(file, fcntl.LOCK_EX, 1, place)
                except OSError:
                    tell(f"{root} allows no file locks. Give no participant to two jobs at once.")

        yield hold
