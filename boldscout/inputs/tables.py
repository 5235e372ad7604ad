"""Tables, in the forms in which people type them and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path

from boldscout.errors import Problem
from boldscout.inputs.text import parse_number, read_text

_DELIMITERS = "\t;,| "
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NO_NUMBER = {"", "n/a", "na", "nan", "#n/a"}

_Row = tuple[int, list[str]]  #: the line of the file, and its cells


@dataclass(frozen=True)
class Table:
    """A table of text. Column names match whatever their case, spaces and underscores."""

    path: Path
    header: tuple[str, ...]
    rows: tuple[list[str], ...]
    lines: tuple[int, ...]  #: where each row stands in the file
    _numbers: dict[str, list[float | None]] = field(default_factory=dict, init=False, compare=False)

    def __contains__(self, name: str) -> bool:
        return bool(self._positions(name))

    def __len__(self) -> int:
        return len(self.rows)

    def text(self, name: str) -> list[str | None]:
        """A column, with None for `n/a` and empty cells. `NA` and `None` are ordinary words."""
        return [None if cell.lower() in ("", "n/a") else cell for cell in self._cells(name)]

    def numbers(self, name: str) -> list[float | None]:
        """A column of numbers, with None where there is none."""
        if name not in self._numbers:
            self._numbers[name] = self._parse_numbers(name)
        return list(self._numbers[name])

    def spelling(self, name: str) -> str | None:
        """How the header spells a column's name, if it has that column."""
        return next((self.header[position] for position in self._positions(name)), None)

    def respelled(self, name: str, changes: Mapping[str, str]) -> "Table":
        """With some cells of a column written otherwise."""
        positions = self._positions(name)
        rows = (
            [changes.get(cell, cell) if i in positions else cell for i, cell in enumerate(row)]
            for row in self.rows
        )
        return replace(self, rows=tuple(rows))

    def matching(self, pattern: str) -> list[str]:
        """The columns whose names fit a pattern with wildcards."""
        return [
            name
            for name in self.header
            if fnmatchcase(name.lower().replace(" ", "_"), pattern.lower())
        ]

    def _parse_numbers(self, name: str) -> list[float | None]:
        cells = self._cells(name)
        numbers = [parse_number(cell) for cell in cells]
        for line, cell, number in zip(self.lines, cells, numbers, strict=True):
            if number is None and cell.lower() not in _NO_NUMBER:
                cause = f"line {line} has {cell!r} as its {name}, which is not a plain number"
                raise Problem(self.path, cause, "Write it like 1204.5, or as n/a").error()
        if doubtful := self._maybe_thousands(cells):
            line = self.lines[cells.index(doubtful)]
            cause = (
                f"line {line} has {doubtful!r} as its {name}, which may be thousands or decimals"
            )
            raise Problem(self.path, cause, "Write every number like 1204.5").error()
        return numbers

    def _maybe_thousands(self, cells: list[str]) -> str | None:
        """A cell like 1,204 whose mark may not be the decimal one, to judge by its neighbours."""
        if not any("," in cell for cell in cells):
            return None
        grouped = [cell for cell in cells if _THOUSANDS.fullmatch(cell)]
        if any("." in cell for cell in cells):
            counts = {mark: sum(mark in cell for cell in cells) for mark in ",."}
            rarest = {mark for mark, count in counts.items() if count == min(counts.values())}
            return next((cell for cell in grouped if rarest & set(cell)), None)
        has_decimal_commas = any(
            "," in cell and parse_number(cell) is not None and not _THOUSANDS.fullmatch(cell)
            for row in self.rows
            for cell in row
        )
        among_integers = any(cell.isdigit() and cell.strip("0") for cell in cells)
        return grouped[0] if grouped and among_integers and not has_decimal_commas else None

    def _positions(self, name: str) -> list[int]:
        exact = [i for i, other in enumerate(self.header) if other == name]
        return exact or [
            i for i, other in enumerate(self.header) if fold_column(other) == fold_column(name)
        ]

    def _cells(self, name: str) -> list[str]:
        columns = [[row[i] for row in self.rows] for i in self._positions(name)]
        if not columns:
            cause = f"it has no column {name!r}, only {', '.join(filter(None, self.header))}"
            raise Problem(self.path, cause, "Add the column, or correct its name").error()
        if any(column != columns[0] for column in columns):
            raise Problem(self.path, f"it has two columns named {name!r}", "Rename one").error()
        return columns[0]


def read_table(path: Path, key: str | None = None) -> Table:
    """Read a table with any common delimiter, skipping blank rows and titles above the header.

    The header is the first row with a cell named `key` or, with no key, the first of full width.
    """
    text = read_text(path)
    if not text.strip():
        raise Problem(path, "the file is empty", "Restore it from the original data").error()
    (_, header), *body = _from_header_on(text, key, path)
    body = [(line, cells) for line, cells in body if cells != header]
    for line, cells in body:
        if any(cells[len(header) :]):
            cause = f"line {line} has {len(cells)} fields, but the header has {len(header)}"
            raise Problem(path, cause, "Put one tab between fields, and none inside them").error()
    rows = tuple((cells + [""] * len(header))[: len(header)] for _, cells in body)
    return Table(path, tuple(header), rows, tuple(line for line, _ in body))


def _from_header_on(text: str, key: str | None, path: Path) -> list[_Row]:
    if key is None:
        last_line = text.strip().rpartition("\n")[2]
        delimiter = next((mark for mark in _DELIMITERS if mark in last_line), "\t")
        rows = _split(text, delimiter) or [(1, [])]
        widths = [max((i for i, cell in enumerate(row) if cell), default=0) for _, row in rows]
        return rows[widths.index(max(widths)) :]
    for delimiter in _DELIMITERS:
        rows = _split(text, delimiter)
        holding = (
            i
            for i, (_, cells) in enumerate(rows)
            if f"\n{fold_column(key)}\n" in fold_column("\n".join(["", *cells, ""]))
        )
        # No more rows can hold the key than the text does, so the search may stop there. If the
        # text has none, all rows are searched: tidying a cell may have turned it into the key.
        if starts := list(islice(holding, fold_column(text).count(fold_column(key)) or None)):
            # A title can hold the key as well, but the header is wider.
            return rows[max(starts, key=lambda i: sum(map(bool, rows[i][1]))) :]
    first_line = text.strip().partition("\n")[0][:80]
    cause = f"it has no column named {key!r} (its first line is {first_line!r})"
    raise Problem(path, cause, "Name the columns in the first line, with tabs between them").error()


def _split(text: str, delimiter: str) -> list[_Row]:
    """The rows that are not blank."""
    if delimiter == "\t" and _is_plain(text):  # as nearly all of a large study's tables are
        lines = enumerate(text.split("\n"), start=1)
        return [(number, line.split("\t")) for number, line in lines if line.strip()]
    if delimiter == " ":
        text = re.sub(r"[ \t]+", " ", text)
    # A space after a closing quote would make the quotes count as text.
    text = re.sub(rf'" +(?={re.escape(delimiter)}|\n|$)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [(reader.line_num, cells) for cells in reader]
        stray_quote = any("\n" in cell and delimiter in cell for _, row in rows for cell in row)
    except csv.Error:
        stray_quote = True
    if stray_quote:
        rows = [(i, line.split(delimiter)) for i, line in enumerate(text.split("\n"), start=1)]
    tidy = ((line, [_tidy(cell) for cell in cells]) for line, cells in rows)
    return [(line, cells) for line, cells in tidy if any(cells)]


def _is_plain(text: str) -> bool:
    """Whether a table with tabs has no quotes, and no cell that `_tidy` would change."""
    spaced = f" {text} ".replace("\t", " \t ").replace("\n", " \n ")
    in_cells = text.replace("\t", "").replace("\n", "")
    return in_cells.isprintable() and '"' not in text and (" " not in text or "  " not in spaced)


def _tidy(cell: str) -> str:
    """A cell without the white space that nobody can see."""
    return " ".join(cell.replace("\u200b", "").split())


def fold_column(name: str) -> str:
    """A column's name without the differences that do not count."""
    return name.lower().replace(" ", "_").replace("-", "_")
