"""`python -m benchmarks [NAME ...]` runs benchmarks and rewrites their pages."""

import os
import platform
import re
import sys
import time
from importlib import import_module
from pathlib import Path

from benchmarks.harness import MissingRequirementError
from boldscout.phrases import counted

FOLDER = Path(__file__).parent
PAGES = FOLDER.parent / "docs" / "benchmarks"


def hardware() -> str:
    about = Path("/proc/cpuinfo").read_text()
    models = re.findall(r"model name\s*: (.*)", about)
    processor = models[0] if models else platform.machine()
    processor += " with AVX-512" if "avx512f" in about else " with AVX2" * ("avx2" in about)
    cores = counted(len(os.sched_getaffinity(0)), "core")
    return f"{cores} of {processor}, Python {platform.python_version()}"


def write_page(name: str, page: str) -> None:
    footer = f"Measured by `python -m benchmarks {name}` on {hardware()}."
    (PAGES / f"{name}.md").write_text(f"{page.strip()}\n\n{footer}\n")


def main(names: list[str]) -> None:
    found = sorted([*FOLDER.glob("*_accuracy.py"), *FOLDER.glob("*_speed.py")])
    for name in names or [path.stem for path in found]:
        start = time.perf_counter()
        try:
            page = import_module(f"benchmarks.{name}").run()
        except MissingRequirementError as reason:
            print(f"{name}: skipped; {reason}", flush=True)
            continue
        write_page(name, page)
        print(f"{page}\n{name}: done in {time.perf_counter() - start:.0f} s\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
