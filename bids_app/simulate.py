"""The `boldscout-simulate` command."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from boldscout import __version__
from boldscout.errors import InputError
from boldscout.simulate.study_options import FIELDMAPS, TINY, StudyOptions, flag


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="boldscout-simulate",
        description="Write a simulated BIDS study with known truth, or score an analysis of one.",
    )
    parser.add_argument(
        "out_dir",
        metavar="OUT_DIR",
        type=Path,
        help="a folder that is new, empty, or an earlier simulation to be replaced",
    )
    parser.add_argument(
        "--score",
        metavar="DERIVATIVES",
        type=Path,
        help="write nothing: print how well boldscout's outputs here recover OUT_DIR's truth",
    )
    parser.add_argument(
        "--tiny", action="store_true", help="start from a very small study in place of the demo's"
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    study = parser.add_argument_group("the study")
    for option in fields(StudyOptions):
        how: dict[str, Any] = {"type": option.type, "metavar": "N"}
        if option.type is bool:
            how = {"action": argparse.BooleanOptionalAction}
        elif option.name == "fieldmap":
            how = {"choices": FIELDMAPS}
        names = [flag(option.name), *(["--random-seed"] if option.name == "seed" else [])]
        meaning = f"{option.metadata['help']} (default: {option.default})"
        study.add_argument(*names, default=argparse.SUPPRESS, help=meaning, **how)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    options = vars(build_parser().parse_args(argv))
    out_dir, derivatives, tiny = (options.pop(name) for name in ("out_dir", "score", "tiny"))
    # Imported late, so that --help answers at once.
    from boldscout.simulate.study import simulate_study
    from boldscout.simulate.study_score import score_recovery

    try:
        if derivatives is not None:
            print(score_recovery(out_dir, derivatives))
        else:
            simulate_study(out_dir, **(TINY | options if tiny else options))
            print(f"Wrote a simulated study to {out_dir}")
    except InputError as error:
        print(f"boldscout-simulate: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("boldscout-simulate: interrupted; the study is incomplete.", file=sys.stderr)
        return 1
    return 0
