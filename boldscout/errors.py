"""How boldscout tells people what is wrong with their input."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

_MOST_LISTED = 20


class InputError(ValueError):
    """Input that cannot be used. The command line prints the message and exits with status 2."""


class StepError(RuntimeError):
    """A step of a run failed for a reason other than bad input. The exit status is 1."""


class StudyWarning(UserWarning):
    """Something a reader of the results should know. It reaches the terminal and the report."""


@dataclass(frozen=True)
class Problem:
    """One thing wrong with the input: the file or flag, the cause and the remedy."""

    where: Path | str
    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.where}: {self.cause.rstrip('.')}. {self.remedy.rstrip('.')}."

    def error(self) -> InputError:
        return InputError(str(self))


def raise_together(problems: Iterable[Problem | InputError]) -> None:
    """Raise one error that lists every problem, if there is any."""
    lines = list(dict.fromkeys(map(str, problems)))
    if len(lines) == 1:
        raise InputError(lines[0])
    if lines:
        listed = [f"- {line}" for line in lines[:_MOST_LISTED]]
        if len(lines) > _MOST_LISTED:
            listed.append(f"- and {len(lines) - _MOST_LISTED} more.")
        raise InputError("\n".join([f"The input has {len(lines)} problems:", *listed]))


def warn(message: str) -> None:
    """Tell the user something in plain words."""
    warnings.warn(message, StudyWarning, stacklevel=2)
