from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

from boldscout.models.systems import _graded
from boldscout.models.systems.angular import AMPLITUDE_DOF, score_table
from boldscout.models.systems.search import seed
from boldscout.models.systems.spaces import unit_rows
from boldscout.simulate.systems import simulate_systems
from tests.systems import reference
from tests.systems.conftest import family_of


def graded_sweep(voxels, directions, offsets, wide=False):
    details = np.empty((2, len(voxels), len(directions)), dtype=np.float32)
    sums = sweep_group([voxels], directions[None], offsets[None], details, wide)
    evidence, projection, *rest = sums
    return (evidence[0], projection.ravel()[: len(voxels)], *(own[0] for own in rest)), details


def sweep_group(subjects, directions, offsets, details=None, wide=False):
    tiles, _ = _graded.to_tiles([voxels.astype(np.float32) for voxels in subjects])
    tables = np.array([score_table(voxels.shape[1]) for voxels in subjects])
    sizes, offsets = [len(voxels) for voxels in subjects], offsets.astype(np.float32)
    return _graded.sweep(tiles, sizes, directions, offsets, tables, details, 2, wide)


@given(st.integers(1, 3000), st.sampled_from([2, 7, 69]), st.integers(1, 35), st.booleans())
def test_graded_kernel_matches_numpy(n_voxels, n_dimensions, n_systems, wide):
    generator = np.random.default_rng(n_voxels)
    axes = unit_rows(generator.normal(size=(n_systems, n_dimensions)))[0]
    directions = axes * generator.uniform(0.1, 0.99, (n_systems, 1))
    noise = generator.normal(size=(n_voxels, n_dimensions))
    voxels = unit_rows(5 * axes[generator.integers(n_systems, size=n_voxels)] + noise)[0]
    offsets = generator.normal(size=n_systems)
    sums, details = graded_sweep(voxels, directions, offsets, wide)
    expected_sums, expected_details = reference.graded_sweep(voxels, directions, offsets)
    assert sums[0] == pytest.approx(expected_sums[0], abs=1e-3 * n_voxels)
    for got, expected in zip(
        [*sums[1:], *details], [*expected_sums[1:], *expected_details], strict=True
    ):
        assert_allclose(got, expected, atol=0.02 * np.abs(expected).max())
    assert_allclose(details[0], expected_details[0], atol=1e-3)


@pytest.mark.parametrize("wide", [False, True])
def test_graded_kernel_keeps_subjects_of_other_shapes_apart(wide):
    generator = np.random.default_rng(0)
    shapes = [(3000, 9), (1, 4), (256, 13), (130, 2)]
    subjects = [unit_rows(generator.normal(size=shape))[0] for shape in shapes]
    directions, offsets = np.zeros((4, 5, 13)), generator.normal(size=(4, 5))
    for own, (_, width) in zip(directions, shapes, strict=True):
        own[:, :width] = 0.8 * unit_rows(generator.normal(size=(5, width)))[0]
    evidence, _, counts, projected, weighted_sums = sweep_group(
        subjects, directions, offsets, wide=wide
    )
    for at, voxels in enumerate(subjects):
        width = voxels.shape[1]
        expected = reference.graded_sweep(voxels, directions[at, :, :width], offsets[at])[0]
        got = (evidence[at], counts[at], projected[at], weighted_sums[at, :, :width])
        for value, right in zip(got, (expected[0], *expected[2:]), strict=True):
            assert_allclose(value, right, atol=0.02 * np.abs(right).max())


@pytest.mark.parametrize("offset", [-50, -1e20, -np.inf])
def test_a_system_without_weight_gets_exactly_no_voxel(offset):
    voxels = unit_rows(np.random.default_rng(0).normal(size=(50, 3)))[0]
    sums, details = graded_sweep(voxels, 0.5 * np.eye(2, 3), np.array([0, offset]))
    assert np.isfinite(sums[0])
    np.testing.assert_array_equal(details[0], np.tile([1, 0], (50, 1)))


@pytest.mark.parametrize("length", [0.5, 3.0, 20.0])
def test_graded_score_is_the_density_of_the_model(length):
    """It integrates to 1 over the sphere, and predicts the directions that the model draws."""
    n, angles = 8, np.linspace(0, np.pi, 4001)
    voxels = np.zeros((len(angles), n))
    voxels[:, 0], voxels[:, 1] = np.cos(angles), np.sin(angles)
    power = length**2 + AMPLITUDE_DOF
    directions = np.vstack([np.eye(n)[0] * length / np.sqrt(power), np.zeros(n)])
    offsets = np.array([-AMPLITUDE_DOF / 2 * np.log(power / AMPLITUDE_DOF), 0])
    against_uniform = np.divide(*graded_sweep(voxels, directions, offsets)[1][0].T)
    area = np.sin(angles) ** (n - 2)
    assert np.average(against_uniform, weights=area) == pytest.approx(1, abs=1e-3)

    generator = np.random.default_rng(0)
    drawn = generator.normal(size=(100_000, n))
    drawn[:, 0] += length * np.sqrt(generator.chisquare(AMPLITUDE_DOF, len(drawn)) / AMPLITUDE_DOF)
    expected = np.average(voxels[:, 0], weights=area * against_uniform)
    assert unit_rows(drawn)[0][:, 0].mean() == pytest.approx(expected, abs=4e-3)


def binary_data(kind):
    data = simulate_systems(
        "binary", "weak", as_runs=kind == "sessions", n_subjects=1, n_voxels=1100, n_conditions=21
    ).subjects[0]
    if kind == "sessions":
        return [replace(run, session=str(at // 2)) for at, run in enumerate(data)]
    return data - data.mean(axis=1, keepdims=True) if kind == "centred" else data


@pytest.mark.parametrize("kind", ["effects", "centred", "sessions"])
@pytest.mark.parametrize("n_systems", [3, 19])
def test_binary_kernel_matches_numpy(kind, n_systems):
    family = family_of("binary", [binary_data(kind)])
    state = family.step(seed(family, n_systems, np.random.default_rng(0)))
    signals, evidence = family.signals[0], state.local.evidence[0][:, :21].astype(float)
    grams = (
        signals.coupling[:, :21, :21]
        if kind == "sessions"
        else [np.eye(21) - (kind == "centred") / 21]
    )
    sessions = zip(
        grams, signals.cross[..., :21], signals.energy, state.local.priors[0], strict=True
    )
    bound, probabilities, activations, active, update, moments = reference.binary_sweep(
        evidence, *family.odds(state), state.log_weights[0], sessions
    )
    got = family.sweep(state, 0, detailed=True)
    assert got.bound + got.counts @ state.log_weights[0] == pytest.approx(bound, abs=0.5)
    assert_allclose(got.probabilities, probabilities, atol=1e-3)
    assert_allclose(got.activations, activations, atol=1e-3)
    assert_allclose(got.active, active, atol=0.05)
    assert_allclose(got.moments, moments, rtol=3e-3)
    damped = evidence + signals.step * (update.clip(-30, 30) - evidence)
    assert_allclose(got.evidence[:, :21], damped, atol=0.03)


@pytest.mark.parametrize("response", ["binary", "graded"])
def test_kernels_give_the_same_bytes_on_any_threads(response):
    data = simulate_systems(response, n_subjects=1, n_voxels=6000, n_conditions=20).subjects
    family = family_of(response, data)
    state = seed(family, 9, np.random.default_rng(0))
    one, three = (replace(family, n_threads=count).step(state) for count in (1, 3))
    assert one.free_energy == three.free_energy
    assert_array_equal(one.means, three.means)


def test_binary_probabilities_integrate_the_amplitude():
    """Against a fine grid, which the fit's own single amplitude misses by more."""
    family = replace(family_of("binary", [binary_data("effects")]), learns_priors=True)
    state = seed(family, 4, np.random.default_rng(0))
    for _ in range(20):
        state = family.step(state)
    fitted, (on, off) = family.sweep(state, 0, detailed=True), family.odds(state)
    _, mean, variance, _, _ = state.local.priors[0][0]
    effects, precision = family.subjects[0].effects[:, None], fitted.moments[0, :, 2:, None]
    scores = [
        np.log(off + on * np.exp(precision * a * (effects - a / 2))).sum(axis=2)
        - (a - mean) ** 2 / variance / 2
        for a in np.linspace(0.01, 4, 100) * mean
    ]
    expected = softmax(logsumexp(scores, axis=0) + state.log_weights[0], axis=1)
    error = np.abs(family.voxel_posteriors(state)[0][0] - expected).mean()
    assert error < min(0.005, np.abs(fitted.probabilities - expected).mean() / 3)
