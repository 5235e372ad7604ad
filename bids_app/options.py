"""From what was typed, a config file and the machine to one checked `Settings`."""

from collections.abc import Sequence

from boldscout.bids_app.config_file import Config, read_config
from boldscout.bids_app.parser import build_parser
from boldscout.errors import Problem
from boldscout.workflows.settings import Settings
from boldscout.workflows.settings_checks import checked_settings

_POSITIONALS = ("bids_dir", "output_dir", "analysis_level")


def parse(argv: Sequence[str]) -> tuple[Settings, Config | None]:
    repeats = any(word.partition("=")[0] == "--config-file" for word in argv)
    typed = vars(build_parser(positionals_required=not repeats).parse_args(argv))
    typed = {name: value for name, value in typed.items() if value is not None}
    config = read_config(typed.pop("config_file")) if repeats else None
    chosen = (config.settings_for(typed.get("bids_dir")) if config else {}) | typed
    if config and (missing := [name for name in _POSITIONALS if name not in chosen]):
        remedy = "Give BIDS_DIR, OUTPUT_DIR and the level on the command line"
        raise Problem(config.path, f"does not set {missing[0]}", remedy).error()
    return checked_settings(chosen), config
