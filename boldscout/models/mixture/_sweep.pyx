"""One pass over the voxels: scores, softmax and the M step's sums, a cached chunk at a time."""

from cython.parallel cimport prange


cdef extern from "chunk.h" nogil:
    enum:
        CHUNK
        LANES
    void add_scores(
        const float *rows, int size, int width, const float *slopes, int padded, float *scores
    )
    double softmax(float *scores, int size, int n_components, bint hard)
    void add_moments(
        const float *weights, int n_components, const float *rows, int size, int width, double *sums
    )
    double add_up(const float *values, int count)
    void square(const float *values, int count, float *squares)
    void fill(float *values, int count, float value)


CHUNK_SIZE = CHUNK
N_LANES = LANES


cdef struct Pass:
    const float *rows
    const int *groups
    const float *slopes
    const float *offsets
    float *probabilities
    int width
    int n_powers
    int n_components
    int padded
    bint hard


def sweep(
    const float[:, ::1] rows,
    const int[::1] groups,
    const float[:, :, ::1] slopes,
    const float[:, ::1] offsets,
    bint hard,
    double[::1] log_likelihoods,
    double[:, :, ::1] counts,
    double[:, :, :, ::1] moments,
    float[:, ::1] probabilities,
    float[:, ::1] scratch,
    int n_threads,
):
    """Weigh each row by the softmax of offsets[group] + row @ slopes[0] + row² @ slopes[1].

    Each stripe of rows has sums of its own, so the number of threads changes no result.

    rows            in   (voxels, width)
    groups          in   (voxels,) which offsets a row takes; fastest if equal ones are adjacent
    slopes          in   (one or two powers, width, padded): components rounded up to N_LANES
    offsets         in   (groups, components)
    hard            in   give all weight to the best component
    log_likelihoods out  (stripes,) zeros, to which each row's log normaliser is added
    counts          out  (stripes, groups, components) zeros, to which the weights are added
    moments         out  (stripes, powers, components, width) zeros, for the weighted rows
    probabilities   out  (voxels, components), or None
    scratch              (stripes, CHUNK_SIZE × (padded + width for the second power)) zeros
    """
    cdef Pass task = Pass(
        &rows[0, 0], &groups[0], &slopes[0, 0, 0], &offsets[0, 0], NULL,
        rows.shape[1], slopes.shape[0], counts.shape[2], slopes.shape[2], hard,
    )
    if probabilities is not None:
        task.probabilities = &probabilities[0, 0]
    cdef Py_ssize_t stripe, chunk, n_stripes = counts.shape[0], n_rows = rows.shape[0]
    cdef Py_ssize_t n_chunks = (n_rows + CHUNK - 1) // CHUNK
    for stripe in prange(n_stripes, nogil=True, num_threads=n_threads, schedule="dynamic"):
        for chunk in range(stripe * n_chunks // n_stripes, (stripe + 1) * n_chunks // n_stripes):
            log_likelihoods[stripe] += sweep_chunk(
                &task, chunk * CHUNK, min(<Py_ssize_t>CHUNK, n_rows - chunk * CHUNK),
                &counts[stripe, 0, 0], &moments[stripe, 0, 0, 0], &scratch[stripe, 0],
            )


cdef double sweep_chunk(
    Pass *task, Py_ssize_t first, int size, double *counts, double *moments, float *scratch
) noexcept nogil:
    cdef int k, voxel, power, run, n_runs
    cdef int width = task.width, n_components = task.n_components, padded = task.padded
    cdef int edges[CHUNK + 1]
    cdef const int *groups = task.groups + first
    cdef float *weights = scratch
    cdef float *squares = scratch + CHUNK * padded
    cdef const float *powers[2]
    powers[0], powers[1] = task.rows + first * width, squares

    n_runs = find_runs(groups, size, edges)
    for run in range(n_runs):
        for k in range(n_components):
            fill(
                weights + k * CHUNK + edges[run], edges[run + 1] - edges[run],
                task.offsets[groups[edges[run]] * n_components + k],
            )
    for power in range(task.n_powers):
        if power == 1:
            square(powers[0], size * width, squares)
        add_scores(
            powers[power], size, width, task.slopes + power * width * padded, padded, weights
        )
    cdef double log_likelihood = softmax(weights, size, n_components, task.hard)

    for run in range(n_runs):
        for k in range(n_components):
            counts[groups[edges[run]] * n_components + k] += add_up(
                weights + k * CHUNK + edges[run], edges[run + 1] - edges[run]
            )
    for power in range(task.n_powers):
        add_moments(
            weights, n_components, powers[power], size, width,
            moments + power * n_components * width,
        )
    if task.probabilities:
        for voxel in range(size):
            for k in range(n_components):
                task.probabilities[(first + voxel) * n_components + k] = weights[k * CHUNK + voxel]
    return log_likelihood


cdef int find_runs(const int *groups, int size, int *edges) noexcept nogil:
    """Note where each run of one group starts and the last ends, and return their number."""
    cdef int voxel, n_runs = 0
    edges[0] = 0
    for voxel in range(1, size + 1):
        if voxel == size or groups[voxel] != groups[voxel - 1]:
            n_runs += 1
            edges[n_runs] = voxel
    return n_runs
