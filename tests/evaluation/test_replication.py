import numpy as np
import pytest

from boldscout.evaluation import replication_scores, system_tree, system_verdicts

PROFILES = np.random.default_rng(0).normal(size=(4, 20))


def test_a_half_may_split_a_system_but_not_lack_it():
    nudge = np.random.default_rng(1).normal(0, 0.5, 20)
    split = [PROFILES[0] + nudge, PROFILES[0] - nudge, PROFILES[1], PROFILES[2]]
    scores = replication_scores(PROFILES, [split, PROFILES[[3, 1, 0]]])
    np.testing.assert_allclose(scores, [1, 1, 0, 0], atol=1e-12)


def test_twins_that_the_halves_do_not_tell_apart_replicate_as_a_family():
    rng = np.random.default_rng(1)
    twins = np.vstack([PROFILES, PROFILES[0] + rng.normal(0, 0.2, 20)])
    tree = system_tree(twins)
    assert tree.cut().tolist() == [5, 1, 2, 3, 5]
    scores = replication_scores(twins, [PROFILES, twins[1:]], groups=tree.members)
    assert scores[[0, 4]].tolist() == [0, 0]
    assert scores[5] > 0.95


def test_only_the_smallest_coherent_union_that_passes_stands_for_its_members():
    nudges = np.random.default_rng(1).normal(size=(2, 20)) * [[0.2], [0.6]]
    tree = system_tree([*(PROFILES[0] + nudges), *PROFILES[:2]])
    assert tree.children.tolist() == [[0, 2], [1, 4], [3, 5]]
    unions = np.arange(7) > 3
    assert tree.finest(unions).tolist() == [4, -1, 4, -1]
    assert tree.finest(unions | (np.arange(7) == 0)).tolist() == [0, -1, -1, -1]
    assert tree.finest(np.arange(7) > 4).tolist() == [5, 5, 5, -1]
    assert tree.finest(np.arange(7) == 6).tolist() == [-1] * 4


def test_components_replicate_with_either_sign_and_missing_conditions_are_left_out():
    lacking = -PROFILES
    lacking[:, :3] = np.nan
    np.testing.assert_allclose(replication_scores(PROFILES, [PROFILES, lacking], signed=False), 1)


def test_the_same_pattern_above_and_below_baseline_is_no_twin():
    tree = system_tree([PROFILES[0] + 5, PROFILES[0] - 5, 2 * PROFILES[0] + 10], [0.1, 0.6, 0.3])
    assert tree.cut().tolist() == [3, 1, 3]
    assert tree.shares[3:] == pytest.approx([0.4, 1])
    np.testing.assert_allclose(tree.profiles[3], 1.75 * (PROFILES[0] + 5))
    assert tree.cut(-1).tolist() == [4, 4, 4]


def test_a_nearly_flat_profile_is_not_taken_for_a_selective_one_of_the_same_pattern():
    profiles = np.array([PROFILES[0], 10 + PROFILES[0] + 0.5 * PROFILES[1]])
    half = np.array([PROFILES[0], 10 + PROFILES[0]])
    assert system_tree(half).cut().tolist() == [0, 1]
    np.testing.assert_allclose(replication_scores(profiles, [half, half]), 1)


def test_one_system_is_a_tree_without_joins():
    tree = system_tree(PROFILES[:1])
    assert (len(tree.children), tree.cut().tolist()) == (0, [0])


def test_a_failure_outweighs_a_missing_test():
    verdicts = system_verdicts([np.nan, 0.5, 0.05], [0.1, np.nan, 0.7])
    assert verdicts == ["not replicated", "could be chance", "finding"]
