"""The studies of the sources' benchmarks, taken through the command line once for each process."""

import atexit
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path

from benchmarks.harness import measure_command, real_data
from boldscout.inputs.study import Participant
from boldscout.simulate.study import simulate_study
from boldscout.workflows.analyses.sources.outputs import TRIALS
from boldscout.workflows.analyses.sources.steps import SourceInput, Trials

DEMO = "demo, simulated"


@cache
def prepared(name: str) -> tuple[Path, Path]:
    """The study, and an output folder that holds its participant level."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    study = simulate_study(folder / "study") if name == DEMO else real_data(name)
    _run(study, folder / "out", "participant")
    return study, folder / "out"


def run_group_level(name: str) -> tuple[Path, float, float]:
    """The output folder, the seconds on one core, and the peak memory in GB."""
    study, out = prepared(name)
    return out, *_run(study, out, "group")


def trials_of(name: str) -> Trials:
    """Those of a study with one participant."""
    out = prepared(name)[1]
    trials, mask = (next(out.rglob(f"*{end}")) for end in (TRIALS, "analysed_mask.nii.gz"))
    return Trials([SourceInput(Participant("", ""), trials, mask)])


def _run(study: Path, out: Path, level: str) -> tuple[float, float]:
    flags = "--analysis", "sources", "--nprocs", "1", "--skip-bids-validation"
    return measure_command([sys.executable, "-m", "boldscout.bids_app", study, out, level, *flags])
