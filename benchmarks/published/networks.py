"""Golland's mixture and normalised cut, as published and by default."""

import warnings
from functools import partial

import numpy as np

from benchmarks.harness import table, timed
from benchmarks.networks_rest import N_NETWORKS, N_VOLUMES, load_rest, score, window
from boldscout import GroupNetworks, SpectralNetworks, TimecourseMixture

TITLE = "Networks"
_WINDOWS = range(3)


def _each_alone(model: TimecourseMixture | SpectralNetworks, rest: np.ndarray) -> list[np.ndarray]:
    return [model.fit_predict(person) for person in rest]


def section() -> str:
    rest, rows = load_rest(remove_global=True)[0], []
    methods = {
        "Default: one model of the group": lambda x: GroupNetworks(N_NETWORKS).fit(x).labels_
    }
    for name, estimator in (("mixture", TimecourseMixture), ("cut", SpectralNetworks)):
        for title, published in (("Published", True), ("Each person alone: default", False)):
            model = estimator(N_NETWORKS, published=published)
            methods[f"{title} {name}"] = partial(_each_alone, model)
    for name, fit in methods.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            runs = [timed(partial(fit, rest[..., window(index)])) for index in _WINDOWS]
        seconds, fits = zip(*runs, strict=True)
        rows.append([name, *(f"{value:.3f}" for value in score(rest, fits)), f"{min(seconds):.1f}"])
    header = ["Method", "Within minus between", "Same person", "Different people", "Seconds"]
    return f"""{N_NETWORKS} networks from {N_VOLUMES} resting volumes of 15 people of the Human
Connectome Project, with the scores of the [networks' benchmark](networks_accuracy.md#own-maps),
which credits the data.

{table(header, rows)}
"""
