import numpy as np
import pytest

from boldscout.evaluation import (
    TooFewError,
    classification_score,
    name_systems,
    preferred_categories,
    split_category_scores,
)
from boldscout.evaluation.categories import clear_profiles
from tests.evaluation import reference

NAMES = np.array(["bodies", "cars", "faces", "houses", "scenes", "shoes"])


def profiles_of(rng, levels, noise, size=8):
    clean = np.repeat(levels, size, axis=1)
    return clean + noise * rng.normal(size=clean.shape)


@pytest.mark.parametrize("n_categories", [2, 5])
def test_each_pair_scores_as_its_own_svm_would(n_categories):
    rng = np.random.default_rng(0)
    categories = np.repeat(NAMES[:n_categories], 8)
    profiles = profiles_of(rng, rng.normal(size=(4, n_categories)), noise=1.5)
    found = classification_score(profiles, categories)
    expected = [reference.pair_accuracy(profiles, categories, pair) for pair in found.pairs]
    np.testing.assert_allclose(found.accuracies, expected)
    assert 0.5 < found.score < 1


def test_noise_is_classified_at_chance_whatever_the_sizes():
    rng = np.random.default_rng(0)
    categories = np.repeat(NAMES, [2, 3, 8, 8, 20, 1])
    found = [classification_score(rng.normal(size=(6, 42)), categories) for _ in range(20)]
    assert np.mean([one.score for one in found]) == pytest.approx(0.5, abs=0.05)
    assert len(found[0].pairs) == 10


def test_systems_are_named_after_what_they_prefer():
    profiles = [
        [0.3, 0.2, 0.9, 0.1, 0.2, 0.3],
        [0.1, 0.1, 0.1, 0.9, 0.8, 0.2],
        [0.65, 0.75, 0.9, 0.75, 0.7, 0.7],
        [0.8, 0.8, 0.83, 0.8, 0.78, 0.8],
        [0.02, 0.03, 0.025, 0.02, 0.025, 0.03],
        [0.8, 0.8, 0.1, 0.8, 0.8, 0.8],
        [0.01, -0.5, -1, -0.9, -0.8, -0.7],
        [0, 0, 0, 0, 0, 0],
    ]
    assert name_systems(profiles, NAMES) == [
        *("faces", "houses, scenes", "more for faces", "all conditions", "little response"),
        *("less for faces", "deactivated", "system 8"),
    ]


def test_scatter_within_categories_is_no_difference_between_them():
    flat = 1 + np.random.default_rng(0).normal(0, 0.3, (20, 48))
    assert set(name_systems(flat, np.repeat(NAMES, 8))) == {"all conditions"}


def test_the_scatter_of_a_few_conditions_does_not_make_a_profile_flat():
    profiles = [[5.7, 9.4, 5.3, 3.6, 3, 2.2], [7, 5, 7.3, 6.3, 7.9, 7.7]]
    assert name_systems(profiles, list("aabbcc")) == ["more for a", "more for c"]


def test_a_profile_within_its_errors_of_zero_gets_no_name():
    profiles = np.array([[0.2, 0, -0.1], [2, 0, -1]])
    clear = clear_profiles(profiles, np.full((2, 3), 0.1))
    assert name_systems(clear, list("abc")) == ["system 1", "a"]


def test_selectivity_takes_one_and_a_half_times_every_other_response():
    assert preferred_categories([[1.5, 1, 1], [1.49, 1, 1]], NAMES[:3]) == [("bodies",), ()]


def test_scatter_within_categories_is_rarely_a_preference():
    noise = np.random.default_rng(0).normal(size=(200, 48))
    assert np.mean(list(map(bool, preferred_categories(noise, np.repeat(NAMES, 8))))) < 0.05


def test_halves_of_categories_agree_only_where_categories_matter():
    rng = np.random.default_rng(0)
    levels = np.vstack([np.eye(6), np.zeros((100, 6))])
    scores = split_category_scores(profiles_of(rng, levels, 0.1), np.repeat(NAMES, 8))
    assert scores[:6].min() > 0.9
    assert abs(scores[6:].mean()) < 0.15


@pytest.mark.parametrize("score", [classification_score, split_category_scores])
def test_categories_of_one_condition_get_a_sentence(score):
    with pytest.raises(TooFewError, match="categories of two or more conditions"):
        score(np.eye(6), NAMES)
