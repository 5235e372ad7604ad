"""The voxels that a person loses because one run or map lacks them."""

from collections.abc import Mapping, Sequence

import numpy as np

from boldscout.arrays import Booleans
from boldscout.errors import warn

#: Each cause, what a run is then said to do, and the share of the brain that gets a warning.
#: Brain masks and fields of view always differ a little between runs; missing values need not.
CAUSES = {
    "missing_values": ("has no measurement (NaN, zeros or a constant) in", 0.01),
    "brain_mask": ("has a brain mask that lacks", 0.1),
    "field_of_view": ("has a field of view that misses", 0.1),
    "motion": ("moves out of the field of view with", 0.1),
}
_MOST_LOST = 0.2  #: of the brain, to all runs together, without a warning


def in_most(masks: Sequence[Booleans]) -> Booleans:
    """The voxels that at least half of the masks hold."""
    held: Booleans = 2 * sum(masks, np.zeros(masks[0].shape, int)) >= len(masks)
    return held


def warn_of_losses(lost: Mapping[str, Mapping[str, int]], n_expected: int, n_kept: int) -> None:
    """Name the runs or maps that cost many voxels. `lost` holds each one's counts by cause."""
    costs = [(n, name, cause) for name, counts in lost.items() for cause, n in counts.items() if n]
    culprits = [cost for cost in costs if cost[0] > CAUSES[cost[2]][1] * n_expected]
    if costs and not culprits and n_kept < (1 - _MOST_LOST) * n_expected:
        culprits = [max(costs)]
    for count, name, cause in culprits:
        remedy = "Check it, or leave it out to win them back" if len(lost) > 1 else "Check it"
        warn(
            f"{name} {CAUSES[cause][0]} {count:,} voxels ({count / n_expected:.0%} of the brain), "
            f"which are left out of all of this participant's results; {n_kept:,} remain. {remedy}."
        )
