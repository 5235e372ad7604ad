"""What a step's result depends on, as one digest. Where its files lie is no part of that."""

import dataclasses
import hashlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import boldscout
from boldscout.derivatives.checksums import Checksums
from boldscout.workflows.engine.graph import Graph, Step

_SOURCE = ("py", "pyx", "pxd", "pxi", "h")


def digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


@cache
def code_digest() -> str:
    """Of boldscout's own source, so that an upgrade never reuses the results of other code."""
    folders = {Path(boldscout.__file__).parent, Path(__file__).parent}
    files = {path for folder in folders for end in _SOURCE for path in folder.rglob(f"*.{end}")}
    # By content and without bids_app, which a checkout and a wheel keep in different places.
    contents = (path.read_bytes() for path in files if path.parent.name != "bids_app")
    return digest(sorted(hashlib.sha256(content).hexdigest() for content in contents))


class Fingerprints:
    """The fingerprints of one graph and its steps, and the checksums of the files they read."""

    def __init__(self, graph: Graph, checksums: Checksums) -> None:
        self._checksums = checksums
        self.files: dict[Path, str] = {}
        self.of_step: dict[Step, str] = {}
        for step in graph.steps:
            function = f"{step.function.__module__}.{step.function.__qualname__}"
            self.of_step[step] = digest((code_digest(), function, self._plain(step.arguments)))
        published = [step.name for step in graph.published]
        self.of_graph = digest((list(self.of_step.values()), published, graph.methods))

    def _plain(self, value: Any) -> Any:
        match value:
            case None | bool() | int() | float() | str() | range():
                return value
            case np.generic():
                return value.item()
            case Step():
                return self.of_step[value]
            case Path():
                if value not in self.files:
                    self.files[value] = self._checksums.of(value)
                return value.name, self.files[value]
            case list() | tuple():
                return [self._plain(item) for item in value]
            case dict():
                return [(self._plain(key), self._plain(item)) for key, item in value.items()]
            case _ if dataclasses.is_dataclass(value):
                return [self._plain(getattr(value, at.name)) for at in dataclasses.fields(value)]
            case _ if callable(value):
                return f"{value.__module__}.{value.__qualname__}"
        raise TypeError(f"A step cannot take a {type(value).__name__} as an argument.")
