"""Cubic B-spline resampling of a series, each volume through its own matrix."""

import numpy as np

from cython.parallel cimport prange, threadid


cdef extern from "splines.h" nogil:
    enum: SPLINE_BORDER
    void spline_prefilter(const float *volume, const long *shape, float *coefficients, float *slice)
    void spline_sample(
        const float *coefficients, const long *shape, const float *matrix, const float *points,
        const float *shifts, long count, float reach, float *values,
    )


def resample(
    const float[::1, :, :, :] series,
    const float[:, :, ::1] matrices,
    const float[:, ::1] points,
    const float[:, ::1] shifts,
    float reach,
    float[:, ::1] values,
    int n_threads,
):
    """values[t, p] = volume t at matrices[t] @ (points[:, p], 1) + shifts[:, p], in voxels.

    An edge carries on for `reach` voxels, and what lies beyond is NaN. Each volume is one thread's
    work, so the result is the same for any number.
    """
    cdef long shape[3]
    cdef long volume, count = points.shape[1]
    cdef int thread
    for axis in range(3):
        shape[axis] = series.shape[axis]
    padded = np.add(shape, 2 * SPLINE_BORDER)
    cdef float[:, ::1] coefficients = np.empty((n_threads, padded.prod()), np.float32)
    cdef float[:, ::1] slices = np.empty((n_threads, padded[:2].prod()), np.float32)
    for volume in prange(series.shape[3], nogil=True, num_threads=n_threads, schedule="dynamic"):
        thread = threadid()
        spline_prefilter(
            &series[0, 0, 0, volume], shape, &coefficients[thread, 0], &slices[thread, 0]
        )
        spline_sample(
            &coefficients[thread, 0], shape, &matrices[volume, 0, 0], &points[0, 0],
            &shifts[0, 0], count, reach, &values[volume, 0],
        )
