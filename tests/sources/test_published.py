"""The published model against a plain transcription of the paper's equations 1 to 11."""

import numpy as np
import pytest
from scipy import stats

import boldscout
from boldscout import InputError, TopographicSources
from boldscout.models.sources.layout import Frame
from boldscout.models.sources.published import PublishedChain, PublishedPrior
from boldscout.models.sources.statistics import Space
from boldscout.models.sources.subjects import read_subjects
from boldscout.simulate.sources import grid_coordinates, simulate_sources
from tests.sources.reference import assert_same_means

PRIOR = PublishedPrior(tau=1.5, sigma=0.4, sigma0=0.6, zeta=0.15, rho=2, kappa=3, nu=25)
COORDS = grid_coordinates((4, 4)) * [1, 3]
UNIT_SQUARE = COORDS / COORDS.max(axis=0)
N_SOURCES, N_COVARIATES = 2, 2


def class_maps(geometry, weights):
    """Equations 2 and 3, with the kernels' cut at e⁻⁸."""
    squares = np.sum((UNIT_SQUARE - geometry[:, None, :2]) ** 2, axis=2)
    return weights.T @ np.maximum(np.exp(-geometry[:, 3:] * squares) - np.exp(-8), 0)


def scatter_about(group):
    """Equations 8 and 9, for (sources, 3): two coordinates and λ."""
    deviations = np.sqrt([PRIOR.zeta, PRIOR.zeta, PRIOR.nu])
    return -group / deviations, ([1, 1, np.inf] - group) / deviations, group, deviations


def log_posterior(images, designs, geometry, weights):
    many, free = len(images) > 1, geometry[..., [0, 1, 3]]
    if free.min() <= 0 or free[..., :2].max() > 1:
        return -np.inf
    top = 0 if many else 1
    total = -np.sum(weights[:, top] ** 2) / (2 * (PRIOR.sigma0 if many else PRIOR.sigma) ** 2)
    total += stats.gamma.logpdf(geometry[:, top, 3], PRIOR.rho, scale=PRIOR.kappa).sum()
    for row, (y, x) in enumerate(zip(images, designs, strict=True), start=1):
        total -= (
            PRIOR.tau * np.sum((y - x @ class_maps(geometry[:, row], weights[:, row])) ** 2) / 2
        )
        if many:
            total -= np.sum((weights[:, row] - weights[:, 0]) ** 2) / (2 * PRIOR.sigma**2)
            total += stats.truncnorm.logpdf(free[:, row], *scatter_about(free[:, 0])).sum()
    return total


def metropolis_sweep(data, geometry, weights, variances, uniforms, normals, decays):
    def attempt(array, index, value, uniform, hastings=0):
        before, old = log_posterior(*data, geometry, weights), array[index].copy()
        array[index] = value
        if not np.log(uniform) < log_posterior(*data, geometry, weights) - before + hastings:
            array[index] = old

    n_subjects = len(data[0])
    for k in range(N_SOURCES):
        for row in [*range(1, 1 + n_subjects), *[0] * (n_subjects > 1)]:
            variance, uniform, normal = variances[k, row], uniforms[k, row], normals[k, row]
            for c in range(N_COVARIATES):
                moved = weights[k, row, c] + variance[2 + c] ** 0.5 * normal[3 + c]
                attempt(weights, (k, row, c), moved, uniform[2 + c])
            moved = geometry[k, row, :2] + variance[0] ** 0.5 * normal[:2]
            attempt(geometry, (k, row, slice(2)), moved, uniform[0])
            ends = np.array([geometry[k, row, 3], decays[k, row]])
            back, forth = stats.gamma.logpdf(
                ends, ends[::-1] ** 2 / variance[1], scale=variance[1] / ends[::-1]
            )
            attempt(geometry, (k, row, 3), ends[1], uniform[1], back - forth)
    if n_subjects == 1:
        geometry[:, 0], weights[:, 0] = geometry[:, 1], weights[:, 1]


def from_prior(rng, n_subjects, count):
    """(count, sources, rows, ...) geometries and weights."""
    shape, many = (count, N_SOURCES, 1), n_subjects > 1
    group = np.concatenate(
        [rng.random((*shape, 2)), rng.gamma(PRIOR.rho, PRIOR.kappa, (*shape, 1))], 3
    )
    weights = rng.normal(0, PRIOR.sigma0 if many else PRIOR.sigma, (*shape, N_COVARIATES))
    geometry, weights = (np.repeat(part, 1 + n_subjects, axis=2) for part in (group, weights))
    if many:
        chances = rng.random(geometry[:, :, 1:].shape)
        geometry[:, :, 1:] = stats.truncnorm.ppf(chances, *scatter_about(group))
        weights[:, :, 1:] += rng.normal(0, PRIOR.sigma, weights[:, :, 1:].shape)
    return np.insert(geometry, 2, 0, axis=3), weights


def start(rng, n_subjects):
    """A chain on continuous, correlated covariates that differ over subjects."""
    designs = list(rng.normal(0.3, 0.5, (n_subjects, 3, N_COVARIATES)))
    images = list(rng.normal(size=(n_subjects, 3, len(COORDS))))
    space = Space([COORDS] * n_subjects, Frame.around([COORDS]).unit_cube(COORDS))
    geometry, weights = (part[0] for part in from_prior(rng, n_subjects, 1))
    chain = PublishedChain(
        read_subjects(images, designs, COORDS), space, PRIOR, geometry, weights, rng
    )
    chain.variances[:] = [0.1, 12, 0.3, 0.3]
    return chain, (images, designs), space


@pytest.mark.parametrize("n_subjects", [1, 2])
def test_the_kernel_makes_the_moves_of_the_transcription(n_subjects):
    rng = np.random.default_rng(0)
    chain, data, _ = start(rng, n_subjects)
    expected, gaps, first = (chain.geometry.copy(), chain.weights.copy()), [], chain.geometry.copy()
    for _ in range(12):
        shape, scale = chain.variances.shape, chain.variances[..., 1] / chain.geometry[..., 3]
        decays = rng.gamma(chain.geometry[..., 3] / scale, scale)
        numbers = rng.random(shape), rng.normal(size=(*shape[:2], 3 + N_COVARIATES)), decays
        chain.kernel.sweep(chain.geometry, chain.weights, chain.variances, 0, *numbers)
        metropolis_sweep(data, *expected, chain.variances, *numbers)
        score = chain.kernel.log_prior(*expected) - PRIOR.tau * chain.misfit() / 2
        gaps.append(score - log_posterior(*data, *expected))
    assert np.all(chain.geometry[..., [0, 1, 3]] != first[..., [0, 1, 3]])
    np.testing.assert_allclose(chain.geometry, expected[0], atol=1e-9)
    np.testing.assert_allclose(chain.weights, expected[1], atol=1e-9)
    assert np.ptp(gaps) < 1e-3


@pytest.mark.parametrize("n_subjects", [1, 2])
def test_the_sampler_leaves_the_joint_distribution_alone(n_subjects):
    def watched(geometry, weights):
        place, height = geometry[:, 0], weights[:, 0]
        return np.c_[
            place[:, :2, 3],
            np.log(place[:, :2, 3]),
            (place[:, :2, 0] - 0.5) ** 2,
            (place[:, 1] - place[:, 0]) ** 2,
            height[:, :2, 0] ** 2,
            height[:, 1, 0] * height[:, -1, 1],
            height[:, 1, 0] * weights[:, 1, 1, 0],
        ]

    rng, n_steps, states = np.random.default_rng(1), 6000, []
    chain, (_, designs), space = start(rng, n_subjects)
    for _ in range(n_steps):
        # New images leave a residual of Xᵀ noise. Each subject has one full tile.
        noise = rng.normal(0, PRIOR.tau**-0.5, (n_subjects, 3, len(space.coords)))
        chain.residual[:] = np.swapaxes(designs, 1, 2) @ noise
        for _ in range(10):
            chain.sweep()
        states.append((chain.geometry.copy(), chain.weights.copy()))
    successive = watched(*map(np.array, zip(*states, strict=True)))
    assert_same_means(watched(*from_prior(rng, n_subjects, 30000)), successive, least_size=200)


def test_planted_sources_are_fitted_tested_and_saved(tmp_path):
    truth = simulate_sources((24, 16), 2, n_images=80, voxel_size=(1, 1.5))
    (subject,) = truth.subjects
    model = TopographicSources(
        6, n_iter=1500, n_chains=2, published=True, priors={"tau": 4, "sigma": 1}
    )
    model.fit(subject.images, subject.design, subject.coords).save(tmp_path / "model.npz")
    model = boldscout.load(tmp_path / "model.npz")
    assert model.n_iter_ == 1500 and model.noise_ == [0.5] and np.all(model.presence_ == 1)
    assert np.corrcoef(model.maps_.ravel(), subject.maps.ravel())[0, 1] > 0.97
    np.testing.assert_allclose(model.weights_ @ model.basis_images(), model.maps_, atol=0.01)
    errors = np.sum((subject.images[:, None] / 20 - model.maps_) ** 2, axis=2)
    likelihood = np.exp(-4 * (errors - errors.min(axis=1, keepdims=True)) / 2)
    np.testing.assert_allclose(
        model.predict_proba(subject.images / 20), likelihood / likelihood.sum(1)[:, None], atol=1e-4
    )
    signs = np.sign(model.weights_[0, 0])
    assert model.source_probability([signs, 0])[0] > 0.95
    assert model.source_probability([signs, 0], threshold=50)[0] == 0


def test_the_default_model_does_not_test_single_sources():
    model = TopographicSources(1, inference="variational").fit(*simulate_sources((8, 8), 1).data)
    with pytest.raises(InputError, match="contrast_probability"):
        model.source_probability([1, -1])
