"""The exact normalised cut, with the whole affinity matrix."""

import numpy as np
from scipy.linalg import eigh
from scipy.stats import zscore
from sklearn.cluster import KMeans
from sklearn.metrics.pairwise import rbf_kernel


def normalised_cut(series, n_clusters, width):
    """Return the labels, and the largest eigenvalues from 1 down."""
    affinity = rbf_kernel(zscore(series.astype(float), axis=1), gamma=1 / (2 * width**2))
    roots = np.sqrt(affinity.sum(axis=1, keepdims=True))
    largest = [len(series) - n_clusters, len(series) - 1]
    values, vectors = eigh(affinity / roots / roots.T, subset_by_index=largest)
    return KMeans(n_clusters, n_init=10, random_state=0).fit_predict(vectors / roots), values[::-1]
