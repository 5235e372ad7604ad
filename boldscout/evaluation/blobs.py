"""Do random effects help to predict activation maps that the model was not fitted to?"""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from boldscout.arrays import Integers
from boldscout.errors import InputError
from boldscout.models.blobs import ActivationBlobs
from boldscout.models.blobs.images import as_stack, group_codes
from boldscout.models.parallel import map_in_threads

MODELS = {"random_effects": True, "fixed_blobs": False}
FEWEST_IMAGES = 3


def compare_models(
    model: ActivationBlobs, images: Any, groups: Any = None, most_folds: int = 10
) -> pd.DataFrame:
    """Cross-validate `model` with random effects and without.

    With `left_out` "image", a fold holds one image of each group; with "group", a whole group.
    Beyond `most_folds`, folds are joined. Each row has an image's `score_samples` under both.
    """
    stack = as_stack(images)
    if len(stack) < FEWEST_IMAGES:
        raise InputError(
            f"Comparing models takes at least {FEWEST_IMAGES} images, not {len(stack)}."
        )
    _, codes = group_codes(groups, len(stack))

    def score(test: Integers) -> pd.DataFrame:
        train, scores = np.delete(np.arange(len(stack)), test), {}
        for name, random_effects in MODELS.items():
            fitted = clone(model).set_params(random_effects=random_effects, n_jobs=1, verbose=False)
            fitted.fit(stack[train], codes[train])
            scores[name] = fitted.score_samples(stack[test], codes[test])
        return pd.DataFrame({"image": test, **scores})

    folds = [
        (scheme, np.flatnonzero(keys % most_folds == fold))
        for scheme, keys in _schemes(codes).items()
        for fold in np.unique(keys % most_folds)
    ]
    parts = map_in_threads(score, [test for _, test in folds], model.n_jobs)
    table = pd.concat(
        [part.assign(left_out=scheme) for (scheme, _), part in zip(folds, parts, strict=True)]
    )
    table = table.sort_values(["left_out", "image"], ascending=[False, True], ignore_index=True)
    return table[["left_out", "image", *MODELS]]


def _schemes(codes: Integers) -> dict[str, Integers]:
    """Images with the same key are left out together."""
    ranks = pd.Series(codes).groupby(codes).cumcount().to_numpy()
    return {name: keys for name, keys in {"image": ranks, "group": codes}.items() if keys.any()}
