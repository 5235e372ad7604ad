"""Give the sources of all draws the same numbers, and judge the chains without any numbers."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from boldscout.arrays import Booleans, Floats
from boldscout.models.diagnostics import effective_sample_size, r_hat
from boldscout.models.sources.state import Draws

_LEAST_SIMILARITY = 0.5  # the cosine between two sources' maps at which they count as the same


def pool(chains: Sequence[Draws]) -> Draws:
    return Draws(
        *map(np.concatenate, zip(*(vars(chain).values() for chain in chains), strict=True))
    )


def align(
    draws: Draws, geometry: Floats, weights: Floats, importance: Floats, n_dimensions: int
) -> Booleans:
    """Reorder each draw, in place, to match reference sources. Returns where each is present."""
    present, patterns = np.zeros(draws.geometry.shape[:2], bool), _patterns(weights)
    for draw, (other, heights) in enumerate(zip(draws.geometry, draws.weights, strict=True)):
        similarity = patterns @ _patterns(heights).T
        similarity *= cosines(geometry[:, 0], other[:, 0], n_dimensions)
        rows, partner = linear_sum_assignment(similarity * importance[:, None], maximize=True)
        other[:], heights[:] = other[partner], heights[partner]
        present[draw] = similarity[rows, partner] > _LEAST_SIMILARITY
    return present


def _patterns(weights: Floats) -> Floats:
    """Each source's weights in all subjects, as a vector of length 1, or of 0 if it is idle."""
    flat = weights[:, 1:].reshape(len(weights), -1)
    patterns: Floats = flat / np.linalg.norm(flat, axis=1, keepdims=True).clip(min=1e-30)
    return patterns


def cosines(first: Floats, second: Floats, n_dimensions: int) -> Floats:
    """Between the basis images of two (sources, 4) geometries, in unbounded space."""
    variances = np.exp(2 * first[:, None, 3]), np.exp(2 * second[:, 3])
    product, total = np.multiply(*variances), np.add(*variances)
    sizes: Floats = (2 * np.sqrt(product) / total) ** (n_dimensions / 2)
    centres: Floats = np.exp(-cdist(first[:, :3], second[:, :3], "sqeuclidean") / (2 * total))
    return sizes * centres


def diagnose(draws: Draws, n_chains: int, points: Floats) -> dict[str, tuple[float, float]]:
    """The worst R-hat and effective sample size of each kind of label-free quantity.

    Each subject's map of the first channel is watched at `points`, (points, subjects, 3).
    """
    geometry, weights = draws.geometry[:, :, 1:], draws.weights[:, :, 1:, 0]
    decay = np.exp(-2 * geometry[..., 3]) / 2
    fitted = [
        np.sum(weights * np.exp(-decay * np.sum((geometry[..., :3] - point) ** 2, axis=-1)), axis=1)
        for point in points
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
