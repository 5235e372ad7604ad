"""The blobs of a chain, and the Metropolis-Hastings test that every change to them passes."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, fabs, log
from libc.stdlib cimport calloc, free
from libc.string cimport memcmp, memcpy
from scipy.special.cython_special cimport ndtri

from boldscout.models.blobs._likelihood cimport clear_box, extend_box
from boldscout.models.blobs._hierarchy cimport LOG_WIDTH, N_PARAMETERS

import numpy as np


cdef class State:
    """A move changes up to two blobs from `edit` or `append`, and then calls `accept_edits`."""

    def __init__(self, Likelihood likelihood, prior, generator):
        self.likelihood, self.prior = likelihood, Hierarchy(prior)
        self.capacity, self.n_images = prior.capacity, likelihood.n_images
        self._generator = generator
        self._bits = <bitgen_t *> PyCapsule_GetPointer(
            generator.bit_generator.capsule, "BitGenerator"
        )
        cdef Py_ssize_t index, slots = self.capacity + 2
        self.blobs = <Blob *> calloc(slots, sizeof(Blob))
        self._instances = <Instance *> calloc(slots * self.n_images, sizeof(Instance))
        self._nearby = <Bump *> calloc(slots, sizeof(Bump))
        self._proposed = <bint *> calloc(self.n_images, sizeof(bint))
        if not (self.blobs and self._instances and self._nearby and self._proposed):
            raise MemoryError
        self.backup = self.blobs + self.capacity
        for index in range(slots):
            self.blobs[index].instances = self._instances + index * self.n_images

    def __dealloc__(self):
        free(self.blobs)
        free(self._instances)
        free(self._nearby)
        free(self._proposed)

    def export(self):
        """Parameters (blobs, 14), signs (blobs,) and instances (blobs, images, 4; NaN: absent)."""
        cdef double[:, ::1] parameters = np.empty((self.count, N_PARAMETERS))
        cdef double[::1] signs = np.empty(self.count)
        cdef double[:, :, ::1] values = np.full((self.count, self.n_images, 4), np.nan)
        cdef Blob *blob
        cdef int index, image
        for index in range(self.count):
            blob = &self.blobs[index]
            memcpy(&parameters[index, 0], blob.parameters, sizeof(blob.parameters))
            signs[index] = blob.sign
            for image in range(self.n_images):
                if blob.instances[image].present:
                    memcpy(&values[index, image, 0], blob.instances[image].value, sizeof(blob.mean))
        return np.asarray(parameters), np.asarray(signs), np.asarray(values)

    def restore(self, parameters, signs, values, backgrounds):
        """Continue from what `export` returned, with these background levels."""
        cdef Blob *blob
        cdef int index, image
        if len(signs) > self.capacity:
            raise ValueError(f"{len(signs)} blobs do not fit in a state of {self.capacity}")
        self.count = len(signs)
        for index in range(self.count):
            blob = &self.blobs[index]
            blob.parameters, blob.sign = parameters[index].tolist(), signs[index]
            for image, value in enumerate(values[index].tolist()):
                blob.instances[image].present = value[0] == value[0]
                blob.instances[image].value = value
            self.refresh(blob)
        for image in range(self.n_images):
            self.likelihood.images[image].background = backgrounds[image]
            self.propose_surface(image, self.likelihood.whole)
            self.likelihood.accept(image)

    cdef double uniform(self) noexcept nogil:
        return self._bits.next_double(self._bits.state)

    cdef double normal(self) noexcept nogil:
        return ndtri(max(self.uniform(), 1e-300))

    cdef int random_index(self, int limit) noexcept nogil:
        return <int> (self.uniform() * limit)

    cdef bint accepts(self, double log_ratio) noexcept nogil:
        return log(self.uniform()) < log_ratio

    cdef void refresh(self, Blob *blob) noexcept nogil:
        """Bring what follows from a blob's parameters up to date."""
        cdef int image
        self.prior.derive(blob)
        self.likelihood.ellipsoid(blob.parameters + LOG_WIDTH, &blob.ellipsoid)
        blob.count = 0
        for image in range(self.n_images):
            blob.count += blob.instances[image].present
            if not self.prior.random_effects:
                memcpy(blob.instances[image].value, blob.mean, sizeof(blob.mean))

    cdef void copy(self, const Blob *source, Blob *target) noexcept nogil:
        cdef Instance *instances = target.instances
        target[0] = source[0]
        target.instances = instances
        memcpy(instances, source.instances, self.n_images * sizeof(Instance))

    cdef Blob *edit(self, int index) noexcept nogil:
        self.copy(&self.blobs[index], &self.backup[self.n_edited])
        self.edited[self.n_edited] = &self.blobs[index]
        self.n_edited += 1
        return &self.blobs[index]

    cdef Blob *append(self) noexcept nogil:
        """Edit a new blob, which no image has yet."""
        self.empty(&self.blobs[self.count])
        self.count += 1
        return self.edit(self.count - 1)

    cdef void empty(self, Blob *blob) noexcept nogil:
        cdef int image
        blob.count = 0
        for image in range(self.n_images):
            blob.instances[image].present = False

    cdef bint is_separate(self, const Blob *blob) noexcept nogil:
        """Whether the blob keeps the prior's distance from every other."""
        cdef const Blob *other
        cdef int index
        for index in range(self.count if blob.count else 0):
            other = &self.blobs[index]
            if other != blob and other.count and self.prior.too_close(blob, other):
                return False
        return True

    cdef bint accept_edits(self, double log_ratio) noexcept nogil:
        """Keep or undo the edits. `log_ratio` holds all but the prior and the likelihood."""
        cdef bint accepted = False
        cdef int index, image
        for index in range(self.n_edited):
            self.refresh(self.edited[index])
            log_ratio += self.prior.log_prior(self.edited[index])
            log_ratio -= self.prior.log_prior(&self.backup[index])
        for index in range(self.n_edited):
            if not self.is_separate(self.edited[index]):
                log_ratio = -INFINITY
        if log_ratio > -INFINITY:
            accepted = self.accepts(log_ratio + self._propose_edits())
        if accepted:
            for image in range(self.n_images):
                if self._proposed[image]:
                    self.likelihood.accept(image)
        else:
            for index in range(self.n_edited):
                self.copy(&self.backup[index], self.edited[index])
        self.n_edited = 0
        self._drop_empty()
        return accepted

    cdef bint accept_instance(
        self, Blob *blob, int image, const Instance *proposal, double log_ratio
    ) noexcept nogil:
        """Keep or refuse one instance. `log_ratio` holds all but the likelihood."""
        cdef Instance previous = blob.instances[image]
        cdef Box box
        clear_box(&box)
        self._add_to_box(&box, blob, image)
        blob.instances[image] = proposal[0]
        self._add_to_box(&box, blob, image)
        if self.accepts(log_ratio + self.propose_surface(image, box)):
            self.likelihood.accept(image)
            blob.count += proposal.present - previous.present
            return True
        blob.instances[image] = previous
        return False

    cdef void _add_to_box(self, Box *box, const Blob *blob, int image) noexcept nogil:
        cdef Bump bump
        if blob.instances[image].present:
            self.likelihood.make_bump(blob.instances[image].value, &blob.ellipsoid, &bump)
            extend_box(box, &bump.box)

    cdef double _propose_edits(self) noexcept nogil:
        cdef double gain = 0
        cdef Box box
        cdef int image, index
        for image in range(self.n_images):
            clear_box(&box)
            for index in range(self.n_edited):
                if _differ(self.edited[index], &self.backup[index], image):
                    self._add_to_box(&box, self.edited[index], image)
                    self._add_to_box(&box, &self.backup[index], image)
            self._proposed[image] = box.low[0] < box.high[0]
            if self._proposed[image]:
                gain += self.propose_surface(image, box)
        return gain

    cdef double propose_surface(self, int image, Box box) noexcept nogil:
        """The rise in log-likelihood from drawing the image's blobs, as they now are, in a box."""
        cdef double[3] middle, radius
        cdef const double *centre
        cdef Blob *blob
        cdef int index, axis, count = 0
        cdef bint near
        self.likelihood.clip_box(&box)
        for axis in range(3):
            middle[axis] = 0.5 * (box.low[axis] + box.high[axis] - 1) - self.likelihood.margin[axis]
            middle[axis] *= self.likelihood.spacing[axis]
            radius[axis] = 0.5 * (box.high[axis] - box.low[axis] - 1)
        for index in range(self.count):
            blob = &self.blobs[index]
            near, centre = blob.instances[image].present, blob.instances[image].value + 1
            for axis in range(3):
                near &= fabs(centre[axis] - middle[axis]) < self.likelihood.spacing[axis] * (
                    radius[axis] + blob.ellipsoid.reach[axis]
                )
            if near:
                self.likelihood.make_bump(
                    blob.instances[image].value, &blob.ellipsoid, &self._nearby[count]
                )
                count += 1
        return self.likelihood.propose(image, &box, self._nearby, count)

    cdef void _drop_empty(self) noexcept nogil:
        cdef int index
        for index in range(self.count - 1, -1, -1):
            if self.blobs[index].count == 0:
                self.count -= 1
                self.blobs[index], self.blobs[self.count] = (
                    self.blobs[self.count], self.blobs[index]
                )


cdef inline bint _differ(const Blob *blob, const Blob *other, int image) noexcept nogil:
    return (
        blob.instances[image].present != other.instances[image].present
        or memcmp(blob.instances[image].value, other.instances[image].value, sizeof(blob.mean)) != 0
        or memcmp(&blob.ellipsoid, &other.ellipsoid, sizeof(blob.ellipsoid)) != 0
    )
