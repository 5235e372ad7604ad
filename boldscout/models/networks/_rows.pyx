"""Time courses to the float32 rows that the estimators read, in one pass."""

from cython cimport floating
from cython.parallel cimport prange, threadid

import numpy as np


cdef extern from "rows.h" nogil:
    void read_floats(const float *course, const double *origin, int count, double *values)
    void write_row(const double *values, int count, bint standardize, float *row)


def copy_rows(
    const floating[:, :] series,
    const double[::1] origin,
    bint standardize,
    float[:, ::1] rows,
    int n_threads,
):
    """Take `origin` from each time course, standardise it if asked, and append its mean square.

    series  in   (voxels, time), with any strides
    origin  in   (time,)
    rows    out  (voxels, time + 1), or wider: further columns are left alone
    """
    cdef Py_ssize_t voxel, t, n_times = series.shape[1]
    cdef double[:, ::1] buffers = np.empty((n_threads, n_times))
    cdef double *values
    cdef bint is_packed = floating is float and series.strides[1] == <Py_ssize_t>sizeof(float)
    for voxel in prange(series.shape[0], nogil=True, num_threads=n_threads, schedule="static"):
        values = &buffers[threadid(), 0]
        if is_packed:
            read_floats(<const float *>&series[voxel, 0], &origin[0], n_times, values)
        else:
            for t in range(n_times):
                values[t] = series[voxel, t] - origin[t]
        write_row(values, n_times, standardize, &rows[voxel, 0])
