"""Read logs/config.toml, or a file written by hand in its form, as flags."""

import difflib
import tomllib
from argparse import ArgumentTypeError
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from boldscout.bids_app.flags import FLAGS, Flag
from boldscout.bids_app.parser import DEFAULTS, LEVELS
from boldscout.errors import InputError, Problem, raise_together
from boldscout.workflows.flags import values
from boldscout.workflows.settings import CONFIG_FORMAT_VERSION

_KEYS = FLAGS | {
    "bids_dir": Flag("--bids-dir", "", read=values.path),
    "output_dir": Flag("--output-dir", "", read=values.path),
    "analysis_level": Flag("--analysis-level", "", choices=LEVELS),
}
_RECORDS = ("run", "versions", "sources")
_REMEDY = "Correct it, or start from the logs/config.toml of a run"


@dataclass(frozen=True)
class Config:
    path: Path
    settings: dict[str, Any]
    record: dict[str, dict[str, Any]]  #: the versions and source checksums of the run that wrote it

    def settings_for(self, bids_dir: Path | None) -> dict[str, Any]:
        """Where the study has moved, files that were inside it are looked for in the new place."""
        old = self.settings.get("bids_dir")
        return {
            name: bids_dir / value.relative_to(old)
            if old and bids_dir and isinstance(value, Path) and value.is_relative_to(old)
            else value
            for name, value in self.settings.items()
        }


def read_config(path: Path) -> Config:
    from boldscout.inputs.text import read_text

    try:
        content = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise Problem(path, f"is not valid TOML ({error})", _REMEDY).error() from error
    version = content.pop("format_version", CONFIG_FORMAT_VERSION)
    if version not in range(1, CONFIG_FORMAT_VERSION + 1):
        cause = f"has format version {version!r}, which this boldscout does not know"
        raise Problem(path, cause, "Upgrade boldscout").error()
    tables = {name: content.pop(name, {}) for name in ("settings", *_RECORDS)}
    if not all(isinstance(table, dict) for table in tables.values()):
        raise Problem(path, f"must have {', '.join(tables)} as tables", _REMEDY).error()
    settings, problems = {}, []
    for key, value in (content | tables.pop("settings")).items():
        name = key.replace("-", "_").lower()
        try:
            settings[name] = _read_setting(name, value, path.parent)
        except ArgumentTypeError as error:
            problems.append(InputError(f"{path}: {key}: {error}. {_REMEDY}."))
    raise_together(problems)
    if not settings:
        raise Problem(path, "holds no settings", _REMEDY).error()
    return Config(path, settings, tables)


def _read_setting(name: str, value: Any, folder: Path) -> Any:
    if name not in _KEYS:
        near = difflib.get_close_matches(name, _KEYS, n=1)
        raise ArgumentTypeError("no such setting" + (f" (did you mean {near[0]}?)" if near else ""))
    if DEFAULTS[name] is False:
        if not isinstance(value, bool):
            raise ArgumentTypeError(f"{value!r} is not true or false, without quotes")
        return value
    if isinstance(DEFAULTS[name], tuple):
        items = value if isinstance(value, list) else [value]
        return [_read_value(_KEYS[name], item, folder) for item in items]
    return _read_value(_KEYS[name], value, folder)


def _read_value(flag: Flag, value: Any, folder: Path) -> Any:
    if type(value) not in (str, int, float):
        raise ArgumentTypeError(f"{value!r} is not one number or text")
    if flag.choices and value not in flag.choices:
        raise ArgumentTypeError(f"{value!r} is not one of {', '.join(flag.choices)}")
    text = str(folder / Path(str(value)).expanduser() if flag.read is values.path else value)
    return flag.read(text)
