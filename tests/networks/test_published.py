import numpy as np
import pytest
from scipy.stats import zscore
from sklearn.metrics import adjusted_rand_score

from boldscout import SpectralNetworks, TimecourseMixture
from boldscout.evaluation.group_networks import find_consensus
from boldscout.models.networks.nystrom import embed_published
from boldscout.simulate.networks import simulate_networks
from tests.networks import reference


def test_the_eigenvectors_are_those_of_the_papers_equations():
    series = simulate_networks(700, 40, 4)[0]
    rows = zscore(series.astype(float), axis=1).astype(np.float32)
    values, vectors = embed_published(rows, rows[:150], 6.0, 5, 1)
    expected_values, expected = reference.nystrom_cut(series, 150, 4, 6.0)
    np.testing.assert_allclose(values, expected_values, atol=1e-5)
    signs = np.sign(np.vecdot(vectors, expected, axis=0))
    np.testing.assert_allclose(vectors * signs, expected, atol=1e-3 * np.abs(expected).max())


def test_the_published_cut_takes_one_more_eigenvector_and_recovers_networks():
    series, truth = simulate_networks(1200, 150, 5)
    model = SpectralNetworks(5, n_samples=400, published=True).fit(series)
    assert len(model.eigenvalues_) == 6
    assert adjusted_rand_score(truth, model.labels_) > 0.95


@pytest.mark.filterwarnings("ignore::boldscout.StudyWarning")
def test_every_iteration_of_the_published_mixture_is_the_papers():
    series = simulate_networks(400, 20, 3, within=0.15)[0]
    early, late = (
        TimecourseMixture(3, n_init=1, max_iter=count, tol=0, published=True).fit(series)
        for count in (1, 7)
    )
    parameters = early.weights_, early.means_, early.covariances_
    for _ in range(6):
        parameters = reference.mixture_step(zscore(series.astype(float), axis=1), *parameters)
    order = np.argsort(-parameters[0])
    np.testing.assert_allclose(
        late.means_[np.argsort(-late.weights_)], parameters[1][order], atol=1e-4
    )
    assert np.diff(late.trace_).min() > 0


def test_greedy_matching_takes_the_largest_overlap_first():
    # Overlaps [[5, 4], [4, 0]]: the best pairing is crossed, and the greedy one is not.
    labels = np.array([[0] * 9 + [1] * 4, [0] * 5 + [1] * 4 + [0] * 4])
    greedy, best = (find_consensus(labels, 2, greedy=flag).orders for flag in (True, False))
    assert (greedy[0] == greedy[1]).all()
    assert (best[0] != best[1]).all()
