"""What a step's function may say of its folder. Steps import nothing else of the engine."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

#: The output that every step has: the folder that it wrote.
OUT_DIR = "out_dir"
_OUTCOME = "_methods.txt"
_DECISIONS = "_decisions.jsonl"

F = TypeVar("F", bound=Callable[..., object])


def writes(**outputs: str) -> Callable[[F], F]:
    """Name a step's outputs, each a file in its folder, or "." for the folder itself."""

    def declare(function: F) -> F:
        vars(function)["outputs"] = outputs
        return function

    return declare


def outputs_of(function: Callable[..., object]) -> dict[str, str]:
    return {OUT_DIR: ".", **getattr(function, "outputs", {})}


def describe_outcome(out: Path, text: str) -> None:
    """From inside a step, add to the methods text what is known only once it has run."""
    _append(out / _OUTCOME, " ".join(text.split()))


def record_decision(out: Path, name: str, value: Any, **figures: Any) -> None:
    """From inside a step, log an automatic choice with the figures that decided it."""
    _append(out / _DECISIONS, json.dumps(decision(name, value, figures)))


def decision(name: str, value: Any, figures: dict[str, Any]) -> dict[str, Any]:
    """As strict JSON holds it: arrays become lists, and a number that is not finite, null."""
    entry = {"name": name, "value": value, "figures": figures}
    text = json.dumps(entry, default=lambda array: array.tolist())
    return dict(json.loads(text, parse_constant=lambda _: None))


def outcome_of(out: Path) -> list[str]:
    return _lines(out / _OUTCOME)


def decisions_of(out: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in _lines(out / _DECISIONS)]


def _append(path: Path, line: str) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(line + "\n")


def _lines(path: Path) -> list[str]:
    return path.read_text(encoding="utf-8").splitlines() if path.exists() else []
