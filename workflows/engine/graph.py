"""How a workflow is written down: steps, what they pass to each other, and what they publish."""

import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nipype.pipeline import engine as nipype

from boldscout.workflows.engine.interface import Output, RunStep, map_items
from boldscout.workflows.engine.step_folder import OUT_DIR, decision, outputs_of

#: Characters of a fingerprint in a folder's name: 64 bits, which no two results share by chance.
_FINGERPRINT_LENGTH = 16


class Step(nipype.Node):  # type: ignore[misc]
    """A Nipype node. As an argument of a later step, it stands for the folder it wrote."""

    def __init__(
        self,
        name: str,
        function: Callable[..., object],
        arguments: dict[str, Any],
        mem_gb: float,
        threads: int,
    ) -> None:
        def output(item: Any) -> Any:
            return item.output(OUT_DIR) if isinstance(item, Step) else item

        arguments = {key: map_items(output, value) for key, value in arguments.items()}
        interface = RunStep(function, arguments, threads)
        super().__init__(interface, node_name(name), mem_gb=mem_gb, n_procs=threads)

    @property
    def function(self) -> Any:
        return self.interface.function

    @property
    def arguments(self) -> dict[str, Any]:
        return dict(self.interface.arguments)

    @property
    def threads(self) -> int:
        return int(self.interface.threads)

    def output(self, name: str) -> Output:
        """An output that the function declares with `writes`, to pass to a later step."""
        return Output(self.name, name, outputs_of(self.function)[name])

    def output_dir(self) -> str:
        """Each fingerprint has a folder of its own, so no result can pass for another's."""
        return str(Path(super().output_dir(), self.inputs.fingerprint[:_FINGERPRINT_LENGTH]))


class Graph(nipype.Workflow):  # type: ignore[misc]
    """The Nipype workflow of one product, such as a person's effects or a task's systems."""

    def __init__(self, name: str) -> None:
        super().__init__(node_name(name))
        self.steps: list[Step] = []
        self.published: list[Step] = []
        self.methods: list[str] = []
        self.references: list[str] = []
        self.decisions: list[dict[str, Any]] = []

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
        step = Step(name, function, arguments, mem_gb, threads)
        earlier = {other.name: other for other in self.steps}
        if step.name in earlier:
            raise ValueError(f"{self.name} has two steps named {name}")
        self.add_nodes([step])
        for port, output in step.interface.connections():
            self.connect(earlier[output.step], output.name, step, port)
        self.steps.append(step)
        return step

    def publish(self, *steps: Step) -> None:
        """Copy what these steps wrote to the output folder, but for names that start with "_".

        Where two steps wrote the same name, the later one's file is taken.
        """
        self.published.extend(steps)

    def describe(self, text: str, *references: str) -> None:
        """Add sentences, and the works they cite, to the methods text."""
        self.methods.append(" ".join(text.split()))
        self.references.extend(" ".join(reference.split()) for reference in references)

    def decide(self, name: str, value: Any, **figures: Any) -> None:
        """Log a value in force, or an automatic choice with the figures that decided it."""
        self.decisions.append(decision(name, value, figures))


def node_name(name: str) -> str:
    """A name that Nipype takes. One that had to change ends in a digest, to stay distinct."""
    safe = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return name if safe == name else f"{safe}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
