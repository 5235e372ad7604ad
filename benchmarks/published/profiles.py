"""The profile mixture and tensorial ICA, as published and by default."""

import warnings

import numpy as np

from benchmarks.harness import table, timed
from benchmarks.mdtb import load_mdtb
from benchmarks.real_effects import CREDITS, load_repeats
from boldscout import ProfileMixture, StudyWarning, TensorICA
from boldscout.evaluation import agreement_test, prediction_score
from boldscout.models.profiles.estimator import default_count

TITLE = "The profile mixture and tensorial ICA"


def halves_of(name: str) -> list[list[np.ndarray]]:
    subjects = load_repeats(name)
    return [[repeats[half::2].mean(axis=0) for repeats in subjects] for half in (0, 1)]


def mixture_row(name: str) -> list[object]:
    fitted, held_out = halves_of(name)
    count = default_count(fitted[0].shape[1], sum(map(len, fitted)))
    columns = []
    for published in (True, False):
        model = ProfileMixture(count, published=published, n_jobs=1, verbose=False)
        seconds, _ = timed(lambda model=model: model.fit(fitted))
        score = prediction_score(np.vstack(model.project(fitted)), np.vstack(held_out))
        columns.append([f"{score:.3f}", f"{model.score(held_out):.3f}", f"{seconds:.1f}"])
    return [name, count, *(" / ".join(pair) for pair in zip(*columns, strict=True))]


def ica_row(published: bool, fitted: np.ndarray, held_out: np.ndarray) -> list[object]:
    def fit(effects: np.ndarray) -> TensorICA:
        return TensorICA(published=published, verbose=False).fit(effects)

    model = fit(fitted)
    score = prediction_score(np.vstack([*map(model.project, fitted)]), np.vstack(held_out))
    halves = [fit(fitted[half::2]).profiles_ for half in (0, 1)]
    agreement, _ = agreement_test(*halves, n_permutations=0, signed=False)
    title = "Published" if published else "Default"
    return [title, model.n_components_, f"{score:.3f}", f"{agreement:.2f}"]


def section() -> str:
    first, second, _ = load_mdtb()
    with warnings.catch_warnings(action="ignore", category=StudyWarning):
        mixtures = [mixture_row(name) for name in ("animals", "fingers", "speeds", "mdtb")]
        icas = [ica_row(flag, np.array(first), np.array(second)) for flag in (True, False)]
    return f"""Each model is fitted to one half of the runs. Prediction is the mean correlation,
over voxels, with their effects in the other half. {CREDITS}

The mixture is one model with two searches, each of 20 starts on one thread. A cell holds published
/ default. The paper's mask needs time series, and is not compared.

{table(["Data", "Profiles", "Prediction", "Held-out log likelihood", "Seconds"], mixtures)}

ICA needs a common space, which only mdtb has. The last column is the mean correlation of matched
profiles from two halves of the people.

{table(["ICA", "Components", "Prediction", "Halves of people"], icas)}
"""
