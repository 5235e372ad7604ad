cdef extern from "surfaces.h" nogil:
    enum:
        LANES
    const float CUTOFF

    ctypedef struct Box:
        int low[3]
        int high[3]

    ctypedef struct Bump:
        float height
        float centre[3]
        float inverse_width[3]
        float shear[3]
        Box box

    ctypedef struct Image:
        const float *values
        const float *weight
        float *surface
        float *trial
        float background

    ctypedef struct Lattice:
        Py_ssize_t step[2]
        float coupling[3]
        float overlap
        float *left
        float *right


# The shape of a blob, in steps of the lattice.
cdef struct Ellipsoid:
    float inverse_width[3]
    float shear[3]
    float reach[3]


cdef class Likelihood:
    cdef Lattice lattice
    cdef Image *images
    cdef Box *pending
    cdef Box whole
    cdef int n_images, first_axis
    cdef int margin[3]
    cdef double spacing[3]
    cdef const float[:, ::1] precision
    cdef double[::1] background_precision
    cdef object _values, _weights, _surfaces, _buffers, _inside

    cdef void ellipsoid(self, const double *shape, Ellipsoid *ellipsoid) noexcept nogil
    cdef void make_bump(
        self, const double *value, const Ellipsoid *ellipsoid, Bump *bump
    ) noexcept nogil
    cdef void clip_box(self, Box *box) noexcept nogil
    cdef double propose(
        self, int image, const Box *box, const Bump *bumps, int count
    ) noexcept nogil
    cdef void accept(self, int image) noexcept nogil
    cdef double background_score(self, int image) noexcept nogil
    cdef double energy(self, int image) noexcept nogil
    cdef void _write_residual(self, int image, float *target) noexcept nogil
    cdef void _read_bump(self, const double *row, Bump *bump) noexcept nogil


cdef inline void clear_box(Box *box) noexcept nogil:
    cdef int axis
    for axis in range(3):
        box.low[axis], box.high[axis] = 1 << 30, -(1 << 30)


cdef inline void extend_box(Box *box, const Box *other) noexcept nogil:
    cdef int axis
    for axis in range(3):
        box.low[axis] = min(box.low[axis], other.low[axis])
        box.high[axis] = max(box.high[axis], other.high[axis])
