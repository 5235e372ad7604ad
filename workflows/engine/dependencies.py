"""The code that a module depends on: boldscout's files that it imports, and other packages.

Imports are followed as they are written. What a step reaches in another way, such as a report's
sections, it must take as an argument.
"""

import hashlib
import re
import sys
from collections.abc import Iterator
from functools import cache
from importlib import metadata
from pathlib import Path

import boldscout

_LIBRARY = Path(boldscout.__file__).parent
_WORKFLOWS = Path(__file__).parents[1]
_IMPORT = re.compile(r"\n *(?:from ([\w.]+) )?import (\([^)]*\)|[\w.*, ]+(?= *(?:#|\n|$)))")
_TYPE_CHECKING = re.compile(r"\n( *)if TYPE_CHECKING:.*(?:\n(?:\1 .*|(?=\n)))+")
_KERNEL_IMPORT = re.compile(r"^\s*(?:from (\S+) c?import \(?(\w+)|c?import ([\w.]+))", re.MULTILINE)
_HEADER = re.compile(r'"([\w/.]+\.(?:h|pxi))"')
#: Searching every installed distribution for these would take half a second.
_DISTRIBUTION_OF = {"bids": "pybids", "PIL": "pillow", "sklearn": "scikit-learn", "yaml": "pyyaml"}
_NOT_PACKAGES = {"boldscout", "cpython", "libc"}  #: our own, and the headers that Cython brings


@cache
def code_digest(module: str) -> str:
    """Changes with the source of `module` or of what it imports, or with a package's version."""
    files, packages = dependencies(module)
    # By content alone, since a checkout and a wheel keep the files in different places.
    contents = sorted(map(_checksum, files))
    versions = [(name, _version(name)) for name in sorted(packages)]
    return hashlib.sha256(repr((contents, versions)).encode()).hexdigest()


def dependencies(module: str) -> tuple[set[Path], set[str]]:
    """The source files that `module` runs, and the top-level names of the packages they import."""
    files: set[Path] = set()
    packages: set[str] = set()
    waiting = _files_of(module)
    if not waiting and (file := getattr(sys.modules.get(module), "__file__", None)):
        waiting = [Path(file)]  # a step of the user's own
    while waiting:
        if (path := waiting.pop()) not in files:
            files.add(path)
            own, foreign = _direct_dependencies(path)
            waiting += own
            packages |= foreign
    return files, packages


@cache
def _direct_dependencies(path: Path) -> tuple[list[Path], set[str]]:
    if path.suffix not in (".py", ".pyx", ".pxd", ".pxi", ".h"):
        return [], set()
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".py":
        names = list(_imports(text))
        templates = path.with_name("templates")
        files = sorted(templates.glob("*")) if "jinja2" in names else []
    else:
        found = _KERNEL_IMPORT.findall(text)
        names = [plain or f"{source}.{member}" for source, member, plain in found]
        folders = (path.parent, _LIBRARY / "models")  # the compiler's include path
        headers = (folder / name for name in _HEADER.findall(text) for folder in folders)
        files = [header.resolve() for header in headers if header.is_file()]
    for name in names:
        # The last part of `from a import b` is a module, or else a name within one.
        files += _files_of(name) or _files_of(name.rpartition(".")[0])
    packages = {name.partition(".")[0] for name in names if not name.startswith(".")}
    return files, packages - _NOT_PACKAGES - sys.stdlib_module_names


def _imports(source: str) -> Iterator[str]:
    """At any depth, but for those that only a type checker runs. Parsing would be far slower."""
    for module, members in _IMPORT.findall(_TYPE_CHECKING.sub("", f"\n{source}")):
        for member in re.findall(r"([\w.*]+)(?:\s+as\s+\w+)?", re.sub("#.*", "", members)):
            yield f"{module}.{member}" if module else member


def _files_of(module: str) -> list[Path]:
    match module.split("."):
        case ["boldscout", "workflows", *parts]:
            stem = _WORKFLOWS.joinpath(*parts)
        case ["boldscout", *parts]:
            stem = _LIBRARY.joinpath(*parts)
        case _:
            return []
    candidates = (stem / "__init__.py", *map(stem.with_suffix, (".py", ".pyx", ".pxd")))
    return [path for path in candidates if path.is_file()]


@cache
def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


@cache
def _version(package: str) -> list[str]:
    try:
        return [metadata.version(_DISTRIBUTION_OF.get(package, package))]
    except metadata.PackageNotFoundError:  # installed under another name
        return sorted(map(metadata.version, _distributions().get(package, ())))


_distributions = cache(metadata.packages_distributions)
