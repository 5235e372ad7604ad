"""The moves that change the number of blobs: birth and death, split and merge."""

from libc.math cimport INFINITY, M_LN2, lgamma, log, sqrt
from libc.string cimport memcpy

from boldscout.models.blobs._hierarchy cimport (
    CENTRE,
    LOG_HEIGHT,
    LOG_WIDTH,
    N_PARAMETERS,
    log_normal,
    width,
)

import numpy as np

# Which part of a split blob an image gets, unless it gets both.
cdef enum:
    UNDECIDED = -1
    FIRST = 0
    SECOND = 1


cdef class Jumps(State):
    """birth_weights: (images + 1, 2 voxels), cumulative, of where to propose a positive and then
    a negative blob, in each image and lastly in their mean.
    """

    def __init__(self, likelihood, prior, birth_weights, generator):
        super().__init__(likelihood, prior, generator)
        self.birth_weights = birth_weights
        self.allocations = np.zeros(self.n_images, np.intc)

    cdef int nearest(self, int index) noexcept nogil:
        """The closest other blob of the same sign, or -1."""
        cdef const Blob *blob = &self.blobs[index]
        cdef double distance, shortest = INFINITY
        cdef int other, axis, found = -1
        for other in range(self.count):
            if other != index and self.blobs[other].sign == blob.sign:
                distance = 0
                for axis in range(CENTRE, CENTRE + 3):
                    distance += (self.blobs[other].parameters[axis] - blob.parameters[axis]) ** 2
                if distance < shortest:
                    shortest, found = distance, other
        return found

    cdef void draw_instance(
        self, const double *mean, const double *variance, Instance *instance
    ) noexcept nogil:
        cdef int index, component
        instance.present = True
        memcpy(instance.value, mean, sizeof(instance.value))
        for index in range(self.prior.n_components):
            component = self.prior.components[index]
            instance.value[component] += sqrt(variance[component]) * self.normal()

    cdef bint birth(self, bint shared) noexcept nogil:
        """Propose a blob in one image or, if `shared`, in a random set of them."""
        cdef double[4] mean, variance
        cdef int image, source, wanted
        if self.count == self.capacity:
            return False
        source = self.n_images if shared else self.random_index(self.n_images)
        wanted = 1 + self.random_index(self.n_images) if shared else 1
        cdef Blob *blob = self.append()
        self._draw_template(blob, source)
        for image in range(self.n_images):
            if self.random_index(self.n_images - image) < wanted if shared else image == source:
                wanted -= 1
                self.prior.predict(blob, image, mean, variance)
                self.draw_instance(mean, variance, &blob.instances[image])
        self.refresh(blob)
        return self.accept_edits(-self._log_birth(blob, shared))

    cdef bint death(self, bint shared) noexcept nogil:
        if self.count == 0:
            return False
        cdef int index = self.random_index(self.count)
        if not shared and self.blobs[index].count > 1:
            return False
        cdef double log_ratio = self._log_birth(&self.blobs[index], shared)
        self.empty(self.edit(index))
        return self.accept_edits(log_ratio)

    cdef void _draw_template(self, Blob *blob, int source) noexcept nogil:
        """Sign and centre from the birth weights, the rest from the prior."""
        cdef Py_ssize_t low = 0, high = self.birth_weights.shape[1] - 1, middle
        cdef int index, target = self.random_index(self.birth_weights[source, high])
        while low < high:
            middle = (low + high) // 2
            if self.birth_weights[source, middle] > target:
                high = middle
            else:
                low = middle + 1
        for index in range(N_PARAMETERS):
            blob.parameters[index] = self.prior.mean[index]
            if 0 < self.prior.deviation[index] < INFINITY:
                blob.parameters[index] += self.prior.deviation[index] * self.normal()
        for index in range(2, -1, -1):
            if self.prior.is_free(CENTRE + index):
                blob.parameters[CENTRE + index] = self.prior.spacing[index] * (
                    low % self.prior.support.shape[index] + self.uniform() - 0.5
                )
            low //= self.prior.support.shape[index]
        blob.sign = -1 if low else 1
        self.prior.derive(blob)

    cdef double _log_birth(self, const Blob *blob, bint shared) noexcept nogil:
        """The density with which `birth` proposes this blob."""
        cdef int source = self.n_images, n = self.n_images
        cdef double total = self.prior.log_density(blob) - self.prior.log_uniform - log(n)
        if shared:
            total -= lgamma(n + 1) - lgamma(blob.count + 1) - lgamma(n - blob.count + 1)
        else:
            for source in range(n):
                if blob.instances[source].present:
                    break
        cdef Py_ssize_t n_sites = self.birth_weights.shape[1]
        cdef Py_ssize_t site = self.prior.cell(blob) + (n_sites // 2 if blob.sign < 0 else 0)
        cdef double weight = self.birth_weights[source, site]
        if site > 0:
            weight -= self.birth_weights[source, site - 1]
        weight /= self.prior.spacing[0] * self.prior.spacing[1] * self.prior.spacing[2]
        return total + log(weight / self.birth_weights[source, n_sites - 1])

    cdef SplitKind _draw_split_kind(self) noexcept nogil:
        """Round values are frequent, since a high blob forgives no error: a share of a half undoes
        a stack, and a whole share without narrowing joins two labels of one blob.
        """
        cdef SplitKind kind
        kind.share = min(max(0.25 + self.uniform(), 0.5), 1)
        kind.narrowing = max(0.6 * self.uniform() - 0.3, 0)
        kind.by_group = self.random_index(2) and self.prior.n_groups > 1
        return kind

    cdef bint split(self) noexcept nogil:
        """Make two blobs of one. Each image that had it gets the first, the second or both."""
        if self.count == 0 or self.count == self.capacity:
            return False
        cdef int parameter, index = self.random_index(self.count)
        cdef SplitKind kind = self._draw_split_kind()
        cdef double middle, offset, log_ratio = log(self.count)
        cdef Blob *first = self.edit(index)
        cdef Blob *second = self.append()
        cdef const Blob *parent = &self.backup[0]
        self.copy(parent, second)
        self._draw_allocations(first, second, kind.by_group)
        if first.count == 0 or second.count == 0:
            return self.accept_edits(-INFINITY)
        # The part that more images have stays closer to the whole.
        cdef double weight = first.count / <double> (first.count + second.count)
        for parameter in range(N_PARAMETERS):
            if self.prior.is_free(parameter):
                middle = parent.parameters[parameter] + _shrinkage(parameter, kind)
                offset = self._split_step(parent, parameter) * self.normal()
                first.parameters[parameter] = middle + 2 * (1 - weight) * offset
                second.parameters[parameter] = middle - 2 * weight * offset
        self._split_instances(parent, first, second, kind.share)
        # Only a blob and its nearest neighbour can merge again.
        if self.nearest(index) != self.count - 1:
            return self.accept_edits(-INFINITY)
        return self.accept_edits(log_ratio + self._log_split(parent, first, second, kind))

    cdef void _draw_allocations(self, Blob *first, Blob *second, bint by_group) noexcept nogil:
        """From a Pólya urn, for each image or each group. Both blobs start as the parent."""
        cdef int[3] urn = [1, 1, 1]
        cdef int image, unit, ball
        self.allocations[:] = UNDECIDED
        for image in range(self.n_images):
            if not first.instances[image].present:
                continue
            unit = self.prior.groups[image] if by_group else image
            if self.allocations[unit] == UNDECIDED:
                ball = self.random_index(urn[0] + urn[1] + urn[2])
                self.allocations[unit] = (ball >= urn[0]) + (ball >= urn[0] + urn[1])
                urn[self.allocations[unit]] += 1
            first.instances[image].present = self.allocations[unit] != SECOND
            second.instances[image].present = self.allocations[unit] != FIRST
            first.count -= self.allocations[unit] == SECOND
            second.count -= self.allocations[unit] == FIRST

    cdef double _log_allocations(
        self, const Blob *first, const Blob *second, bint by_group
    ) noexcept nogil:
        cdef int[3] urn = [1, 1, 1]
        cdef int image, unit, allocation
        self.allocations[:] = UNDECIDED
        for image in range(self.n_images):
            allocation = first.instances[image].present + 2 * second.instances[image].present - 1
            unit = self.prior.groups[image] if by_group else image
            if allocation == UNDECIDED or self.allocations[unit] == allocation:
                continue
            if self.allocations[unit] != UNDECIDED:
                return -INFINITY
            self.allocations[unit] = allocation
            urn[allocation] += 1
        return (
            M_LN2 + lgamma(urn[0]) + lgamma(urn[1]) + lgamma(urn[2])
            - lgamma(urn[0] + urn[1] + urn[2])
        )

    cdef void _split_instances(
        self, const Blob *parent, Blob *first, Blob *second, double share
    ) noexcept nogil:
        cdef int image, index, component
        cdef double middle, offset
        self.prior.derive(first)
        self.prior.derive(second)
        for image in range(self.n_images):
            if not (first.instances[image].present and second.instances[image].present):
                continue
            for index in range(self.prior.n_components):
                component = self.prior.components[index]
                middle = parent.instances[image].value[component] * (1 if component else share)
                offset = 0.5 * (first.mean[component] - second.mean[component])
                offset += sqrt(_split_variance(parent, component)) * self.normal()
                first.instances[image].value[component] = middle + offset
                second.instances[image].value[component] = middle - offset

    cdef bint merge(self) noexcept nogil:
        if self.count < 2:
            return False
        cdef int index = self.random_index(self.count), other = self.nearest(index)
        if other < 0:
            return False
        cdef SplitKind kind = self._draw_split_kind()
        cdef Blob *parent = self.edit(index)
        self.empty(self.edit(other))
        cdef const Blob *first = &self.backup[0]
        cdef const Blob *second = &self.backup[1]
        cdef double weight = first.count / <double> (first.count + second.count)
        cdef int parameter, image, component
        for parameter in range(N_PARAMETERS):
            if self.prior.is_free(parameter):
                parent.parameters[parameter] = (
                    weight * first.parameters[parameter]
                    + (1 - weight) * second.parameters[parameter]
                    - _shrinkage(parameter, kind)
                )
        for image in range(self.n_images):
            if not first.instances[image].present:
                parent.instances[image] = second.instances[image]
            elif second.instances[image].present:
                for component in range(4):
                    parent.instances[image].value[component] = (
                        first.instances[image].value[component]
                        + second.instances[image].value[component]
                    ) / (2 if component else 2 * kind.share)
        self.refresh(parent)
        cdef double log_ratio = -log(self.count - 1) - self._log_split(parent, first, second, kind)
        return self.accept_edits(log_ratio)

    cdef double _split_step(self, const Blob *parent, int parameter) noexcept nogil:
        if CENTRE <= parameter < CENTRE + 3:
            return 0.6 * width(parent, parameter - CENTRE)
        return 0.5 * self.prior.deviation[parameter]

    cdef double _log_split(
        self, const Blob *parent, const Blob *first, const Blob *second, SplitKind kind
    ) noexcept nogil:
        """The Jacobian of this split over the density of proposing it."""
        cdef int parameter, image, index, component
        cdef double offset, total = -self._log_allocations(first, second, kind.by_group)
        for parameter in range(N_PARAMETERS):
            if self.prior.is_free(parameter):
                offset = 0.5 * (first.parameters[parameter] - second.parameters[parameter])
                total += M_LN2 - log_normal(offset, self._split_step(parent, parameter) ** 2)
        for image in range(self.n_images):
            if first.instances[image].present and second.instances[image].present:
                for index in range(self.prior.n_components):
                    component = self.prior.components[index]
                    offset = first.instances[image].value[component] - first.mean[component]
                    offset -= second.instances[image].value[component] - second.mean[component]
                    total += log(2 if component else 2 * kind.share)
                    total -= log_normal(0.5 * offset, _split_variance(parent, component))
        return total


cdef inline double _shrinkage(int parameter, SplitKind kind) noexcept nogil:
    if parameter == LOG_HEIGHT:
        return log(kind.share)
    return -kind.narrowing if LOG_WIDTH <= parameter < LOG_WIDTH + 3 else 0


cdef inline double _split_variance(const Blob *parent, int component) noexcept nogil:
    return 0.5 * (parent.within[component] + parent.between[component])
