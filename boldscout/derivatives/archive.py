"""Nested values in an .npz file: versioned, free of pickle, and the same bytes every time."""

import dataclasses
import json
import zipfile
import zlib
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from boldscout import __version__
from boldscout.arrays import Array
from boldscout.derivatives.atomic import atomic_path
from boldscout.derivatives.stored_types import STORED_TYPES
from boldscout.errors import Problem

#: Version 1 named a dataclass by its module; version 2 names it by its tag.
FORMAT_VERSION = 2

_TAGS = {f"boldscout.{stored.home}": stored.tag for stored in STORED_TYPES}
_TYPES = {stored.tag: stored for stored in STORED_TYPES} | {
    f"boldscout.{stored.version_1}": stored for stored in STORED_TYPES if stored.version_1
}


def write_archive(path: Path, value: Any) -> Path:
    """Store arrays, scalars, strings, lists, tuples, dicts and `STORED_TYPES`."""
    return _write(path, value, _Encoder(lasting=True))


def write_scratch(path: Path, value: Any) -> Path:
    """As `write_archive`, with any of boldscout's dataclasses, for another step of the same run."""
    return _write(path, value, _Encoder(lasting=False))


def _write(path: Path, value: Any, encoder: "_Encoder") -> Path:
    arrays = encoder.arrays
    index = {
        "format_version": FORMAT_VERSION,
        "boldscout_version": __version__,
        "value": encoder.encode(value, ""),
    }
    arrays["__index__"] = np.frombuffer(json.dumps(index).encode(), dtype=np.uint8)
    with atomic_path(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, array in arrays.items():
            # A bare ZipInfo has a fixed date; numpy.savez would stamp the current time.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return path


def read_archive(path: Path) -> Any:
    """Return the value that `write_archive` or `write_scratch` stored."""
    try:
        with np.load(path, allow_pickle=False) as arrays:
            index = json.loads(arrays["__index__"].tobytes())
            if index["format_version"] <= FORMAT_VERSION:
                return _decode(index["value"], arrays)
    except OSError as error:
        raise Problem(
            path, f"cannot be opened ({error.strerror})", "Check the path"
        ).error() from error
    except (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        cause = "is damaged, or was not written by boldscout"
        raise Problem(path, cause, "Use a .npz file that boldscout saved").error() from error
    cause = f"was written by boldscout {index['boldscout_version']} in a newer format"
    raise Problem(path, cause, "Upgrade boldscout").error()


class _Encoder:
    """Turns a value into JSON, and sets its arrays aside."""

    def __init__(self, lasting: bool) -> None:
        self.lasting = lasting
        self.arrays: dict[str, Array] = {}

    def encode(self, value: Any, name: str) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray):
            key = name.lstrip(".") or "value"
            key = f"{key}#{len(self.arrays)}" if key in self.arrays else key
            self.arrays[key] = value.astype(str) if value.dtype == object else value
            return {"array": key}
        if isinstance(value, list | tuple):
            items = [self.encode(item, f"{name}.{index}") for index, item in enumerate(value)]
            return {"list" if isinstance(value, list) else "tuple": items}
        if isinstance(value, dict):
            return {
                "dict": [
                    [self.encode(key, name), self.encode(item, f"{name}.{key}")]
                    for key, item in value.items()
                ]
            }
        if dataclasses.is_dataclass(value):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            return self._type_of(value) | {"fields": self.encode(fields, name)}
        raise TypeError(f"{name.lstrip('.')} is a {type(value).__name__}, which cannot be saved")

    def _type_of(self, value: Any) -> dict[str, str]:
        home = f"{type(value).__module__}:{type(value).__name__}"
        if not self.lasting:
            return {"scratch": home}
        if home not in _TAGS:
            raise TypeError(f"{home} needs a line in STORED_TYPES before users' files may hold it")
        return {"dataclass": _TAGS[home]}


def _decode(node: Any, arrays: Any) -> Any:
    match node:
        case {"array": key}:
            return arrays[key]
        case {"list": items}:
            return [_decode(item, arrays) for item in items]
        case {"tuple": items}:
            return tuple(_decode(item, arrays) for item in items)
        case {"dict": pairs}:
            return {_decode(key, arrays): _decode(item, arrays) for key, item in pairs}
        case {"dataclass": tag, "fields": fields}:
            stored, values = _TYPES[tag], _decode(fields, arrays)
            named = {
                now: values[then] for then in values if (now := stored.renamed.get(then, then))
            }
            return _own_dataclass(f"boldscout.{stored.home}")(**named)
        case {"scratch": home, "fields": fields}:
            return _own_dataclass(home)(**_decode(fields, arrays))
    return node


def _own_dataclass(kind: str) -> Any:
    """A file may name only boldscout's own dataclasses, so opening one runs no foreign code."""
    module, _, name = kind.partition(":")
    if module.startswith("boldscout."):
        try:
            found = getattr(import_module(module), name, None)
        except ImportError:
            found = None
        if dataclasses.is_dataclass(found) and found.__module__ == module:
            return found
    raise ValueError(f"unknown type {kind}")
