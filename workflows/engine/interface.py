"""The Nipype interface that runs a step, and what it leaves in its node's folder."""

import inspect
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from nipype.interfaces.base import DynamicTraitedSpec, SimpleInterface, TraitedSpec, traits
from threadpoolctl import threadpool_limits

from boldscout.derivatives.tables import read_json, write_json
from boldscout.errors import InputError
from boldscout.workflows.engine.notices import collected_notices

_NOTICES = "notices.json"
_FAILURE = "failure.json"


@dataclass(frozen=True)
class Port:
    """Stands, among a call's arguments, for the folder that arrives on this input."""

    name: str


@dataclass(frozen=True, repr=False)
class Call:
    function: Callable[..., object]
    arguments: dict[str, Any]
    threads: int

    def __deepcopy__(self, memo: object) -> Self:
        return self  # Nipype copies a node many times, and a call can hold a whole study's events.

    def __repr__(self) -> str:
        return f"{self.function.__module__}.{self.function.__qualname__}"

    def __call__(self, out: Path, inputs: Any) -> None:
        def resolve(value: Any) -> Any:
            return Path(getattr(inputs, value.name)) if isinstance(value, Port) else value

        arguments = {name: map_items(resolve, value) for name, value in self.arguments.items()}
        if "n_jobs" in inspect.signature(self.function).parameters:
            arguments["n_jobs"] = self.threads
        # Libraries' sums depend on their thread count. Our kernels are told theirs explicitly.
        with threadpool_limits(limits=1):
            self.function(out, **arguments)


def map_items(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply `function` to a value, or to each item of a plain list or tuple."""
    return type(value)(map(function, value)) if type(value) in (list, tuple) else function(value)


class _Inputs(DynamicTraitedSpec):  # type: ignore[misc]
    fingerprint = traits.Str(mandatory=True, desc="decides whether the cached result holds")
    call = traits.Any(mandatory=True, nohash=True)


class _Outputs(TraitedSpec):  # type: ignore[misc]
    folder = traits.Str(desc="what the step wrote")


class RunStep(SimpleInterface):  # type: ignore[misc]
    input_spec = _Inputs
    output_spec = _Outputs

    def _run_interface(self, runtime: Any) -> Any:
        node = Path(runtime.cwd)
        out = node / "out"
        try:
            out.mkdir()
            with collected_notices() as notices:
                self.inputs.call(out, self.inputs)
            write_json(node / _NOTICES, {"notices": notices})
        except Exception as error:
            failure = {
                "bad_input": isinstance(error, InputError),
                "message": str(error) or type(error).__name__,
                "traceback": traceback.format_exc(),
            }
            with suppress(OSError):
                write_json(node / _FAILURE, failure)
            raise
        self._results["folder"] = str(out)
        return runtime


def notices_of(out: Path) -> list[str]:
    """The warnings of the step that wrote the folder `out`."""
    notices: list[str] = read_json(out.parent / _NOTICES)["notices"]
    return notices


def failure_of(node: Path) -> dict[str, Any] | None:
    """Why the step in this node's folder failed; None if it could not say."""
    return read_json(node / _FAILURE) if (node / _FAILURE).exists() else None
