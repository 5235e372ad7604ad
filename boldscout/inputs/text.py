"""Text and JSON files, in the forms in which editors and spreadsheets save them."""

import codecs
import json
import math
import re
import unicodedata
from pathlib import Path
from typing import Any

from boldscout.errors import Problem, warn
from boldscout.inputs import limits

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def check_readable(path: Path) -> int:
    """The size of a file in bytes, or an error that says why it cannot be read."""
    if path.is_symlink() and not path.exists():
        remedy = "In a DataLad dataset, fetch its content with `datalad get`"
        raise Problem(path, "it is a link to a file that is not there", remedy).error()
    try:
        with path.open("rb") as file:
            start = file.read(64)
        size = path.stat().st_size
    except OSError as error:
        remedy = "Check the path and its permissions"
        raise Problem(path, f"it cannot be opened ({error.strerror})", remedy).error() from None
    for pointer, command in [
        (b"/annex/objects/", "datalad get"),
        (b"version https://git-lfs", "git lfs pull"),
    ]:
        if start.startswith(pointer):
            remedy = f"Fetch its content with `{command}`"
            raise Problem(path, "it only points to the real file", remedy).error()
    return size


def read_text(path: Path) -> str:
    """The text of a file in any common encoding, with plain line ends and composed accents."""
    size = check_readable(path)
    limits.check_limit(path, size, limits.TEXT_BYTES, "bytes", "Check that it is the right file")
    text = _decode(path.read_bytes(), path).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise _not_text(path).error()
    return unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text))


def read_json(path: Path) -> dict[str, Any]:
    """The object in a JSON file."""
    text = read_text(path)
    if not text.strip():
        raise Problem(path, "the file is empty", "Restore it, or delete it").error()
    try:
        content = json.loads(text, object_pairs_hook=_without_conflicts)
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 20, 0) : error.pos + 20].strip()
        cause = f"it is not valid JSON at line {error.lineno}, near {near!r} ({error.msg})"
        remedy = "JSON takes straight double quotes, decimal points, no comments and no last comma"
        raise Problem(path, cause, remedy).error() from None
    except (ValueError, RecursionError) as error:
        raise Problem(path, str(error), "Correct the file").error() from None
    if not isinstance(content, dict):
        raise Problem(path, "it holds no JSON object", 'Write it as {"Name": value, ...}').error()
    return content


def parse_number(value: object) -> float | None:
    """A finite number, also from text with a decimal point or comma; otherwise None."""
    if type(value) is float:
        return value if math.isfinite(value) else None
    text = str(value).strip().replace("−", "-")
    if not _NUMBER.fullmatch(text):
        return None
    number = float(text.replace(",", "."))
    return number if math.isfinite(number) else None


def _decode(data: bytes, path: Path) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return _decode_as(data, encoding, path)
    start = data[:64]
    for zeros, encoding in [(start[1::2], "utf-16-le"), (start[::2], "utf-16-be")]:
        if zeros.count(0) > 0.8 * len(zeros):
            return _decode_as(data, encoding, path)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        if b"\0" in data:
            raise _not_text(path).error() from None
    # Nothing in a file tells code pages apart, so the guess is announced.
    warn(f"{path}: not UTF-8, so read as Windows-1252. If accents look wrong, save it as UTF-8.")
    # Byte by byte, since text pasted from elsewhere can differ from the rest of its file.
    return data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)


def _decode_as(data: bytes, encoding: str, path: Path) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        cause = f"it starts as {encoding.upper()} text but is damaged or cut short"
        raise Problem(path, cause, "Save it again, as UTF-8").error() from None


def _not_text(path: Path) -> Problem:
    cause = "it is not a text file (a spreadsheet's own format, or compressed?)"
    return Problem(path, cause, "Save it as UTF-8 text")


def _without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key.strip() in content and content[key.strip()] != value:
            raise ValueError(f"it gives {key} twice, with different values")
        content[key.strip()] = value
    return content
