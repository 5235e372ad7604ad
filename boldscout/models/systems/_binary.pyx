"""One pass of the binary model over a subject's voxels."""

import numpy as np

from cython.parallel cimport prange
from libc.string cimport memcpy, memset


cdef extern from "binary.h" nogil:
    enum:
        TILE "BINARY_TILE"

    ctypedef struct Systems:
        int n_conditions, width, n_systems, lanes
        const float *off_by_condition
        const float *rise_by_condition
        const float *off
        const float *on
        const float *log_weights

    ctypedef struct SessionPrior:
        pass

    double binary_memberships(
        const Systems *systems, const float *evidence, int n_voxels, float *alone, int *pairs,
        float *shares, float *activations, double *counts, float *active,
    )
    void binary_overlap(
        const float *coupling, int rank, int width, const float *activations, float *overlap
    )
    double binary_signal(
        const SessionPrior *prior, const float *diagonals, int width, int n_voxels,
        const float *cross, const double *energy, const float *activations, float *overlap,
        float *moments, float *evidence,
    )
    void binary_damp(const float *old, float *evidence, int count, float step)

# Voxels are summed in strips that depend on their number alone, never on the threads.
cdef enum:
    MOST_STRIPS = 16
    TILES_PER_STRIP = 16


def sweep(
    const float[:, ::1] evidence,  # in: (voxels, width); width pads the conditions to 16s
    on,  # in: (systems, conditions) exp E log φ, at least 1e-4
    off,  # in: (systems, conditions) exp E log(1 - φ), at least 1e-4
    log_weights,  # in: (systems,)
    const float[:, :, ::1] cross,  # in: (sessions, voxels, width)
    const double[:, ::1] energy,  # in: (sessions, voxels)
    const float[:, :, ::1] coupling,  # in: (sessions, rank, width); see binary_overlap
    const float[:, :, ::1] diagonals,  # in: (sessions, 2, width) of the gram and of the coupling
    const double[:, ::1] priors,  # in: (sessions, 5), the fields of SessionPrior
    float step,  # in: how far the evidence moves towards its update
    float[:, ::1] new_evidence,  # out: (voxels, width)
    float[:, :, ::1] moments,  # out: (sessions, voxels, 3) E a, E a², E λ
    float[:, ::1] probabilities,  # out, or None: (voxels, systems)
    float[:, ::1] activations,  # out, with `probabilities`: (voxels, width)
    int n_threads,
):
    """Return the voxels' bound, and each system's expected count and activations."""
    cdef Systems systems
    cdef int width = evidence.shape[1], n_systems = len(on), lanes = (n_systems + 15) // 16 * 16
    cdef const float[:, :, ::1] by_system = _padded([off, on], width, 1)
    cdef const float[:, :, ::1] by_condition = _padded([off.T, (on - off).T], lanes, 0.5)
    cdef const float[::1] weights = _padded(log_weights, lanes, -1e30)
    systems.n_conditions, systems.width = on.shape[1], width
    systems.n_systems, systems.lanes, systems.log_weights = n_systems, lanes, &weights[0]
    systems.off, systems.on = &by_system[0, 0, 0], &by_system[1, 0, 0]
    systems.off_by_condition = &by_condition[0, 0, 0]
    systems.rise_by_condition = &by_condition[1, 0, 0]

    cdef Py_ssize_t n_tiles = (evidence.shape[0] + TILE - 1) // TILE
    cdef Py_ssize_t n_strips = min(MOST_STRIPS, 1 + n_tiles // TILES_PER_STRIP)
    bound, counts = np.zeros(n_strips), np.zeros((n_strips, n_systems))
    active = np.zeros((n_strips, n_systems, width), dtype=np.float32)
    cdef double[::1] strip_bound = bound
    cdef double[:, ::1] strip_counts = counts
    cdef float[:, :, ::1] strip_active = active
    cdef float[:, :, ::1] rows = np.zeros((n_strips, 3, TILE * width), dtype=np.float32)
    cdef float[:, ::1] shares = np.empty((n_strips, TILE * lanes), dtype=np.float32)
    cdef int[:, ::1] pairs = np.empty((n_strips, TILE * lanes), dtype=np.intc)
    cdef bint detailed = probabilities is not None
    cdef Py_ssize_t strip, tile, first, session, voxel
    cdef int size

    n_threads = min(n_threads, n_strips)
    for strip in prange(n_strips, nogil=True, num_threads=n_threads, schedule="dynamic"):
        for tile in range(strip * n_tiles // n_strips, (strip + 1) * n_tiles // n_strips):
            first = tile * TILE
            size = min(TILE, evidence.shape[0] - first)
            strip_bound[strip] += binary_memberships(
                &systems, &evidence[first, 0], size, &rows[strip, 0, 0], &pairs[strip, 0],
                &shares[strip, 0], &rows[strip, 1, 0], &strip_counts[strip, 0],
                &strip_active[strip, 0, 0],
            )
            memset(&new_evidence[first, 0], 0, size * width * sizeof(float))
            for session in range(cross.shape[0]):
                binary_overlap(
                    &coupling[session, 0, 0], coupling.shape[1], width, &rows[strip, 1, 0],
                    &rows[strip, 2, 0],
                )
                strip_bound[strip] += binary_signal(
                    <const SessionPrior *> &priors[session, 0], &diagonals[session, 0, 0], width,
                    size, &cross[session, first, 0], &energy[session, first], &rows[strip, 1, 0],
                    &rows[strip, 2, 0], &moments[session, first, 0], &new_evidence[first, 0],
                )
            binary_damp(&evidence[first, 0], &new_evidence[first, 0], size * width, step)
            if detailed:
                memcpy(&activations[first, 0], &rows[strip, 1, 0], size * width * sizeof(float))
                for voxel in range(size):
                    memcpy(
                        &probabilities[first + voxel, 0], &shares[strip, voxel * lanes],
                        n_systems * sizeof(float),
                    )
    total = active.sum(axis=0, dtype=np.float64)[:, : systems.n_conditions]
    return bound.sum(), counts.sum(axis=0), total


cdef object _padded(values, int length, float fill):
    values = np.asarray(values)
    padded = np.full((*np.shape(values)[: values.ndim - 1], length), fill, dtype=np.float32)
    padded[..., : values.shape[values.ndim - 1]] = values
    return padded
