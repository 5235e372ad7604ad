"""participants.tsv."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from boldscout.errors import InputError, Problem, warn
from boldscout.inputs.labels import one_spelling, warn_of_lookalikes
from boldscout.inputs.missing_codes import find_missing_codes
from boldscout.inputs.study import Task
from boldscout.inputs.tables import fold_column, read_table
from boldscout.inputs.text import parse_number
from boldscout.phrases import listed

_ID = "participant_id"


def read_participants(path: Path, subjects: Collection[str] = ()) -> dict[str, dict[str, str]]:
    """Each subject's row without its n/a cells. Few analyses need it, so a bad table only warns."""
    try:
        rows = _rows(path)
    except InputError as error:
        warn(f"{error} Going on without it.")
        return {}
    # A spreadsheet takes 01 for a number, and saves it as 1.
    unclaimed = [label for label in rows if not (path.parent / f"sub-{label}").exists()]
    matched = {}
    for subject in sorted(set(subjects) - set(rows)):
        alike = [label for label in unclaimed if _loosely(label) == _loosely(subject)]
        if len(alike) == 1:
            matched[subject] = alike[0]
    if matched:
        pairs = listed((f"{label} for sub-{subject}" for subject, label in matched.items()), 3)
        warn(f"{path}: its {_ID} differs in case or zeros, and is taken as {pairs}.")
    return rows | {subject: rows[label] for subject, label in matched.items()}


def _loosely(label: str) -> str | float:
    folded = label.casefold().removeprefix("sub-")
    return float(folded) if folded.replace(".", "", 1).isdecimal() else folded


def _rows(path: Path) -> dict[str, dict[str, str]]:
    table = read_table(path, key=_ID)
    identifiers = table.text(_ID)
    columns = {name: table.text(name) for name in table.header if name}
    rows: dict[str, dict[str, str]] = {}
    for i, identifier in enumerate(identifiers):
        if identifier is not None:
            row = {
                name: value
                for name, values in columns.items()
                if (value := values[i]) is not None and values != identifiers
            }
            if rows.setdefault(identifier.removeprefix("sub-"), row) != row:
                raise Problem(path, f"it has two rows for {identifier}", "Keep one").error()
    return rows


def with_column(task: Task, column: str) -> Task:
    """The task whose people have a column of labels under this name, each spelt in one way."""
    headers = {name for person in task.participants for name in person.attributes}
    alike = (name for name in sorted(headers) if fold_column(name) == fold_column(column))
    header = column if column in headers else next(alike, column)
    cells = {p.subject: p.attributes[header] for p in task.participants if header in p.attributes}
    spellings = one_spelling(cells.values(), f"participants.tsv, {header}")
    warn_of_lookalikes(spellings.values(), f"participants.tsv, {header}")
    people = (
        replace(person, attributes=person.attributes | {column: spellings[cells[person.subject]]})
        if person.subject in cells
        else person
        for person in task.participants
    )
    return replace(task, participants=tuple(people))


def without_missing_codes(task: Task, column: str) -> Task:
    """The task whose people have n/a in a column of numbers where it has a code such as -999."""
    numbers = [parse_number(person.attributes.get(column)) for person in task.participants]
    codes = find_missing_codes(numbers, f"participants.tsv, {column}")
    people = (
        replace(person, attributes=person.attributes | {column: "n/a"}) if x in codes else person
        for person, x in zip(task.participants, numbers, strict=True)
    )
    return replace(task, participants=tuple(people))
