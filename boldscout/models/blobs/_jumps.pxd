from boldscout.models.blobs._hierarchy cimport Blob, Instance
from boldscout.models.blobs._state cimport State


# The kind of a split, which the merge that undoes it draws too.
cdef struct SplitKind:
    double share  # of the blob's height that its parts have
    double narrowing  # of their log widths
    bint by_group  # whether a group's images all get the same part


cdef class Jumps(State):
    cdef const int[:, ::1] birth_weights
    cdef int[::1] allocations

    cdef int nearest(self, int index) noexcept nogil
    cdef void draw_instance(
        self, const double *mean, const double *variance, Instance *instance
    ) noexcept nogil
    cdef bint birth(self, bint shared) noexcept nogil
    cdef bint death(self, bint shared) noexcept nogil
    cdef void _draw_template(self, Blob *blob, int source) noexcept nogil
    cdef double _log_birth(self, const Blob *blob, bint shared) noexcept nogil
    cdef SplitKind _draw_split_kind(self) noexcept nogil
    cdef bint split(self) noexcept nogil
    cdef bint merge(self) noexcept nogil
    cdef void _draw_allocations(self, Blob *first, Blob *second, bint by_group) noexcept nogil
    cdef double _log_allocations(
        self, const Blob *first, const Blob *second, bint by_group
    ) noexcept nogil
    cdef void _split_instances(
        self, const Blob *parent, Blob *first, Blob *second, double share
    ) noexcept nogil
    cdef double _split_step(self, const Blob *parent, int parameter) noexcept nogil
    cdef double _log_split(
        self, const Blob *parent, const Blob *first, const Blob *second, SplitKind kind
    ) noexcept nogil
