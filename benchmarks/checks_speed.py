"""The share of a run's time that goes to the checks of the data, and whether they cry wolf."""

import inspect
import io
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path
from types import FrameType

from benchmarks.harness import isolated, real_data, table

PAGE = """
# Checks of the data: speed

Whole commands on one core, from start-up to the last report, on studies with nothing wrong. The
call stack is sampled every {interval:g} ms. *Screening* includes the search for invalid voxels,
which preprocessing needs in any case; *account* is its tables; *report* is their section and the
carpet plot. The demo is simulated.

{table}
"""
_INTERVAL = 0.005  #: s
_PARTS = ("screening", "account", "report")
_SCREENING = {"lost_voxels", "expected_brain", "conclude", "write_carpets", "_misalignment"}


def run() -> str:
    from boldscout.simulate.study import simulate_study

    with tempfile.TemporaryDirectory() as scratch:
        out, forrest = Path(scratch), real_data("studyforrest")
        rest = ("participant", "--analysis", "networks")
        commands = {
            "haxby2001": (real_data("haxby2001"), "group"),
            "studyforrest": (forrest, "group"),
            "studyforrest, preprocessed": (forrest, "group", "-d", out / "studyforrest"),
            "fieldmap-phasediff": (real_data("fieldmap-phasediff"), *rest),
            "fieldmap-epi": (real_data("fieldmap-epi"), *rest),
            "demo": (simulate_study(out / "simulated"), "group"),
        }
        rows = [
            (name, *isolated(measure, study, out / name, *words)[1])
            for name, (study, *words) in commands.items()
        ]
    header = ["Study", "Time", *(part.title() for part in _PARTS), "Together", "Runs marked"]
    return PAGE.format(interval=1000 * _INTERVAL, table=table(header, rows))


def measure(study: Path, out: Path, *words: object) -> list[str]:
    """Run a command in this process. Return the cells of its row."""
    seconds: Counter[str | None] = Counter()
    last = time.perf_counter()

    def sample(_: int, frame: FrameType | None) -> None:
        nonlocal last
        # A signal waits for a long call into C, so samples are weighted by the time between them.
        earlier, last = last, time.perf_counter()
        seconds[_part_of(frame)] += last - earlier

    plugin = out.with_name("linear.yml")
    plugin.write_text("plugin: Linear\n")
    signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, _INTERVAL, _INTERVAL)
    from boldscout.bids_app.main import main
    from boldscout.derivatives.account import read_account

    # The first figure loads fonts and codecs for all, and the carpet plot happens to be first.
    from boldscout.plotting.style import new_figure

    for form in ("png", "svg"):
        new_figure(1, 1)[0].savefig(io.BytesIO(), format=form)
    status = main([*map(str, (study, out, *words, "--nprocs", 1, "--use-plugin", plugin))])
    signal.setitimer(signal.ITIMER_REAL, 0)
    assert status == 0
    tables = [*out.glob("group/*_quality.tsv")] or [*out.glob("sub-*/func/*_quality.tsv")]
    marked, total = read_account(tables[0])["outlier"].notna(), seconds.total()
    shares = [seconds[part] / total for part in _PARTS]
    cells = [f"{share:.1%}" for share in (*shares, sum(shares))]
    return [f"{total:.1f} s", *cells, f"{marked.sum()} of {len(marked)}"]


def _part_of(frame: FrameType | None) -> str | None:
    """By the outermost frame that belongs to the checks."""
    part = None
    while frame:
        path, name = frame.f_code.co_filename, frame.f_code.co_name
        if path.endswith("account/section.py") or _is_for_account(frame, "_save", "path"):
            part = "report"
        elif "stages/account/" in path or _is_for_account(frame, "run", "self"):
            part = "account"
        elif "boldscout/quality/" in path or name in _SCREENING:
            part = "screening"
        elif name == "iter_volumes":
            return None
        frame = frame.f_back
    return part


def _is_for_account(frame: FrameType, function: str, argument: str) -> bool:
    """Whether this is a call that draws a block of the account, or runs one of its nodes."""
    if frame.f_code.co_name != function:
        return False
    value = inspect.getargvalues(frame).locals.get(argument)
    return "account" in str(value if argument == "path" else getattr(value, "_hierarchy", ""))
