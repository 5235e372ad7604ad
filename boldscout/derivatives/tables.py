"""Tables and JSON, as BIDS writes them."""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from boldscout.derivatives.atomic import write_text
from boldscout.derivatives.colors import color
from boldscout.derivatives.names import lookup_file, sidecar_of

# What a spreadsheet would run. Such a cell gets a leading apostrophe, which marks it as text.
_FORMULA = re.compile(r"'*([=@]|[+-].*[(|!])")
_SHARED_COLUMNS = {
    "index": "The value that stands for this row in the label maps, counted from 1.",
    "name": "A name for this row.",
    "color": "Its colour in the report.",
    "participant_id": "The participant.",
}


def write_json(path: Path, content: Mapping[str, Any]) -> Path:
    """NumPy values are written as plain ones. NaN is refused, because JSON has none."""
    text = json.dumps(
        content, indent=2, ensure_ascii=False, allow_nan=False, default=lambda x: x.tolist()
    )
    return write_text(path, f"{text}\n")


def read_json(path: Path) -> dict[str, Any]:
    content: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    return content


def write_table(
    path: Path,
    table: pd.DataFrame,
    columns: Mapping[str, str],
    metadata: Mapping[str, Any] | None = None,
) -> Path:
    """Write a TSV file and its sidecar. `columns` explains every column but the usual ones."""
    explained = _SHARED_COLUMNS | dict(columns)
    sidecar = {name: {"Description": explained[name]} for name in table.columns}
    write_json(sidecar_of(path), {**(metadata or {}), **sidecar})
    table = table.rename(columns=_as_text)
    for at, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            table.isetitem(at, table.iloc[:, at].map(_as_text))
    options = {"sep": "\t", "na_rep": "n/a", "float_format": "%.7g", "lineterminator": "\n"}
    return write_text(path, table.to_csv(index=False, **options))


def write_with_columns(
    source: Path, path: Path, added: Mapping[str, Any], columns: Mapping[str, str]
) -> Path:
    """Write the table at `source` again with more columns, and its own just as they were."""
    write_table(path, pd.DataFrame(added), columns)
    sidecar = read_json(sidecar_of(source)) | read_json(sidecar_of(path))
    write_json(sidecar_of(path), sidecar)
    before, after = (table.read_text(encoding="utf-8").split("\n")[:-1] for table in (source, path))
    return write_text(path, "".join(f"{a}\t{b}\n" for a, b in zip(before, after, strict=True)))


def read_table(path: Path, text: Collection[str] = ("name",)) -> pd.DataFrame:
    """A table that `write_table` wrote. The `text` columns stay strings, even "1" or "NA"."""
    options = {"sep": "\t", "keep_default_na": False}
    header = pd.read_csv(path, header=None, nrows=1, dtype=str, **options).iloc[0].tolist()
    # By position, since a condition may have the name of another column.
    as_text = {header.index(name): str for name in text if name in header}
    table = pd.read_csv(
        path, header=0, names=range(len(header)), dtype=as_text, na_values=["n/a"], **options
    )
    for at, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            table.isetitem(at, table.iloc[:, at].map(_as_written))
    return table.set_axis([_as_written(name) for name in header], axis="columns")


def write_lookup(root: Path, task: str, desc: str, names: Sequence[str]) -> Path:
    """The index, name and colour of each value in the label maps of one analysis."""
    indices = range(1, len(names) + 1)
    table = pd.DataFrame({"index": indices, "name": names, "color": map(color, indices)})
    return write_table(lookup_file(root, task, desc), table, {})


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _as_written(cell: Any) -> Any:
    return cell[1:] if isinstance(cell, str) and cell[:1] == "'" and _FORMULA.match(cell) else cell
