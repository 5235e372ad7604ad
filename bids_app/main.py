"""The `boldscout` command: flags to settings, run the graphs, and give an exit status."""

import atexit
import errno
import gc
import logging
import os
import sys
import tempfile
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from boldscout.bids_app.options import parse
from boldscout.errors import InputError, StepError
from boldscout.workflows.engine.resources import without_garbage_collection
from boldscout.workflows.settings import Settings


def main(argv: Sequence[str] | None = None) -> int:
    """Run boldscout. Returns 0 when done, 2 for bad input or usage, and 1 for anything else."""
    verbose = False
    # Steps hold BLAS to one thread, and its idle ones would spin in every new process.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)  # or the interpreter searches every module for garbage as it ends
    try:
        _keep_to_ourselves()
        settings, config = parse(sys.argv[1:] if argv is None else [str(word) for word in argv])
        verbose = settings.verbose > 0
        _run(settings, config.record if config else None)
    except InputError as error:
        return _fail(str(error), 2)
    except StepError as error:
        return _fail(str(error), 1)
    except KeyboardInterrupt:
        return _fail("Interrupted. Run the same command again to resume.", 1)
    except Exception as error:
        if verbose:
            traceback.print_exc()
        return _fail(_explain(error), 1)
    return 0


def _run(settings: Settings, record: dict[str, Any] | None) -> None:
    # Imported only now, so that --help and usage errors need not wait for them.
    with without_garbage_collection():
        from boldscout.bids_app.terminal import Terminal
        from boldscout.workflows import base

    _set_up_logging(settings.verbose, base.NIPYPE_LOGGERS)
    terminal = Terminal()
    try:
        if settings.dry_run:
            from boldscout.workflows import dry_run

            terminal.say(dry_run.plan(settings, terminal))
        else:
            for report in base.run(settings, terminal, record):
                terminal.say(f"Report: {report}", "bold")
    finally:
        terminal.close()


def _keep_to_ourselves() -> None:
    """No network and no home folder: neither is there on many clusters."""
    os.environ.setdefault("NO_ET", "1")
    os.environ.setdefault("NIPYPE_NO_ET", "1")
    if "MPLCONFIGDIR" not in os.environ:
        fonts = Path(tempfile.gettempdir(), f"boldscout-matplotlib-{os.getuid()}")
        os.environ["MPLCONFIGDIR"] = str(fonts)


def _set_up_logging(verbose: int, others: Sequence[str]) -> None:
    level = (logging.CRITICAL, logging.INFO, logging.DEBUG)[min(verbose, 2)]
    for name in (*others, "boldscout"):
        logging.getLogger(name).setLevel(level)
    logging.getLogger("boldscout").handlers = [logging.StreamHandler()]
    logging.getLogger("matplotlib").setLevel(logging.ERROR)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "The disk is full. Free some space, and run the same command again to resume."
    if isinstance(error, OSError):
        return f"{error}. Mend that, and run the same command again to resume."
    return f"{type(error).__name__}: {error}\nThis is a bug in boldscout; -v shows where."


def _fail(message: str, status: int) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return status
