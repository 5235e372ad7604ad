"""The published model against a transcription of its equations."""

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

from boldscout.glm.design import DEFAULT_HIGH_PASS, nuisance_basis
from boldscout.glm.hrf import double_gamma
from boldscout.glm.noise import NoiseModel
from boldscout.glm.statistics import summarise
from boldscout.models.binary_systems import time_courses
from boldscout.models.binary_systems._sweeps import seat_voxels
from boldscout.models.binary_systems.fitting import BinarySearch
from boldscout.models.binary_systems.inference import Posterior, SubjectPosterior
from boldscout.models.binary_systems.measurements import Measurements
from boldscout.models.binary_systems.memberships import Memberships, Priors
from boldscout.models.binary_systems.signal import LeastSquares, SignalPosterior
from boldscout.models.distributions import Gamma, PositiveNormal
from boldscout.simulate.systems import simulate_systems
from tests.binary_systems import reference

N_STIMULI, N_LAGS, T_R = 10, 13, 2.0
PRIORS = Priors(alpha=20.0, gamma=2.0, activation=(0.7, 2.0))
NOISE = NoiseModel(
    np.array([[0.1], [0.3]]), np.array([0.8, 1.25]), np.zeros((1, 1)), None, np.zeros((1, 1))
)


def paper_form(runs, conditions):
    """The whitened y, the convolution matrices Ξ of the stimuli's indicators, and F."""
    y, convolutions, blocks = [], [], []
    for index, run in enumerate(runs):
        indicators = np.zeros((len(conditions), len(run.bold)))
        for event in run.events.itertuples():
            indicators[conditions.index(event.trial_type), round(event.onset / T_R)] = 1 / T_R
        lagged = [indicators @ np.eye(len(run.bold), k=lag) for lag in range(N_LAGS)]
        convolutions.append(np.stack([NOISE.whiten(one, index) for one in lagged], axis=-1))
        y.append(NOISE.whiten(run.bold.T.astype(np.float64), index))
        drift = nuisance_basis(len(run.bold), T_R, DEFAULT_HIGH_PASS)
        blocks.append(np.linalg.qr(NOISE.whiten(drift.T, index).T)[0])
    nuisance = np.block([[blocks[0], 0 * blocks[1]], [0 * blocks[0], blocks[1]]])
    return np.hstack(y), np.concatenate(convolutions, axis=1), nuisance


@pytest.mark.parametrize(
    ("amplitude_first", "n_systems", "cocluster"),
    [(False, 3, False), (True, 18, False), (True, 3, True)],
)
def test_every_update_and_the_free_energy_are_the_papers(
    amplitude_first, n_systems, cocluster, monkeypatch
):
    def known_noise(series, *_):
        return NoiseModel(**vars(NOISE) | {"classes": np.zeros(len(series[0]), dtype=int)})

    monkeypatch.setattr(time_courses, "estimate_noise", known_noise)
    study = simulate_systems(
        strength=2.0, as_runs=True, n_subjects=2, n_voxels=75, n_conditions=N_STIMULI, n_systems=3
    )
    rng = np.random.default_rng(0)
    ours, theirs = [], []
    for runs in study.subjects:
        statistics = time_courses.summarise_fir(runs[:2])
        data = Measurements.from_statistics(statistics, np.arange(N_STIMULI))
        z = rng.dirichlet(np.full(n_systems, 0.5), len(data))
        signal = SignalPosterior(LeastSquares.fit(data), amplitude_first)
        ours.append(SubjectPosterior(signal, Memberships(z)))
        canonical = T_R * double_gamma(T_R * np.arange(N_LAGS))
        theirs.append(reference.initial_subject(*paper_form(runs[:2], study.conditions), canonical))
        theirs[-1].z = z
        if amplitude_first:
            reference.update_a(theirs[-1])
    posterior = Posterior(ours, N_STIMULI, PRIORS)
    categories = rng.dirichlet(np.full(3, 50), N_STIMULI) if cocluster else None
    if cocluster:
        posterior.cocluster(categories)
    paper = reference.Model(
        theirs, posterior.sticks.counts, PRIORS.alpha, PRIORS.gamma, PRIORS.activation, categories
    )

    for _ in range(3):
        posterior.step()
        assert posterior.history[-1] == pytest.approx(paper.step(), abs=0.05)
    close = {"rtol": 2e-3, "atol": 2e-3}
    np.testing.assert_allclose(posterior.sticks.counts, paper.tables, **close)
    np.testing.assert_allclose(posterior.profiles.blocks.a, paper.phi[0], **close)
    np.testing.assert_allclose(posterior.profiles.blocks.b, paper.phi[1], **close)
    if cocluster:
        np.testing.assert_allclose(posterior.profiles.categories, paper.c, **close)
    for subject, expected in zip(ours, theirs, strict=True):
        signal, unit = subject.signal, subject.signal.data.unit
        np.testing.assert_allclose(subject.memberships.probabilities, expected.z, **close)
        np.testing.assert_allclose(signal.active.T, expected.x, **close)
        np.testing.assert_allclose(signal.amplitude * unit, expected.a, **close)
        np.testing.assert_allclose(signal.precision / unit**2, expected.lam, **close)
        np.testing.assert_allclose(signal.hrf, expected.h, atol=1e-4)
        nuisance = (signal.nuisance + signal.data.nuisance).T * unit
        np.testing.assert_allclose(nuisance, expected.e, atol=5e-3)


def test_the_first_memberships_are_a_pass_of_the_gibbs_sampler():
    rng = np.random.default_rng(0)
    x = rng.random((300, 16)) < rng.beta(0.5, 0.5, (4, 16))[rng.integers(4, size=300)]
    subjects, order, uniforms = np.arange(300) // 100, rng.permutation(300), rng.random((300, 2))
    outcomes, prior = np.hstack([x, ~x]).astype("f4"), np.repeat(PRIORS.activation, 16).astype("f4")
    labels = seat_voxels(outcomes, subjects, order, uniforms, prior, 20.0, 2.0, 1, 100)
    assert labels.max() >= 3
    expected = reference.seat(x, subjects, order, uniforms, PRIORS.activation, 20.0, 2.0)
    np.testing.assert_array_equal(labels, expected)


def measurements(form, seed):
    study = simulate_systems(
        strength="weak",
        as_runs=form in ("runs", "statistics"),
        n_subjects=2,
        n_voxels=300,
        n_conditions=24,
        n_systems=4,
        random_state=seed,
    )
    if form in ("runs", "statistics"):
        reduce = time_courses.summarise_fir if form == "runs" else summarise
        return [Measurements.from_statistics(reduce(one), np.arange(24)) for one in study.subjects]
    study.subjects[0][:, 3] = np.nan
    return [Measurements.from_effects(one, form == "centred") for one in study.subjects]


@pytest.mark.parametrize("form", ["effects", "centred", "runs", "statistics"])
@pytest.mark.parametrize("seed", range(2))
def test_the_free_energy_never_rises(form, seed):
    search = BinarySearch(measurements(form, seed), 24, Priors(), max_iter=60)
    posterior = search.begin(search.seating.draw(np.random.default_rng(seed)), bool(seed))
    posterior.converge(-np.inf, 60)
    assert np.diff(posterior.history).max() < 0.05  # nats, for single precision
    assert posterior.history[-1] < posterior.history[0] - 100
    posterior.cocluster(np.random.default_rng(seed).dirichlet(np.ones(6), 24))
    posterior.converge(-np.inf, 30)
    assert np.diff(posterior.history).max() < 0.05


def test_the_blocks_move_misplaced_stimuli_and_empty_a_spare_category():
    study = simulate_systems(n_subjects=2, n_voxels=600, n_conditions=48)
    subjects = list(map(Measurements.from_effects, study.subjects))
    posterior = BinarySearch(subjects, 48, Priors(), max_iter=50).run([0])
    start = np.where(np.arange(48) % 4, study.categories, np.roll(study.categories, 16))
    posterior.cocluster(0.93 * np.eye(7)[start] + 0.01)
    posterior.converge(1e-5, 50)
    assert adjusted_rand_score(study.categories, start) < 0.6
    assert adjusted_rand_score(study.categories, posterior.profiles.categories.argmax(axis=1)) > 0.9
    assert posterior.profiles.categories[:, 6].sum() < 0.5


def test_balancing_amplitudes_and_hrf_only_reaches_the_same_optimum_sooner():
    start = LeastSquares.fit(measurements("runs", 0)[0])
    plain, balanced = SignalPosterior(start, True), SignalPosterior(start, True)
    even = np.zeros_like(plain.active)
    slow, quick = [], []
    for _ in range(100):
        slow.append(plain.update(even))
        quick.append(balanced.update(even))
        balanced.balance_scales()
    assert slow[5] < quick[5] - 1
    assert slow[-1] == pytest.approx(quick[-1], abs=0.05)


def test_priors_are_fitted_by_maximum_likelihood_even_to_equal_values():
    values = stats.truncnorm(-0.5, np.inf, 1, 2).rvs(200_000, random_state=0)
    fitted = PositiveNormal.fit(values)
    assert fitted.shift / fitted.precision == pytest.approx(1, abs=0.05)
    assert fitted.precision == pytest.approx(1 / 4, rel=0.03)
    assert PositiveNormal.fit(np.full(5, 3.0)).moments()[0] == pytest.approx(3)
    assert Gamma.fit(np.full(5, 3.0)).mean == pytest.approx(3)
