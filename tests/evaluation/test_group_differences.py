from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from boldscout import InputError
from boldscout.evaluation.group_design import build_design
from boldscout.evaluation.group_differences import compare_people, permutation_test
from boldscout.evaluation.subject_values import system_values

GROUPS = ["control"] * 16 + ["patient"] * 8
IS_PATIENT = np.array(GROUPS) == "patient"


def run(data, columns, n_permutations=199, term="group", seed=0):
    design = build_design(columns, "group")
    contrasts = [contrast for contrast in design.contrasts if contrast.term == term]
    draws = np.random.default_rng(seed).random((n_permutations, len(data)))
    return pd.concat(permutation_test(data, design.matrix, contrasts, draws), ignore_index=True)


def test_two_groups_get_welchs_t_and_cohens_d():
    data = np.random.default_rng(0).normal(size=(24, 3)) * (1 + IS_PATIENT[:, None])
    found, patients, controls = run(data, {"group": GROUPS}), data[IS_PATIENT], data[~IS_PATIENT]
    np.testing.assert_allclose(found["estimate"], patients.mean(0) - controls.mean(0))
    np.testing.assert_allclose(found["t"], stats.ttest_ind(patients, controls, equal_var=False)[0])
    pooled = stats.ttest_ind(patients, controls)[0] * np.sqrt(1 / 16 + 1 / 8)
    np.testing.assert_allclose(found["effect_size"], pooled)


def test_p_is_the_larger_of_those_from_every_split_and_every_flip():
    data = np.random.default_rng(1).normal(size=(8, 1)) + np.repeat([0, 1.5], 4)[:, None]
    splits = [np.isin(range(8), chosen) for chosen in combinations(range(8), 4)]
    t = np.abs([stats.ttest_ind(data[split, 0], data[~split, 0])[0] for split in splits])
    found = run(data, {"group": ["a"] * 4 + ["b"] * 4}, 20_000)
    flipped = np.array(list(product((-1, 1), repeat=8))) * (data[:, 0] - data.mean())
    wild = np.abs(stats.ttest_ind(flipped[:, :4], flipped[:, 4:], axis=1)[0])
    expected = max((null >= t[0] - 1e-9).mean() for null in (t, wild))
    assert found["p"][0] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("spread", [1, 2])
def test_the_level_holds_with_a_confound_and_unequal_variances(spread):
    rng, found = np.random.default_rng(0), []
    for seed in range(300):
        age = rng.normal(size=24) + IS_PATIENT
        noise = (rng.normal(size=(24, 6)) + rng.normal(size=(24, 1))) * np.where(
            IS_PATIENT, spread, 1
        )[:, None]
        found.append(
            run(noise + 2 * age[:, None], {"group": GROUPS, "age": age.astype(str)}, 99, seed=seed)
        )
    # Three standard errors of 300 simulations.
    assert 0.012 < np.mean([table["p_corrected"].min() <= 0.05 for table in found]) < 0.088
    every = pd.concat(found)
    assert 0.93 < ((every["ci_low"] < 0) & (every["ci_high"] > 0)).mean() < 0.98


def test_planted_effects_of_a_group_and_of_age_are_found_where_they_are():
    rng, age = np.random.default_rng(0), np.linspace(20, 70, 24)[np.argsort(np.arange(24) % 5)]
    data = rng.normal(size=(24, 10))
    data[:, 2] += 3 * IS_PATIENT
    data[:, 7] += 0.2 * age
    columns = {"group": GROUPS, "age": age.astype(str)}
    by_group, by_age = (run(data, columns, term=term) for term in columns)
    assert np.flatnonzero(by_group["p_corrected"] < 0.05).tolist() == [2]
    assert np.flatnonzero(by_age["p_corrected"] < 0.05).tolist() == [7]
    assert by_age["ci_low"][7] < 0.2 < by_age["ci_high"][7]


def test_three_groups_are_compared_in_pairs_and_one_person_is_no_group():
    groups = ["a"] * 5 + ["b"] * 5 + ["c"] * 5 + ["d"]
    data = (
        np.random.default_rng(0).normal(0, 0.01, (16, 1))
        + np.repeat([0, 1, 3, 9], [5, 5, 5, 1])[:, None]
    )
    expected = [1, 3, np.nan, 2, np.nan, np.nan]
    np.testing.assert_allclose(run(data, {"group": groups})["estimate"], expected, atol=0.05)


def test_people_who_lack_a_system_are_left_out_of_its_profile_only():
    rng, people = np.random.default_rng(0), [f"sub-{number}" for number in range(24)]
    tables = {}
    for number, person in enumerate(people):
        members = np.eye(3)[rng.integers(2 if number else 1, size=40)]
        tables[person] = system_values(members, rng.normal(size=(40, 2)), "ABC", ["x", "y"])
    values = pd.concat(tables, names=["participant_id"]).reset_index(level=0)
    tests = compare_people(values, people, build_design({"group": GROUPS}, "group"), 99, 0)
    np.testing.assert_array_equal(tests["n"], [24, 24, 24, 24, 24, 23, 23, np.nan, np.nan])
    assert (tests["p_corrected"] >= tests["p"]).sum() == 7


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["25", "31", "89+", "40"], "89\\+.* cannot be read"),
        (["2,5", "3,1", "2,5", "3,1"], "cannot be read"),
        (["1", "1.0", "1", "1"], "the same other"),
        (["f", "f", "m", "m"], "follows entirely"),
        (["w", "x", "y", "z"], "no two participants"),
    ],
)
def test_unusable_columns_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        build_design({"group": ["a", "a", "b", "b"], "other": cells}, "group")
