"""Geweke's test: a chain whose data are redrawn from its state must keep to the prior."""

import numpy as np
import pytest

from boldscout.models.diagnostics import effective_sample_size
from boldscout.models.sources.sampler import Chain
from boldscout.models.sources.state import Prior, Scales
from tests.sources.reference import Case

N_SOURCES, N_CHANNELS, N_STEPS = 2, 2, 8000


def from_prior(rng, prior, information):
    def precision(rate, size=None):
        return rng.gamma(prior.shape, 1 / rate, size)

    many, rows = prior.hierarchical, 1 + len(information)
    noise = precision(prior.noise_rate, len(information))
    spread = np.append(
        np.full(3, 1 / precision(prior.centre_rate)), 1 / precision(prior.width_rate)
    )
    variances = 1 / precision(prior.weight_rate, (2, N_CHANNELS))
    scales = Scales(
        noise,
        noise[:, None] * information,
        variances[0],
        many * variances[1],
        many * prior.free * spread,
    )
    widths = rng.normal(prior.log_width, prior.log_width_variance**0.5, N_SOURCES)
    group = np.c_[rng.uniform(prior.low, prior.high, (N_SOURCES, 3)), widths]
    own = (np.arange(rows) > 0)[:, None]
    geometry = group[:, None] + own * rng.normal(
        0, scales.geometry_spread**0.5, (N_SOURCES, rows, 4)
    )
    weights = rng.normal(0, scales.weight_variance**0.5, (N_SOURCES, 1, N_CHANNELS))
    dispersion = (
        1 / rng.gamma(prior.dispersion_shape, 1 / prior.dispersion_shape, N_SOURCES) ** many
    )
    weights = weights + own * dispersion[:, None, None] ** 0.5 * rng.normal(
        0, scales.weight_spread**0.5, (N_SOURCES, rows, N_CHANNELS)
    )
    weights[rng.random(N_SOURCES) > rng.random()] = 0
    return scales, geometry, weights, dispersion


def watched(scales, geometry, weights, dispersion):
    """An idle source has no place, so a source's values count only while it is active."""
    active = weights.any(axis=(1, 2))
    place, height = geometry[0] * active[0], weights[0]
    return [
        *(active.sum(), active.all()),
        *(place[0, 0], place[0, 1] ** 2, place[0, 3], place[0, 3] ** 2, place[1, 0] ** 2),
        *(height[0, 0], height[0, 1] ** 2, height[1, 0] ** 2, height[1, 0] * weights[1, 1, 0]),
        *np.square(place[1] - place[0])[[0, 3]],
        np.square(height[1, 1] - height[0, 1]),
        *(scales.noise_precision[-1], scales.weight_variance[0], scales.weight_spread[1]),
        *(*scales.geometry_spread[[0, 3]], dispersion[0]),
    ]


@pytest.mark.parametrize("n_subjects", [1, 2])
def test_the_sampler_leaves_the_joint_distribution_alone(n_subjects):
    rng = np.random.default_rng(0)
    positions = np.c_[np.indices((4, 4)).reshape(2, -1).T - 1.5, np.zeros(16)]
    box = np.array([2.0, 2.0, 0.0])
    prior = Prior(-box, box, 0.1, n_subjects > 1, 0.25, 6, 6, 4, 1, 0.3, 6)
    information = rng.uniform(0.5, 1.5, (n_subjects, N_CHANNELS))
    independent = np.array([watched(*from_prior(rng, prior, information)) for _ in range(N_STEPS)])

    scales, geometry, weights, dispersion = from_prior(rng, prior, information)
    roots, targets = rng.uniform(0.5, 1.5, (n_subjects, 16)), np.zeros((n_subjects, N_CHANNELS, 16))
    case = Case([positions] * n_subjects, roots, targets, information, prior, scales)
    chain = Chain(case.statistics(), prior, scales, geometry, weights, dispersion, rng)
    chain.steps[:] = 0.7
    successive = []
    for _ in range(N_STEPS):
        # New data leave a residual that is pure noise. Each subject has one full tile.
        chain.residual[:] = rng.normal(size=targets.shape) / np.sqrt(scales.precision)[:, :, None]
        chain.advance(8)
        successive.append(watched(scales, geometry, weights, chain.dispersion))

    varies = independent.std(axis=0) > 0
    independent, successive = independent[:, varies], np.array(successive)[:, varies]
    sizes = effective_sample_size(successive[None])
    error = np.sqrt(independent.var(axis=0) / N_STEPS + successive.var(axis=0) / sizes)
    assert sizes.min() > 500
    assert np.abs((independent.mean(axis=0) - successive.mean(axis=0)) / error).max() < 3.5
