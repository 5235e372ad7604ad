"""The kernels against their NumPy reference, and the sampler against its own model."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from boldscout.models.blobs._likelihood import Likelihood
from boldscout.models.blobs._sampler import MOVES, Sampler
from boldscout.models.blobs.priors import LOG_SPREAD, SHAPE, make_prior
from tests.blobs import reference
from tests.blobs.reference_sampler import ReferenceSampler

SPACING = np.array([1.0, 0.9, 1.2])
COUPLING = np.array([0.3, 0.5, 0.2])
ATTEMPTS = (1, 1, 20)
MODELS = {
    "three levels": ((1, 4, 5), [0, 0, 0, 1, 1], True),
    "two levels in 3-D": ((3, 3, 4), [0, 0, 0], True),
    "no random effects": ((1, 4, 5), [0, 0, 1], False),
    "one image": ((1, 4, 5), [0], True),
}


def small_problem(grid, groups, random_effects, width=1.2, precision=0.3):
    """Uneven noise, missing voxels, and birth weights that are far from uniform."""
    generator = np.random.default_rng(0)
    weights = precision * generator.uniform(0.5, 1.5, (len(groups), *grid))
    weights[:, 0, 0, :2] = weights[0, 0, 2, 2] = 0
    support = weights.any(axis=0)
    prior = make_prior(support, SPACING, width, np.array(groups), random_effects)
    # Blobs that lie close, and vary as much as they differ, can split, merge and swap.
    prior.mean[LOG_SPREAD] = np.log([0.6, 0.5, 1.0, 0.8])
    prior.deviation[LOG_SPREAD] /= 2
    prior = replace(prior, mean_count=2.0, capacity=4, background_deviation=0.5, separation=0.5)
    birth_weights = generator.integers(1, 5, (len(groups) + 1, 2, *grid)) * support
    birth_weights = birth_weights.reshape(len(groups) + 1, -1).cumsum(axis=1).astype(np.intc)
    return prior, weights, birth_weights


@pytest.mark.parametrize("grid", [(1, 9, 16), (1, 20, 37), (7, 6, 21), (1, 70, 18), (5, 40, 9)])
def test_surfaces_and_gains_match_the_reference(grid):
    generator = np.random.default_rng(1)
    prior, weights, _ = small_problem(grid, [0], True, width=2.0, precision=1)
    values = generator.normal(size=weights.shape)
    plain = reference.Likelihood(values, weights, COUPLING, SPACING)
    blobs = [blob for _ in range(16) for blob in reference.draw_blobs(prior, generator)]
    bumps = np.array([np.r_[blob.values[0], blob.parameters[SHAPE]] for blob in blobs])
    likelihood = Likelihood(values, weights, COUPLING, SPACING)
    likelihood.overlap = 0.3
    likelihood.set_bumps(0, bumps[:4])

    surface = plain.surface(blobs[:4], 0, 0.3)
    np.testing.assert_allclose(likelihood.surfaces[0], surface, atol=1e-4)
    before = plain.log_density(0, surface)
    assert likelihood.log_likelihood() == pytest.approx(before, rel=1e-5)
    after = [plain.log_density(0, plain.surface([*blobs[:4], b], 0, 0.3)) for b in blobs]
    gains = likelihood.log_ratios(0, bumps[:4], bumps)
    np.testing.assert_allclose(gains, np.subtract(after, before), rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("model", MODELS)
def test_sweeps_match_the_reference(model):
    prior, weights, birth_weights = small_problem(*MODELS[model])
    values = np.random.default_rng(2).normal(size=weights.shape)
    arrays = (values, weights, COUPLING, SPACING)
    kernel = Sampler(Likelihood(*arrays), prior, birth_weights, ATTEMPTS, np.random.default_rng(3))
    plain = ReferenceSampler(
        reference.Likelihood(*arrays), prior, birth_weights, ATTEMPTS, np.random.default_rng(3)
    )
    for _ in range(100):
        kernel.sweep()
        plain.sweep()
        for ours, theirs in zip(
            kernel.export(), reference.pack(plain.blobs, len(values)), strict=True
        ):
            np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(kernel.likelihood.backgrounds, plain.backgrounds, atol=1e-3)
    assert kernel.likelihood.overlap == pytest.approx(plain.overlap, abs=1e-4)
    assert kernel.move_counts[:4, 1].all()


@pytest.mark.parametrize("groups", [[0], [0, 0, 0, 0], [0, 0, 0, 1, 2, 2]])
def test_the_prior_over_sets_of_images_sums_to_one(groups):
    prior, _, _ = small_problem((1, 4, 5), groups, True)
    sets = [np.array(present) for present in product([0, 1], repeat=len(groups)) if any(present)]
    total = sum(np.exp(reference.log_rates(present, prior)).sum() for present in sets)
    assert total == pytest.approx(1, abs=1e-4)


def statistics(parameters, signs, values, overlap, backgrounds):
    """Sums over the blobs, so that they need no labels."""
    present = ~np.isnan(values[:, :, 0])
    heights = signs * np.exp(parameters[:, 0])
    rises = np.nan_to_num(values[:, :, 0] / heights[:, np.newaxis] - 1)
    shifts = np.nan_to_num(values[:, :, 3] - parameters[:, 3:4])
    gaps = np.subtract.outer(parameters[:, 3], parameters[:, 3])
    twins = np.equal.outer(signs, signs) * np.exp(-(gaps**2))
    return [
        *(len(signs), len(signs) == 0, signs.sum(), overlap, overlap**2, backgrounds[0] ** 2),
        *(present.sum(), present.all(axis=1).sum(), (present[:, 0] & present[:, -1]).sum()),
        *(twins.sum(), (twins * (present @ present.T)).sum()),
        *(np.abs(rises).sum(), np.abs(shifts).sum(), np.tanh(shifts[:, 0] * shifts[:, -1]).sum()),
        *parameters.sum(axis=0),
        *(parameters**2).sum(axis=0),
    ]


@pytest.mark.parametrize("model", MODELS)
def test_joint_distribution(model, replicates=500):
    """Geweke's test, in independent replicates: draw a state and data, then sweep and redraw data.

    A correct sampler leaves the state a draw from the prior.
    """
    prior, weights, birth_weights = small_problem(*MODELS[model])
    generator = np.random.default_rng(4)
    n_images, inside = len(weights), weights > 0
    plain = reference.Likelihood(weights, weights, COUPLING, SPACING)
    factors = [plain.noise_factor(image) for image in range(n_images)]
    changes, accepted = [], 0
    for _ in range(replicates):
        blobs, overlap = reference.draw_blobs(prior, generator), generator.random()
        backgrounds = generator.normal(0, prior.background_deviation, n_images)
        before = statistics(*reference.pack(blobs, n_images), overlap, backgrounds)
        for _ in range(2):
            values = np.zeros(weights.shape)
            for image, factor in enumerate(factors):
                values[image] = backgrounds[image] + plain.surface(blobs, image, overlap)
                values[image][inside[image]] += factor @ generator.normal(size=len(factor))
            likelihood = Likelihood(values, weights, COUPLING, SPACING)
            likelihood.overlap = overlap
            sampler = Sampler(likelihood, prior, birth_weights, ATTEMPTS, generator)
            sampler.restore(*reference.pack(blobs, n_images), backgrounds)
            sampler.sweep(10)
            blobs = reference.unpack(*sampler.export())
            overlap, backgrounds = likelihood.overlap, likelihood.backgrounds
            accepted += sampler.move_counts[:, 1]
        changes.append(np.subtract(statistics(*sampler.export(), overlap, backgrounds), before))

    errors = np.std(changes, axis=0) / np.sqrt(replicates)
    assert np.abs(np.mean(changes, axis=0) / np.maximum(errors, 1e-9)).max() < 4
    idle = {move for move, count in zip(MOVES, accepted, strict=True) if count < replicates / 2}
    unused = set() if prior.random_effects else {"nudge", "stretch"}
    assert idle == (unused | {"flip"} if n_images == 1 else unused)
