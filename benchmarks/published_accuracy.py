"""Each paper's method as published, against boldscout's default, on real data.

`python -m benchmarks.published_accuracy NAME ...` measures only those modules of `published`.
"""

import re
import sys
from collections.abc import Sequence
from importlib import import_module
from pkgutil import iter_modules

from benchmarks import published
from benchmarks.__main__ import PAGES, write_page

INTRODUCTION = """# Published against default

Each [paper's method](../papers.md) with `--as-published`, beside boldscout's default. Both get the
same data, which are real unless a section says otherwise. The defaults were developed with these
datasets in view; the published methods were not."""


def run(only: Sequence[str] = ()) -> str:
    """The page. Given `only`, the other sections stay as they were last measured."""
    page = (PAGES / "published_accuracy.md").read_text().rpartition("\nMeasured by ")[0]
    earlier = dict(section.split("\n", 1) for section in re.split(r"(?m)^## ", page)[1:])
    names = [module.name for module in iter_modules(published.__path__)]
    if unknown := set(only) - set(names):
        raise SystemExit(f"There is no section {', '.join(unknown)}. Choose from {names}.")
    sections = [INTRODUCTION]
    for name in names:
        module = import_module(f"{published.__name__}.{name}")
        text = module.section() if name in (only or names) else earlier.get(module.TITLE)
        if text:
            sections.append(f"## {module.TITLE}\n\n{text.strip()}")
    return "\n\n".join(sections)


if __name__ == "__main__":
    write_page("published_accuracy", run(sys.argv[1:]))
