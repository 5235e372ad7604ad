"""The time and memory that preprocessing takes for a realistic participant."""

import resource
import shutil
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.harness import isolated, table, timed
from benchmarks.preprocess_study import first_participant, preprocess
from boldscout.inputs.study import Participant
from boldscout.simulate.study import simulate_study
from boldscout.workflows.engine.interface import Output, map_items
from boldscout.workflows.settings import Settings
from boldscout.workflows.stages.preprocess.graph import init_preprocess_wf

_PAGE = """# Preprocessing: time and memory

A simulated participant with {runs} raw runs of 64×64×33×{volumes}, a T1w image, slice timing and a
phase-difference field map, taken to MNI space. The runs are copies of one.

**All runs, on two processes: {seconds:.0f} s.**

Below, each step is run for one run, alone in a new process. Its peak is that of the process, or of
niimath where that is larger. "Declared" is what the step asks of the scheduler. No step holds more
than one run's series.

{steps}
"""


def _call(
    function: Callable[..., object], out: Path, arguments: dict[str, Any]
) -> tuple[float, float]:
    start = time.perf_counter()
    function(out, **arguments)
    kibibytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return time.perf_counter() - start, kibibytes * 1024 / 1e9


def _steps(person: Participant, folder: Path) -> str:
    def resolve(value: Any) -> Any:
        return folder / value.step / value.path if isinstance(value, Output) else value

    rows = []
    for step in init_preprocess_wf(person, Settings(folder, folder)).steps:
        (folder / step.name).mkdir(parents=True)
        arguments = {name: map_items(resolve, value) for name, value in step.arguments.items()}
        own, (seconds, child) = isolated(_call, step.function, (folder / step.name), arguments)
        name = step.name.rstrip("0")
        rows.append([name, f"{seconds:.1f}", f"{max(own, child):.2f}", f"{step.mem_gb:.2f}"])
    return table(["Step", "Time (s)", "Peak (GB)", "Declared (GB)"], rows)


def run(runs: int = 8, volumes: int = 300) -> str:
    shape: dict[str, Any] = {"voxel_size": 3.4, "matrix": 64, "slices": 33, "volumes": volumes}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study = simulate_study(
            folder / "study", subjects=1, runs=1, conditions=4, fieldmap="phasediff", **shape
        )
        for path in list(study.glob("sub-01/func/*_run-01_*")):
            for number in range(2, runs + 1):
                shutil.copy(path, path.with_name(path.name.replace("run-01", f"run-{number:02d}")))
        person = first_participant(study)
        steps = _steps(replace(person, runs=person.runs[:1]), folder / "steps")
        seconds, _ = timed(lambda: preprocess(person, folder / "out", nprocs=2))
    return _PAGE.format(runs=runs, volumes=volumes, seconds=seconds, steps=steps)
