"""One pass over the voxels: scores, softmax and the M step's sums, a cached chunk at a time."""

from cython.parallel cimport prange
from scipy.linalg.cython_blas cimport sgemm


cdef extern from "softmax.h" nogil:
    enum: CHUNK
    void softmax(float *scores, int n_components, float *evidence)
    void hardmax(float *scores, int n_components, float *evidence)
    double add_up(const float *values, int count)
    void square(const float *values, int count, float *squares)
    void drain(float *part, int count, double *totals)


CHUNK_SIZE = CHUNK


cdef struct Pass:
    const float *rows
    const int *groups
    const float *slopes
    const float *offsets
    float *probabilities
    int width
    int n_powers
    int n_components
    bint hard


def sweep(
    const float[:, ::1] rows,
    const int[::1] groups,
    const float[:, :, ::1] slopes,
    const float[:, ::1] offsets,
    bint hard,
    double[::1] evidence,
    double[:, :, ::1] counts,
    double[:, :, :, ::1] moments,
    float[:, ::1] probabilities,
    float[:, ::1] scratch,
    int n_threads,
):
    """Weigh each row by the softmax of offsets[group] + row @ slopes[0] + row² @ slopes[1].

    Each stripe of rows has sums of its own, so the number of threads changes no result.

    rows           in   (voxels, width)
    groups         in   (voxels,) which offsets a row takes; fastest if equal ones are adjacent
    slopes         in   (powers, width, components), with one or two powers
    offsets        in   (groups, components)
    hard           in   give all weight to the best component
    evidence       out  (stripes,) zeros, to which each row's log normaliser is added
    counts         out  (stripes, groups, components) zeros, to which the weights are added
    moments        out  (stripes, powers, components, width) zeros, for the weighted rows
    probabilities  out  (voxels, components), or None
    scratch             (stripes, room) zeros: for a chunk of scores, of squares and of sums
    """
    cdef Pass task = Pass(
        &rows[0, 0], &groups[0], &slopes[0, 0, 0], &offsets[0, 0], NULL,
        rows.shape[1], slopes.shape[0], slopes.shape[2], hard,
    )
    if probabilities is not None:
        task.probabilities = &probabilities[0, 0]
    cdef Py_ssize_t stripe, chunk, n_stripes = evidence.shape[0], n_rows = rows.shape[0]
    cdef Py_ssize_t n_chunks = (n_rows + CHUNK - 1) // CHUNK
    for stripe in prange(n_stripes, nogil=True, num_threads=n_threads, schedule="dynamic"):
        for chunk in range(stripe * n_chunks // n_stripes, (stripe + 1) * n_chunks // n_stripes):
            evidence[stripe] += sweep_chunk(
                &task, chunk * CHUNK, min(<Py_ssize_t>CHUNK, n_rows - chunk * CHUNK),
                &counts[stripe, 0, 0], &moments[stripe, 0, 0, 0], &scratch[stripe, 0],
            )


cdef double sweep_chunk(
    Pass *task, Py_ssize_t first, int size, double *counts, double *moments, float *scratch
) noexcept nogil:
    cdef int k, voxel, power, stride = CHUNK, width = task.width, n_components = task.n_components
    cdef float one = 1
    cdef float evidence[CHUNK]
    cdef float *scores = scratch
    cdef float *part = scores + CHUNK * n_components
    cdef float *powers[2]
    powers[0] = <float *>task.rows + first * width
    powers[1] = part + n_components * width
    if task.n_powers == 2:
        square(powers[0], size * width, powers[1])

    set_offsets(task, task.groups + first, size, scores)
    for power in range(task.n_powers):
        sgemm(
            "T", "T", &size, &n_components, &width, &one, powers[power], &width,
            <float *>task.slopes + power * width * n_components, &n_components,
            &one, scores, &stride,
        )
    if task.hard:
        hardmax(scores, n_components, evidence)
    else:
        softmax(scores, n_components, evidence)

    add_counts(task, task.groups + first, size, scores, counts)
    for power in range(task.n_powers):
        sgemm(
            "N", "N", &width, &n_components, &size, &one, powers[power], &width,
            scores, &stride, &one, part, &width,
        )
        drain(part, n_components * width, moments + power * n_components * width)
    if task.probabilities:
        for voxel in range(size):
            for k in range(n_components):
                task.probabilities[(first + voxel) * n_components + k] = scores[k * CHUNK + voxel]
    return add_up(evidence, size)


cdef inline int end_of_group(const int *groups, int start, int size) noexcept nogil:
    cdef int stop = start + 1
    while stop < size and groups[stop] == groups[start]:
        stop += 1
    return stop


cdef void set_offsets(Pass *task, const int *groups, int size, float *scores) noexcept nogil:
    cdef int k, voxel, stop, start = 0
    cdef float offset
    while start < size:
        stop = end_of_group(groups, start, size)
        for k in range(task.n_components):
            offset = task.offsets[groups[start] * task.n_components + k]
            for voxel in range(start, stop):
                scores[k * CHUNK + voxel] = offset
        start = stop


cdef void add_counts(
    Pass *task, const int *groups, int size, const float *weights, double *counts
) noexcept nogil:
    cdef int k, stop, start = 0
    while start < size:
        stop = end_of_group(groups, start, size)
        for k in range(task.n_components):
            counts[groups[start] * task.n_components + k] += add_up(
                weights + k * CHUNK + start, stop - start
            )
        start = stop
