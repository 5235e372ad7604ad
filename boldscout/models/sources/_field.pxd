cdef extern from "tiles.h" nogil:
    ctypedef struct Footprint:
        int *tiles
        float *values
        double *cross
        double *norms
        double norm
        int count

    ctypedef struct Maps:
        float *residual
        const float *relative
        int n_channels
        int n_weighted

    void tiles_place(Footprint *, const double *, const float *, const float *, long, int, int)
    void tiles_project(Footprint *, const Maps *)
    void tiles_restore(Footprint *, const Maps *, const double *)
    void tiles_subtract(Footprint *, const Maps *, const double *)
    void tiles_gradient(
        const Footprint *, const double *, const float *, const Maps *,
        const double *, const double *, double *, double *,
    )


cdef enum:
    N_GEOMETRY = 4  # x, y, z, log width
    LOG_WIDTH = 3


cdef class Field:
    cdef const float[:, :, ::1] points
    cdef const float[:, ::1] bounds
    cdef const int[::1] first_tile
    cdef Maps maps
    cdef const double[:, ::1] precision
    cdef const double[::1] weight_variance, weight_spread, geometry_spread, low, high
    cdef const double[:, ::1] faces
    cdef double log_width, log_width_variance, least_log_width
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
