"""participants.tsv."""

from pathlib import Path

from boldscout.errors import InputError, Problem, warn
from boldscout.inputs.tables import read_table

_ID = "participant_id"


def read_participants(path: Path) -> dict[str, dict[str, str]]:
    """Each subject's row without its n/a cells. Few analyses need it, so a bad table only warns."""
    try:
        return _rows(path)
    except InputError as error:
        warn(f"{error} Going on without it.")
        return {}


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
