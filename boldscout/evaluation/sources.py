"""The leave-one-run-out scores of Gershman et al. (2011), for sources and their baselines."""

import warnings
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
from boldscout.models.sources.alignment import LIKELY_PRESENCE
from boldscout.models.sources.selection import Choice
from boldscout.models.sources.subjects import Subject, read_subjects

SOURCES = "sources"
HIERARCHICAL, APART = "sources, hierarchical", "sources, non-hierarchical"
#: Each fold is a fit of its own, so more runs than this are dealt into this many.
MOST_FOLDS = 12
SCORES = {
    "accuracy": "The share of held-out images whose most probable class is the true one.",
    "predictive_probability": "The mean probability given to a held-out image's true class.",
    "log_loss": "The mean of minus the log of that probability, taken as at least 1e-12.",
    "reconstruction_error": "The mean squared error of a class's map on its held-out images.",
    "class_reproducibility": "The mean correlation of a class's maps between two folds.",
    "component_reproducibility": "The mean correlation of matched components between two folds. "
    "Sources count if they are present in half of the draws.",
}
_COMPARED_VOXELS = 4000  # components are correlated at no more voxels than this, to bound memory
_CURVE_DIVISORS = (27, 9, 3, 1)  # of the largest number of sources on a curve
_MOST_ON_A_CURVE = 81  # beyond which the paper's curves are flat, and each fit is slow


def can_hold_out(design: Floats, runs: Any, n_folds: int = MOST_FOLDS) -> bool:
    """Whether some class of a one-hot design occurs in two folds, so that there is a score."""
    folds = np.unique(runs, return_inverse=True)[1] % n_folds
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
    return _cross_validate(model, subjects, choices, MOST_FOLDS)


def score_numbers_of_sources(
    model: TopographicSources,
    images: Any,
    design: Any,
    coords: Any,
    runs: Any,
    counts: Sequence[int],
) -> pd.DataFrame:
    """Fit the even runs and score the odd, and the reverse, for each number of sources.

    These are the paper's Figures 7 to 10. The halves share no data, so their reproducibility is
    lower than that of `score_held_out_runs`. If `model` is hierarchical and there are several
    subjects, the non-hierarchical model is scored beside it.

    Parameters
    ----------
    model : TopographicSources
    images, design, coords, runs : array-like, or lists of them
        As for `score_held_out_runs`.
    counts : list of int
        The numbers of sources, and of the baselines' components.

    Returns
    -------
    pandas.DataFrame
        `SCORES` for each number, subject and method.

    References
    ----------
    Gershman, Blei, Pereira and Norman (2011). NeuroImage 57, 89-100.

    Examples
    --------
    >>> from boldscout.simulate.sources import simulate_sources
    >>> (subject,) = simulate_sources((12, 12), 2).subjects
    >>> model = TopographicSources(inference="variational")
    >>> arrays = subject.images, subject.design, subject.coords, subject.runs
    >>> table = score_numbers_of_sources(model, *arrays, [1, 2]).query("method == 'sources'")
    >>> table.reconstruction_error.is_monotonic_decreasing
    True
    """
    subjects, parts = read_subjects(images, design, coords, runs), []
    both = model.hierarchical and len(subjects) > 1
    for count in counts:
        sized = clone(model).set_params(n_sources=count)
        table = _cross_validate(sized, subjects, None, 2)
        if both:
            apart = _cross_validate(sized.set_params(hierarchical=False), subjects, None, 2, False)
            table = pd.concat([table.replace({SOURCES: HIERARCHICAL}), apart.assign(method=APART)])
        parts.append(table.assign(n_sources=count))
    return pd.concat(parts, ignore_index=True)


def curve_counts(choices: Sequence[Choice]) -> list[int]:
    """A few numbers of sources, evenly spread in logs up to the one that predicted best."""
    largest = min(max(choice.n_sources for choice in choices), _MOST_ON_A_CURVE)
    return sorted({-(-largest // divisor) for divisor in _CURVE_DIVISORS})


def _cross_validate(
    model: TopographicSources,
    subjects: Sequence[Subject],
    choices: Sequence[Choice] | None,
    most_folds: int,
    with_baselines: bool = True,
) -> pd.DataFrame:
    if not all(np.isin(s.design, (0, 1)).all() and (s.design.sum(1) == 1).all() for s in subjects):
        raise InputError("The design is not one-hot. Give each image a 1 for its class, else 0.")
    if not any(can_hold_out(subject.design, subject.runs, most_folds) for subject in subjects):
        raise InputError("No class occurs in two runs of a subject, so none can be held out.")
    n_folds = min(most_folds, 1 + max(int(subject.runs.max()) for subject in subjects))
    single = clone(model).set_params(n_jobs=1, verbose=False)
    held_out = [
        [(s.runs % n_folds == fold) & can_hold_out(s.design, s.runs, n_folds) for s in subjects]
        for fold in range(n_folds)
    ]

    def run_fold(held: Sequence[Booleans]) -> list[tuple[int, str, _Outcome]]:
        return list(_fold_outcomes(clone(single), subjects, held, choices, with_baselines))

    # The baselines warn of few images and of slow convergence. They are silenced here and not in
    # the threads, which share the filters and would restore each other's.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="sklearn")
        folds = map_in_threads(run_fold, held_out, model.n_jobs)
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
    held: Sequence[Booleans],
    choices: Sequence[Choice] | None,
    with_baselines: bool,
) -> Iterator[tuple[int, str, _Outcome]]:
    training = [subject.take(~out) for subject, out in zip(subjects, held, strict=True)]
    arrays = zip(*((s.images, s.design, s.coords, s.runs) for s in training), strict=True)
    model.fit(*arrays, choices=choices)
    for index, (subject, train) in enumerate(zip(subjects, training, strict=True)):
        known = train.design.sum(axis=0) > 0
        test = subject.take(held[index] & subject.design[:, known].any(axis=1))
        if not len(test.images):
            continue
        probabilities = model.predict_proba(test.images, index)[:, known] + 1e-300
        presence = each_fit(model, "presence_")[0 if model.hierarchical else index]
        basis, present = model.basis_images(index), presence >= LIKELY_PRESENCE
        fitted = Prediction(
            probabilities / probabilities.sum(axis=1, keepdims=True),
            model.predict(np.eye(len(known))[known], index),
            basis[present] if present.any() else None,
        )
        others = baselines(train.images, train.design[:, known].argmax(1), test.images, len(basis))
        for method, prediction in ((SOURCES, fitted), *(others if with_baselines else ())):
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
