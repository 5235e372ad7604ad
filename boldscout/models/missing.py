"""Effects that some voxels lack."""

import numpy as np

from boldscout.arrays import Booleans, Floats, Integers

#: The least eigenvalue of the second moments, as a share of their mean.
_EIGENVALUE_FLOOR = 0.01


def observation_patterns(observed: Booleans) -> tuple[Booleans, Integers]:
    """The distinct rows of `observed`, and which of them each row is."""
    if observed.all():
        return observed[:1], np.zeros(len(observed), dtype=np.int32)
    packed = np.ascontiguousarray(np.packbits(observed, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    return observed[first], groups.astype(np.int32)


def fill_by_regression(rows: Floats, observed: Booleans) -> Floats:
    """Predict what each row lacks from what it has, by the products of columns seen together."""
    filled = np.where(observed, rows, 0)
    if observed.all():
        return filled
    seen = observed.astype(filled.dtype)
    values, vectors = np.linalg.eigh(filled.T @ filled / np.maximum(seen.T @ seen, 1))
    # Products over different sets of rows need not form a positive definite matrix.
    precision = vectors / np.maximum(values, _EIGENVALUE_FLOOR * values.mean()) @ vectors.T
    patterns, groups = observation_patterns(observed)
    members = np.split(np.argsort(groups), np.bincount(groups).cumsum()[:-1])
    for pattern, group in zip(patterns, members, strict=True):
        slopes = np.linalg.solve(precision[np.ix_(~pattern, ~pattern)], -precision[~pattern])
        filled[np.ix_(group, ~pattern)] = filled[group] @ slopes.T
    return filled
