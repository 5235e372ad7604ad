import numpy as np
import pytest

from boldscout.models.sources._ascent import ascend
from boldscout.models.sources._field import Field
from boldscout.models.sources._sampler import N_NORMALS, N_UNIFORMS, Jumps, sweep
from boldscout.models.sources.layout import Canvas, Tiling
from boldscout.models.sources.proposals import Proposals
from boldscout.models.sources.region import Region
from boldscout.models.sources.state import Prior, Scales, Sources
from tests.sources import reference

N_SOURCES, N_CHANNELS = 4, 5
DISPERSION = np.array([0.5, 1.0, 2.0, 3.0])


@pytest.fixture(params=[(1, 2), (1, 3), (3, 2), (3, 3)], ids="{0[0]}subjects-{0[1]}D".format)
def problem(request):
    """Scattered voxels that differ over subjects, and sources a little off the true ones."""
    n_subjects, n_dimensions = request.param
    rng, many = np.random.default_rng(0), n_subjects > 1
    flat = np.arange(3) < n_dimensions
    positions = [flat * rng.uniform(0, 9, (150 + 21 * s, 3)) for s in range(n_subjects)]
    prior = Prior.over(np.concatenate(positions), many)
    information = rng.uniform(0.5, 2, (n_subjects, N_CHANNELS))
    variance, spread = rng.uniform(1, 3, (2, N_CHANNELS))
    scales = Scales(
        np.ones(n_subjects), information, variance, many * spread / 4, many * prior.free * 0.1
    )
    roots = [rng.uniform(0.5, 1.5, len(points)) for points in positions]
    noise = [rng.normal(size=(N_CHANNELS, len(points))) for points in positions]
    # The first three channels have a discrepancy.
    relative = [rng.uniform(0.3, 1, part.shape) ** (np.c_[:N_CHANNELS] < 3) for part in noise]
    case = reference.Case(positions, roots, noise, relative, information, prior, scales)
    geometry = np.c_[flat * rng.uniform(1, 8, (N_SOURCES, 3)), rng.uniform(0, 0.5, N_SOURCES)]
    geometry = np.repeat(geometry[:, None], 1 + n_subjects, axis=1)
    weights = np.repeat(rng.normal(size=(N_SOURCES, 1, N_CHANNELS)), 1 + n_subjects, axis=1)
    case.targets = case.residuals(geometry[:-1], -1.5 * weights[:-1])
    return case, geometry + 0.2 * prior.free, weights


def field_of(case, geometry, weights):
    statistics = case.statistics()
    residual = statistics.residual(geometry, weights)
    return Field(statistics, case.prior, case.scales, residual), residual


def ascend_once(field, geometry, weights):
    count, n_subjects = len(geometry), geometry.shape[1] - 1
    outputs = *(np.empty((count, n_subjects, size)) for size in (N_CHANNELS, 4)), np.empty(count)
    ascend(field, geometry, weights, DISPERSION, *outputs, 1)


@pytest.mark.parametrize("n_voxels", [2, 16, 17, 5000])
def test_rendering_matches_the_formula(n_voxels):
    rng = np.random.default_rng(n_voxels)
    positions, weights = rng.uniform(0, 20, (n_voxels, 3)), rng.normal(size=(6, 7))
    geometry = np.c_[rng.uniform(0, 20, (6, 3)), np.linspace(-1, 3, 6)]
    expected = weights.T @ [reference.basis(positions, source) for source in geometry]
    rendered = Canvas(Tiling.of(positions)).render(geometry, weights)
    np.testing.assert_allclose(rendered, expected, atol=2e-5)


@pytest.mark.parametrize("shape", [(7, 1, 1), (7, 5, 1), (7, 5, 3)])
def test_the_region_of_a_full_grid_is_its_box(shape):
    region = Region.around(np.indices(shape).reshape(3, -1).T - (np.array(shape) - 1) / 2)
    assert np.exp(region.log_volume) == pytest.approx(np.prod(shape), rel=1e-4)


def test_the_region_of_a_ball_leaves_out_the_corners():
    points = np.indices((21, 21, 21)).reshape(3, -1).T - 10.0
    ball = points[np.linalg.norm(points, axis=1) <= 10]
    region, tried = Region.around(ball), np.random.default_rng(0).uniform(-10.5, 10.5, (20000, 3))
    inside = [
        (np.c_[part, np.ones(len(part))] @ region.faces.T <= 0).all(1) for part in (ball, tried)
    ]
    assert inside[0].all() and inside[1].mean() < 0.7
    assert np.exp(region.log_volume) == pytest.approx(inside[1].mean() * 21**3, rel=0.02)


def test_evidence_matches_the_dense_gaussian_integral(problem):
    case, geometry, weights = problem
    field, _ = field_of(case, geometry[:2], weights[:2])
    left = case.residuals(geometry[:2], weights[:2])
    expected = [case.weight_posterior(place, left)[0] for place in geometry]
    np.testing.assert_allclose(field.score(geometry[:, 0].copy()), expected, atol=2e-3)


def test_sampler_makes_the_moves_of_the_reference(problem):
    case, geometry, weights = problem
    rng, n_sweeps, log_odds = np.random.default_rng(1), 25, 1.0
    uniforms = rng.random((n_sweeps, N_SOURCES, N_UNIFORMS + geometry.shape[1]))
    moves = rng.normal(size=(n_sweeps, N_SOURCES, N_NORMALS, geometry[0].size + 1))
    noise = rng.normal(size=(n_sweeps, *weights.shape))
    around = Proposals.around(
        Sources(geometry, weights, DISPERSION), case.statistics(), case.prior, case.scales
    )
    proposals = Proposals.mixture([around], case.prior, case.scales)
    active, steps = np.ones(N_SOURCES, np.uint8), np.full(geometry.shape[:2], 0.1)
    state = geometry, weights, active, steps, DISPERSION.copy()
    expected, start = [part.copy() for part in state], geometry.copy()
    field, residual = field_of(case, geometry, weights)
    sweep(field, Jumps(proposals, case.prior), *state, log_odds, 0, uniforms, moves, noise)
    for numbers in zip(uniforms, moves, noise, strict=True):
        reference.sweep(case, proposals, *expected, log_odds, *numbers)
    assert np.abs(geometry - start).max() > 0.1
    for found, wanted in zip(state, expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-3)
    np.testing.assert_allclose(residual, field_of(case, geometry, weights)[1], atol=1e-4)


def test_ascent_takes_the_steps_of_the_reference(problem):
    case, geometry, weights = problem
    expected, field = (geometry.copy(), weights.copy()), field_of(case, geometry, weights)[0]
    for _ in range(2):
        ascend_once(field, geometry, weights)
        reference.ascend(case, *expected, DISPERSION)
    np.testing.assert_allclose(geometry, expected[0], atol=1e-3)
    np.testing.assert_allclose(weights, expected[1], atol=1e-3)


def test_no_sweep_lowers_the_variational_bound(problem):
    case, geometry, weights = problem
    field, bounds = field_of(case, geometry, weights)[0], []
    for _ in range(12):
        bounds.append(reference.bound(case, geometry, weights, DISPERSION))
        ascend_once(field, geometry, weights)
    assert np.diff(bounds).min() > -1e-3
    assert bounds[-1] > bounds[0] + 5
