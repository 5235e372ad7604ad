"""Geweke's test: a chain whose data are redrawn from its state must keep to the prior."""

import numpy as np
import pytest

from boldscout.models.sources.proposals import Proposals
from boldscout.models.sources.region import Region
from boldscout.models.sources.sampler import Chain, initial_state
from boldscout.models.sources.state import Prior, Scales, Sources
from tests.sources.reference import Case, assert_same_means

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
    widths = rng.normal(prior.log_width, prior.log_width_variance**0.5, 40)
    centres = np.c_[rng.uniform(prior.region.low, prior.region.high, (40, 3)), np.ones(40)]
    inside = (centres @ prior.region.faces.T <= 0).all(axis=1) & (widths > prior.least_log_width)
    group = np.c_[centres[:, :3], widths][inside][:N_SOURCES]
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
        *(*scales.geometry_spread[[0, 3]], dispersion[0] * active[0]),
    ]


@pytest.mark.parametrize("n_subjects", [1, 2])
@pytest.mark.slow
def test_the_sampler_leaves_the_joint_distribution_alone(n_subjects):
    rng = np.random.default_rng(0)
    positions = np.c_[np.indices((4, 4)).reshape(2, -1).T - 1.5, np.zeros(16)]
    region = Region.around(positions[positions.sum(axis=1) < 2])
    prior = Prior(
        region,
        log_width=0.1,
        hierarchical=n_subjects > 1,
        log_width_variance=0.25,
        least_log_width=-0.3,
        shape=6,
        noise_rate=6,
        weight_rate=4,
        centre_rate=1,
        width_rate=0.3,
        dispersion_shape=6,
    )
    information = rng.uniform(0.5, 1.5, (n_subjects, N_CHANNELS))
    independent = np.array([watched(*from_prior(rng, prior, information)) for _ in range(N_STEPS)])

    scales, geometry, weights, dispersion = from_prior(rng, prior, information)
    roots, targets = rng.uniform(0.5, 1.5, (n_subjects, 16)), np.zeros((n_subjects, N_CHANNELS, 16))
    relative = rng.uniform(0.3, 1, targets.shape)
    case = Case([positions] * n_subjects, roots, targets, relative, information, prior, scales)
    statistics = case.statistics()
    # The proposals favour two places, which only their density in the ratio can make up for.
    favoured = Sources(geometry, np.full(weights.shape, 2.0), dispersion)
    proposals = Proposals.around(favoured, statistics, prior, scales)
    state = initial_state(Sources(geometry, weights, dispersion), scales, proposals, rng)
    chain = Chain(statistics, prior, state)
    chain.steps[:] = 0.7
    successive = []
    for _ in range(N_STEPS):
        # New data leave a residual that is pure noise. Each subject has one full tile.
        precision = chain.scales.precision[:, :, None] * statistics.relative_precision
        chain.residual[:] = rng.normal(size=targets.shape) / np.sqrt(precision)
        chain.advance(8)
        successive.append(watched(chain.scales, *vars(chain.sources).values()))
    assert_same_means(independent, np.array(successive), least_size=500)
