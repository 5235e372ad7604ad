"""Functional systems against NumPy, scikit-learn and this machine's matrix multiplication."""

import hashlib
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

from benchmarks.harness import isolated, table, timed
from boldscout import FunctionalSystems
from boldscout.blas import serial_blas
from boldscout.models.systems.binary import Binary
from boldscout.models.systems.family import Family, State
from boldscout.models.systems.graded import Graded
from boldscout.models.systems.hierarchy import Hierarchy
from boldscout.models.systems.intake import validate_group
from boldscout.models.systems.search import seed
from boldscout.models.systems.spaces import unit_rows
from boldscout.simulate.systems import simulate_systems
from tests.systems import reference

THREADS = 2
N_SUBJECTS = 10
N_CONDITIONS = 69
N_SYSTEMS = 40
_ROUNDS, _REPEATS = 3, 3


def _simulate(
    response: str, n_voxels: int, n_conditions: int = N_CONDITIONS
) -> tuple[list[np.ndarray], np.ndarray]:
    size = {"n_voxels": n_voxels // N_SUBJECTS, "n_conditions": n_conditions}
    truth = simulate_systems(response, "weak", n_subjects=N_SUBJECTS, **size)
    return truth.subjects, np.concatenate(truth.labels)


def _fit(
    response: str, n_voxels: int, n_conditions: int, n_restarts: int, n_jobs: int, repeats: int
) -> tuple[float, float, str]:
    """Seconds, the adjusted Rand index, and a digest of the saved model."""
    subjects, truth = _simulate(response, n_voxels, n_conditions)
    model = FunctionalSystems(response, n_restarts=n_restarts, n_jobs=n_jobs, verbose=False)
    seconds = timed(lambda: model.fit(subjects), repeats)[0]
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.npz"))
        with path.open("rb") as saved:
            digest = hashlib.file_digest(saved, "sha256").hexdigest()
    return seconds, adjusted_rand_score(truth, np.concatenate(model.labels_)), digest


def _fit_peer(n_voxels: int, n_restarts: int) -> tuple[float, float]:
    subjects, truth = _simulate("graded", n_voxels)
    rows = unit_rows(np.vstack(subjects).astype(np.float32))[0]
    peer = KMeans(truth.max() + 1, n_init=n_restarts, random_state=0)
    with threadpool_limits(THREADS):
        seconds, labels = timed(lambda: peer.fit_predict(rows), _REPEATS)
    return seconds, adjusted_rand_score(truth, labels)


def _reference_seconds(family: Family, state: State) -> float:
    """The NumPy version of the kernel over all subjects. The rest of a step is left out."""
    total = 0.0
    for at, log_weights in enumerate(state.log_weights):
        if isinstance(family, Graded):
            directions = 0.7 * unit_rows(family.data.sweep(state, 1).signals[at])[0]
            arguments = (family.data.voxels[at].astype(float), directions, log_weights)
            total += timed(lambda own=arguments: reference.graded_sweep(*own), 3)[0]
        elif isinstance(family, Binary):
            signals, evidence = family.signals[at], state.local.evidence[at][:, :N_CONDITIONS]
            sums = (signals.cross[0, :, :N_CONDITIONS], signals.energy[0])
            sessions = [(np.eye(N_CONDITIONS), *sums, state.local.priors[at][0])]
            arguments = (evidence, *family.odds(state), log_weights, sessions)
            total += timed(lambda own=arguments: reference.binary_sweep(*own))[0]
    return total


def _sweep(family: Binary | Graded, state: State) -> object:
    if isinstance(family, Graded):
        return family.data.sweep(state, THREADS)
    return [family.sweep(state, at) for at in range(N_SUBJECTS)]


def _time_in_turn(family: Binary | Graded, state: State) -> tuple[float, float, float]:
    """Seconds for NumPy, a step and the kernel. Taking turns, they meet the same machine."""
    with threadpool_limits(THREADS):
        plain = _reference_seconds(family, state)
    time.sleep(0.5)  # BLAS's threads spin for a while after their work.
    with serial_blas():
        step = timed(lambda: family.step(state), 20)[0]
        return plain, step, timed(lambda: _sweep(family, state), 20)[0]


def _iteration(response: str, n_voxels: int, sgemm_rate: float) -> list[object]:
    subjects = [
        own.subject for own in validate_group(_simulate(response, n_voxels)[0], None, None)[1]
    ]
    make = Binary if response == "binary" else Graded.of
    family = make(subjects, np.ones(N_SUBJECTS), Hierarchy(100, 5), 1)
    state = seed(family, N_SYSTEMS, np.random.default_rng(0))
    for _ in range(5):
        state = family.step(state)
    family = replace(family, n_threads=THREADS)
    rounds = [_time_in_turn(family, state) for _ in range(_ROUNDS)]
    plain, step, kernel = np.median(rounds, axis=0)
    rate = (3 if response == "binary" else 4) * n_voxels * N_SYSTEMS * N_CONDITIONS / kernel
    times = [f"{1e3 * plain:.0f} ms", f"{1e3 * step:.1f} ms", f"**{plain / step:.1f}×**"]
    return [response, *times, f"{rate / 1e9:.0f}", f"{rate / sgemm_rate:.0%}"]


def _sgemm_rate(size: int = 2000) -> float:
    matrix = np.random.default_rng(0).random((size, size), dtype=np.float32)
    other = matrix.copy()
    with threadpool_limits(THREADS):
        return 2 * size**3 / timed(lambda: matrix @ other, 5)[0]


def run(n_voxels: int = 50_000, n_restarts: int = 20, many_conditions: int = 1000) -> str:
    rate = _sgemm_rate()
    iterations = [_iteration(response, n_voxels, rate) for response in ("graded", "binary")]

    def fit(
        response: str, voxels: int, conditions: int, n_jobs: int = THREADS, repeats: int = 1
    ) -> tuple[float, tuple[float, float, str]]:
        return isolated(_fit, response, voxels, conditions, n_restarts, n_jobs, repeats)

    def row(*names: str, of: tuple[float, Any]) -> list[str]:
        memory, (seconds, agreement, *_) = of
        return [*names, f"{seconds:.2f} s", f"{memory:.2f} GB", f"{agreement:.3f}"]

    default = fit("graded", n_voxels, N_CONDITIONS, repeats=_REPEATS)
    peer = isolated(_fit_peer, n_voxels, n_restarts)
    against_peer = [row("boldscout", of=default), row("scikit-learn", of=peer)]
    others = [
        row(response, f"{voxels:,}", f"{conditions:,}", of=fit(response, voxels, conditions))
        for response, voxels, conditions in [
            ("graded", 10 * n_voxels, N_CONDITIONS),
            ("graded", n_voxels, many_conditions),
            ("binary", n_voxels, N_CONDITIONS),
        ]
    ]
    alone, _, digest = fit("graded", n_voxels, N_CONDITIONS, 1)[1]
    costs = ["Time", "Memory", "Adjusted Rand index"]
    same = "the same bytes as" if digest == default[1][2] else "**other bytes** than"
    header = ["Responses", "NumPy", "boldscout", "Speed-up", "Kernel GFLOP/s", "Share of SGEMM"]
    return f"""# Functional systems: speed

Simulated weak effects of {N_SUBJECTS} subjects, {n_voxels:,} voxels in all, and
{N_CONDITIONS} conditions. Both sides of each comparison have {THREADS} threads.

## One iteration

With {N_SYSTEMS} systems. The time of boldscout is a whole step; that of NumPy is the pass over
the voxels alone, by the vectorised reference that the tests use. Times are medians of
{_ROUNDS} rounds, in which the two take turns.
The kernel's rate counts only the operations
that each voxel, system and condition needs: four for graded responses, three for binary ones.
NumPy's SGEMM reaches {rate / 1e9:.0f} GFLOP/s here, on matrices of 2,000 rows and columns.

{table(header, iterations)}

## A whole fit

`FunctionalSystems(n_restarts={n_restarts})`, which also finds the number of systems, against
`KMeans(n_init={n_restarts})`, which is told the true 12 and given float32 profiles of unit length.
Each time is the best of {_REPEATS}. Memory is the peak of the whole process, with the simulated
data and their truth.

{table(["Method", *costs], against_peer)}

boldscout is **{peer[1][0] / default[1][0]:.1f}×** as fast. On one thread it takes {alone:.1f} s,
and saves {same} on {THREADS}.

## Other fits

{table(["Data and `response`", "Voxels", "Conditions", *costs], others)}
"""
