import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from boldscout import InputError, ProfileMixture
from boldscout.evaluation import (
    TooFewError,
    agreement_test,
    consistency_test,
    evenness_rank,
    individual_profiles,
    match_profiles,
    size_variation,
)
from boldscout.evaluation._consensus import sum_matched
from boldscout.evaluation.exchangeability import equaliser
from boldscout.evaluation.matching import standardise
from tests.evaluation import reference


def smooth_noise(rng, n_conditions):
    noise = ndimage.gaussian_filter(rng.normal(size=(16, 16, n_conditions)), (2, 2, 0), mode="wrap")
    return noise.reshape(-1, n_conditions) / noise.std()


def fit(effects, count, n_init=1):
    return ProfileMixture(count, n_init=n_init, n_jobs=1).fit(effects).profiles_


@given(st.integers(0, 1000), st.integers(2, 5), st.integers(1, 20), st.booleans())
def test_the_kernel_agrees_with_numpy(seed, n_subjects, n_systems, signed):
    rng = np.random.default_rng(seed)
    own = standardise(rng.normal(size=(n_subjects, n_systems, 23))).astype(np.float32)
    orders = rng.permuted(np.tile(np.arange(23, dtype=np.intc), (2, n_subjects, 1)), axis=2)
    sums = np.empty((2, n_systems, 23), np.float32)
    sum_matched(own, orders, signed, sums)
    expected = [reference.sum_matched(own, order, signed) for order in orders]
    np.testing.assert_allclose(sums, expected, atol=1e-5)


def test_p_values_are_uniform_on_smooth_noise_where_a_fixed_group_fit_fails():
    p, lowest_corrected, fixed = [], [], []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        subjects = [smooth_noise(rng, 16) for _ in range(4)]
        group, own = fit(subjects, 4), [fit(subject, 4) for subject in subjects]
        found = consistency_test(group, own, 200, random_state=seed, n_jobs=1)
        p.append(rng.choice(found.p))  # one from each study, so that they are independent
        lowest_corrected.append(found.p_corrected.min())
        shuffled = [match_profiles(group, rng.permutation(one, axis=1)).score for one in own]
        fixed.append(found.scores.mean() > np.mean(shuffled))
    assert stats.kstest(p, "uniform").pvalue > 0.01
    assert np.sum(np.array(lowest_corrected) <= 0.05) <= stats.binom.ppf(0.99, 120, 0.05)
    assert np.mean(fixed) > 0.9


def test_planted_systems_are_significant_and_one_persons_system_is_not():
    rng = np.random.default_rng(0)
    planted = rng.normal(size=(4, 30))
    subjects = [
        planted[np.arange(256) % (3 if subject else 4)] + 0.7 * smooth_noise(rng, 30)
        for subject in range(6)
    ]
    group = fit(subjects, 4, n_init=10)
    found = consistency_test(group, [fit(subject, 4, n_init=5) for subject in subjects], 999)
    match = match_profiles(planted, group)
    assert match.similarity.min() > 0.9
    assert (found.p_corrected[match.partner[:3]] == 0.001).all()
    assert found.p_corrected[match.partner[3]] > 0.05
    assert (found.p <= found.p_corrected).all()


def test_conditions_that_everyone_lacks_are_no_evidence():
    own = np.random.default_rng(0).normal(size=(5, 3, 40))
    padded = np.concatenate([own, np.full((5, 3, 60), np.nan)], axis=2)
    found = consistency_test(np.nan_to_num(padded[0]), padded, 300)
    assert found.threshold == pytest.approx(consistency_test(own[0], own, 300).threshold)


def test_a_subject_may_have_fewer_profiles_or_none():
    profiles = np.random.default_rng(0).normal(size=(3, 12))
    found = consistency_test(profiles, [profiles[:0], profiles[:2], profiles], 50)
    np.testing.assert_allclose(found.scores, [2 / 3, 2 / 3, 1 / 3], atol=1e-6)


def test_the_thread_count_changes_nothing():
    own = np.random.default_rng(0).normal(size=(4, 5, 12))
    one, two = (consistency_test(own[0], own, 450, n_jobs=count) for count in (1, 2))
    assert one.p.tobytes() == two.p.tobytes()


@pytest.mark.parametrize(("shape", "lacking"), [((1, 3, 8), "subjects"), ((4, 3, 2), "conditions")])
def test_too_small_a_study_gets_a_sentence(shape, lacking):
    with pytest.raises(TooFewError, match=f"needs at least . {lacking}, and this study has"):
        consistency_test(np.ones(shape[1:]), np.ones(shape))


def test_agreement_is_calibrated_and_finds_shared_profiles():
    rng = np.random.default_rng(0)
    null = [
        agreement_test(*rng.normal(size=(2, 4, 12)), 99, random_state=at)[1] for at in range(99)
    ]
    assert stats.kstest(null, "uniform").pvalue > 0.01
    profiles = rng.normal(size=(4, 12))
    assert agreement_test(profiles[:3], profiles, 99) == pytest.approx((0.75, 0.01))


def test_agreement_refuses_a_missing_condition_in_place_of_scoring_it_zero():
    profiles = np.random.default_rng(0).normal(size=(4, 12))
    lacking = np.where(np.arange(12) == 0, np.nan, profiles)
    with pytest.raises(InputError, match="NaN"):
        agreement_test(profiles, lacking, 9)


def test_even_systems_rank_first_and_absent_ones_last():
    sizes = [[9, 5, 0, 4], [0, 5, 0, 6], [0, 5, 0, 5]]
    np.testing.assert_allclose(size_variation(sizes), [3**0.5, 0, 3**0.5, 0.2])
    assert evenness_rank(sizes)[[1, 3]].tolist() == [1, 2]


def test_equalised_noise_is_exchangeable_and_a_balanced_design_is_left_alone():
    mixing, shown = np.random.default_rng(0).normal(size=(6, 12)), np.ones(6, bool)
    matrix = equaliser(mixing @ mixing.T, shown)
    noise = matrix.T @ mixing @ mixing.T @ matrix
    np.testing.assert_allclose(noise, noise[0, 1] + (noise[0, 0] - noise[0, 1]) * np.eye(6))
    np.testing.assert_allclose(np.ones(6) @ matrix, 1)
    np.testing.assert_allclose(equaliser(np.eye(6) + 2, shown), np.eye(6), atol=1e-12)


def test_noise_from_a_design_that_all_subjects_share_is_no_evidence():
    covariance = 0.6 ** np.abs(np.subtract.outer(range(16), range(16)))
    p = {True: [], False: []}
    for seed in range(25):
        rng = np.random.default_rng(seed)
        subjects = [smooth_noise(rng, 16) @ np.linalg.cholesky(covariance).T for _ in range(4)]
        for known, told in [(True, covariance), (False, None)]:
            own = [individual_profiles(one, 4, covariance=told, n_jobs=1) for one in subjects]
            found = consistency_test(fit(subjects, 4), own, 100, covariances=[told] * 4)
            p[known].append(rng.choice(found.p))
    assert stats.kstest(p[True], "uniform").pvalue > 0.01
    assert stats.kstest(p[False], "uniform").pvalue < 0.01
