"""The leading eigenvectors of the normalised cut, from the affinities to a sample of voxels."""

from collections.abc import Callable, Iterator

import numpy as np
from sklearn.utils.extmath import randomized_svd

from boldscout.arrays import Floats
from boldscout.models import parallel

#: Voxels whose affinities are held at once: 4 MB for 2,000 samples, which stays in the cache.
_BLOCK = 512
#: The samples' affinities are kept to twice the wanted rank and this many more.
_SPARE_VECTORS = 16
#: Eigenvalues below this, where the largest is 1, are float32's rounding error.
_NULL = 1e-6
#: exp(-60) adds nothing, and anything much smaller is subnormal and slow.
_LEAST_EXPONENT = -60


def choose_width(samples: Floats, n_clusters: int) -> float:
    """The σ that gives an affinity of 1/e at the edge of a neighbourhood of half a network."""
    distances = squared_distances(samples[:_BLOCK], samples)
    rank = min(max(1, len(samples) // (2 * n_clusters)), len(samples) - 1)
    near = np.median(np.partition(distances, rank, axis=1)[:, rank])
    # Without the floor, networks that are nearly free of noise would leave outliers unconnected.
    return float(np.sqrt(max(near, distances.mean() / 4) / 2)) or 1.0


def squared_distances(rows: Floats, samples: Floats) -> Floats:
    """Between standardised time courses, this is 2 T (1 - correlation)."""
    distances: Floats = np.maximum(2 * (rows.shape[1] - rows @ samples.T), 0)
    return distances


def affinities(rows: Floats, samples: Floats, width: float) -> Floats:
    """exp(-d² / 2σ²) between standardised time courses, worked out in place."""
    values: Floats = rows @ samples.T
    values -= rows.shape[1]
    values *= 1 / width**2
    np.maximum(values, _LEAST_EXPONENT, out=values)
    np.exp(values, out=values)
    return values


def embed(
    rows: Floats, samples: Floats, width: float, n_vectors: int, seed: int, n_jobs: int | None
) -> tuple[Floats, Floats]:
    """The largest eigenvalues of D^(-1/2) W D^(-1/2), and its eigenvectors times D^(-1/2).

    W is taken to be F Fᵀ, where F holds each voxel's affinities to the samples, projected on the
    samples' own leading eigenvectors. So one pass is enough, and only a block of it is in memory.
    """
    sampled = affinities(samples, samples, width)
    scales = 1 / np.sqrt(sampled.sum(axis=1, keepdims=True))
    sampled *= scales
    sampled *= scales.T
    rank = min(len(samples), 2 * n_vectors + _SPARE_VECTORS)
    vectors, values, _ = randomized_svd(sampled, rank, n_oversamples=0, n_iter=4, random_state=seed)
    kept = values > _NULL
    projection = scales * vectors[:, kept] / np.sqrt(values[kept])

    def project(start: int) -> Floats:
        block: Floats = affinities(rows[start : start + _BLOCK], samples, width) @ projection
        return block

    blocks = parallel.map_in_threads(project, range(0, len(rows), _BLOCK), n_jobs)
    factor = np.concatenate(blocks, dtype=np.float64)
    # A voxel's affinity to itself is 1, so no true degree is smaller.
    roots = np.sqrt(np.maximum(factor @ factor.sum(axis=0), 1))[:, None]
    factor /= roots
    eigenvalues, rotation = np.linalg.eigh(factor.T @ factor)
    eigenvalues, rotation = eigenvalues[::-1], rotation[:, ::-1][:, :n_vectors]
    return eigenvalues, factor @ (rotation / np.sqrt(eigenvalues[:n_vectors])) / roots


def embed_published(
    rows: Floats, samples: Floats, width: float, n_vectors: int, n_jobs: int | None
) -> tuple[Floats, Floats]:
    """What `embed` returns, by equations 9 and 10 of Golland et al. (2008).

    With C the affinities of all voxels to the samples, and A those among the samples, W is taken
    to be C A⁻¹ Cᵀ. Three passes over C give the degrees, Cᵀ D⁻¹ C and the eigenvectors.
    """

    def each_block(function: Callable[[Floats], Floats]) -> Iterator[Floats]:
        def apply(start: int) -> Floats:
            return function(affinities(rows[start : start + _BLOCK], samples, width).astype(float))

        return parallel.iterate_in_threads(apply, range(0, len(rows), _BLOCK), n_jobs)

    values, vectors = np.linalg.eigh(affinities(samples, samples, width).astype(float))
    kept = values > _NULL * values[-1]
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    to_degrees = whitening @ (whitening.T @ sum(each_block(lambda block: block.sum(axis=0))))

    def degrees(block: Floats) -> Floats:
        column: Floats = np.maximum(block @ to_degrees, 1)[:, None]
        return column

    def products(block: Floats) -> Floats:
        scaled = block / np.sqrt(degrees(block))
        return scaled.T @ scaled

    eigenvalues, rotation = np.linalg.eigh(whitening.T @ sum(each_block(products)) @ whitening)
    eigenvalues, rotation = eigenvalues[::-1][:n_vectors], rotation[:, ::-1][:, :n_vectors]
    to_vectors = whitening @ rotation / np.sqrt(eigenvalues)
    blocks = each_block(lambda block: block @ to_vectors / degrees(block))
    return eigenvalues, np.concatenate(list(blocks))
