"""The network methods in plain NumPy."""

import numpy as np
from scipy.linalg import eigh, sqrtm
from scipy.spatial.distance import cdist
from scipy.special import softmax
from scipy.stats import zscore
from sklearn.cluster import KMeans
from sklearn.metrics.pairwise import rbf_kernel


def normalised_cut(series, n_clusters, width):
    """With the whole affinity matrix. Return the labels, and the largest eigenvalues."""
    affinity = rbf_kernel(zscore(series.astype(float), axis=1), gamma=1 / (2 * width**2))
    roots = np.sqrt(affinity.sum(axis=1, keepdims=True))
    largest = [len(series) - n_clusters, len(series) - 1]
    values, vectors = eigh(affinity / roots / roots.T, subset_by_index=largest)
    return KMeans(n_clusters, n_init=10, random_state=0).fit_predict(vectors / roots), values[::-1]


def nystrom_cut(series, n_samples, n_clusters, width):
    """Equations 5 and 7 to 10 of Golland et al. (2008), with the first voxels as the samples."""
    courses = zscore(series.astype(float), axis=1)
    affinity = rbf_kernel(courses[:n_samples], courses, gamma=1 / (2 * width**2))
    a, b = affinity[:, :n_samples], affinity[:, n_samples:]
    degrees = np.r_[a.sum(1) + b.sum(1), b.sum(0) + b.T @ np.linalg.solve(a, b.sum(1))]
    normalised = affinity / np.sqrt(np.outer(degrees[:n_samples], degrees))
    a, b = normalised[:, :n_samples], normalised[:, n_samples:]
    inverse_root = np.linalg.inv(sqrtm(a))
    u, values, _ = np.linalg.svd(a + inverse_root @ b @ b.T @ inverse_root)
    vectors = np.vstack([a, b.T]) @ inverse_root @ u / np.sqrt(values)
    return values[: n_clusters + 1], vectors[:, : n_clusters + 1] / np.sqrt(degrees)[:, None]


def mixture_step(courses, weights, means, variances):
    """Equations 2 to 4 of the same paper."""
    n_times = courses.shape[1]
    distances = cdist(courses, means, "sqeuclidean")
    p = softmax(np.log(weights) - n_times / 2 * np.log(variances) - distances / variances / 2, 1)
    means = p.T @ courses / p.sum(0)[:, None]
    variances = (p * cdist(courses, means, "sqeuclidean")).sum(0) / (n_times * p.sum(0))
    return p.mean(0), means, variances


def subject_map(series, prior, tempering, n_iter):
    """EM for one subject of `GroupNetworks`."""
    courses, p, variance = zscore(series.astype(float), axis=1), prior, None
    for _ in range(n_iter):
        distances = cdist(courses, p.T @ courses / p.sum(0)[:, None], "sqeuclidean")
        variance = variance or (p * distances).sum() / courses.size
        p = softmax(np.log(prior) - tempering * distances / variance / 2, axis=1)
    return p
