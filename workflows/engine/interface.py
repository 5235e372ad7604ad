"""The Nipype interface of a step, and the record that it leaves in its node's folder."""

import inspect
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    Directory,
    DynamicTraitedSpec,
    File,
    SimpleInterface,
    Undefined,
    traits,
)
from threadpoolctl import threadpool_limits

from boldscout.derivatives.tables import read_json, write_json
from boldscout.errors import InputError
from boldscout.workflows.engine.notices import collected_notices
from boldscout.workflows.engine.ports import alternatives, trait_for
from boldscout.workflows.engine.step_folder import outputs_of

_RECORD = "record.json"
_FAILURE = "failure.json"


@dataclass(frozen=True)
class Output:
    """An output of an earlier step. As an argument, it arrives as a path."""

    step: str
    name: str
    path: str  #: within the step's folder


class _Inputs(DynamicTraitedSpec):  # type: ignore[misc]
    def get_hashval(self, hash_method: str | None = None) -> tuple[list[tuple[str, str]], str]:
        """The fingerprint covers every input, and unlike Nipype's hash ignores where files lie."""
        return [("fingerprint", self.fingerprint)], self.fingerprint or "0"


class RunStep(SimpleInterface):  # type: ignore[misc]
    """Calls `function(out, **arguments)`, with an input for each argument.

    A list of earlier steps' outputs gets an input for each item: `chains_0`, `chains_1` and so on.
    The outputs are `out_dir` and those that the function declares with `writes`.
    """

    input_spec = _Inputs
    output_spec = DynamicTraitedSpec

    def __init__(
        self, function: Callable[..., object], arguments: dict[str, Any], threads: int
    ) -> None:
        super().__init__()
        self.function, self.arguments, self.threads = function, arguments, threads
        self._input_names: list[str] = []
        self._add_input("fingerprint", traits.Str(), "")
        for port, output in self.connections():
            self._add_input(port, _path_trait(output.path), Undefined)
        for name, value in arguments.items():
            if not _outputs_in(value):
                self._add_input(name, trait_for(self._annotation(name)), value)

    @property
    def always_run(self) -> bool:
        """Outside the engine there is no fingerprint to tell whether a cached result holds."""
        return not self.inputs.fingerprint

    def connections(self) -> Iterator[tuple[str, Output]]:
        """Each input that an earlier step feeds."""
        for name, value in self.arguments.items():
            for suffix, output in _outputs_in(value).items():
                yield name + suffix, output

    # Traits that were added to an instance survive neither of these by themselves. The arguments
    # are shared, because Nipype copies a node many times, and they can hold a whole study's events.
    def __reduce__(self) -> tuple[Any, ...]:
        values = {name: getattr(self.inputs, name) for name in self._input_names}
        return _rebuilt, (self.function, self.arguments, self.threads, values)

    def __deepcopy__(self, memo: object) -> "RunStep":
        return _rebuilt(*self.__reduce__()[1])

    def _add_input(self, name: str, trait: Any, value: Any) -> None:
        if hasattr(_Inputs, name):
            raise ValueError(f"Nipype has a use for the name {name}; call the argument otherwise")
        self.inputs.add_trait(name, trait)
        self._input_names.append(name)
        setattr(self.inputs, name, value)

    def _annotation(self, name: str) -> Any:
        return inspect.get_annotations(self.function).get(name, Any)

    def _outputs(self) -> Any:
        outputs = self.output_spec()
        for name, path in outputs_of(self.function).items():
            outputs.add_trait(name, _path_trait(path))
            setattr(outputs, name, Undefined)
        return outputs

    def _argument(self, name: str) -> Any:
        value = self.arguments[name]
        if isinstance(value, Output):
            return Path(getattr(self.inputs, name))
        if _outputs_in(value):
            return type(value)(
                Path(getattr(self.inputs, f"{name}_{index}")) if isinstance(item, Output) else item
                for index, item in enumerate(value)
            )
        value = getattr(self.inputs, name)
        # Nipype holds a path as a string.
        is_path = isinstance(value, str) and Path in alternatives(self._annotation(name))
        return Path(value) if is_path else value

    def _run_interface(self, runtime: Any) -> Any:
        node = Path(runtime.cwd)
        out = node / "out"
        try:
            out.mkdir()
            arguments = {name: self._argument(name) for name in self.arguments}
            if "n_jobs" in inspect.signature(self.function).parameters:
                arguments["n_jobs"] = self.threads
            # Libraries' sums depend on their thread count. Our kernels are told theirs explicitly.
            with collected_notices() as notices, threadpool_limits(limits=1):
                self.function(out, **arguments)
            write_json(node / _RECORD, {"fingerprint": self.inputs.fingerprint, "notices": notices})
        except Exception as error:
            failure = {
                "bad_input": isinstance(error, InputError),
                "message": str(error) or type(error).__name__,
                "traceback": traceback.format_exc(),
            }
            with suppress(OSError):
                write_json(node / _FAILURE, failure)
            raise
        self._results |= {name: str(out / path) for name, path in outputs_of(self.function).items()}
        return runtime


def record_of(out: Path) -> dict[str, Any]:
    """The `fingerprint` and `notices` of the step that wrote the folder `out`."""
    return dict(read_json(out.parent / _RECORD))


def failure_of(node: Path) -> dict[str, Any] | None:
    """Why the step in this node's folder failed; None if it could not say."""
    return read_json(node / _FAILURE) if (node / _FAILURE).exists() else None


def map_items(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply `function` to a value, or to each item of a plain list or tuple."""
    return type(value)(map(function, value)) if type(value) in (list, tuple) else function(value)


def _outputs_in(value: Any) -> dict[str, Output]:
    """By what each adds to the name of its input."""
    if type(value) in (list, tuple):
        return {f"_{index}": item for index, item in enumerate(value) if isinstance(item, Output)}
    return {"": value} if isinstance(value, Output) else {}


def _path_trait(path: str) -> Any:
    return Directory() if path == "." else File()


def _rebuilt(
    function: Callable[..., object], arguments: dict[str, Any], threads: int, values: dict[str, Any]
) -> RunStep:
    interface = RunStep(function, arguments, threads)
    interface.inputs.trait_set(**values)
    return interface
