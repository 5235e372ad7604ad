"""How well a model predicts responses that it was not fitted to."""

import numpy as np
from numpy.typing import ArrayLike

from boldscout.errors import InputError
from boldscout.evaluation.matching import standardise
from boldscout.evaluation.requirements import require


def prediction_score(predicted: ArrayLike, observed: ArrayLike) -> float:
    """The mean over voxels of the correlation between two (voxels, conditions) arrays.

    NaN marks a missing effect. Voxels count if at least three conditions are in both arrays and
    the observed ones vary; a flat prediction scores 0.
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
