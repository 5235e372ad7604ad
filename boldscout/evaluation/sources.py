"""The leave-one-run-out scores of Gershman et al. (2011), for sources and their baselines."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from boldscout.arrays import Booleans, Floats
from boldscout.errors import InputError
from boldscout.evaluation.matching import match, standardise
from boldscout.evaluation.source_baselines import Prediction, baselines
from boldscout.models.parallel import map_in_threads
from boldscout.models.sources import TopographicSources
from boldscout.models.sources.selection import Choice
from boldscout.models.sources.subjects import Subject, read_subjects

SOURCES = "sources"
#: Each fold is a fit of its own, so more runs than this are dealt into this many.
MOST_FOLDS = 12
SCORES = {
    "accuracy": "The share of held-out images whose most probable class is the true one.",
    "predictive_probability": "The mean probability given to a held-out image's true class.",
    "log_loss": "The mean of minus the log of that probability, taken as at least 1e-12.",
    "reconstruction_error": "The mean squared error of a class's map on its held-out images.",
    "class_reproducibility": "The mean correlation of a class's maps between two folds.",
    "component_reproducibility": "The mean correlation of matched components between two folds.",
}
_COMPARED_VOXELS = 4000  # components are correlated at no more voxels than this, to bound memory


def can_hold_out(design: Floats, runs: Any) -> bool:
    """Whether some class of a one-hot design occurs in two folds, so that there is a score."""
    folds = np.unique(runs, return_inverse=True)[1] % MOST_FOLDS
    return any(len(np.unique(folds[column > 0])) > 1 for column in design.T)


def score_held_out_runs(
    model: TopographicSources,
    images: Any,
    design: Any,
    coords: Any,
    runs: Any,
    choices: Sequence[Choice] | None = None,
) -> pd.DataFrame:
    """Refit `model` without each run in turn. Score it, and the baselines, on the run left out.

    Each fold lacks one run of every subject; more than `MOST_FOLDS` runs are dealt into that many.
    An image is scored only if its class occurs in the subject's other folds. Baselines get as many
    components as there are sources.

    Parameters
    ----------
    model : TopographicSources
        Need not be fitted.
    images, design, coords, runs : array-like, or lists of them
        As for `TopographicSources.fit`, with a one-hot design.
    choices : list, optional
        What `choose_n_sources` returned. Without it, each fold chooses its number anew.

    Returns
    -------
    pandas.DataFrame
        A row for each subject and method, and a column for each of `SCORES`.

    References
    ----------
    Gershman, Blei, Pereira and Norman (2011). NeuroImage 57, 89-100.

    Examples
    --------
    >>> from boldscout.simulate.sources import simulate_sources
    >>> (subject,) = simulate_sources((12, 12), 2).subjects
    >>> model = TopographicSources(2, inference="variational")
    >>> arrays = subject.images, subject.design, subject.coords, subject.runs
    >>> score_held_out_runs(model, *arrays).set_index("method").accuracy["sources"] > 0.9
    np.True_
    """
    subjects = read_subjects(images, design, coords, runs)
    if not all(np.isin(s.design, (0, 1)).all() and (s.design.sum(1) == 1).all() for s in subjects):
        raise InputError("The design is not one-hot. Give each image a 1 for its class, else 0.")
    if not any(can_hold_out(subject.design, subject.runs) for subject in subjects):
        raise InputError("No class occurs in two runs of a subject, so none can be held out.")
    n_folds = min(MOST_FOLDS, 1 + max(int(subject.runs.max()) for subject in subjects))
    single = clone(model).set_params(n_jobs=1, verbose=False)
    folds = map_in_threads(
        lambda fold: list(_fold_outcomes(clone(single), subjects, fold, choices)),
        range(n_folds),
        model.n_jobs,
    )
    outcomes = defaultdict(list)
    for fold in folds:
        for subject, method, outcome in fold:
            outcomes[subject, method].append(outcome)
    rows = [(*key, *_scores(found)) for key, found in outcomes.items()]
    table = pd.DataFrame(rows, columns=["subject", "method", *SCORES])
    return table.sort_values("subject", kind="stable", ignore_index=True)


class _Outcome:
    """The little that is kept of a prediction."""

    def __init__(self, prediction: Prediction, test: Subject, known: Booleans) -> None:
        labels = test.design[:, known].argmax(axis=1)
        self.correct = prediction.probabilities.argmax(axis=1) == labels
        self.probability = prediction.probabilities[np.arange(len(labels)), labels]
        self.error = np.mean((test.images - prediction.class_maps[labels]) ** 2, axis=1)
        sample = slice(None, None, -(-test.images.shape[1] // _COMPARED_VOXELS))
        maps = standardise(prediction.class_maps[:, sample]).astype(np.float32)
        self.maps = dict(zip(np.flatnonzero(known), maps, strict=True))
        self.components = None
        if prediction.components is not None:
            self.components = standardise(prediction.components[:, sample]).astype(np.float32)


def _fold_outcomes(
    model: TopographicSources,
    subjects: Sequence[Subject],
    fold: int,
    choices: Sequence[Choice] | None,
) -> Iterator[tuple[int, str, _Outcome]]:
    held = [(s.runs % MOST_FOLDS == fold) & can_hold_out(s.design, s.runs) for s in subjects]
    training = [subject.take(~out) for subject, out in zip(subjects, held, strict=True)]
    arrays = zip(*((s.images, s.design, s.coords, s.runs) for s in training), strict=True)
    model.fit(*arrays, choices=choices)
    for index, (subject, train) in enumerate(zip(subjects, training, strict=True)):
        known = train.design.sum(axis=0) > 0
        test = subject.take(held[index] & subject.design[:, known].any(axis=1))
        if not len(test.images):
            continue
        probabilities = model.predict_proba(test.images, index)[:, known] + 1e-300
        fitted = Prediction(
            probabilities / probabilities.sum(axis=1, keepdims=True),
            model.predict(np.eye(len(known))[known], index),
            basis := model.basis_images(index),
        )
        others = baselines(train.images, train.design[:, known].argmax(1), test.images, len(basis))
        for method, prediction in ((SOURCES, fitted), *others):
            yield index, method, _Outcome(prediction, test, known)


def _scores(folds: Sequence[_Outcome]) -> tuple[float, ...]:
    probability = np.concatenate([fold.probability for fold in folds])
    pairs = list(combinations(folds, 2))
    classes = [a.maps[c] @ b.maps[c] for a, b in pairs for c in a.maps if c in b.maps]
    components = [
        match(np.abs(a.components @ b.components.T)).score
        for a, b in pairs
        if a.components is not None and b.components is not None
    ]
    return (
        float(np.concatenate([fold.correct for fold in folds]).mean()),
        float(probability.mean()),
        float(-np.log(probability.clip(min=1e-12)).mean()),
        float(np.concatenate([fold.error for fold in folds]).mean()),
        float(np.mean(classes)) if classes else np.nan,
        float(np.mean(components)) if components else np.nan,
    )


def each_fit(model: TopographicSources, attribute: str) -> list[Any]:
    """An attribute of the one joint fit, or of each participant's own."""
    value = getattr(model, attribute)
    return list(value) if isinstance(model.n_sources_, list) else [value]
