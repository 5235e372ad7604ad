"""The command line's parser. It imports nothing heavy, so that --help answers at once."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from boldscout import __version__
from boldscout.errors import InputError
from boldscout.workflows.flags import values
from boldscout.workflows.flags.common import LEVELS
from boldscout.workflows.flags.declaration import Flag
from boldscout.workflows.settings import flags_by_title


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See boldscout --help.")


def build_parser(positionals_required: bool = True) -> argparse.ArgumentParser:
    """Only what the user typed reaches the namespace, so that it can override a config file."""
    parser = _Parser(
        prog="boldscout",
        usage="boldscout BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Discover functional systems, networks, sources and blobs in a BIDS study.",
        epilog="Exit status: 0 done, 2 bad input or usage, 1 anything else.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    count: dict[str, Any] = {} if positionals_required else {"nargs": "?", "default": None}
    for name, text in {
        "bids_dir": "a BIDS study, or a derivative dataset of effect maps",
        "output_dir": "where the derivatives and reports go",
    }.items():
        parser.add_argument(
            name, metavar=name.upper(), type=values.input_folder, help=text, **count
        )
    parser.add_argument(
        "analysis_level",
        choices=LEVELS,
        help="group first runs whatever participant work is missing or stale",
        **count,
    )
    for title, flags in flags_by_title().items():
        group = parser.add_argument_group(title)
        for flag in flags:
            group.add_argument(*flag.spellings, **_options(flag))
    group.add_argument(
        "--config-file",
        metavar="FILE",
        type=values.input_file,
        help="repeat the run that wrote this logs/config.toml; other flags override it",
    )
    group.add_argument("-v", "--verbose", action="count", help="show Nipype's log; twice for more")
    group.add_argument("--version", action="version", version=f"boldscout {__version__}")
    return parser


def _options(flag: Flag) -> dict[str, Any]:
    default = flag.default
    if flag.is_switch:
        return {"action": "store_true", "help": flag.help}
    options = {"type": argument_type(flag.read), "choices": flag.choices, "metavar": flag.metavar}
    if flag.takes_several:
        options |= {"nargs": "+", "action": "extend"}
        default = " ".join(map(str, default)) or None
    shown = f"{default:.3g}" if isinstance(default, float) else default
    stated = default is None or "default" in flag.help
    return {**options, "help": flag.help if stated else f"{flag.help} (default: {shown})"}


def argument_type(read: Callable[[str], Any]) -> Callable[[str], Any]:
    """Have argparse show a reader's own message, where it would say only "invalid value"."""

    def convert(text: str) -> Any:
        try:
            return read(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    return convert
