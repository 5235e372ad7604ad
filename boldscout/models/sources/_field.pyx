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
    cdef Footprint source = Footprint(&tiles[0], &values[0, 0], NULL, NULL, 0, 0)
    cdef Maps maps = Maps(&residual[0, 0, 0], NULL, residual.shape[1], 0)
    cdef int k, s
    with nogil:
        for s in range(geometry.shape[1]):
            for k in range(geometry.shape[0]):
                tiles_place(
                    &source, &geometry[k, s, 0], &points[0, 0, 0], &bounds[0, 0], bounds.shape[1],
                    first[s], first[s + 1],
                )
                tiles_subtract(&source, &maps, &weights[k, s, 0])


cdef class Field:
    """Reads `statistics` and `prior`, follows the arrays of `scales`, writes `residual`."""

    def __init__(self, statistics, prior, scales, float[:, :, ::1] residual):
        cdef const float[:, :, ::1] relative = statistics.relative_precision
        voxels = statistics.voxels
        self.points, self.bounds, self.first_tile = voxels.points, voxels.bounds, voxels.first_tile
        self.low, self.high, self.faces = prior.region.low, prior.region.high, prior.region.faces
        self.hierarchical, self.least_log_width = prior.hierarchical, prior.least_log_width
        self.log_width, self.log_width_variance = prior.log_width, prior.log_width_variance
        self.precision, self.geometry_spread = scales.precision, scales.geometry_spread
        self.weight_variance, self.weight_spread = scales.weight_variance, scales.weight_spread
        self.n_subjects, self.n_channels = scales.precision.shape
        self.maps = Maps(
            &residual[0, 0, 0], &relative[0, 0, 0], self.n_channels, statistics.n_weighted
        )
        self.variance = np.zeros((self.n_subjects, self.n_channels))

        cdef int[:, ::1] tiles = np.empty((2, len(residual)), np.intc)
        cdef float[:, :, ::1] values = np.empty((2, len(residual), residual.shape[2]), np.float32)
        cdef double[:, :, :, ::1] sums = np.empty((2, self.n_subjects, 2, self.n_channels))
        self.buffers = tiles, values, sums, residual, relative
        self.current = <Footprint *>PyMem_Malloc(2 * self.n_subjects * sizeof(Footprint))
        if self.current == NULL:
            raise MemoryError
        self.proposed = self.current + self.n_subjects
        cdef int slot, s, first
        for slot in range(2):
            for s in range(self.n_subjects):
                first = self.first_tile[s]
                self.current[slot * self.n_subjects + s] = Footprint(
                    &tiles[slot, first], &values[slot, first, 0],
                    &sums[slot, s, 0, 0], &sums[slot, s, 1, 0], 0, 0,
                )

    def __dealloc__(self):
        PyMem_Free(self.current)

    def score(self, const double[:, ::1] candidates):
        """The log Bayes factor for each of (candidates, 4), placed alike in all subjects."""
        cdef double[::1] scores = np.empty(candidates.shape[0])
        cdef int index, s
        self.dispersion = 1
        with nogil:
            for index in range(candidates.shape[0]):
                for s in range(self.n_subjects):
                    self.propose(s, &candidates[index, 0])
                scores[index] = self.log_bayes_factor(self.proposed)
        return np.asarray(scores)

    cdef void place(self, Footprint *source, int subject, const double *geometry) noexcept nogil:
        tiles_place(
            source, geometry, &self.points[0, 0, 0], &self.bounds[0, 0], self.bounds.shape[1],
            self.first_tile[subject], self.first_tile[subject + 1],
        )

    cdef void propose(self, int subject, const double *geometry) noexcept nogil:
        self.place(&self.proposed[subject], subject, geometry)
        tiles_project(&self.proposed[subject], &self.maps)

    cdef void propose_all(self, const double *geometry) noexcept nogil:
        cdef int s
        for s in range(self.n_subjects):
            self.propose(s, geometry + (1 + s) * N_GEOMETRY)

    cdef void accept(self, int subject) noexcept nogil:
        cdef Footprint former = self.current[subject]
        self.current[subject], self.proposed[subject] = self.proposed[subject], former

    cdef void accept_all(self, double *geometry, const double *proposal) noexcept nogil:
        cdef int s
        memcpy(geometry, proposal, (1 + self.n_subjects) * N_GEOMETRY * sizeof(double))
        for s in range(self.n_subjects):
            self.accept(s)

    cdef void add_back(self, const double *geometry, const double *weights) noexcept nogil:
        """Make a source current: the residual becomes what the other sources leave."""
        cdef int s
        for s in range(self.n_subjects):
            self.place(&self.current[s], s, geometry + (1 + s) * N_GEOMETRY)
            tiles_restore(&self.current[s], &self.maps, weights + (1 + s) * self.n_channels)

    cdef void take_out(self, const double *weights) noexcept nogil:
        """Take the current source from the residual again."""
        cdef int s
        for s in range(self.n_subjects):
            tiles_subtract(&self.current[s], &self.maps, weights + (1 + s) * self.n_channels)

    cdef double log_bayes_factor(self, const Footprint *sources) noexcept nogil:
        """The log Bayes factor of a source against none, with all its weights integrated out."""
        cdef double quadratic = 0, determinant = 1
        cdef double spread, precision, linear, variance_ratio, shrinkage
        cdef double group_precision, group_linear
        cdef int c, s
        for c in range(self.n_channels):
            spread, group_precision, group_linear = self.dispersion * self.weight_spread[c], 0, 0
            for s in range(self.n_subjects):
                precision = self.precision[s, c] * sources[s].norms[c]
                linear = self.precision[s, c] * sources[s].cross[c]
                variance_ratio = 1 + spread * precision
                shrinkage = 1 / variance_ratio
                quadratic += spread * linear * linear * shrinkage
                group_precision += precision * shrinkage
                group_linear += linear * shrinkage
                determinant *= variance_ratio
                # One log serves many terms.
                if determinant > 1e150:
                    quadratic, determinant = quadratic - log(determinant), 1
            variance_ratio = 1 + self.weight_variance[c] * group_precision
            quadratic += self.weight_variance[c] * group_linear * group_linear / variance_ratio
            determinant *= variance_ratio
        return 0.5 * (quadratic - log(determinant))

    cdef void update_weights(self, double *weights, const double *noise) noexcept nogil:
        """Draw the current source's weights. Without `noise`, give their means and `variance`."""
        cdef double spread, shrinkage, group_precision, group_linear, linear
        cdef int c, s, index
        for c in range(self.n_channels):
            spread = self.dispersion * self.weight_spread[c]
            group_precision, group_linear = 1 / self.weight_variance[c], 0
            for s in range(self.n_subjects):
                shrinkage = self.precision[s, c]
                shrinkage /= 1 + spread * self.precision[s, c] * self.current[s].norms[c]
                group_precision += shrinkage * self.current[s].norms[c]
                group_linear += shrinkage * self.current[s].cross[c]
            weights[c] = group_linear / group_precision
            if noise != NULL:
                weights[c] += noise[c] / sqrt(group_precision)
            for s in range(self.n_subjects):
                index = (1 + s) * self.n_channels + c
                shrinkage = 1 / (1 + spread * self.precision[s, c] * self.current[s].norms[c])
                linear = self.precision[s, c] * self.current[s].cross[c]
                weights[index] = (weights[c] + spread * linear) * shrinkage
                if noise != NULL:
                    weights[index] += noise[index] * sqrt(spread * shrinkage)
                else:
                    self.variance[s, c] = shrinkage * (spread + shrinkage / group_precision)

    cdef double group_prior(self, const double *geometry) noexcept nogil:
        """Log density, up to a constant, of the group's centre and width."""
        cdef const double *face
        cdef int j
        if geometry[LOG_WIDTH] < self.least_log_width:
            return -INFINITY
        for j in range(self.faces.shape[0]):
            face = &self.faces[j, 0]
            if face[0] * geometry[0] + face[1] * geometry[1] + face[2] * geometry[2] > -face[3]:
                return -INFINITY
        return -0.5 * (geometry[LOG_WIDTH] - self.log_width) ** 2 / self.log_width_variance

    cdef double subject_prior(self, const double *subject, const double *group) noexcept nogil:
        """Log density, up to a constant, of a subject's centre and width given the group's."""
        cdef double total = 0
        cdef int j
        for j in range(N_GEOMETRY):
            if self.geometry_spread[j] > 0:
                total -= 0.5 * (subject[j] - group[j]) ** 2 / self.geometry_spread[j]
        return total
