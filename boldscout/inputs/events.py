"""One events table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from boldscout.errors import Problem, warn
from boldscout.inputs import limits
from boldscout.inputs.conditions import Label, Role, nuisance_events
from boldscout.inputs.missing_codes import find_missing_codes
from boldscout.inputs.study import Event, Modulation
from boldscout.inputs.tables import Table
from boldscout.inputs.text import parse_number


class Row(NamedTuple):
    event: Event
    label: Label
    position: int  #: in the table


@dataclass(frozen=True)
class RunEvents:
    """The design of one run."""

    rows: tuple[Row, ...]  #: in order of onset, whatever their role
    modulations: tuple[Modulation, ...] = ()

    @property
    def events(self) -> tuple[Event, ...]:
        return tuple(row.event for row in self.rows if row.label.role is Role.CONDITION)

    @property
    def nuisance_events(self) -> tuple[Event, ...]:
        return nuisance_events((row.event, row.label) for row in self.rows)


def read_timing(table: Table) -> list[tuple[float | None, float]]:
    """The onset and duration of each row."""
    remedy = "List trials, not samples"
    limits.check_limit(table.path, len(table), limits.EVENTS_PER_RUN, "rows", remedy)
    return list(zip(table.numbers("onset"), _durations(table), strict=True))


def read_rows(table: Table, labels: Sequence[Label]) -> tuple[Row, ...]:
    """The rows that have an onset, in its order. An event that is listed twice counts once."""
    rows = [
        Row(Event(onset, duration, label.name), label, position)
        for position, ((onset, duration), label) in enumerate(
            zip(read_timing(table), labels, strict=True)
        )
        if onset is not None
    ]
    named = [row for row in rows if row.label.role is not Role.UNNAMED]
    once = {(row.event, row.label): row for row in reversed(named)}
    if len(once) < len(named):
        warn(f"{table.path}: rows with the same onset, duration and condition count as one event.")
    unnamed = (row for row in rows if row.label.role is Role.UNNAMED)
    return tuple(sorted([*once.values(), *unnamed], key=lambda row: row.event))


def within_run(rows: tuple[Row, ...], end: float, path: Path) -> tuple[Row, ...]:
    """The rows that begin before a run ends, `end` seconds after its start."""
    events = [row.event for row in rows if row.label.role is not Role.UNNAMED]
    n_late = sum(event.onset >= end for event in events)
    late = f"{n_late} of {len(events)} onsets"
    if n_late > len(events) / 2:
        cause = (
            f"{late} lie past the end of the run (the last at {events[-1].onset:g}, of {end:g} s)"
        )
        remedy = "Onsets must be in seconds, not milliseconds; check RepetitionTime too"
        raise Problem(path, cause, remedy).error()
    if sum(event.duration > 2 * end for event in events) > len(events) / 2:
        cause = f"most durations are far longer than the run's {end:g} s"
        raise Problem(path, cause, "Give them in seconds, not milliseconds").error()
    if n_late:
        warn(f"{path}: {late} lie past the end of the run, and are left out. Was it cut short?")
    return tuple(row for row in rows if row.event.onset < end)


def centred_modulations(
    table: Table, rows: Sequence[Row], columns: Sequence[str]
) -> tuple[Modulation, ...]:
    """Each column's values at the run's conditions, less their mean. n/a counts as the mean."""
    is_idle = "modulation" in table and "modulation" not in map(str.lower, columns)
    if is_idle and {parse_number(cell) for cell in table.text("modulation")} - {1, None}:
        warn(
            f"{table.path}: its modulation column is not used; all events count alike. "
            "To model it, add --modulators modulation"
        )
    trials = [row for row in rows if row.label.role is Role.CONDITION]
    modulations = []
    for column in columns:
        numbers = table.numbers(column)
        cells = [(row.event, numbers[row.position]) for row in trials]
        codes = find_missing_codes((x for _, x in cells), f"{table.path}, {column}")
        known = [(event, x) for event, x in cells if x is not None and x not in codes]
        if len(known) < len(trials):
            warn(f"{table.path}: trials with n/a as their {column} count as average in it.")
        if len({value for _, value in known}) > 1:
            mean = math.fsum(value for _, value in known) / len(known)
            modulations += [Modulation(e.onset, e.duration, column, x - mean) for e, x in known]
    return tuple(modulations)


def assign_category(
    categories: dict[str, str], condition: str, category: str, path: Path, remedy: str
) -> None:
    """Record what the file at `path` says, unless the condition already has another category."""
    if (first := categories.setdefault(condition, category)) != category:
        cause = f"condition {condition!r} has two categories, {first!r} and {category!r}"
        raise Problem(path, cause, remedy).error()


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
