"""The sums over runs against dense least squares, and what is learned from them."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.glm_data import condition_names, simulate_run
from boldscout import InputError
from boldscout.derivatives.archive import read_archive, write_archive
from boldscout.glm.autoregression import colour, whiten
from boldscout.glm.contrasts import parse_contrast
from boldscout.glm.design import run_design
from boldscout.glm.hrf import hrf_basis
from boldscout.glm.noise import NoiseModel, estimate_noise
from boldscout.glm.statistics import accumulate, summarise
from boldscout.glm.voxelwise import fit_voxels
from tests.glm.reference import ar2_whitener, least_squares

BASIS = hrf_basis()
WEIGHTS = BASIS.starting_weights()[1]
CONDITIONS = condition_names(5)
NOISE = NoiseModel(
    processes=np.array([[0.5, 0.1], [0.2, -0.1], [0.3, 0.2]]),
    scales=np.array([0.5, 1.0, 2.0]),
    offsets=np.array([[0.0, 0.0], [0.3, -0.1]]),
    classes=np.arange(6) % 2,
    uncertainty=np.zeros((2, 2)),
)


def prepare(runs):
    designs = [run_design(run, BASIS) for run in runs]
    return [design.clean(run.bold) for design, run in zip(designs, runs, strict=True)], designs


@pytest.fixture(scope="module")
def uneven():
    """Runs that differ in length, TR, conditions and confounds."""
    rng = np.random.default_rng(0)
    planted = rng.normal(0, 3, (6, 5))
    runs = [
        simulate_run(rng, planted, 70, shown=slice(0, 3), session="a"),
        simulate_run(rng, planted, 110, t_r=1.2, shown=slice(2, 5), session="a"),
        simulate_run(rng, planted, 60, t_r=3.0, session="b"),
    ]
    return [replace(run, confounds=rng.normal(size=(len(run.bold), 2))) for run in runs]


def dense(runs, designs, offset):
    whiteners = [
        ar2_whitener(process + offset, len(run.bold)) / scale
        for run, process, scale in zip(runs, NOISE.processes, NOISE.scales, strict=True)
    ]
    return least_squares(runs, designs, CONDITIONS, WEIGHTS, whiteners)


def test_statistics_give_the_dense_solution(uneven):
    series, designs = prepare(uneven)
    effects = accumulate(series, designs, NOISE, BASIS, BASIS.prior_mean).effects(WEIGHTS)
    values, covariance, variance, _ = dense(uneven, designs, 0)
    np.testing.assert_allclose(effects.values, values, atol=1e-4)
    np.testing.assert_allclose(effects.covariance, covariance, atol=1e-9)
    np.testing.assert_allclose(effects.noise_variance, variance, rtol=1e-4)


def test_each_class_of_voxel_gets_its_dense_solution(uneven):
    series, designs = prepare(uneven)
    contrast = parse_contrast("c0000 - c0004", CONDITIONS)
    fit = fit_voxels(series, designs, NOISE, WEIGHTS, [contrast])
    weights = contrast.weights(CONDITIONS)
    for at, offset in enumerate(NOISE.offsets):
        values, covariance, variance, f = dense(uneven, designs, offset)
        t = values @ weights / np.sqrt(variance * (weights @ covariance @ weights))
        np.testing.assert_allclose(fit.effects[at::2], values[at::2], atol=1e-4)
        np.testing.assert_allclose(fit.f[at::2], f[at::2], rtol=1e-4)
        np.testing.assert_allclose(fit.contrasts[contrast.expression].t[at::2], t[at::2], atol=1e-3)
    assert not fit_voxels(series, designs, NOISE, WEIGHTS, [contrast], runs=[0]).contrasts


def test_colouring_undoes_whitening():
    white, process = np.random.default_rng(0).normal(size=(3, 40)), np.array([0.6, -0.2, 0.1])
    np.testing.assert_allclose(whiten(colour(white, np.tile(process, (3, 1))), process), white)


def test_noise_is_recovered_when_the_design_takes_a_third_of_the_volumes():
    rng = np.random.default_rng(0)
    runs = [simulate_run(rng, np.zeros((500, 70)), 120) for _ in range(2)]
    runs[1] = replace(runs[1], bold=1.5 * runs[1].bold)
    noise = estimate_noise(*prepare(runs), BASIS.prior_mean)
    np.testing.assert_allclose(np.tanh(noise.processes), [[0.4, 0, 0, 0, 0, 0]] * 2, atol=0.03)
    assert noise.scales[1] / noise.scales[0] == pytest.approx(1.5, rel=0.03)


@pytest.mark.parametrize("shift", [-5.0, -1.0, 2.0])
def test_the_hrf_is_learned_and_errors_are_as_stated(shift):
    rng = np.random.default_rng(0)
    planted = rng.normal(1, 3, (300, 6))
    statistics = summarise([simulate_run(rng, planted, 150, shift=shift) for _ in range(2)])
    assert BASIS.peak_time(statistics.hrf_weights) == pytest.approx(5 + shift, abs=0.3)
    effects = statistics.effects()
    variances = np.outer(effects.noise_variance, np.diag(effects.covariance))
    assert np.std((effects.values - planted) / np.sqrt(variances)) == pytest.approx(1, abs=0.07)


def test_a_condition_that_a_part_lacks_is_missing_not_zero(uneven, tmp_path):
    statistics = read_archive(write_archive(tmp_path / "saved.npz", summarise(uneven)))
    assert [part.columns.tolist() for part in statistics.parts[:2]] == [[0, 1, 2], [2, 3, 4]]
    effects = statistics.session("a").half(0).effects()
    assert effects.present.tolist() == [True, True, True, False, False]
    assert (np.isfinite(effects.values) == effects.present).all()


def test_halves_share_the_conditions_when_runs_alternate_between_two_sets():
    rng = np.random.default_rng(0)
    sets = [slice(0, 2), slice(2, 4)] * 2
    statistics = summarise([simulate_run(rng, np.ones((3, 4)), 60, shown=one) for one in sets])
    assert [part.columns.tolist() for part in statistics.parts] == [[0, 1, 2, 3]] * 2


def test_constant_voxels_have_no_effect(uneven):
    runs = [replace(run, bold=np.c_[run.bold, np.full(len(run.bold), 7.0)]) for run in uneven]
    values = summarise(runs).effects().values
    assert np.isfinite(values).all()
    assert not values[-1].any()


def test_unusable_runs_are_refused(uneven):
    run = uneven[0]
    with pytest.raises(InputError, match="list of one or more Run"):
        summarise([])
    with pytest.raises(InputError, match="different numbers of voxels"):
        summarise([run, replace(run, bold=run.bold[:, :2])])
    with pytest.raises(InputError, match="degrees of freedom"):
        summarise([replace(run, confounds=np.eye(70)[:, :60])])
    regressor = run_design(run, BASIS).regressors[:, 1, 0]
    with pytest.raises(InputError, match="'c0001' cannot be told from baseline"):
        summarise([replace(run, confounds=regressor)])
