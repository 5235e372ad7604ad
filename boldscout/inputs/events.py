"""One events table."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from boldscout.errors import Problem, warn
from boldscout.inputs import limits
from boldscout.inputs.study import Event
from boldscout.inputs.tables import Table
from boldscout.inputs.text import parse_number
from boldscout.phrases import listed


@dataclass(frozen=True)
class RunEvents:
    events: tuple[Event, ...]  #: in order of onset
    n_unnamed: int  #: rows left out because their onset or condition is n/a


def parse_events(table: Table, condition_column: str) -> RunEvents:
    """The events of a table. An event that is listed twice counts once."""
    remedy = "List trials, not samples"
    limits.check_limit(table.path, len(table), limits.EVENTS_PER_RUN, "rows", remedy)
    rows = zip(table.numbers("onset"), _durations(table), table.text(condition_column), strict=True)
    events = [
        Event(onset, duration, condition)
        for onset, duration, condition in rows
        if onset is not None and condition is not None
    ]
    if "modulation" in table and {parse_number(c) for c in table.text("modulation")} - {1, None}:
        warn(f"{table.path}: its modulation column is not used; all events count alike.")
    if len(set(events)) < len(events):
        warn(f"{table.path}: rows with the same onset, duration and condition count as one event.")
    return RunEvents(tuple(sorted(set(events))), len(table) - len(events))


def within_run(events: tuple[Event, ...], end: float, path: Path) -> tuple[Event, ...]:
    """The events that begin before a run ends, `end` seconds after its start."""
    kept = tuple(event for event in events if event.onset < end)
    late = f"{len(events) - len(kept)} of {len(events)} onsets"
    if len(kept) < len(events) / 2:
        cause = (
            f"{late} lie past the end of the run (the last at {events[-1].onset:g}, of {end:g} s)"
        )
        remedy = "Onsets must be in seconds, not milliseconds; check RepetitionTime too"
        raise Problem(path, cause, remedy).error()
    if sum(event.duration > 2 * end for event in events) > len(events) / 2:
        cause = f"most durations are far longer than the run's {end:g} s"
        raise Problem(path, cause, "Give them in seconds, not milliseconds").error()
    if len(kept) < len(events):
        warn(f"{path}: {late} lie past the end of the run, and are left out. Was it cut short?")
    return kept


def is_named(condition: str, pattern: str) -> bool:
    """Whether a word of --exclude-conditions, in which * stands for any text, names a condition."""
    return condition == pattern or ("*" in pattern and fnmatchcase(condition, pattern))


def assign_category(
    categories: dict[str, str], condition: str, category: str, path: Path, remedy: str
) -> None:
    """Record what the file at `path` says, unless the condition already has another category."""
    if (first := categories.setdefault(condition, category)) != category:
        cause = f"condition {condition!r} has two categories, {first!r} and {category!r}"
        raise Problem(path, cause, remedy).error()


def warn_of_lookalikes(names: Iterable[str], where: str) -> None:
    """Names such as `Face` and `face.` stay apart, but are more likely a slip than meant."""
    alike = defaultdict(list)
    for name in sorted(set(names)):
        alike[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(name)
    if pairs := [" and ".join(map(repr, same)) for same in alike.values() if len(same) > 1]:
        warn(f"{where}: {listed(pairs, 3)} are kept apart. If they are one, spell them alike.")


def usable_columns(tables: list[Table], fewest: int) -> dict[str, int]:
    """The columns that could name `fewest` conditions or more, and how many each names."""
    usable = {}
    for name in dict.fromkeys(tables[0].header):
        if name.lower() in ("", "onset", "duration", "response_time"):
            continue
        if all(table.header.count(name) == 1 for table in tables):
            values = {value for table in tables for value in table.text(name) if value}
            is_measure = any((parse_number(value) or 0) % 1 for value in values)
            if len(values) >= fewest and not (is_measure and len(values) > 12):
                usable[name] = len(values)
    return usable


def _durations(table: Table) -> list[float]:
    if "duration" not in table:
        warn(f"{table.path}: no duration column, so every event is taken as an impulse.")
        return [0.0] * len(table)
    durations = [duration or 0.0 for duration in table.numbers("duration")]
    for line, duration in zip(table.lines, durations, strict=True):
        if duration < 0:
            cause = f"line {line} has a negative duration"
            raise Problem(table.path, cause, "Give 0 or more seconds, or n/a").error()
    return durations
