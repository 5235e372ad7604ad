from boldscout.models.blobs.published._franchise cimport Franchise


cdef class Components(Franchise):
    cdef double[:, :, ::1] means, spreads, shapes
    cdef const double[:, ::1] spread_scales
    cdef const unsigned char[:, :, ::1] support
    cdef const int[:, ::1] cells
    cdef int first_axis, first_image
    cdef bint random_effects
    cdef double max_height, width_scale, background_scale, least_variance, least_determinant

    cdef bint varies(self, int component, int quantity) noexcept nogil
    cdef bint is_free_shape(self, int entry) noexcept nogil
    cdef bint is_allowed(self, const double *shape) noexcept nogil
    cdef bint accepts(self, double log_ratio) noexcept nogil
    cdef double log_prior_of_mean(self, int component, int node, const double *mean) noexcept nogil
    cdef void draw_mean(
        self, int component, int node, int quantity, double precision, double weighted_sum
    ) noexcept nogil
    cdef double draw_variance(
        self, double old, double count, double squares, double scale
    ) noexcept nogil
    cdef void update_from_children(self, int component, int node) noexcept nogil
    cdef void draw_unused(self, int component) noexcept nogil
    cdef double _spread_scale(self, int component, int node, int quantity) noexcept nogil
    cdef void _draw_shape(self, int component, int node) noexcept nogil


cdef inline double correlations_determinant(const double *shape) noexcept nogil:
    cdef double r01 = shape[3], r02 = shape[4], r12 = shape[5]
    return 1 + 2 * r01 * r02 * r12 - r01 * r01 - r02 * r02 - r12 * r12
