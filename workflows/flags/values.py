"""Read the value of a flag, or say what it should have been."""

import math
import re
from collections.abc import Callable
from pathlib import Path

from boldscout.errors import InputError


def _path() -> Callable[[str], Path]:
    return lambda text: Path(text).expanduser().resolve()


# Alike to read, but each is checked in its own way, and an input file's checksum is recorded.
input_file, input_folder, output_folder = _path(), _path(), _path()


def label_without(prefix: str) -> Callable[[str], str]:
    return lambda text: text.strip().removeprefix(prefix)


def whole_number(least: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not re.fullmatch(r"[0-9]+", text.strip()) or int(text) < least:
            raise InputError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return read


def _number(description: str, holds: Callable[[float], bool]) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and holds(value)):
            raise InputError(f"{text!r} is not {description}")
        return value

    return read


count = whole_number(1)
number = _number("a number", lambda value: True)
positive = _number("a number above 0", lambda value: value > 0)
not_negative = _number("a number of at least 0", lambda value: value >= 0)
probability = _number("a probability above 0 and at most 1", lambda value: 0 < value <= 1)
high_pass = _number(
    "a frequency from 0 to 0.5 Hz (for a period of 128 s, give 0.0078)",
    lambda value: 0 <= value <= 0.5,
)


def gigabytes(text: str) -> float:
    """A size such as 8G or 8000M. A bare number is in megabytes, as in fMRIPrep."""
    match = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?) ?([MGT]?)(?:I?B)?", text.strip().upper())
    size = float(match[1]) * {"G": 1, "T": 1024}.get(match[2], 1 / 1024) if match else 0
    if size < 0.1:
        raise InputError(f"{text!r} is not a usable size; write it like 8G or 8000M")
    return size
