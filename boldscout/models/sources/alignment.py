"""Give the sources of all draws the same numbers, and judge the chains without any numbers."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from boldscout.arrays import Booleans, Floats
from boldscout.models.diagnostics import effective_sample_size, r_hat
from boldscout.models.sources.state import Draws

_LEAST_LIKENESS = 0.5  # the cosine between two sources' maps at which they count as the same
_N_WATCHED = 10


def pool(chains: Sequence[Draws]) -> Draws:
    return Draws(
        *map(np.concatenate, zip(*(vars(chain).values() for chain in chains), strict=True))
    )


def align(draws: Draws, geometry: Floats, weights: Floats, n_dimensions: int) -> Booleans:
    """Reorder each draw, in place, to match reference sources. Returns where each is present."""
    present = np.zeros(draws.geometry.shape[:2], bool)
    strength = strengths(geometry, weights, n_dimensions)
    pattern = weights[:, 1:].reshape(len(weights), -1)
    for at, (other, heights) in enumerate(zip(draws.geometry, draws.weights, strict=True)):
        shared = pattern @ heights[:, 1:].reshape(len(heights), -1).T
        shared *= _overlap(geometry[:, None, 0], other[None, :, 0], n_dimensions)
        rows, partner = linear_sum_assignment(shared, maximize=True)
        other[:], heights[:] = other[partner], heights[partner]
        most = np.sqrt(strength * strengths(other, heights, n_dimensions))
        present[at] = shared[rows, partner] > _LEAST_LIKENESS * most
    return present


def strengths(geometry: Floats, weights: Floats, n_dimensions: int) -> Floats:
    """Each source's sum of squares over all subjects and unbounded space, up to a constant."""
    volume = _overlap(geometry[:, 0], geometry[:, 0], n_dimensions)
    strength: Floats = volume * np.sum(weights[:, 1:] ** 2, axis=(1, 2))
    return strength


def _overlap(first: Floats, second: Floats, n_dimensions: int) -> Floats:
    """The integral of the product of two sources, over (2π)^(dimensions / 2)."""
    one, two = np.exp(2 * first[..., 3]), np.exp(2 * second[..., 3])
    distance = sum((first[..., j] - second[..., j]) ** 2 for j in range(n_dimensions))
    overlap: Floats = (one * two / (one + two)) ** (n_dimensions / 2)
    return overlap * np.exp(-distance / (2 * (one + two)))


def diagnose(draws: Draws, n_chains: int, centres: Floats) -> dict[str, tuple[float, float]]:
    """The worst R-hat and effective sample size of each kind of label-free quantity.

    The fitted maps are watched at the first of `centres`, (sources, subjects, 3), in each subject.
    """
    geometry, weights = draws.geometry[:, :, 1:], draws.weights[:, :, 1:, 0]
    decay = np.exp(-2 * geometry[..., 3]) / 2
    fitted = [
        np.sum(weights * np.exp(-decay * np.sum((geometry[..., :3] - at) ** 2, axis=-1)), axis=1)
        for at in centres[:_N_WATCHED]
    ]
    quantities = {
        "residual sum of squares": draws.misfit,
        "noise precision": draws.noise_precision,
        "fitted maps": np.hstack(fitted),
    }
    worst = {}
    for name, values in quantities.items():
        by_chain = values.reshape(n_chains, len(values) // n_chains, -1)
        worst[name] = (
            float(np.fmax.reduce(r_hat(by_chain))),
            float(np.fmin.reduce(effective_sample_size(by_chain))),
        )
    return worst
