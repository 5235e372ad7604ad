"""Functional systems against NumPy, scikit-learn and this machine's matrix multiplication."""

import hashlib
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture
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
_ROUNDS = 9


def _simulate(
    response: str, n_voxels: int, n_conditions: int = N_CONDITIONS
) -> tuple[list[np.ndarray], np.ndarray]:
    size = {"n_voxels": n_voxels // N_SUBJECTS, "n_conditions": n_conditions}
    truth = simulate_systems(response, "weak", n_subjects=N_SUBJECTS, **size)
    return truth.subjects, np.concatenate(truth.labels)


def _fit(
    response: str, n_voxels: int, n_conditions: int, n_restarts: int, n_jobs: int
) -> tuple[float, float, str]:
    """Seconds, the adjusted Rand index, and a digest of the saved model."""
    subjects, truth = _simulate(response, n_voxels, n_conditions)
    model = FunctionalSystems(n_restarts=n_restarts, n_jobs=n_jobs, verbose=False)
    seconds = timed(lambda: model.fit(subjects))[0]
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.npz"))
        with path.open("rb") as saved:
            digest = hashlib.file_digest(saved, "sha256").hexdigest()
    return seconds, adjusted_rand_score(truth, np.concatenate(model.labels_)), digest


def _fit_peer(response: str, n_voxels: int, n_restarts: int) -> tuple[float, float]:
    subjects, truth = _simulate(response, n_voxels)
    peer = BayesianGaussianMixture(
        n_components=N_SYSTEMS, covariance_type="diag", n_init=n_restarts, random_state=0
    )
    with (
        threadpool_limits(THREADS),
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
    ):
        seconds, labels = timed(lambda: peer.fit_predict(np.vstack(subjects)))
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
        response: str, voxels: int, conditions: int, n_jobs: int = THREADS
    ) -> tuple[float, float, float, str]:
        memory, results = isolated(_fit, response, voxels, conditions, n_restarts, n_jobs)
        return memory, *results

    fits = {response: fit(response, n_voxels, N_CONDITIONS) for response in ("graded", "binary")}
    peer_memory, (peer_seconds, agreement) = isolated(_fit_peer, "graded", n_voxels, n_restarts)
    against_peer = [
        [
            "graded",
            "scikit-learn",
            f"{peer_seconds:.1f} s",
            "",
            f"{peer_memory:.2f} GB",
            f"{agreement:.3f}",
        ]
    ]
    for response, (memory, seconds, agreement, _) in fits.items():
        faster = f"**{peer_seconds / seconds:.1f}×**" if response == "graded" else ""
        against_peer.append(
            [
                response,
                "boldscout",
                f"{seconds:.1f} s",
                faster,
                f"{memory:.2f} GB",
                f"{agreement:.3f}",
            ]
        )
    scaling = []
    for response, (base_memory, base_seconds, _, _) in fits.items():
        for voxels, conditions in [(10 * n_voxels, N_CONDITIONS), (n_voxels, many_conditions)]:
            memory, seconds, agreement, _ = fit(response, voxels, conditions)
            growth = f"{voxels * conditions / (n_voxels * N_CONDITIONS):.1f}×"
            costs = [
                f"{seconds:.1f} s ({seconds / base_seconds:.1f}×)",
                f"{memory:.2f} GB ({memory / base_memory:.1f}×)",
            ]
            scaling.append(
                [response, f"{voxels:,}", f"{conditions:,}", growth, *costs, f"{agreement:.3f}"]
            )
    _, alone, _, digest = fit("graded", n_voxels, N_CONDITIONS, 1)
    same = "the same bytes as" if digest == fits["graded"][3] else "**other bytes** than"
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

`FunctionalSystems(n_restarts={n_restarts})`, which includes choosing the response model, against
`BayesianGaussianMixture(n_components={N_SYSTEMS}, covariance_type="diag", n_init={n_restarts})`.
Memory is the peak of the whole process, with the simulated data and their truth.

{table(["Data", "Method", "Time", "Speed-up", "Memory", "Adjusted Rand index"], against_peer)}

On one thread the graded fit takes {alone:.1f} s, and saves {same} on {THREADS}.

## More data

The same fit. Ratios are to the figures above.

{table(["Data", "Voxels", "Conditions", "Size", "Time", "Memory", "Adjusted Rand index"], scaling)}
"""
