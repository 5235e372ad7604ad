"""Do random effects help to predict activation maps that the model was not fitted to?"""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from boldscout.arrays import Integers
from boldscout.errors import InputError
from boldscout.models.blobs import ActivationBlobs
from boldscout.models.blobs.images import as_stack, group_codes
from boldscout.models.checks import check_count
from boldscout.models.parallel import map_in_threads

MODELS = {"random_effects": True, "fixed_blobs": False}
FEWEST_IMAGES = 3


def compare_models(
    model: ActivationBlobs,
    images: Any,
    groups: Any = None,
    most_folds: int = 10,
    *,
    standard_errors: Any = None,
    null_maps: Any = None,
) -> pd.DataFrame:
    """Cross-validate `model` with random effects and without.

    Parameters
    ----------
    model : ActivationBlobs
        It is cloned for each fold. Its chains stop at `n_iter`, since a mean needs few draws.
    images, groups, standard_errors, null_maps
        As for `ActivationBlobs.fit`.
    most_folds : int
        Beyond this many, folds are joined.

    Returns
    -------
    DataFrame
        Each row has an `image`'s `score_samples` under `random_effects` and `fixed_blobs`. With
        `left_out` "image", its fold held one image of each group; with "group", a whole group.

    References
    ----------
    Kim, Smyth and Stern (2010), Section V-F.

    Examples
    --------
    >>> from boldscout import ActivationBlobs
    >>> from boldscout.simulate.blobs import simulate_blobs
    >>> model = ActivationBlobs(n_iter=20, burn_in=10, n_chains=1)
    >>> list(compare_models(model, simulate_blobs().images[:4], most_folds=2))
    ['left_out', 'image', 'random_effects', 'fixed_blobs']
    """
    check_count("most_folds", most_folds, least=2)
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
            errors = None if standard_errors is None else np.asarray(standard_errors)[train]
            fitted.set_params(max_iter=model.n_iter)
            fitted.fit(stack[train], codes[train], standard_errors=errors, null_maps=null_maps)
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
