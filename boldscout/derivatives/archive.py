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
from boldscout.errors import Problem

FORMAT_VERSION = 1


def write_archive(path: Path, value: Any) -> Path:
    """Store arrays, scalars, strings, lists, tuples, dicts and boldscout's dataclasses.

    A dataclass is stored under its module and name, so both are part of the format.
    """
    arrays: dict[str, Array] = {}
    index = {
        "format_version": FORMAT_VERSION,
        "boldscout_version": __version__,
        "value": _encode(value, "", arrays),
    }
    arrays["__index__"] = np.frombuffer(json.dumps(index).encode(), dtype=np.uint8)
    with atomic_path(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, array in arrays.items():
            # A bare ZipInfo has a fixed date; numpy.savez would stamp the current time.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return path


def read_archive(path: Path) -> Any:
    """Return the value that `write_archive` stored."""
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


def _encode(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        key = name.lstrip(".") or "value"
        key = f"{key}#{len(arrays)}" if key in arrays else key
        arrays[key] = value.astype(str) if value.dtype == object else value
        return {"array": key}
    if isinstance(value, list | tuple):
        items = [_encode(item, f"{name}.{at}", arrays) for at, item in enumerate(value)]
        return {"list" if isinstance(value, list) else "tuple": items}
    if isinstance(value, dict):
        return {
            "dict": [
                [_encode(key, name, arrays), _encode(item, f"{name}.{key}", arrays)]
                for key, item in value.items()
            ]
        }
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        kind = f"{type(value).__module__}:{type(value).__name__}"
        return {"dataclass": kind, "fields": _encode(fields, name, arrays)}
    raise TypeError(f"{name.lstrip('.')} is a {type(value).__name__}, which cannot be saved")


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
        case {"dataclass": kind, "fields": fields}:
            return _own_dataclass(kind)(**_decode(fields, arrays))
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
