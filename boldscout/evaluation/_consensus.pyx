"""Group profiles built from the subjects' own, once for each relabelling of the conditions."""

import numpy as np

from libc.math cimport INFINITY, fabsf, sqrtf
from scipy.linalg.cython_blas cimport saxpy, sdot, sgemm


cdef void assign(
    int size, const float* cost, int* owner, float* reals, int* integers
) noexcept nogil:
    """The Hungarian algorithm, by shortest augmenting paths: owner[column] = row.

    SciPy's holds the GIL, and a call to it costs more than a problem of this size.
    `reals` and `integers` are scratch space, of 2 * size and 3 * size.
    """
    cdef float* price = reals
    cdef float* distance = reals + size
    cdef int* came_from = integers
    cdef int* columns = integers + size  # those before `n_open` are not reached yet
    cdef int* owned = integers + 2 * size
    cdef int start, row, column, at, nearest, n_open
    cdef float shortest, offset, reach
    cdef bint closer
    for column in range(size):
        price[column], owner[column] = 0, -1
    for start in range(size):
        for column in range(size):
            distance[column], columns[column] = INFINITY, column
        row, offset, n_open = start, 0, size
        while True:
            for at in range(n_open):
                column = columns[at]
                reach = cost[row * size + column] - price[column] + offset
                closer = reach < distance[column]
                came_from[column] += closer * (row - came_from[column])
                distance[column] = min(reach, distance[column])
            shortest, nearest = INFINITY, 0
            for at in range(n_open):
                reach = distance[columns[at]]
                nearest = at if reach < shortest else nearest
                shortest = min(reach, shortest)
            column = columns[nearest]
            n_open -= 1
            columns[nearest], columns[n_open] = columns[n_open], column
            row = owner[column]
            if row < 0:
                break
            offset = shortest - cost[row * size + column] + price[column]
        for at in range(n_open, size):
            price[columns[at]] += distance[columns[at]] - shortest
        while row != start:
            row = came_from[column]
            owner[column] = row
            column, owned[row] = owned[row], column


def sum_matched(
    const float[:, :, ::1] profiles,
    const int[:, :, ::1] orders,
    bint keep_sign,
    float[:, :, ::1] sums,
):
    """Match each subject's profiles to the sums of those before, and add them.

    profiles: in,  (subjects, systems, conditions), rows of unit length or zero
    orders:   in,  (permutations, subjects, conditions), how to reorder each subject's conditions
    keep_sign: if false, a profile may be negated to match
    sums:     out, (permutations, systems, conditions)
    """
    cdef int n_systems = profiles.shape[1], n_conditions = profiles.shape[2], step = 1
    cdef float[:, ::1] shuffled = np.empty((n_systems, n_conditions), np.float32)
    cdef float[:, ::1] product = np.empty((n_systems, n_systems), np.float32)
    cdef float[:, ::1] cost = np.empty((n_systems, n_systems), np.float32)
    cdef float[::1] reals = np.zeros(2 * n_systems, np.float32)
    cdef int[::1] integers = np.zeros(3 * n_systems, np.intc)
    cdef int[::1] owner = np.empty(n_systems, np.intc)
    cdef float one = 1, zero = 0, scale, sign
    cdef float* total
    cdef Py_ssize_t draw, subject, row, column, condition
    with nogil:
        for draw in range(orders.shape[0]):
            for row in range(n_systems):
                for condition in range(n_conditions):
                    sums[draw, row, condition] = profiles[0, row, orders[draw, 0, condition]]
            for subject in range(1, profiles.shape[0]):
                for row in range(n_systems):
                    for condition in range(n_conditions):
                        shuffled[row, condition] = profiles[
                            subject, row, orders[draw, subject, condition]
                        ]
                sgemm(
                    "T", "N", &n_systems, &n_systems, &n_conditions, &one,
                    &shuffled[0, 0], &n_conditions, &sums[draw, 0, 0], &n_conditions,
                    &zero, &product[0, 0], &n_systems,
                )
                for row in range(n_systems):
                    total = &sums[draw, row, 0]
                    scale = -1 / sqrtf(sdot(&n_conditions, total, &step, total, &step) + 1e-12)
                    for column in range(n_systems):
                        cost[row, column] = scale * (
                            product[row, column] if keep_sign else fabsf(product[row, column])
                        )
                assign(n_systems, &cost[0, 0], &owner[0], &reals[0], &integers[0])
                for column in range(n_systems):
                    row = owner[column]
                    sign = 1 if keep_sign or product[row, column] >= 0 else -1
                    saxpy(
                        &n_conditions, &sign, &shuffled[column, 0], &step,
                        &sums[draw, row, 0], &step,
                    )
