"""The time and memory of preprocessing: its resampling kernel, and a real study from end to end."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.harness import first_release, measure_command, real_data, table, timed
from boldscout.inputs.images import read_array
from boldscout.preprocess.resampling import spline_values
from boldscout.preprocess.volume import rigid_matrix, transform

_PAGE = """# Preprocessing: time and memory

## Resampling

The first {n_volumes} volumes of studyforrest's run (80×80×35), each through its own rigid movement,
by cubic splines. Both times include finding the splines' coefficients. The values differ by at most
{difference:.0e} of the brightest voxel.

{kernel}

## A real study

`boldscout studyforrest out group`, from the raw files to the group's report: one run of 156
volumes, and a T1w image of 0.7 mm. The first release (commit d624efb) has no warp, no tissue maps
and no replication. The commands take turns for three rounds. The table gives the medians, and the
range of the shares. Memory is the peak over all processes together, with shared pages counted once.
It is measured in a run of its own, because watching it takes time.

{study}
"""
_N_VOLUMES = 20
_ROUNDS = 3


def run() -> str:
    release = first_release()
    study, now = real_data("studyforrest"), Path(sys.executable).with_name("boldscout")
    commands = {"The first release": [release], "This version": [now]}
    commands["The same, `--normalisation affine`"] = [now, "--normalisation", "affine"]
    memory = [_whole_run(measure_command, one, study)[1] for one in commands.values()]
    rounds = [
        [_whole_run(_seconds, one, study) for one in commands.values()] for _ in range(_ROUNDS)
    ]
    shares = np.array(rounds) / np.array(rounds)[:, :1]
    rows = [
        [
            name,
            f"{seconds:.1f}",
            f"{np.median(own):.2f} ({own.min():.2f} to {own.max():.2f})",
            f"{peak:.2f}",
        ]
        for name, seconds, own, peak in zip(
            commands, np.median(rounds, axis=0), shares.T, memory, strict=True
        )
    ]
    header = ["", "Seconds", "Share of the first release's", "Memory (GB)"]
    return _PAGE.format(n_volumes=_N_VOLUMES, study=table(header, rows), **_kernel(study))


def _kernel(study: Path) -> dict[str, object]:
    series = read_array(next(study.glob("sub-*/func/*_bold.nii.gz")))[..., :_N_VOLUMES]
    rng, last = np.random.default_rng(0), np.array(series.shape[:3])[:, None] - 1
    moves = rng.normal(0, [0.3] * 3 + [0.01] * 3, (_N_VOLUMES, 6))
    matrices = np.array([rigid_matrix(move, last[:, 0] / 2) for move in moves])
    points = np.indices(series.shape[2::-1], np.float32).reshape(3, -1)[::-1].copy()
    positions = [np.clip(transform(matrix, points.T).T, 0, last) for matrix in matrices]

    def by_scipy(mode: str) -> list[np.ndarray]:
        pairs = zip(series.T, positions, strict=True)
        return [ndimage.map_coordinates(one.T, at, order=3, mode=mode) for one, at in pairs]

    # Its quickest way with the edges is timed, and the one that is like ours is compared.
    times = {"`scipy.ndimage.map_coordinates`": timed(lambda: by_scipy("mirror"), 2)[0]}
    for n_jobs, name in {1: "boldscout, one thread", 2: "boldscout, two threads"}.items():
        times[name], ours = timed(
            lambda n=n_jobs: spline_values(series, matrices, points, None, n), 5
        )
    slowest = max(times.values())
    rows = [[name, f"{1e9 * t / ours.size:.1f}", f"{slowest / t:.1f}"] for name, t in times.items()]
    return {
        "kernel": table(["", "ns a voxel", "Times as fast"], rows),
        "difference": np.nanmax(np.abs(ours - by_scipy("nearest"))) / series.max(),
    }


def _whole_run(measure: Callable, command: list, study: Path) -> Any:
    with tempfile.TemporaryDirectory() as out:
        return measure([command[0], study, out, "group", *command[1:]])


def _seconds(words: list) -> float:
    return timed(lambda: subprocess.run(words, stdout=subprocess.DEVNULL, check=True))[0]
