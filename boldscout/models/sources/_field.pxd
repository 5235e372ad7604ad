cdef extern from "tiles.h" nogil:
    ctypedef struct Footprint:
        int *tiles
        float *values
        double *cross
        double norm
        int count

    void tiles_place(Footprint *, const double *, const float *, const float *, long, int, int)
    void tiles_project(Footprint *, float *, int)
    void tiles_restore(Footprint *, float *, int, const double *)
    void tiles_subtract(Footprint *, float *, int, const double *)
    void tiles_gradient(
        const Footprint *, const double *, const float *, const float *, int,
        const double *, double, double *, double *,
    )


cdef enum:
    N_GEOMETRY = 4  # x, y, z, log width
    LOG_WIDTH = 3


cdef class Field:
    cdef const float[:, :, ::1] points
    cdef const float[:, ::1] bounds
    cdef const int[::1] first_tile
    cdef float[:, :, ::1] residual
    cdef const double[:, ::1] precision
    cdef const double[::1] weight_variance, weight_spread, geometry_spread, low, high
    cdef double log_width, log_width_variance
    cdef double dispersion  # of the source in hand
    cdef int n_subjects, n_channels
    cdef bint hierarchical
    cdef Footprint *current
    cdef Footprint *proposed
    cdef double[:, ::1] variance
    cdef object buffers

    cdef void place(self, Footprint *source, int subject, const double *geometry) noexcept nogil
    cdef void propose(self, int subject, const double *geometry) noexcept nogil
    cdef void propose_all(self, const double *geometry) noexcept nogil
    cdef void accept(self, int subject) noexcept nogil
    cdef void accept_all(self, double *geometry, const double *proposal) noexcept nogil
    cdef void add_back(self, const double *geometry, const double *weights) noexcept nogil
    cdef void take_out(self, const double *weights) noexcept nogil
    cdef double log_bayes_factor(self, const Footprint *sources) noexcept nogil
    cdef void update_weights(self, double *weights, const double *noise) noexcept nogil
    cdef double group_prior(self, const double *geometry) noexcept nogil
    cdef double subject_prior(self, const double *subject, const double *group) noexcept nogil
