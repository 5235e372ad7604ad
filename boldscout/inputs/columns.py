"""Which columns of a task's events could name conditions or modulate them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from boldscout.inputs import vocabulary
from boldscout.inputs.tables import Table
from boldscout.inputs.text import parse_number

_NOT_OF_THE_DESIGN = ("", "onset", "duration", "response_time", "hed")
_SAMPLED_TABLES = 24  # from which a column's kind is judged; its values are counted in all
_MOSTLY = 0.8
_MOST_FRACTIONAL_LEVELS = 12  # a column with more values that are not whole is a measurement
_FEWEST_ROWS_OF_A_COUNTER = 5  # fewer rows rise by chance


@dataclass(frozen=True)
class Column:
    name: str
    n_values: int
    can_label: bool
    can_modulate: bool
    is_numeric: bool

    @property
    def is_behaviour(self) -> bool:
        """Whether it records what the participant did, and not what they were shown."""
        return vocabulary.names_behaviour(self.name)


def survey(tables: Sequence[Table]) -> list[Column]:
    """The columns worth offering: no times or counters, and one of any that say the same."""
    tables = list({table.path: table for table in tables}.values())
    sample = tables[:: max(1, len(tables) // _SAMPLED_TABLES)]
    groups: dict[tuple[int, ...], list[Column]] = {}
    for name in dict.fromkeys(name for table in sample for name in table.header):
        having = [table for table in tables if table.header.count(name) == 1]
        if name.lower() in _NOT_OF_THE_DESIGN or not having:
            continue
        cells = [table.text(name) if table.header.count(name) == 1 else [] for table in sample]
        if column := _describe(name, cells, having):
            groups.setdefault(_partition(cell for run in cells for cell in run), []).append(column)
    return [min(same, key=_preference) for same in groups.values()]


def _describe(name: str, cells: list[list[str | None]], tables: list[Table]) -> Column | None:
    runs = [[x for cell in run if (x := parse_number(cell)) is not None] for run in cells]
    n_cells = sum(cell is not None for run in cells for cell in run)
    is_numeric = sum(map(len, runs)) > _MOSTLY * n_cells
    if is_numeric and (vocabulary.names_time_or_counter(name) or _counts_or_times(runs)):
        return None
    values = {cell for table in tables for cell in table.text(name) if cell}
    if len(values) < 2:
        return None
    numbers = [parse_number(value) for value in values] if is_numeric else [None]
    is_measurement = len(values) > _MOST_FRACTIONAL_LEVELS and any(x and x % 1 for x in numbers)
    is_quantity = None not in numbers and len(values) > 2 and not vocabulary.names_identifiers(name)
    return Column(name, len(values), not is_measurement, is_quantity, is_numeric)


def _counts_or_times(runs: list[list[float]]) -> bool:
    """Whether the numbers stay the same within each run, only ever rise, or mostly step by one."""
    if all(len(set(run)) <= 1 for run in runs):
        return True
    long = [run for run in runs if len(run) >= _FEWEST_ROWS_OF_A_COUNTER and len(set(run)) > 2]
    steps = [after - before for run in long for before, after in pairwise(run) if after != before]
    is_rising = sum(run == sorted(run) for run in long) > _MOSTLY * len(long)
    return is_rising or steps.count(1) > _MOSTLY * len(steps)


def _partition(cells: Iterable[str | None]) -> tuple[int, ...]:
    """Which cells are equal, whatever their values."""
    first: dict[str | None, int] = {}
    return tuple(first.setdefault(cell, len(first)) for cell in cells)


def _preference(column: Column) -> tuple[bool, ...]:
    """BIDS's own columns first, then words before numbers."""
    return column.name not in ("trial_type", "stim_file"), column.is_behaviour, column.is_numeric
