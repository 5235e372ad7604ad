"""What a step's result depends on, as one digest. Where its files lie is no part of that."""

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from boldscout.derivatives.checksums import Checksums
from boldscout.workflows.engine.dependencies import code_digest
from boldscout.workflows.engine.graph import Graph
from boldscout.workflows.engine.interface import Output


def digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


class Fingerprints:
    """The fingerprints of one graph and its steps, and the checksums of the files they read."""

    def __init__(self, graph: Graph, checksums: Checksums) -> None:
        self._checksums = checksums
        self.files: dict[Path, str] = {}
        self.of_step: dict[str, str] = {}
        for step in graph.steps:
            self.of_step[step.name] = digest(self._plain([step.function, step.arguments]))
        published = [step.name for step in graph.published]
        told = (graph.methods, graph.references, graph.decisions)
        self.of_graph = digest((list(self.of_step.values()), published, told))

    def _plain(self, value: Any) -> Any:
        match value:
            case None | bool() | int() | float() | str() | range():
                return value
            case np.generic():
                return value.item()
            case Output():
                return self.of_step[value.step], value.path
            case Path():
                if value not in self.files:
                    self.files[value] = self._checksums.of(value)
                return value.name, self.files[value]
            case list() | tuple():
                return [self._plain(item) for item in value]
            case dict():
                return [(self._plain(key), self._plain(item)) for key, item in value.items()]
            case _ if callable(value):
                return value.__module__, value.__qualname__, code_digest(value.__module__)
            case _ if dataclasses.is_dataclass(value):
                fields = (getattr(value, field.name) for field in dataclasses.fields(value))
                return code_digest(type(value).__module__), [self._plain(item) for item in fields]
        raise TypeError(f"A step cannot take a {type(value).__name__} as an argument.")
