"""Normalised cuts of the voxels (Shi and Malik 2000), by Nyström's method (Fowlkes et al. 2004)."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from boldscout.arrays import Floats, Integers
from boldscout.blas import serial_blas
from boldscout.errors import InputError
from boldscout.models import parallel
from boldscout.models.base import Model
from boldscout.models.checks import check_count
from boldscout.models.networks.mixture import TimecourseMixture
from boldscout.models.networks.nystrom import choose_width, embed, embed_published
from boldscout.models.networks.series import prepare

#: k-means on a few eigenvectors is cheap, so it runs until next to no label changes.
_KMEANS_MAX_ITER = 500
_KMEANS_TOL = 1e-5


class SpectralNetworks(Model):
    """Segment (voxels, time) series by cutting the graph of their similarities.

    Each voxel is first given mean 0 and variance 1.

    Parameters
    ----------
    n_clusters : int
        The number of networks, K.
    n_samples : int, default=2000
        The number of voxels, M, that stand for all. With no more voxels, the cut is exact.
    kernel_width : float or None, default=None
        σ of the affinity exp(-d² / 2σ²). None chooses it from the samples.
    n_init : int, default=10
        Restarts of k-means on the eigenvectors.
    random_state : int, Generator, RandomState or None, default=0
        The seed. A whole number gives the same result on any number of threads.
    n_jobs : int or None, default=None
        Threads. None takes every granted CPU.
    verbose : bool or None, default=None
        Whether to show progress. None shows it on a terminal.
    published : bool, default=False
        Cluster K + 1 eigenvectors, from the whole inverse of the samples' affinities, as the paper
        does. The default takes K, and inverts only the leading part, which is far faster.

    Attributes
    ----------
    labels_ : ndarray of shape (voxels,)
        From 0, the largest network first; -1 for a constant voxel.
    probabilities_ : ndarray of shape (voxels, networks)
        1 for a voxel's network and 0 for the others.
    means_ : ndarray of shape (networks, time)
        The mean standardised time course of each network.
    kernel_width_ : float
        The σ used.
    eigenvalues_ : ndarray
        The largest of the normalised affinity matrix, from 1 down.
    converged_ : bool
        Whether k-means settled.

    References
    ----------
    Golland, Lashkari and Venkataraman (2008). Spatial patterns and functional profiles for
    discovering structure in fMRI data.

    Examples
    --------
    >>> from boldscout import SpectralNetworks
    >>> from boldscout.simulate.networks import simulate_networks
    >>> series, _ = simulate_networks(300, 100, 3)
    >>> SpectralNetworks(3).fit(series).probabilities_.shape
    (300, 3)
    """

    analysis = "networks"

    def __init__(
        self,
        n_clusters: int,
        n_samples: int = 2000,
        kernel_width: float | None = None,
        n_init: int = 10,
        random_state: parallel.Seed = 0,
        n_jobs: int | None = None,
        verbose: bool | None = None,
        *,
        published: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_samples = n_samples
        self.kernel_width = kernel_width
        self.n_init = n_init
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.published = published

    def fit(self, series: ArrayLike, y: None = None) -> Self:
        """Find the networks."""
        check_count("n_samples", self.n_samples)
        check_count("n_init", self.n_init)
        if self.kernel_width is not None and not 0 < self.kernel_width < np.inf:
            raise InputError(f"kernel_width is {self.kernel_width}. Give a positive one, or None.")
        prepared = prepare(series, True, self.n_jobs)
        prepared.warn_of_constant_voxels()
        check_count("n_clusters", self.n_clusters, len(prepared.rows), "usable voxels")
        check_count("n_clusters", self.n_clusters, self.n_samples, "samples (n_samples)")
        (rng,) = parallel.random_streams(self.random_state, 1)
        with serial_blas():
            cut = TimecourseMixture(
                self.n_clusters,
                "kmeans",
                n_init=self.n_init,
                max_iter=_KMEANS_MAX_ITER,
                tol=_KMEANS_TOL,
                standardize=False,
                random_state=rng,
                n_jobs=self.n_jobs,
                verbose=self.verbose,
            ).fit(self._embed(prepared.courses, rng))
            sizes = np.maximum(cut.probabilities_.sum(axis=0), 1)
            self.means_ = (cut.probabilities_.T @ prepared.courses / sizes[:, None]).astype(float)
        self.labels_ = np.full(len(prepared.usable), -1)
        self.labels_[prepared.usable] = cut.labels_
        self.converged_ = cut.converged_
        return self

    @property
    def probabilities_(self) -> Floats:
        members: Floats = (self.labels_[:, None] == np.arange(self.n_clusters)).astype(np.float32)
        return members

    @property
    def n_features_in_(self) -> int:
        """The number of time points that were fitted."""
        return int(self.means_.shape[1])

    def fit_predict(self, series: ArrayLike, y: None = None) -> Integers:
        """Fit, and return `labels_`."""
        return self.fit(series).labels_

    def renumber(self, order: Integers) -> Self:
        """Make network `order[k]` network k, in place."""
        self.means_ = self.means_[order]
        self.labels_ = np.append(np.argsort(order), -1)[self.labels_]
        return self

    def _embed(self, rows: Floats, rng: np.random.Generator) -> Floats:
        samples = rows[rng.choice(len(rows), min(self.n_samples, len(rows)), replace=False)]
        self.kernel_width_ = self.kernel_width or choose_width(samples, self.n_clusters)
        width, seed = self.kernel_width_, int(rng.integers(2**31))
        self.eigenvalues_, vectors = (
            embed_published(rows, samples, width, self.n_clusters + 1, self.n_jobs)
            if self.published
            else embed(rows, samples, width, self.n_clusters, seed, self.n_jobs)
        )
        return vectors
