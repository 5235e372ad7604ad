"""One pass of the graded model over a subject's voxels."""

import numpy as np

from cython.parallel cimport prange
from scipy.linalg.cython_blas cimport sgemm


cdef extern from "graded.h" nogil:
    enum:
        TILE "GRADED_TILE"
        TABLE_FIRST
        TABLE_SHIFT
        TABLE_SIZE

    double graded_tile(
        const float *cosines, const float *offsets, const float *table, int n_systems,
        int n_voxels, float *shares, float *pulls, float *agreement, double *totals,
    )

# Voxels are summed in strips that depend on their number alone, never on the threads.
cdef enum:
    MOST_STRIPS = 16
    TILES_PER_STRIP = 5


def table_gaps():
    """The values of 1 - cosine at which the table's segments start, and where the last ends."""
    bits = (TABLE_FIRST + np.arange(TABLE_SIZE + 1, dtype=np.int32)) << TABLE_SHIFT
    return bits.view(np.float32).astype(np.float64)


def sweep(
    const float[:, ::1] voxels,  # in: (voxels, dimensions), whitened, of unit length
    const float[:, ::1] directions,  # in: (systems, dimensions), shorter than 1
    const float[::1] offsets,  # in: (systems,) added to each score
    const float[:, ::1] table,  # in: (2, segments), see graded.h
    float[::1] agreement,  # out: (voxels,)
    float[:, :, ::1] details,  # out, or None: (2, voxels, systems) probabilities and pulls
    int n_threads,
):
    """Return the log evidence, and each system's count, agreement and sum of pulled voxels."""
    cdef Py_ssize_t n_tiles = (voxels.shape[0] + TILE - 1) // TILE, strip, tile
    cdef Py_ssize_t n_strips = min(MOST_STRIPS, 1 + n_tiles // TILES_PER_STRIP)
    cdef Py_ssize_t n_systems = directions.shape[0]
    cdef bint detailed = details is not None
    evidence = np.zeros(n_strips)
    totals = np.zeros((n_strips, 2, n_systems))
    sums = np.zeros((n_strips, n_systems, voxels.shape[1]), dtype=np.float32)
    cdef double[::1] strip_evidence = evidence
    cdef double[:, :, ::1] strip_totals = totals
    cdef float[:, :, ::1] strip_sums = sums
    cdef float[:, ::1] scratch = np.zeros((n_strips, (3 * n_systems + 1) * TILE), dtype=np.float32)

    for strip in prange(n_strips, nogil=True, num_threads=n_threads, schedule="dynamic"):
        for tile in range(strip * n_tiles // n_strips, (strip + 1) * n_tiles // n_strips):
            strip_evidence[strip] += _tile(
                &voxels[tile * TILE, 0], min(TILE, voxels.shape[0] - tile * TILE), voxels.shape[1],
                &directions[0, 0], &offsets[0], n_systems, &table[0, 0], &scratch[strip, 0],
                &agreement[tile * TILE], &strip_totals[strip, 0, 0], &strip_sums[strip, 0, 0],
            )
            if detailed:
                _copy_details(&scratch[strip, n_systems * TILE], details, tile * TILE)
    return evidence.sum(), *totals.sum(axis=0), sums.sum(axis=0, dtype=np.float64)


cdef double _tile(
    const float *voxels, int n_voxels, int n_dimensions, const float *directions,
    const float *offsets, int n_systems, const float *table, float *scratch, float *agreement,
    double *totals, float *sums,
) noexcept nogil:
    cdef int stride = TILE, voxel
    cdef float one = 1, zero = 0
    cdef float *shares = scratch + n_systems * TILE
    cdef float *pulls = shares + n_systems * TILE
    cdef float *agreed = pulls + n_systems * TILE
    sgemm(
        "T", "N", &n_voxels, &n_systems, &n_dimensions, &one, <float *> voxels, &n_dimensions,
        <float *> directions, &n_dimensions, &zero, scratch, &stride,
    )
    cdef double evidence = graded_tile(
        scratch, offsets, table, n_systems, n_voxels, shares, pulls, agreed, totals
    )
    sgemm(
        "N", "N", &n_dimensions, &n_systems, &n_voxels, &one, <float *> voxels, &n_dimensions,
        pulls, &stride, &one, sums, &n_dimensions,
    )
    for voxel in range(n_voxels):
        agreement[voxel] = agreed[voxel]
    return evidence


cdef void _copy_details(
    const float *tile, float[:, :, ::1] details, Py_ssize_t first
) noexcept nogil:
    cdef Py_ssize_t kind, voxel, system, n_systems = details.shape[2]
    for kind in range(2):
        for voxel in range(min(TILE, details.shape[1] - first)):
            for system in range(n_systems):
                details[kind, first + voxel, system] = tile[
                    (kind * n_systems + system) * TILE + voxel
                ]
