from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from boldscout import InputError
from boldscout.evaluation import align_labels, match_labels, match_profiles


@given(st.integers(0, 1000), st.integers(1, 5))
def test_no_other_pairing_correlates_better(seed, count):
    first, second = np.random.default_rng(seed).normal(size=(2, count, 7))
    correlation = np.corrcoef(first, second)[:count, count:]
    best = max(correlation[range(count), order].mean() for order in permutations(range(count)))
    assert match_profiles(first, second).score == pytest.approx(best)


def test_a_profile_without_a_partner_or_variation_scores_zero():
    found = match_profiles([[1, 2, 3], [3, 1, 2], [0.1, 0.1, 0.1]], [[12, 10, 11], [2, 4, 6]])
    assert found.partner.tolist() == [1, 0, -1]
    np.testing.assert_allclose(found.similarity, [1, 1, 0])


def test_unsigned_profiles_match_their_negatives():
    profiles = np.random.default_rng(0).normal(size=(4, 9))
    assert match_profiles(profiles, -profiles[::-1], signed=False).partner.tolist() == [3, 2, 1, 0]


def test_labelings_are_matched_by_their_shared_voxels():
    found = match_labels([0, 0, 1, 2, -1], [1, 1, 0, 0, 0])
    assert found.partner[0] == 1
    np.testing.assert_allclose(sorted(found.similarity), [0, 2 / 3, 1])
    assert align_labels([0, 0, 1, 1, 1, 1], [2, 2, 0, 0, 1, -1]).tolist() == [0, 0, 1, 1, 2, -1]


@pytest.mark.parametrize("other", [np.ones((2, 4)), np.ones(3), np.full((2, 3), np.nan)])
def test_unusable_profiles_are_refused(other):
    with pytest.raises(InputError):
        match_profiles(np.eye(3), other)
