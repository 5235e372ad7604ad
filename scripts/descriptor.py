"""The Boutiques descriptor of the command line."""

import json
from typing import Any

from boldscout import __version__
from boldscout.bids_app.parser import build_parser
from boldscout.workflows.flags import values
from boldscout.workflows.flags.common import LEVELS
from boldscout.workflows.flags.declaration import Flag
from boldscout.workflows.settings import flags_by_title


def descriptor() -> str:
    inputs = [
        _input("bids_dir", "A BIDS study, or a derivative dataset of effect maps", "File"),
        _input("output_dir", "Where the derivatives and reports go", "String"),
        _input("analysis_level", "The level to run", "String") | {"value-choices": LEVELS},
        *(_option(flag) for flags in flags_by_title().values() for flag in flags),
        _input("config_file", "repeat the run that wrote this file", "File", "--config-file"),
        _input("verbose", "Show Nipype's log", "Flag", "-v"),
    ]
    content = {
        "name": "boldscout",
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": build_parser().description,
        "author": "The boldscout developers",
        "command-line": " ".join(["boldscout", *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [{"id": "results", "name": "Results", "path-template": "[OUTPUT_DIR]"}],
        "error-codes": [
            {"code": 1, "description": "A step failed"},
            {"code": 2, "description": "Bad input or usage"},
        ],
        "tags": {"application-type": "bids", "domain": "neuroimaging"},
    }
    return json.dumps(content, indent=2, ensure_ascii=False) + "\n"


def _input(name: str, description: str, kind: str, flag: str | None = None) -> dict[str, Any]:
    entry = {"id": name, "name": name, "description": description, "type": kind}
    entry["value-key"] = f"[{name.upper()}]"
    return entry | ({"command-line-flag": flag, "optional": True} if flag else {})


def _option(flag: Flag) -> dict[str, Any]:
    entry = _input(flag.field, flag.help, "Flag" if flag.is_switch else _kind(flag), flag.name)
    entry |= {"list": True} if flag.takes_several else {}
    return entry | ({"value-choices": flag.choices} if flag.choices else {})


def _kind(flag: Flag) -> str:
    if flag.is_path:
        return "String" if flag.read is values.output_folder else "File"
    return "Number" if flag.metavar in ("N", "HZ", "MM", "P", "A", "G", "INDEX") else "String"
