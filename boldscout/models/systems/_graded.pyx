"""One pass of the graded model over a subject's voxels."""

import numpy as np

from cython.parallel cimport prange, threadid
from scipy.linalg.cython_blas cimport sgemm


cdef extern from "graded.h" nogil:
    enum:
        TILE "GRADED_TILE"
        BLOCK "GRADED_BLOCK"
        TABLE_FIRST
        TABLE_SHIFT
        TABLE_SIZE

    bint graded_has_wide_vectors()
    void graded_cosines(
        const float *voxels, const float *directions, int n_dimensions, int n_systems,
        float *cosines,
    )
    void graded_gather(
        const float *voxels, const float *pulls, int n_dimensions, int n_systems, float *partial
    )
    void graded_total(float *partial, int count, float *sums)
    double graded_tile(
        const float *cosines, const float *offsets, const float *table, int n_systems,
        int n_voxels, float *shares, float *pulls, float *agreement, double *totals,
    )

# Voxels are summed in strips that depend on their number alone, never on the threads.
cdef enum:
    MOST_STRIPS = 16
    TILES_PER_STRIP = 10


def table_gaps():
    """The values of 1 - cosine at which the table's segments start, and where the last ends."""
    bits = (TABLE_FIRST + np.arange(TABLE_SIZE + 1, dtype=np.int32)) << TABLE_SHIFT
    return bits.view(np.float32).astype(np.float64)


def to_tiles(const float[:, ::1] voxels):
    """(voxels, dimensions) as (tiles, padded dimensions, voxels of a tile), for `sweep`."""
    result = _zeros((_blocks(voxels.shape[0], TILE), _blocks(voxels.shape[1], BLOCK) * BLOCK, TILE))
    cdef float[:, :, ::1] tiles = result
    cdef Py_ssize_t tile, voxel, dimension
    with nogil:
        for tile in range(tiles.shape[0]):
            for dimension in range(voxels.shape[1]):
                for voxel in range(min(TILE, voxels.shape[0] - tile * TILE)):
                    tiles[tile, dimension, voxel] = voxels[tile * TILE + voxel, dimension]
    return result


def sweep(
    const float[:, :, ::1] tiles,  # in: whitened voxels of unit length, from `to_tiles`
    Py_ssize_t n_voxels,
    directions,  # in: (systems, dimensions), each shorter than 1
    const float[::1] offsets,  # in: (systems,) added to each score
    const float[:, ::1] table,  # in: (segments, 2), see graded.h
    float[:, :, ::1] details,  # out, or None: (2, voxels, systems) probabilities and pulls
    int n_threads,
    bint blas=not graded_has_wide_vectors(),  # for the two matrix products
):
    """Return the log evidence, each voxel's agreement, and each system's sums.

    Those are its count, its agreement, and its voxels weighted by their pulls.
    """
    cdef Py_ssize_t n_tiles = tiles.shape[0], strip, tile, own
    cdef Py_ssize_t n_strips = min(MOST_STRIPS, _blocks(n_tiles, TILES_PER_STRIP))
    cdef int n_systems = offsets.shape[0], rows = _blocks(n_systems, BLOCK) * BLOCK
    cdef int width = tiles.shape[1], n_dimensions = directions.shape[1]
    cdef bint detailed = details is not None
    padded = np.zeros((rows, width), dtype=np.float32)
    padded[:n_systems, :n_dimensions] = directions
    evidence, totals = np.zeros(n_strips), np.zeros((n_strips, 2, n_systems))
    sums = np.zeros((n_strips, rows, width), dtype=np.float32)
    agreement = np.empty(n_tiles * TILE, dtype=np.float32)
    cdef const float[:, ::1] aims = padded
    cdef double[::1] strip_evidence = evidence
    cdef double[:, :, ::1] strip_totals = totals
    cdef float[:, :, ::1] strip_sums = sums
    cdef float[::1] agreed = agreement
    n_threads = min(n_threads, n_strips)
    cdef float[:, :, ::1] scratch = _zeros((n_threads, 3, rows * TILE))
    cdef float[:, ::1] partial = _zeros((n_threads, rows * width * 16))

    for strip in prange(n_strips, nogil=True, num_threads=n_threads, schedule="dynamic"):
        own = threadid()
        for tile in range(strip * n_tiles // n_strips, (strip + 1) * n_tiles // n_strips):
            _cosines(&tiles[tile, 0, 0], &aims[0, 0], width, rows, &scratch[own, 0, 0], blas)
            strip_evidence[strip] += graded_tile(
                &scratch[own, 0, 0], &offsets[0], &table[0, 0], n_systems,
                min(TILE, n_voxels - tile * TILE), &scratch[own, 1, 0], &scratch[own, 2, 0],
                &agreed[tile * TILE], &strip_totals[strip, 0, 0],
            )
            _gather(
                &tiles[tile, 0, 0], &scratch[own, 2, 0], width, rows,
                &strip_sums[strip, 0, 0] if blas else &partial[own, 0], blas,
            )
            if detailed:
                _copy_details(&scratch[own, 1, 0], rows, details, tile * TILE)
        if not blas:
            graded_total(&partial[own, 0], rows * width, &strip_sums[strip, 0, 0])
    pulled = sums.sum(axis=0, dtype=np.float64)[:n_systems, :n_dimensions]
    return evidence.sum(), agreement[:n_voxels], *totals.sum(axis=0), pulled


cdef void _cosines(
    const float *voxels, const float *aims, int width, int rows, float *cosines, bint blas
) noexcept nogil:
    cdef int tile = TILE
    cdef float one = 1, zero = 0
    if blas:
        sgemm(
            "N", "N", &tile, &rows, &width, &one, <float *> voxels, &tile, <float *> aims, &width,
            &zero, cosines, &tile,
        )
    else:
        graded_cosines(voxels, aims, width, rows, cosines)


cdef void _gather(
    const float *voxels, float *pulls, int width, int rows, float *sums, bint blas
) noexcept nogil:
    cdef int tile = TILE
    cdef float one = 1
    if blas:
        sgemm(
            "T", "N", &width, &rows, &tile, &one, <float *> voxels, &tile, pulls, &tile, &one,
            sums, &width,
        )
    else:
        graded_gather(voxels, pulls, width, rows, sums)


cdef Py_ssize_t _blocks(Py_ssize_t count, Py_ssize_t size) noexcept:
    return (count + size - 1) // size


cdef object _zeros(tuple shape):
    """Starting on a cache line, so that no vector straddles two."""
    cdef Py_ssize_t size = 1
    for length in shape:
        size *= length
    memory = np.zeros(size + 16, dtype=np.float32)
    cdef float[::1] view = memory
    cdef Py_ssize_t skip = (64 - <size_t> &view[0] % 64) // 4
    return memory[skip : skip + size].reshape(shape)


cdef void _copy_details(
    const float *tile, int rows, float[:, :, ::1] details, Py_ssize_t first
) noexcept nogil:
    cdef Py_ssize_t kind, voxel, system
    for kind in range(2):
        for voxel in range(min(TILE, details.shape[1] - first)):
            for system in range(details.shape[2]):
                details[kind, first + voxel, system] = tile[(kind * rows + system) * TILE + voxel]
