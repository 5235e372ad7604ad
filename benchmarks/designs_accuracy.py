"""Whether planted systems come back from public studies' designs, through the command line."""

import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from sklearn.metrics import adjusted_rand_score

from benchmarks import designs_data as data
from benchmarks.harness import real_data, table

PAGE = """
# Real designs: recovery

IBC (ds002685), NARPS (ds001734) and BOLD5000 (ds001499), from OpenNeuro (CC0), keep their own
names, sidecars and events, and get simulated images of 144 voxels.
Three systems are planted, each with a random response to each condition, under white
noise of 0.5%. In IBC, half the voxels of each system also get a shift of baseline in each task,
with a standard deviation of 2%. The images follow boldscout's own model, so
this tests the handling of the designs, and says nothing of real brains.

{rows}

The index is the adjusted Rand index of the participants' maps with the planted systems, at its
lowest. The error is the median over the effect maps of their root mean square difference from the
planted responses, whose standard deviation is 1, in the voxels without a shift.
"""
_CUES = ("*_cue", "probe", "instructions")
_IBC = ("--join-tasks", "--nuisance-conditions", *_CUES)
_SCENES = ("--task-id", "5000scenes", "--condition-column", "stim_file", "--min-repeats", "2")
STUDIES: dict[str, tuple[dict[str, Any], list[tuple[str, ...]]]] = {
    "ds002685": (
        {"baseline_shift": 2.0, "join_tasks": True, "nuisance_conditions": _CUES},
        [_IBC, (*_IBC, "--shared-baseline")],
    ),
    "ds001734": ({"modulators": ["gain", "loss"]}, [("--modulators", "gain", "loss")]),
    "ds001499": (
        {"task_id": ["5000scenes"], "condition_column": "stim_file", "participant_label": ["CSI1"]},
        [(*_SCENES, "--participant-label", "CSI1")],
    ),
}


def run() -> str:
    with tempfile.TemporaryDirectory() as scratch:
        rows = [row for name in STUDIES for row in measure(name, Path(scratch))]
    header = ["Study", "Flags", "Conditions", "Systems", "Index", "Error"]
    return PAGE.format(rows=table(header, rows))


def measure(name: str, folder: Path) -> list[list[object]]:
    options, commands = STUDIES[name]
    data.unpack(real_data("openneuro.tar.gz"), folder, name)
    data.fill(folder / name, **options)
    rows, out = [], folder / f"{name}-out"
    for flags in commands:
        program = Path(sys.executable).with_name("boldscout")
        quick = (*data.QUICK, *data.AS_THEY_ARE)
        subprocess.run([program, folder / name, out, "group", *flags, *quick], check=True)
        rows.append([name, f"`{shlex.join(flags)}`", *scores(out, options.get("modulators", ()))])
    return rows


def scores(out: Path, modulators: Any = ()) -> tuple[int, int, float, float]:
    """The last four columns of the page."""
    maps = [data.found_systems(out, path.name[4:]) for path in out.glob("sub-*") if path.is_dir()]
    index = min(adjusted_rand_score(data.SYSTEM, labels) for labels in maps)
    names, errors = set(), []
    for path in out.glob("sub-*/func/*stat-effect_statmap.json"):
        if (name := json.loads(path.read_text()).get("Condition")) is None:
            continue
        names.add(name)
        image: Any = nib.load(path.with_suffix(".nii.gz"))
        planted = data.slope(name) if name in modulators else data.response(name)
        error = (image.get_fdata()[data.BRAIN] - planted)[data.SHIFTED == 0]
        errors.append(np.sqrt(np.mean(error**2)) * (data.UNITS if name in modulators else 1))
    n_systems = len(np.setdiff1d(np.concatenate(maps), [0]))
    return len(names), n_systems, round(index, 2), round(float(np.median(errors)), 2)
