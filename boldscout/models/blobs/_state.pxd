from numpy.random cimport bitgen_t

from boldscout.models.blobs._likelihood cimport Box, Bump, Likelihood
from boldscout.models.blobs._hierarchy cimport Blob, Hierarchy, Instance


cdef class State:
    cdef readonly Likelihood likelihood
    cdef Hierarchy prior
    cdef readonly int count
    cdef int capacity, n_images, n_edited
    cdef Blob *blobs
    cdef Blob *backup
    cdef Blob *edited[2]
    cdef Instance *_instances
    cdef Bump *_nearby
    cdef bint *_proposed
    cdef bitgen_t *_bits
    cdef object _generator

    cdef double uniform(self) noexcept nogil
    cdef double normal(self) noexcept nogil
    cdef int random_index(self, int limit) noexcept nogil
    cdef bint accepts(self, double log_ratio) noexcept nogil
    cdef void refresh(self, Blob *blob) noexcept nogil
    cdef void copy(self, const Blob *source, Blob *target) noexcept nogil
    cdef Blob *edit(self, int index) noexcept nogil
    cdef Blob *append(self) noexcept nogil
    cdef void empty(self, Blob *blob) noexcept nogil
    cdef bint is_separate(self, const Blob *blob) noexcept nogil
    cdef bint accept_edits(self, double log_ratio) noexcept nogil
    cdef bint accept_instance(
        self, Blob *blob, int image, const Instance *proposal, double log_ratio
    ) noexcept nogil
    cdef void _add_to_box(self, Box *box, const Blob *blob, int image) noexcept nogil
    cdef double _propose_edits(self) noexcept nogil
    cdef double propose_surface(self, int image, Box box) noexcept nogil
    cdef void _drop_empty(self) noexcept nogil
