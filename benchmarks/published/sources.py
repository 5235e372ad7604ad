"""Topographic sources, as published and by default."""

from dataclasses import replace

import numpy as np

from benchmarks.harness import table, timed
from benchmarks.sources_data import trials_of
from boldscout import TopographicSources
from boldscout.evaluation.source_baselines import VOXEL_MEANS
from boldscout.evaluation.sources import SOURCES, score_held_out_runs

TITLE = "Topographic sources"
_N_SOURCES, _SWEEPS = 60, 2000
_SCORES = "accuracy", "log_loss", "reconstruction_error", "component_reproducibility"


def rows(name: str) -> list[list[object]]:
    trials = trials_of(name)
    (person,) = trials.people
    if not person.runs.any():
        repeats = [person.conditions[:n].count(shown) for n, shown in enumerate(person.conditions)]
        person = replace(person, runs=np.array(repeats))
    person = person.z_scored()
    data = (
        person.images,
        person.design(trials.conditions),
        trials.arguments["coords"][0],
        person.runs,
    )
    found = []
    for title, published in (("Published", True), ("Default", False)):
        model = TopographicSources(
            _N_SOURCES, n_iter=_SWEEPS, max_iter=_SWEEPS, n_chains=1, n_jobs=1, published=published
        )
        seconds, scores = timed(lambda model=model: score_held_out_runs(model, *data))
        scores = scores.set_index("method")
        found.append((title, scores.loc[SOURCES], f"{seconds:.0f}"))
    found += [(title, scores.loc[title], "") for title in (VOXEL_MEANS, "SVD, logistic")]
    return [
        [name, title, *(f"{row[score]:.3f}".replace("nan", "–") for score in _SCORES), seconds]
        for title, row, seconds in found
    ]


def section() -> str:
    header = ["Data", "Model", *(score.replace("_", " ").capitalize() for score in _SCORES)]
    return f"""Both models get block images that were z-scored within runs, as the paper does, with
{_N_SOURCES} sources and one chain of {_SWEEPS:,} sweeps on one thread, holding out each run.
haxby2001 (Haxby et al. 2001) has 12 runs of 8 classes. studyforrest (Sengupta et al. 2016) has one
run of 6, so its first and second block of each class stand for two runs; a fit then sees one image
of each class, and no residual from which to learn the noise. Predicting zero has an error of 1.

{table([*header, "Seconds"], [*rows("haxby2001"), *rows("studyforrest")])}
"""
