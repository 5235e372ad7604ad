"""How a workflow is written down: steps, what they pass to each other, and what they publish."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

_OUTCOME = "_methods.txt"


@dataclass(frozen=True, eq=False)
class Step:
    """One Nipype node. As an argument of a later step, it stands for the folder it wrote."""

    name: str
    function: Callable[..., object]
    arguments: dict[str, Any]
    mem_gb: float
    threads: int

    def upstream(self) -> Iterator["Step"]:
        for value in self.arguments.values():
            items = value if isinstance(value, list | tuple) else [value]
            yield from (item for item in items if isinstance(item, Step))


@dataclass(eq=False)
class Graph:
    """The steps that make one product, such as a person's effects or a task's systems."""

    name: str
    steps: list[Step] = field(default_factory=list)
    published: list[Step] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    references: list[str] = field(default_factory=list)

    def step(
        self,
        name: str,
        function: Callable[..., object],
        /,
        *,
        mem_gb: float,
        threads: int = 1,
        **arguments: Any,
    ) -> Step:
        """Add a node that calls the module-level `function(out, **arguments)`.

        `out` is the node's own empty folder. A function with an `n_jobs` parameter also gets the
        number of threads. The node runs again when an argument changes, and a `Path` counts as
        changed when the file's content does.
        """
        if any(step.name == name for step in self.steps):
            raise ValueError(f"{self.name} has two steps named {name}")
        self.steps.append(Step(name, function, arguments, mem_gb, threads))
        return self.steps[-1]

    def publish(self, *steps: Step) -> None:
        """Copy what these steps wrote to the output folder, but for names that start with "_"."""
        self.published.extend(steps)

    def describe(self, text: str, *references: str) -> None:
        """Add sentences, and the works they cite, to the methods text."""
        self.methods.append(" ".join(text.split()))
        self.references.extend(" ".join(reference.split()) for reference in references)


def describe_outcome(out: Path, text: str) -> None:
    """From inside a step, add to the methods text what is known only once it has run."""
    with (out / _OUTCOME).open("a", encoding="utf-8") as file:
        file.write(" ".join(text.split()) + "\n")


def outcome_of(out: Path) -> list[str]:
    path = out / _OUTCOME
    return path.read_text(encoding="utf-8").splitlines() if path.exists() else []
