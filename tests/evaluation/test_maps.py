import numpy as np
import pytest

from boldscout.evaluation import (
    TooFewError,
    contrast_overlap,
    find_peaks,
    group_probability,
    prediction_score,
)


def test_overlap_counts_significant_voxels_inside_and_outside_systems():
    found = contrast_overlap([0, 0, 1, 1, -1], [9, 5, 3, -9, 8], dof=100, n_systems=3)
    assert (found.n_significant, found.n_shared.tolist()) == (3, [2, 0, 0])
    np.testing.assert_allclose(found.dice, [0.8, 0, 0])
    np.testing.assert_allclose(found.mean_t, [7, -3, 0])


def test_group_probability_counts_a_voxel_outside_a_mask_as_absent():
    masks = np.array([[1, 1, 0, 0], [0, 1, 0, 1]], dtype=bool)
    union, mean = group_probability(zip(masks, [np.eye(2), np.eye(2)[::-1]], strict=True))
    assert union.tolist() == [True, True, False, True]
    np.testing.assert_allclose(mean, [[0.5, 0], [0, 1], [0.5, 0]])


def test_each_cluster_has_one_peak_in_the_middle_of_its_plateau():
    line = np.c_[np.arange(8), np.arange(1, 9)]
    peaks = find_peaks([0.6, 0.5, 0.1, 1, 1, 1, 0.5, 0, 0.2], line, threshold=0.5)
    assert [(peak.voxel, peak.value, peak.n_voxels) for peak in peaks] == [(4, 1, 4), (0, 0.6, 2)]
    assert find_peaks(np.zeros(9), line, threshold=0.5) == []


def test_prediction_is_scored_on_the_effects_that_were_measured():
    predicted, observed = np.random.default_rng(0).normal(size=(2, 3, 8))
    observed[0, :3] = observed[2] = np.nan
    expected = [
        np.corrcoef(predicted[0, 3:], observed[0, 3:]),
        np.corrcoef(predicted[1], observed[1]),
    ]
    assert prediction_score(predicted, observed) == pytest.approx(np.mean(expected, axis=0)[0, 1])
    with pytest.raises(TooFewError):
        prediction_score(predicted[:, :2], observed[:, :2])
