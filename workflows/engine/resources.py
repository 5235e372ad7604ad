"""The CPUs and memory that this process has been granted."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

#: The rest is left to the interpreter, the page cache and the scheduler's own accounting.
_USABLE_SHARE = 0.9
_CPU_VARIABLES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "PBS_NUM_PPN", "NCPUS")


def granted_cpus() -> int:
    """The fewest that the CPU affinity, a container's quota or a scheduler allows."""
    from joblib import cpu_count

    return min([int(cpu_count()), *filter(None, map(_variable, _CPU_VARIABLES))])


def granted_gigabytes(system: Path = Path("/")) -> float:
    """Most of the least that the machine, a control group or SLURM allows."""
    cpus = _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE") or 1
    megabytes = _variable("SLURM_MEM_PER_NODE") or cpus * _variable("SLURM_MEM_PER_CPU")
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    least = min(filter(None, [installed, megabytes << 20, *_cgroup_limits(system)]))
    return _USABLE_SHARE * least / 2**30


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Imports and large studies are millions of objects that stay, and would be searched often."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _variable(name: str) -> int:
    return int(value) if (value := os.environ.get(name, "")).isdigit() else 0


def _cgroup_limits(system: Path) -> Iterator[int]:
    """In bytes, of this process's control groups and of each group above them."""
    try:
        memberships = (system / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in memberships):
        if not controllers:  # version 2
            mount, name = system / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = system / "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # not mounted here, or "max"
                yield int((mount / folder / name).read_text())
