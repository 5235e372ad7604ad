"""How well a model predicts responses that it was not fitted to."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from boldscout.arrays import Floats
from boldscout.errors import InputError
from boldscout.evaluation.matching import standardise
from boldscout.evaluation.requirements import TooFewError, require


def prediction_score(predicted: ArrayLike, observed: ArrayLike) -> float:
    """How well effects were predicted: the mean over voxels of the correlation over conditions.

    Parameters
    ----------
    predicted, observed : arrays of shape (voxels, conditions)
        NaN marks a missing effect. A voxel counts if at least three conditions are in both arrays
        and the observed ones vary.

    Returns
    -------
    float
        A flat prediction scores 0.

    References
    ----------
    Stone (1974). Cross-validatory choice and assessment of statistical predictions. Journal of the
    Royal Statistical Society B 36, 111–147.

    Examples
    --------
    >>> round(prediction_score([[1, 2, 3], [1, 1, 1]], [[2, 4, 6], [1, 0, 0]]), 2)
    0.5
    """
    guess, truth = np.array(predicted, dtype=np.float64), np.array(observed, dtype=np.float64)
    if guess.ndim != 2 or guess.shape != truth.shape:
        raise InputError(
            f"Predictions of shape {guess.shape} do not fit effects of shape {truth.shape}. "
            "Give two (voxels, conditions) arrays."
        )
    known = np.isfinite(guess) & np.isfinite(truth)
    counts = known.sum(axis=1)
    require("Held-out prediction", counts.max(initial=0), 3, "conditions in both halves")
    for values in (guess, truth):
        means = np.sum(values, axis=1, where=known) / np.maximum(counts, 1)
        np.copyto(values, means[:, None], where=~known)
    unit = standardise(truth)
    scored = (counts >= 3) & unit.any(axis=1)
    require("Held-out prediction", scored.sum(), 1, "voxel whose effects vary")
    return float(np.vecdot(standardise(guess[scored]), unit[scored]).mean())


def held_out_scores(folds: Iterable[tuple[Floats, Floats, Floats]]) -> tuple[float, float]:
    """The `prediction_score` of a model, and of the effects that it was fitted to.

    A fold is one subject's (voxels, conditions) predictions, fitted effects and held-out effects.
    Folds are weighted by their voxels, and one with too few conditions is left out.
    """
    model, baseline, sizes = [], [], []
    for predicted, fitted, held_out in folds:
        with suppress(TooFewError):
            baseline_score = prediction_score(fitted, held_out)
            model.append(prediction_score(predicted, held_out))
            baseline.append(baseline_score)
            sizes.append(len(held_out))
    require("Held-out prediction", len(sizes), 1, "subject with three conditions in both halves")
    return float(np.average(model, weights=sizes)), float(np.average(baseline, weights=sizes))
