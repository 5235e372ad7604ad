"""Networks in the resting scans of 15 people of the Human Connectome Project."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from benchmarks.harness import real_data
from boldscout import GroupNetworks, TimecourseMixture
from boldscout.evaluation.matching import standardise
from boldscout.models.networks import group

N_NETWORKS = 12
N_VOLUMES = 300


class Scores(NamedTuple):
    contrast: float  #: held-out correlation within networks, less that between them
    same_person: float  #: ARI of one person's maps from two windows
    different_people: float


def load_rest(remove_global: bool) -> tuple[np.ndarray, np.ndarray]:
    """(people, parcels, time), and each parcel's network by Ji et al. (2019)."""
    with np.load(real_data("hcp") / "parcels.npz") as data:
        rest, published = standardise(data["rest"]), data["network"]
    if rest.shape[1] != len(published):
        rest = rest.swapaxes(1, 2)
    if remove_global:
        signal = standardise(rest.mean(axis=1, keepdims=True))
        rest = rest - np.vecdot(rest, signal)[..., None] * signal
    return rest, published


def correlations(rest: np.ndarray) -> np.ndarray:
    unit = standardise(rest)
    return unit @ unit.swapaxes(1, 2)


def k_means(rest: np.ndarray) -> dict[str, np.ndarray]:
    """scikit-learn's, on the rows of the mean correlation matrix."""
    mean = correlations(rest).mean(axis=0)
    inputs = {"k-means on the rows": mean, "k-means on standardised rows": standardise(mean)}
    model = KMeans(N_NETWORKS, n_init=20, random_state=0)
    return {name: model.fit_predict(rows) for name, rows in inputs.items()}


def group_scores(rest: np.ndarray, published: np.ndarray) -> dict[str, float]:
    maps = {"GroupNetworks": GroupNetworks(N_NETWORKS).fit(rest).group_labels_} | k_means(rest)
    return {name: adjusted_rand_score(published, labels) for name, labels in maps.items()}


def window(index: int) -> slice:
    return slice(index * N_VOLUMES, (index + 1) * N_VOLUMES)


def maps_of(rest: np.ndarray) -> dict[str, Sequence[np.ndarray]]:
    model = GroupNetworks(N_NETWORKS).fit(rest)
    shared = {"GroupNetworks, the group's map": model.group_labels_} | k_means(rest)
    alone = [TimecourseMixture(N_NETWORKS).fit_predict(person) for person in rest]
    return {
        "GroupNetworks, own maps": model.labels_,
        **{name: [labels] * len(rest) for name, labels in shared.items()},
        "TimecourseMixture, each person alone": alone,
    }


def contrast(matrix: np.ndarray, labels: np.ndarray) -> float:
    together = labels[:, None] == labels
    return matrix[together & ~np.eye(len(labels), dtype=bool)].mean() - matrix[~together].mean()


def score(rest: np.ndarray, fits: Sequence[Sequence[np.ndarray]]) -> Scores:
    """Of everyone's maps from each window. The first window's are tested on all later volumes."""
    later = correlations(rest[..., N_VOLUMES:])

    def agreement(shift: int) -> float:
        pairs = (zip(a, np.roll(b, shift, axis=0), strict=True) for a, b in combinations(fits, 2))
        return np.mean([adjusted_rand_score(*maps) for pair in pairs for maps in pair])

    others = np.mean([agreement(shift) for shift in range(1, len(rest))])
    return Scores(np.mean(list(map(contrast, later, fits[0]))), agreement(0), others)


def subject_scores(rest: np.ndarray, windows: Sequence[int]) -> dict[str, Scores]:
    """Every method is fitted anew to each window of the recordings."""
    fits = [maps_of(rest[..., window(index)]) for index in windows]
    return {name: score(rest, [fit[name] for fit in fits]) for name in fits[0]}


def prior_scores(rest: np.ndarray, windows: Sequence[int], weight: int) -> tuple[Scores, Scores]:
    """With the prior to this power: a group model for each window, and the first's for all."""
    parts = [rest[..., window(index)] for index in windows]
    with patch.object(group, "PRIOR_WEIGHT", weight):
        models = [GroupNetworks(N_NETWORKS).fit(part) for part in parts]
        mapped = [[models[0].predict(person) for person in part] for part in parts]
    return score(rest, [model.labels_ for model in models]), score(rest, mapped)
