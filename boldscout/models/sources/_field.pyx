"""What the sources leave unexplained, and the evidence it holds for one more source.

A source's `geometry` is (1 + subjects, 4) and its `weights` (1 + subjects, channels), the group's
row first. In each channel, w0 ~ N(0, weight_variance) and a subject's
w ~ N(w0, dispersion × weight_spread). The single-subject model has one subject and no spread.
"""

import numpy as np

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY, log, sqrt
from libc.string cimport memcpy


def subtract(
    voxels,
    const double[:, :, ::1] geometry,  # (sources, subjects, 4)
    const double[:, :, ::1] weights,  # (sources, subjects, channels)
    float[:, :, ::1] residual,  # in, out: (tiles, channels, 16)
):
    """Take each subject's weighted sources from their tiles of `residual`."""
    cdef const float[:, :, ::1] points = voxels.points
    cdef const float[:, ::1] bounds = voxels.bounds
    cdef const int[::1] first = voxels.first_tile
    cdef int[::1] tiles = np.empty(points.shape[0], np.intc)
    cdef float[:, ::1] values = np.empty((points.shape[0], points.shape[2]), np.float32)
    cdef Footprint source = Footprint(&tiles[0], &values[0, 0], NULL, 0, 0)
    cdef int k, s
    with nogil:
        for s in range(geometry.shape[1]):
            for k in range(geometry.shape[0]):
                tiles_place(
                    &source, &geometry[k, s, 0], &points[0, 0, 0], &bounds[0, 0], bounds.shape[1],
                    first[s], first[s + 1],
                )
                tiles_subtract(&source, &residual[0, 0, 0], residual.shape[1], &weights[k, s, 0])


cdef class Field:
    """Reads `voxels` and `prior`, follows changes to the arrays of `scales`, writes `residual`."""

    def __init__(self, voxels, prior, scales, residual):
        self.points, self.bounds, self.first_tile = voxels.points, voxels.bounds, voxels.first_tile
        self.low, self.high, self.hierarchical = prior.low, prior.high, prior.hierarchical
        self.log_width, self.log_width_variance = prior.log_width, prior.log_width_variance
        self.precision, self.geometry_spread = scales.precision, scales.geometry_spread
        self.weight_variance, self.weight_spread = scales.weight_variance, scales.weight_spread
        self.residual = residual
        self.n_subjects, self.n_channels = scales.precision.shape
        self.variance = np.zeros((self.n_subjects, self.n_channels))

        cdef int[:, ::1] tiles = np.empty((2, len(residual)), np.intc)
        cdef float[:, :, ::1] values = np.empty((2, len(residual), residual.shape[2]), np.float32)
        cdef double[:, :, ::1] cross = np.empty((2, self.n_subjects, self.n_channels))
        self.buffers = tiles, values, cross
        self.held = <Footprint *>PyMem_Malloc(2 * self.n_subjects * sizeof(Footprint))
        if self.held == NULL:
            raise MemoryError
        self.proposed = self.held + self.n_subjects
        cdef int slot, s, first
        for slot in range(2):
            for s in range(self.n_subjects):
                first = self.first_tile[s]
                self.held[slot * self.n_subjects + s] = Footprint(
                    &tiles[slot, first], &values[slot, first, 0], &cross[slot, s, 0], 0, 0
                )

    def __dealloc__(self):
        PyMem_Free(self.held)

    def score(self, const double[:, ::1] candidates):
        """The log Bayes factor for each of (candidates, 4), placed alike in all subjects."""
        cdef double[::1] scores = np.empty(candidates.shape[0])
        cdef int at, s
        self.dispersion = 1
        with nogil:
            for at in range(candidates.shape[0]):
                for s in range(self.n_subjects):
                    self.propose(s, &candidates[at, 0])
                scores[at] = self.evidence(self.proposed)
        return np.asarray(scores)

    cdef void place(self, Footprint *source, int subject, const double *geometry) noexcept nogil:
        tiles_place(
            source, geometry, &self.points[0, 0, 0], &self.bounds[0, 0], self.bounds.shape[1],
            self.first_tile[subject], self.first_tile[subject + 1],
        )

    cdef void propose(self, int subject, const double *geometry) noexcept nogil:
        self.place(&self.proposed[subject], subject, geometry)
        tiles_project(&self.proposed[subject], &self.residual[0, 0, 0], self.n_channels)

    cdef void propose_all(self, const double *geometry) noexcept nogil:
        cdef int s
        for s in range(self.n_subjects):
            self.propose(s, geometry + (1 + s) * N_GEOMETRY)

    cdef void accept(self, int subject) noexcept nogil:
        self.held[subject], self.proposed[subject] = self.proposed[subject], self.held[subject]

    cdef void accept_all(self, double *geometry, const double *proposal) noexcept nogil:
        cdef int s
        memcpy(geometry, proposal, (1 + self.n_subjects) * N_GEOMETRY * sizeof(double))
        for s in range(self.n_subjects):
            self.accept(s)

    cdef void lift(self, const double *geometry, const double *weights) noexcept nogil:
        """Hold a source: the residual becomes what the other sources leave."""
        cdef int s
        for s in range(self.n_subjects):
            self.place(&self.held[s], s, geometry + (1 + s) * N_GEOMETRY)
            tiles_restore(
                &self.held[s], &self.residual[0, 0, 0], self.n_channels,
                weights + (1 + s) * self.n_channels,
            )

    cdef void lower(self, const double *weights) noexcept nogil:
        """Take the held source from the residual again."""
        cdef int s
        for s in range(self.n_subjects):
            tiles_subtract(
                &self.held[s], &self.residual[0, 0, 0], self.n_channels,
                weights + (1 + s) * self.n_channels,
            )

    cdef double evidence(self, const Footprint *sources) noexcept nogil:
        """The log Bayes factor of a source against none, with all its weights integrated out."""
        cdef double fit = 0, volume = 1
        cdef double spread, precision, linear, widen, shrink, pooled, pooled_linear
        cdef int c, s
        for c in range(self.n_channels):
            spread, pooled, pooled_linear = self.dispersion * self.weight_spread[c], 0, 0
            for s in range(self.n_subjects):
                precision = self.precision[s, c] * sources[s].norm
                linear = self.precision[s, c] * sources[s].cross[c]
                widen = 1 + spread * precision
                shrink = 1 / widen
                fit += spread * linear * linear * shrink
                pooled += precision * shrink
                pooled_linear += linear * shrink
                volume *= widen
                # One log serves many terms.
                if volume > 1e150:
                    fit, volume = fit - log(volume), 1
            widen = 1 + self.weight_variance[c] * pooled
            fit += self.weight_variance[c] * pooled_linear * pooled_linear / widen
            volume *= widen
        return 0.5 * (fit - log(volume))

    cdef void weigh(self, double *weights, const double *noise) noexcept nogil:
        """Draw the held source's weights. Without `noise`, give their means and `variance`."""
        cdef double spread, shrink, pooled, pooled_linear, linear
        cdef int c, s, at
        for c in range(self.n_channels):
            spread = self.dispersion * self.weight_spread[c]
            pooled, pooled_linear = 1 / self.weight_variance[c], 0
            for s in range(self.n_subjects):
                shrink = self.precision[s, c]
                shrink /= 1 + spread * self.precision[s, c] * self.held[s].norm
                pooled += shrink * self.held[s].norm
                pooled_linear += shrink * self.held[s].cross[c]
            weights[c] = pooled_linear / pooled
            if noise != NULL:
                weights[c] += noise[c] / sqrt(pooled)
            for s in range(self.n_subjects):
                at = (1 + s) * self.n_channels + c
                shrink = 1 / (1 + spread * self.precision[s, c] * self.held[s].norm)
                linear = self.precision[s, c] * self.held[s].cross[c]
                weights[at] = (weights[c] + spread * linear) * shrink
                if noise != NULL:
                    weights[at] += noise[at] * sqrt(spread * shrink)
                else:
                    self.variance[s, c] = shrink * (spread + shrink / pooled)

    cdef double group_prior(self, const double *geometry) noexcept nogil:
        """Log density, up to a constant, of the group's centre and width."""
        cdef int j
        for j in range(LOG_WIDTH):
            if not self.low[j] <= geometry[j] <= self.high[j]:
                return -INFINITY
        return -0.5 * (geometry[LOG_WIDTH] - self.log_width) ** 2 / self.log_width_variance

    cdef double subject_prior(self, const double *own, const double *group) noexcept nogil:
        """Log density, up to a constant, of a subject's centre and width given the group's."""
        cdef double total = 0
        cdef int j
        for j in range(N_GEOMETRY):
            if self.geometry_spread[j] > 0:
                total -= 0.5 * (own[j] - group[j]) ** 2 / self.geometry_spread[j]
        return total
