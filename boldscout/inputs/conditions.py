"""What each row of an events table is: a condition, nuisance, or part of the baseline."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from fnmatch import fnmatchcase
from typing import NamedTuple

from boldscout.errors import Problem
from boldscout.inputs.request import Request
from boldscout.inputs.study import Event
from boldscout.inputs.tables import Table
from boldscout.inputs.text import parse_number

TASK_COLUMN = "task"  #: stands for the task's label where the table has no such column
UNNAMED_CONDITION = "trial"  #: of all events, with --modulators and no condition column
#: Nuisance conditions of one kind beyond this many in a run share a regressor. Hundreds of images
#: that are shown once would otherwise use up the run's degrees of freedom.
MOST_NUISANCE_REGRESSORS = 8

Parts = tuple[tuple[str, str], ...]  #: the columns that name a condition, each with its value


class Role(Enum):
    CONDITION = auto()
    NUISANCE = auto()
    EXCLUDED = auto()  #: left in the baseline on request
    UNNAMED = auto()  #: left in the baseline because its condition is n/a


class Label(NamedTuple):
    """What a row is."""

    role: Role
    name: str = ""
    parts: Parts = ()
    kind: str = ""  #: of nuisance: the pattern that named it, or the values that were not selected
    is_selected: bool = True

    @property
    def short_name(self) -> str:
        """The name without the task's label, if anything is left."""
        return "_".join(value for column, value in self.parts if column != TASK_COLUMN) or self.name

    @property
    def aliases(self) -> set[str]:
        """The names by which --exclude-conditions and --nuisance-conditions find it."""
        return {self.name, self.short_name, "" if self.is_selected else self.kind} - {""}


def is_named(condition: str, pattern: str) -> bool:
    """Whether a word of --exclude-conditions, in which * stands for any text, names a condition."""
    return condition == pattern or ("*" in pattern and fnmatchcase(condition, pattern))


def is_value(cell: str | None, wanted: str) -> bool:
    """Whether a value of --select-events, or one of a list with commas, matches a cell."""
    text, number = cell or "n/a", parse_number(cell)
    return text == wanted or any(
        is_named(text, value) or (number is not None and number == parse_number(value))
        for value in map(str.strip, wanted.split(","))
    )


def crossed_columns(condition_column: str, tables: Iterable[Table]) -> list[str]:
    """The columns of `a+b`, unless a column has that very name."""
    if any(condition_column in table for table in tables):
        return [condition_column]
    return [name.strip() for name in condition_column.split("+")]


class Labeller:
    """Labels the rows of one task's tables, from the columns that name and select them."""

    def __init__(
        self, task: str, columns: Sequence[str], selecting: Sequence[str], request: Request
    ) -> None:
        self._task, self._columns, self._selecting = task, columns, selecting
        self._request = request
        self._known: dict[tuple[str | None, ...], Label] = {}
        self._parts_of: dict[str, Parts] = {}

    def labels(self, table: Table) -> list[Label]:
        cells = [
            [self._task] * len(table)
            if name == TASK_COLUMN and name not in table
            else table.text(name)
            for name in self._columns
        ]
        cells += [table.text(name) for name in self._selecting]
        rows = list(zip(*cells, strict=True)) if cells else [()] * len(table)
        for row in dict.fromkeys(rows):
            if row not in self._known:
                n_naming = len(self._columns)
                label = self._label(row[:n_naming], row[n_naming:])
                if label.name and self._parts_of.setdefault(label.name, label.parts) != label.parts:
                    cause = (
                        f"two combinations of {'+'.join(self._columns)} both spell {label.name!r}"
                    )
                    raise Problem(table.path, cause, "Cross the columns in another order").error()
                self._known[row] = label
        return [self._known[row] for row in rows]

    def _label(self, naming: Sequence[str | None], selecting: Sequence[str | None]) -> Label:
        parts = tuple((c, value) for c, value in zip(self._columns, naming, strict=True) if value)
        is_unnamed = len(parts) < len(naming) and all(c == TASK_COLUMN for c, _ in parts)
        name = "_".join(value or "n/a" for value in naming) or UNNAMED_CONDITION
        label = Label(Role.UNNAMED) if is_unnamed else Label(Role.CONDITION, name, parts)
        wanted = self._request.selections
        if others := [
            cell or "n/a"
            for column, cell in zip(self._selecting, selecting, strict=True)
            if not any(is_value(cell, values) for values in wanted[column])
        ]:
            label = label._replace(role=Role.NUISANCE, kind="_".join(others), is_selected=False)
        elif len(parts) < len(naming) and not is_unnamed:  # a trial all the same
            label = label._replace(role=Role.NUISANCE, kind="n/a")
        return with_named_role(label, self._request)


def with_named_role(label: Label, request: Request) -> Label:
    """`label`, with the role that --exclude-conditions or --nuisance-conditions gives it.

    A full name holds against a wildcard.
    """
    words = [(Role.EXCLUDED, pattern) for pattern in request.exclude_conditions]
    words += [(Role.NUISANCE, pattern) for pattern in request.nuisance_conditions]
    found = [word for word in words if any(is_named(alias, word[1]) for alias in label.aliases)]
    if not found:
        return label
    role, pattern = min(found, key=lambda word: word[1] not in label.aliases)
    return label._replace(role=role, kind=label.kind or pattern)


def as_nuisance(events: Sequence[Event], kind: str) -> list[Event]:
    """One run's nuisance events of one kind, named after the regressors that model them."""
    is_crowded = len({event.condition for event in events}) > MOST_NUISANCE_REGRESSORS
    return [
        event._replace(condition=kind if is_crowded else f"{kind}: {event.condition}")
        for event in events
    ]


def nuisance_events(rows: Iterable[tuple[Event, Label]]) -> tuple[Event, ...]:
    by_kind = defaultdict(list)
    for event, label in rows:
        if label.role is Role.NUISANCE:
            by_kind[label.kind].append(event)
    return tuple(sorted(e for kind, events in by_kind.items() for e in as_nuisance(events, kind)))


def count_repeats(runs: Iterable[Iterable[Event] | None]) -> Counter[str]:
    return Counter(event.condition for events in runs for event in events or ())
