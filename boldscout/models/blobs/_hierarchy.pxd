from libc.math cimport M_PI, exp, log

from boldscout.models.blobs._likelihood cimport Ellipsoid


# Where each parameter of a template is; priors.py has the same list for Python.
cdef enum:
    LOG_HEIGHT = 0
    CENTRE = 1
    LOG_WIDTH = 4
    SHEAR = 7
    LOG_SPREAD = 10
    N_PARAMETERS = 14


# A blob as one image has it. The value is a height and three coordinates.
cdef struct Instance:
    bint present
    double value[4]


cdef struct Blob:
    double parameters[N_PARAMETERS]
    double sign
    Instance *instances
    # The rest follows from the above; see State.refresh.
    int count
    double mean[4]
    double within[4]
    double between[4]
    double inverse_width[3]
    Ellipsoid ellipsoid


cdef class Hierarchy:
    cdef int n_images, n_groups, n_components
    cdef int components[4]
    cdef bint random_effects
    cdef double log_odds, log_uniform, background_variance, separation
    cdef const double[::1] mean, deviation, spacing, log_rate_weights
    cdef const double[:, :, ::1] log_patterns
    cdef const int[::1] groups
    cdef const unsigned char[:, :, ::1] support
    cdef int[::1] counts
    cdef double[::1] rate_weights
    cdef double[:, ::1] sums

    cdef bint is_free(self, int parameter) noexcept nogil
    cdef void derive(self, Blob *blob) noexcept nogil
    cdef Py_ssize_t cell(self, const Blob *blob) noexcept nogil
    cdef bint too_close(self, const Blob *blob, const Blob *other) noexcept nogil
    cdef double log_prior(self, const Blob *blob) noexcept nogil
    cdef double log_density(self, const Blob *blob) noexcept nogil
    cdef double _log_instances(self, const Blob *blob) noexcept nogil
    cdef double log_pattern(self, const Blob *blob) noexcept nogil
    cdef int draw_rate(self, const Blob *blob, double uniform) noexcept nogil
    cdef int predict(
        self, const Blob *blob, int image, double *mean, double *variance
    ) noexcept nogil


cdef inline double log_normal(double deviation, double variance) noexcept nogil:
    return -0.5 * (deviation * deviation / variance + log(2 * M_PI * variance))


cdef inline double width(const Blob *blob, int axis) noexcept nogil:
    return exp(blob.parameters[LOG_WIDTH + axis])
