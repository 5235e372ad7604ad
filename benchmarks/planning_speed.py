"""How long --dry-run takes on a large study, beside an earlier release."""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import first_release, table

PAGE = """
# Planning a large study: speed

`--dry-run --skip-bids-validation` on a simulated study in the shape of OpenNeuro's ds003604: 300
participants, 4,000 runs of four tasks in two sessions, field maps, and 48 trials a run whose timing
differs in every run. The peer is the first release, commit d624efb.

{rows}

Planning is {ratio:.1f} times as fast.
"""
_TASKS = ("Gram", "Phon", "Plaus", "Sem")


def run() -> str:
    baseline = first_release()
    with tempfile.TemporaryDirectory() as scratch:
        write_study(Path(scratch, "study"))
        before = plan(baseline, Path(scratch))
        now = plan(Path(sys.executable).with_name("boldscout"), Path(scratch))
    rows = [(name, f"{s:.1f}", f"{n:,}") for name, (s, n) in [("First", before), ("This one", now)]]
    header = ["Release", "CPU seconds", "Lines printed"]
    return PAGE.format(rows=table(header, rows), ratio=before[0] / now[0])


def plan(program: Path | str, folder: Path) -> tuple[float, int]:
    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    start, flags = used(), ("--dry-run", "--skip-bids-validation")
    said = subprocess.check_output([program, folder / "study", folder / "out", "group", *flags])
    return used() - start, said.count(b"\n")


def write_study(root: Path, n_people: int = 300, n_runs: int = 4000) -> None:
    """Names, sidecars and events; the images are empty."""
    rng = np.random.default_rng(0)
    root.mkdir()
    (root / "dataset_description.json").write_text('{"Name": "Large", "BIDSVersion": "1.10.0"}')
    sidecar = {"RepetitionTime": 1.25, "SliceTiming": np.linspace(0, 1.2, 56).round(4).tolist()}
    sidecar |= {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}
    for person, share in enumerate(np.array_split(range(n_runs), n_people)):
        for session, numbers in enumerate(np.array_split(range(len(share)), 2)):
            folder, name = root / f"sub-{person}/ses-{session}", f"sub-{person}_ses-{session}"
            for kind in ("anat", "fmap", "func"):
                (folder / kind).mkdir(parents=True)
            runs = [f"func/{name}_task-{_TASKS[n // 2 % 4]}_run-{n % 2 + 1}" for n in numbers]
            for ending in ("anat/{}_T1w", "fmap/{}_phasediff", "fmap/{}_magnitude1"):
                (folder / f"{ending.format(name)}.nii.gz").touch()
            targets = [f"ses-{session}/{stem}_bold.nii.gz" for stem in runs]
            about = {"EchoTime1": 0.005, "EchoTime2": 0.007, "IntendedFor": targets}
            (folder / f"fmap/{name}_phasediff.json").write_text(json.dumps(about))
            for stem in runs:
                (folder / f"{stem}_bold.nii.gz").touch()
                (folder / f"{stem}_bold.json").write_text(json.dumps(sidecar))
                (folder / f"{stem}_events.tsv").write_text(_events(rng, stem.split("task-")[1][:2]))


def _events(rng: np.random.Generator, prefix: str) -> str:
    lines = ["onset\tduration\ttrial_type\taccuracy\tresponse_time\tstim_file"]
    for onset, item in zip(np.cumsum(rng.uniform(3.5, 6, 48)), rng.permutation(48), strict=True):
        behaviour = f"{rng.integers(2)}\t{rng.uniform(0.5, 2):.3f}"
        lines.append(
            f"{onset:.3f}\t2\t{prefix}_{'ABCD'[item % 4]}\t{behaviour}\t{prefix}{item}.wav"
        )
    return "\n".join(lines) + "\n"
