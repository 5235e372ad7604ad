"""One person's systems or networks as rows of numbers, to compare between people."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from boldscout.arrays import Floats
from boldscout.evaluation.group_differences import KEYS
from boldscout.evaluation.group_networks import fisher_z
from boldscout.evaluation.networks import Segmentation

#: With less than one voxel's worth of membership, a person is taken to lack the system.
_LEAST_MEMBERSHIP = 1.0


def system_values(
    probabilities: Floats, effects: Floats, names: Sequence[str], conditions: Sequence[str]
) -> pd.DataFrame:
    """Sizes, and the means of (voxels, conditions) effects weighted by membership."""
    seen, weights = np.isfinite(effects), probabilities.T.astype(float)
    totals = weights @ seen
    means = (
        weights @ np.where(seen, effects, 0) / np.where(totals < _LEAST_MEMBERSHIP, np.nan, totals)
    )
    profiles = [
        (system + 1, name, "profile", condition, means[system, column])
        for system, name in enumerate(names)
        for column, condition in enumerate(conditions)
    ]
    return pd.DataFrame(_sizes(probabilities, names) + profiles, columns=[*KEYS, "value"])


def network_values(found: Segmentation, names: Sequence[str]) -> pd.DataFrame:
    """Sizes, and Fisher's z of the correlation of each pair of time courses."""
    present = found.probabilities.sum(axis=0) >= _LEAST_MEMBERSHIP
    z = np.where(np.outer(present, present), fisher_z(found.correlations), np.nan)
    couplings = [
        (first + 1, names[first], "coupling", names[second], z[first, second])
        for first, second in combinations(range(len(names)), 2)
    ]
    return pd.DataFrame(_sizes(found.probabilities, names) + couplings, columns=[*KEYS, "value"])


def _sizes(
    probabilities: Floats, names: Sequence[str]
) -> list[tuple[int, str, str, str | None, float]]:
    sizes = probabilities.sum(axis=0, dtype=float)
    shares = sizes / max(sizes.sum(), _LEAST_MEMBERSHIP)
    return [(index + 1, name, "size", None, shares[index]) for index, name in enumerate(names)]
