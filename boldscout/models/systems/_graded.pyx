"""One pass of the graded model over the voxels of some subjects."""

import numpy as np

from cython.parallel cimport prange, threadid


cdef extern from "graded.h" nogil:
    enum:
        TILE "GRADED_TILE"
        BLOCK "GRADED_BLOCK"
        TABLE_FIRST
        TABLE_SHIFT
        TABLE_SIZE

    bint simd_is_wide()
    void graded_cosines(
        const float *voxels, const float *directions, int n_dimensions, int width, int n_systems,
        float *cosines, bint wide,
    )
    void graded_gather(
        const float *voxels, const float *weights, int width, int n_systems, float *partial,
        bint wide,
    )
    void graded_total(float *partial, int width, int n_systems, float *sums, bint wide)
    double graded_tile(
        const float *cosines, const float *offsets, const float *table, int n_systems,
        int n_voxels, float *resp, float *weights, float *projection, double *totals,
    )

# Voxels are summed in strips that depend on their number alone, never on the threads.
cdef enum:
    MOST_STRIPS = 16
    TILES_PER_STRIP = 20

# The columns that describe a strip. END_VOXEL is where its subject's voxels end among all tiles'.
cdef enum:
    SUBJECT, FIRST_TILE, END_TILE, END_VOXEL


def table_gaps():
    """The values of 1 - cosine at which the table's segments start, and where the last ends."""
    bits = (TABLE_FIRST + np.arange(TABLE_SIZE + 1, dtype=np.int32)) << TABLE_SHIFT
    return bits.view(np.float32).astype(np.float64)


def to_tiles(subjects):
    """Each subject's (voxels, dimensions) as tiles for `sweep`, and where each subject's begin.

    The tiles are (tiles, width, voxels of a tile), padded with zeros to a common width.
    """
    starts = np.cumsum([0] + [_blocks(len(own), TILE) for own in subjects])
    width = _blocks(max([own.shape[1] for own in subjects]), BLOCK) * BLOCK
    result = _zeros((starts[len(subjects)], width, TILE))
    for own, start in zip(subjects, starts):
        _fill_tiles(own, result[start:])
    return result, starts


def sweep(
    const float[:, :, ::1] tiles,  # in: whitened voxels of unit length, from `to_tiles`
    sizes,  # in: (subjects,) voxels
    directions,  # in: (subjects, systems, dimensions), each shorter than 1
    const float[:, ::1] offsets,  # in: (subjects, systems) added to each score
    const float[:, :, ::1] tables,  # in: (subjects, segments, 2), see graded.h
    float[:, :, ::1] details,  # out for one subject, or None: (2, voxels, systems) resp and weights
    int n_threads,
    bint wide=simd_is_wide(),  # the size of the blocks in the two products
):
    """Return each subject's log evidence, each tile's voxels' projection, and the systems' sums.

    Those are, for each subject, the count, the projection, and the weighted sum of the voxels.
    """
    cdef const Py_ssize_t[:, ::1] strips
    strips, first_strips = _cut_strips(sizes)
    cdef Py_ssize_t n_strips = strips.shape[0], strip, tile, own, subject
    cdef int n_systems = offsets.shape[1], rows = _blocks(n_systems, BLOCK) * BLOCK
    cdef int width = tiles.shape[1], n_dimensions = directions.shape[2]
    cdef bint detailed = details is not None
    padded = np.zeros((len(sizes), rows, width), dtype=np.float32)
    padded[:, :n_systems, :n_dimensions] = directions
    evidence, totals = np.zeros(n_strips), np.zeros((n_strips, 2, n_systems))
    sums = np.zeros((n_strips, rows, width), dtype=np.float32)
    projection = np.empty((tiles.shape[0], TILE), dtype=np.float32)
    cdef const float[:, :, ::1] means = padded
    cdef double[::1] strip_evidence = evidence
    cdef double[:, :, ::1] strip_totals = totals
    cdef float[:, :, ::1] strip_sums = sums
    cdef float[:, ::1] projected = projection
    n_threads = min(n_threads, n_strips)
    cdef float[:, :, ::1] scratch = _zeros((n_threads, 3, rows * TILE))
    cdef float[:, ::1] partial = _zeros((n_threads, rows * width * 16))

    for strip in prange(n_strips, nogil=True, num_threads=n_threads, schedule="dynamic"):
        own, subject = threadid(), strips[strip, SUBJECT]
        for tile in range(strips[strip, FIRST_TILE], strips[strip, END_TILE]):
            graded_cosines(
                &tiles[tile, 0, 0], &means[subject, 0, 0], n_dimensions, width, rows,
                &scratch[own, 0, 0], wide,
            )
            strip_evidence[strip] += graded_tile(
                &scratch[own, 0, 0], &offsets[subject, 0], &tables[subject, 0, 0], n_systems,
                min(TILE, strips[strip, END_VOXEL] - tile * TILE), &scratch[own, 1, 0],
                &scratch[own, 2, 0], &projected[tile, 0], &strip_totals[strip, 0, 0],
            )
            graded_gather(
                &tiles[tile, 0, 0], &scratch[own, 2, 0], width, rows, &partial[own, 0], wide
            )
            if detailed:
                _copy_details(&scratch[own, 1, 0], rows, details, tile * TILE)
        graded_total(&partial[own, 0], width, rows, &strip_sums[strip, 0, 0], wide)

    totals = np.add.reduceat(totals, first_strips)
    weighted_sums = _add_strips(sums, strips, directions.shape)
    evidence = np.add.reduceat(evidence, first_strips)
    return evidence, projection, totals[:, 0], totals[:, 1], weighted_sums


cdef tuple _cut_strips(sizes):
    """A row for each strip, and each subject's first row."""
    cdef Py_ssize_t start = 0, subject, size, n_tiles, count, at
    strips, firsts = [], []
    for subject, size in enumerate(sizes):
        n_tiles = _blocks(size, TILE)
        count = min(MOST_STRIPS, _blocks(n_tiles, TILES_PER_STRIP))
        firsts.append(len(strips))
        for at in range(count):
            ends = (start + at * n_tiles // count, start + (at + 1) * n_tiles // count)
            strips.append((subject, *ends, start * TILE + size))
        start += n_tiles
    return np.array(strips, dtype=np.intp), firsts


cdef object _add_strips(const float[:, :, ::1] sums, const Py_ssize_t[:, ::1] strips, tuple shape):
    result = np.zeros(shape)
    cdef double[:, :, ::1] totals = result
    cdef Py_ssize_t strip, subject, system, dimension
    with nogil:
        for strip in range(strips.shape[0]):
            subject = strips[strip, SUBJECT]
            for system in range(totals.shape[1]):
                for dimension in range(totals.shape[2]):
                    totals[subject, system, dimension] += sums[strip, system, dimension]
    return result


cdef void _fill_tiles(const float[:, ::1] voxels, float[:, :, ::1] tiles) noexcept:
    cdef Py_ssize_t tile, voxel, dimension, n_tiles = _blocks(voxels.shape[0], TILE)
    with nogil:
        for tile in range(n_tiles):
            for dimension in range(voxels.shape[1]):
                for voxel in range(min(TILE, voxels.shape[0] - tile * TILE)):
                    tiles[tile, dimension, voxel] = voxels[tile * TILE + voxel, dimension]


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
