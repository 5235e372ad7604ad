"""Read logs/config.toml, or a file written by hand in its form, as flags."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from boldscout.errors import InputError, Problem, raise_together
from boldscout.workflows.settings import CONFIG_FORMAT_VERSION
from boldscout.workflows.settings_checks import read_setting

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
            settings[name] = read_setting(name, value, path.parent)
        except InputError as error:
            problems.append(InputError(f"{path}: {key}: {error}. {_REMEDY}."))
    raise_together(problems)
    if not settings:
        raise Problem(path, "holds no settings", _REMEDY).error()
    if any("_T1w." in name for name in tables["sources"]):
        # A recorded run names this setting, unless it is from before there was a warp.
        settings.setdefault("normalisation", "affine")
    return Config(path, settings, tables)
