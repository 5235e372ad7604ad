"""The likelihood: images, the surfaces fitted to them, and what a change of surface gains."""

from libc.math cimport exp, sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

import numpy as np

from boldscout.models.blobs.precision import local_precision


cdef extern from "surfaces.h" nogil:
    void draw_trial(const Lattice *, const Image *, const Box *, const Bump *, int)
    double inner_product(const Lattice *, const Image *, const Box *)
    void keep_trial(const Lattice *, const Image *, const Box *)


cdef class Likelihood:
    """Images under Gauss-Markov noise. A 2-D image is a volume of one plane.

    values, weights: (images, planes, rows, columns); a weight of 0 marks a missing voxel.
    coupling, spacing: (3,). From Python, a bump is a row of ten numbers: its height, centre,
    log widths and shears.
    """

    def __init__(self, values, weights, coupling, spacing):
        self.n_images = len(values)
        self.first_axis = values.shape[1] == 1
        # The margins hold no data. They let a row of lanes and its neighbours overrun the image.
        margins = [(0, 0), (1 - self.first_axis,) * 2, (1, 1), (1, LANES)]
        self._inside = (slice(None),) + tuple(
            [slice(low, low + size) for (low, _), size in zip(margins[1:], values.shape[1:])]
        )
        self._values = np.pad(np.ascontiguousarray(values, np.float32), margins)
        self._weights = np.pad(np.ascontiguousarray(weights, np.float32), margins)
        self._surfaces = np.zeros_like(self._values)
        self._buffers = np.zeros((self.n_images + 2, *self._values.shape[1:]), np.float32)
        self.images = <Image *> calloc(self.n_images, sizeof(Image))
        self.pending = <Box *> calloc(self.n_images, sizeof(Box))
        if not self.images or not self.pending:
            raise MemoryError
        for axis in range(3):
            self.margin[axis] = margins[axis + 1][0]
            self.spacing[axis] = spacing[axis]
            self.lattice.coupling[axis] = coupling[axis]
            self.whole.low[axis] = max(self.margin[axis] - 1, 0)
            self.whole.high[axis] = self.margin[axis] + values.shape[axis + 1]
        self.whole.low[2] = self.margin[2]
        self.lattice.step[1] = self._values.shape[3]
        self.lattice.step[0] = 0 if self.first_axis else self._values[0, 0].size
        self._point_at_arrays()
        self._measure_precision()

    def __dealloc__(self):
        free(self.images)
        free(self.pending)

    def _point_at_arrays(self):
        cdef float[:, :, :, ::1] values = self._values, weights = self._weights
        cdef float[:, :, :, ::1] surfaces = self._surfaces, buffers = self._buffers
        cdef int image
        for image in range(self.n_images):
            self.images[image].values = &values[image, 0, 0, 0]
            self.images[image].weight = &weights[image, 0, 0, 0]
            self.images[image].surface = &surfaces[image, 0, 0, 0]
            self.images[image].trial = &buffers[image, 0, 0, 0]
        self.lattice.left = &buffers[self.n_images, 0, 0, 0]
        self.lattice.right = &buffers[self.n_images + 1, 0, 0, 0]

    def _measure_precision(self):
        cdef int image
        self.precision = local_precision(self._weights[self._inside]).reshape(self.n_images, -1)
        self.background_precision = np.zeros(self.n_images)
        for image, weights in enumerate(self._weights):
            self._buffers[self.n_images:] = weights
            self.background_precision[image] = inner_product(
                &self.lattice, &self.images[image], &self.whole
            )

    cdef void ellipsoid(self, const double *shape, Ellipsoid *ellipsoid) noexcept nogil:
        """From three log widths and three shears."""
        cdef const double *shear = shape + 3
        cdef double[3] variance = [
            1, 1 + shear[0] ** 2, 1 + shear[2] ** 2 + (shear[1] - shear[2] * shear[0]) ** 2
        ]
        cdef double width
        cdef int axis
        for axis in range(3):
            width = exp(shape[axis]) / self.spacing[axis]
            ellipsoid.inverse_width[axis] = 1 / width
            ellipsoid.shear[axis] = shear[axis]
            ellipsoid.reach[axis] = min(width * sqrt(CUTOFF * variance[axis]), 1e6)

    cdef void make_bump(
        self, const double *value, const Ellipsoid *ellipsoid, Bump *bump
    ) noexcept nogil:
        """From a height and three coordinates. The bump is zero on the faces of its box."""
        cdef int axis
        bump.height = value[0]
        for axis in range(3):
            bump.centre[axis] = value[1 + axis] / self.spacing[axis] + self.margin[axis]
            bump.inverse_width[axis] = ellipsoid.inverse_width[axis]
            bump.shear[axis] = ellipsoid.shear[axis]
            bump.box.low[axis] = <int> (bump.centre[axis] - ellipsoid.reach[axis])
            bump.box.high[axis] = <int> (bump.centre[axis] + ellipsoid.reach[axis]) + 2

    cdef void clip_box(self, Box *box) noexcept nogil:
        """Cut a box to the image, and round its rows up to whole lanes."""
        cdef int axis
        for axis in range(3):
            box.low[axis] = min(max(box.low[axis], self.whole.low[axis]), self.whole.high[axis])
            box.high[axis] = max(min(box.high[axis], self.whole.high[axis]), box.low[axis])
        box.high[2] += (LANES - (box.high[2] - box.low[2]) % LANES) % LANES

    cdef double propose(
        self, int image, const Box *box, const Bump *bumps, int count
    ) noexcept nogil:
        """The rise in log-likelihood if these bumps were all there is in a clipped box."""
        self.pending[image] = box[0]
        draw_trial(&self.lattice, &self.images[image], box, bumps, count)
        return 0.5 * inner_product(&self.lattice, &self.images[image], box)

    cdef void accept(self, int image) noexcept nogil:
        """Make the image's latest trial its surface."""
        keep_trial(&self.lattice, &self.images[image], &self.pending[image])

    cdef void _write_residual(self, int index, float *target) noexcept nogil:
        cdef Image image = self.images[index]
        cdef Py_ssize_t at
        for at in range(self.lattice.right - self.lattice.left):
            target[at] = image.weight[at] * (
                image.values[at] - image.background - image.surface[at]
            )

    cdef double background_score(self, int image) noexcept nogil:
        """The derivative of the log-likelihood by the image's background level."""
        cdef Py_ssize_t size = self.lattice.right - self.lattice.left
        memcpy(self.lattice.left, self.images[image].weight, size * sizeof(float))
        self._write_residual(image, self.lattice.right)
        return inner_product(&self.lattice, &self.images[image], &self.whole)

    cdef double energy(self, int image) noexcept nogil:
        self._write_residual(image, self.lattice.left)
        self._write_residual(image, self.lattice.right)
        return 0.5 * inner_product(&self.lattice, &self.images[image], &self.whole)

    cdef void _read_bump(self, const double *row, Bump *bump) noexcept nogil:
        cdef Ellipsoid ellipsoid
        self.ellipsoid(row + 4, &ellipsoid)
        self.make_bump(row, &ellipsoid, bump)

    @property
    def surfaces(self):
        return self._surfaces[self._inside]

    @property
    def backgrounds(self):
        return np.array([self.images[image].background for image in range(self.n_images)])

    @property
    def overlap(self):
        return self.lattice.overlap

    @overlap.setter
    def overlap(self, float share):
        self.lattice.overlap = share

    def log_likelihood(self):
        """Up to a constant that depends on the noise alone."""
        return -sum([self.energy(image) for image in range(self.n_images)])

    def fit_background(self, int image):
        """Set the image's background level to the most likely, given its surface."""
        self.images[image].background += (
            self.background_score(image) / self.background_precision[image]
        )

    def set_bumps(self, int image, const double[:, ::1] bumps):
        """Make the image's surface that of these bumps."""
        cdef Bump *placed = _allocate(len(bumps))
        cdef Box box = self.whole
        cdef int index
        with nogil:
            for index in range(bumps.shape[0]):
                self._read_bump(&bumps[index, 0], &placed[index])
            self.clip_box(&box)
            self.propose(image, &box, placed, bumps.shape[0])
            self.accept(image)
        free(placed)

    def log_ratios(self, int image, const double[:, ::1] current, const double[:, ::1] candidates):
        """The rise in log-likelihood from adding each candidate to those of `set_bumps`."""
        cdef double[::1] ratios = np.empty(len(candidates))
        cdef Bump *placed = _allocate(len(current))
        cdef int index, count = len(current)
        cdef Box box
        with nogil:
            for index in range(count):
                self._read_bump(&current[index, 0], &placed[index])
            for index in range(candidates.shape[0]):
                self._read_bump(&candidates[index, 0], &placed[count])
                box = placed[count].box
                self.clip_box(&box)
                ratios[index] = self.propose(image, &box, placed, count + 1)
        free(placed)
        return np.asarray(ratios)


cdef Bump *_allocate(int count) except NULL:
    """Room for `count` bumps and one more."""
    cdef Bump *bumps = <Bump *> calloc(count + 1, sizeof(Bump))
    if not bumps:
        raise MemoryError
    return bumps
