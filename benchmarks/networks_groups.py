"""Planted differences between people, and the level and power of the tests that look for them."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from benchmarks.harness import table
from benchmarks.networks_rest import N_NETWORKS, load_rest
from boldscout import GroupNetworks, TimecourseMixture
from boldscout.evaluation.group_design import build_design
from boldscout.evaluation.group_differences import LEVEL, permutation_test
from boldscout.evaluation.networks import Segmentation, best_order
from boldscout.evaluation.subject_values import network_values
from boldscout.models.networks.mixture import mixture_of
from boldscout.simulate.networks import simulate_networks

SIZES = np.array([400, 300, 200, 100])
N_MOVED = 50
N_PERMUTATIONS = 199
Columns = dict[str, Sequence[str]]


def planted(shift: int) -> np.ndarray:
    """Four networks, of which the second has taken `shift` voxels from the first."""
    return np.repeat(np.arange(len(SIZES)), SIZES + shift * np.array([-1, 1, 0, 0]))


def record(
    truths: Sequence[np.ndarray], within: float, rng: np.random.Generator
) -> list[np.ndarray]:
    seeds = rng.integers(2**31, size=len(truths))
    return [
        simulate_networks(len(truth), 300, len(SIZES), within=within, labels=truth, seed=seed)[0]
        for truth, seed in zip(truths, seeds, strict=True)
    ]


def shifted_border(n_studies: int = 5) -> str:
    truths, rows = [planted(N_MOVED)] + 9 * [planted(0)], []
    moved = truths[0] != truths[1]
    for within in (0.3, 0.15, 0.08, 0.04):
        shares = []
        for seed in range(n_studies):
            series = record(truths, within, np.random.default_rng(seed))
            shares.append([])
            for labels in (
                GroupNetworks(len(SIZES)).fit(series).labels_[0],
                TimecourseMixture(len(SIZES)).fit_predict(series[0]),
            ):
                right = labels == best_order(truths[0], labels, len(SIZES))[truths[0]]
                shares[-1] += [right[moved].mean(), right[~moved].mean()]
        rows.append([within, *(f"{share:.1%}" for share in np.mean(shares, axis=0))])
    header = ["Correlation within a network", "Moved voxels right", "Others right"]
    return table([*header, "Alone: moved", "Alone: others"], rows)


def measures_of(series: Sequence[np.ndarray], n_networks: int) -> dict[str, np.ndarray]:
    """The (people, quantities) sizes and couplings of a group's fit."""
    model, names = GroupNetworks(n_networks).fit(series), list(map(str, range(n_networks)))
    values = pd.concat(
        network_values(Segmentation.of(mixture_of(*person)), names)
        for person in zip(series, model.probabilities_, strict=True)
    )
    return {
        measure: rows["value"].to_numpy().reshape(len(series), -1)
        for measure, rows in values.groupby("measure")
    }


def any_found(data: np.ndarray, columns: Columns, rng: np.random.Generator) -> bool:
    design = build_design(columns, "group")
    draws = rng.random((N_PERMUTATIONS, len(data)))
    (found,) = permutation_test(data, design.matrix, design.contrasts[:1], draws)
    return found["p_corrected"].min() <= LEVEL


def false_positives(n_studies: int = 2000) -> str:
    real = measures_of(load_rest(remove_global=True)[0], N_NETWORKS)

    def of_real(measure: str) -> Callable:
        return lambda rng: (real[measure], {"group": rng.permutation(7 * ["a"] + 8 * ["b"])})

    def simulated(n_patients: int, spread: float, slope: float) -> Callable:
        def draw(rng: np.random.Generator) -> tuple[np.ndarray, Columns]:
            patient = np.arange(24) < n_patients
            age = rng.normal(size=24) + patient
            noise = rng.normal(size=(24, 12)) + rng.normal(size=(24, 1))
            columns = {"group": patient.astype(str)} | ({"age": age.astype(str)} if slope else {})
            return noise * np.where(patient, spread, 1)[:, None] + slope * age[:, None], columns

        return draw

    cases = {
        "Simulated, 12 and 12": simulated(12, 1, 0),
        "Simulated, 8 and 16, confounded with a covariate": simulated(8, 1, 2),
        "Simulated, 8 and 16, the small group twice as variable": simulated(8, 2, 0),
        "Real sizes, in random groups of 7 and 8": of_real("size"),
        "Real couplings, likewise": of_real("coupling"),
    }
    rows = []
    for name, draw in cases.items():
        rng = np.random.default_rng(0)
        rows.append(
            [name, f"{np.mean([any_found(*draw(rng), rng) for _ in range(n_studies)]):.1%}"]
        )
    return table(["Values", "Studies with a false positive"], rows)


def power(n_studies: int = 20) -> str:
    patient, rows = np.arange(20) < 10, []
    for difference in (0, 20, 40):
        found, estimates = 0, []
        for seed in range(n_studies):
            rng = np.random.default_rng([difference, seed])
            shifts = np.rint(rng.normal(difference * patient, 20)).astype(int)
            sizes = measures_of(record(list(map(planted, shifts)), 0.15, rng), len(SIZES))["size"]
            found += any_found(sizes, {"group": patient.astype(str)}, rng)
            estimates.append(SIZES.sum() * (sizes[patient, 1].mean() - sizes[~patient, 1].mean()))
        rows.append([difference, f"{np.mean(estimates):.1f}", f"{found} of {n_studies}"])
    return table(["Planted difference (voxels)", "Mean estimate", "Found"], rows)
