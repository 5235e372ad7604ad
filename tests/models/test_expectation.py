import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

from boldscout.models.mixture.expectation import Scores, expect


def reference(rows, groups, scores):
    powers = [rows, rows**2][: len(scores.slopes)]
    logits = scores.offsets[groups] + sum(map(np.matmul, powers, scores.slopes))
    if scores.hard:
        weights, evidence = np.eye(logits.shape[1])[logits.argmax(axis=1)], logits.max(axis=1)
    else:
        weights, evidence = softmax(logits, axis=1), logsumexp(logits, axis=1)
    counts = np.eye(len(scores.offsets))[groups].T @ weights
    return weights, evidence.mean(), counts, np.array([weights.T @ power for power in powers])


@settings(max_examples=120)
@given(
    n_rows=st.sampled_from([1, 5, 96, 97, 200]),
    width=st.sampled_from([1, 15, 16, 17, 69, 150]),
    n_components=st.sampled_from([1, 2, 7, 16, 17, 35]),
    n_powers=st.integers(1, 2),
    n_groups=st.sampled_from([1, 4]),
    hard=st.booleans(),
    sharpness=st.sampled_from([0.05, 2]),
)
def test_kernel_matches_numpy(n_rows, width, n_components, n_powers, n_groups, hard, sharpness):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((n_rows, width), dtype=np.float32)
    groups = rng.integers(n_groups, size=n_rows, dtype=np.int32)
    slopes = rng.normal(0, sharpness, (n_powers, width, n_components))
    scores = Scores(slopes, rng.normal(size=(n_groups, n_components)), hard)
    weights = np.empty((n_rows, n_components), dtype=np.float32)
    sums = expect(rows, groups, scores, probabilities=weights)
    for ours, theirs in zip([weights, *sums], reference(rows, groups, scores), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=5e-4)


def test_a_tie_goes_to_the_first_component():
    scores = Scores(np.ones((1, 2, 3)), np.zeros((1, 3)), hard=True)
    sums = expect(np.ones((4, 2), dtype=np.float32), np.zeros(4, dtype=np.int32), scores)
    assert sums.counts.tolist() == [[4, 0, 0]]


def test_threads_change_no_byte():
    rng = np.random.default_rng(0)
    rows, groups = rng.standard_normal((40_000, 20), dtype=np.float32), np.zeros(40_000, np.int32)
    scores = Scores(rng.normal(size=(1, 20, 5)), np.zeros((1, 5)))
    one, two = (expect(rows, groups, scores, n_threads) for n_threads in (1, 2))
    for first, second, expected in zip(one, two, reference(rows, groups, scores)[1:], strict=True):
        np.testing.assert_array_equal(first, second)
        np.testing.assert_allclose(first, expected, atol=1e-2)
