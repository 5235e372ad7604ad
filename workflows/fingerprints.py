"""What a step's result depends on, as one digest. Where its files lie is no part of that."""

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from boldscout import __version__
from boldscout.derivatives.checksums import Checksums
from boldscout.workflows.steps import Graph, Step


def digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


class Fingerprints:
    """The fingerprints of one graph and its steps, and the checksums of the files they read."""

    def __init__(self, graph: Graph, checksums: Checksums) -> None:
        self._checksums = checksums
        self.files: dict[Path, str] = {}
        self.of_step: dict[Step, str] = {}
        for step in graph.steps:
            function = f"{step.function.__module__}.{step.function.__qualname__}"
            self.of_step[step] = digest((__version__, function, self._plain(step.arguments)))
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
