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
    """sites: (images + 1, 2 voxels) cumulative weights of where to propose a positive and then a
    negative blob, in each image and lastly in their mean.
    """

    def __init__(self, canvas, prior, sites, generator):
        super().__init__(canvas, prior, generator)
        self.sites = sites
        self.fates = np.zeros(self.n_images, np.intc)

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
        source = self.n_images if shared else self.below(self.n_images)
        wanted = 1 + self.below(self.n_images) if shared else 1
        cdef Blob *blob = self.append()
        self._draw_template(blob, source)
        for image in range(self.n_images):
            if self.below(self.n_images - image) < wanted if shared else image == source:
                wanted -= 1
                self.prior.predict(blob, image, mean, variance)
                self.draw_instance(mean, variance, &blob.instances[image])
        self.settle(blob)
        return self.judge(-self._log_birth(blob, shared))

    cdef bint death(self, bint shared) noexcept nogil:
        if self.count == 0:
            return False
        cdef int index = self.below(self.count)
        if not shared and self.blobs[index].count > 1:
            return False
        cdef double log_ratio = self._log_birth(&self.blobs[index], shared)
        self.empty(self.edit(index))
        return self.judge(log_ratio)

    cdef void _draw_template(self, Blob *blob, int source) noexcept nogil:
        """Sign and centre from the sites, the rest from the prior."""
        cdef Py_ssize_t low = 0, high = self.sites.shape[1] - 1, middle
        cdef int index, target = self.below(self.sites[source, high])
        while low < high:
            middle = (low + high) // 2
            if self.sites[source, middle] > target:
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
        cdef double total = self.prior.log_density(blob) - self.prior.log_place - log(n)
        if shared:
            total -= lgamma(n + 1) - lgamma(blob.count + 1) - lgamma(n - blob.count + 1)
        else:
            for source in range(n):
                if blob.instances[source].present:
                    break
        cdef Py_ssize_t n_sites = self.sites.shape[1]
        cdef Py_ssize_t site = self.prior.cell(blob) + (n_sites // 2 if blob.sign < 0 else 0)
        cdef double weight = self.sites[source, site]
        if site > 0:
            weight -= self.sites[source, site - 1]
        weight /= self.prior.spacing[0] * self.prior.spacing[1] * self.prior.spacing[2]
        return total + log(weight / self.sites[source, n_sites - 1])

    cdef Division _draw_division(self) noexcept nogil:
        """Round values are frequent, since a high blob forgives no error: a share of a half undoes
        a stack, and a whole share without narrowing joins two labels of one blob.
        """
        cdef Division division
        division.share = min(max(0.25 + self.uniform(), 0.5), 1)
        division.narrowing = max(0.6 * self.uniform() - 0.3, 0)
        division.by_group = self.below(2) and self.prior.n_groups > 1
        return division

    cdef bint split(self) noexcept nogil:
        """Make two blobs of one. Each image that had it gets the first, the second or both."""
        if self.count == 0 or self.count == self.capacity:
            return False
        cdef int parameter, index = self.below(self.count)
        cdef Division division = self._draw_division()
        cdef double middle, offset, log_ratio = log(self.count)
        cdef Blob *first = self.edit(index)
        cdef Blob *second = self.append()
        cdef const Blob *parent = &self.before[0]
        self.copy(parent, second)
        self._draw_fates(first, second, division.by_group)
        if first.count == 0 or second.count == 0:
            return self.judge(-INFINITY)
        # The part that more images have stays closer to the whole.
        cdef double weight = first.count / <double> (first.count + second.count)
        for parameter in range(N_PARAMETERS):
            if self.prior.is_free(parameter):
                middle = parent.parameters[parameter] + _shrinkage(parameter, division)
                offset = self._split_step(parent, parameter) * self.normal()
                first.parameters[parameter] = middle + 2 * (1 - weight) * offset
                second.parameters[parameter] = middle - 2 * weight * offset
        self._part_instances(parent, first, second, division.share)
        # Only a blob and its nearest neighbour can merge again.
        if self.nearest(index) != self.count - 1:
            return self.judge(-INFINITY)
        return self.judge(log_ratio + self._log_split(parent, first, second, division))

    cdef void _draw_fates(self, Blob *first, Blob *second, bint by_group) noexcept nogil:
        """From a Pólya urn, for each image or each group. Both blobs start as the parent."""
        cdef int[3] urn = [1, 1, 1]
        cdef int image, unit, ball
        self.fates[:] = UNDECIDED
        for image in range(self.n_images):
            if not first.instances[image].present:
                continue
            unit = self.prior.groups[image] if by_group else image
            if self.fates[unit] == UNDECIDED:
                ball = self.below(urn[0] + urn[1] + urn[2])
                self.fates[unit] = (ball >= urn[0]) + (ball >= urn[0] + urn[1])
                urn[self.fates[unit]] += 1
            first.instances[image].present = self.fates[unit] != SECOND
            second.instances[image].present = self.fates[unit] != FIRST
            first.count -= self.fates[unit] == SECOND
            second.count -= self.fates[unit] == FIRST

    cdef double _log_fates(
        self, const Blob *first, const Blob *second, bint by_group
    ) noexcept nogil:
        cdef int[3] urn = [1, 1, 1]
        cdef int image, unit, fate
        self.fates[:] = UNDECIDED
        for image in range(self.n_images):
            fate = first.instances[image].present + 2 * second.instances[image].present - 1
            unit = self.prior.groups[image] if by_group else image
            if fate == UNDECIDED or self.fates[unit] == fate:
                continue
            if self.fates[unit] != UNDECIDED:
                return -INFINITY
            self.fates[unit] = fate
            urn[fate] += 1
        return (
            M_LN2 + lgamma(urn[0]) + lgamma(urn[1]) + lgamma(urn[2])
            - lgamma(urn[0] + urn[1] + urn[2])
        )

    cdef void _part_instances(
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
                offset += sqrt(_parting_variance(parent, component)) * self.normal()
                first.instances[image].value[component] = middle + offset
                second.instances[image].value[component] = middle - offset

    cdef bint merge(self) noexcept nogil:
        if self.count < 2:
            return False
        cdef int index = self.below(self.count), other = self.nearest(index)
        if other < 0:
            return False
        cdef Division division = self._draw_division()
        cdef Blob *parent = self.edit(index)
        self.empty(self.edit(other))
        cdef const Blob *first = &self.before[0]
        cdef const Blob *second = &self.before[1]
        cdef double weight = first.count / <double> (first.count + second.count)
        cdef int parameter, image, component
        for parameter in range(N_PARAMETERS):
            if self.prior.is_free(parameter):
                parent.parameters[parameter] = (
                    weight * first.parameters[parameter]
                    + (1 - weight) * second.parameters[parameter]
                    - _shrinkage(parameter, division)
                )
        for image in range(self.n_images):
            if not first.instances[image].present:
                parent.instances[image] = second.instances[image]
            elif second.instances[image].present:
                for component in range(4):
                    parent.instances[image].value[component] = (
                        first.instances[image].value[component]
                        + second.instances[image].value[component]
                    ) / (2 if component else 2 * division.share)
        self.settle(parent)
        return self.judge(-log(self.count - 1) - self._log_split(parent, first, second, division))

    cdef double _split_step(self, const Blob *parent, int parameter) noexcept nogil:
        if CENTRE <= parameter < CENTRE + 3:
            return 0.6 * width(parent, parameter - CENTRE)
        return 0.5 * self.prior.deviation[parameter]

    cdef double _log_split(
        self, const Blob *parent, const Blob *first, const Blob *second, Division division
    ) noexcept nogil:
        """The Jacobian of this split over the density of proposing it."""
        cdef int parameter, image, index, component
        cdef double offset, total = -self._log_fates(first, second, division.by_group)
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
                    total += log(2 if component else 2 * division.share)
                    total -= log_normal(0.5 * offset, _parting_variance(parent, component))
        return total


cdef inline double _shrinkage(int parameter, Division division) noexcept nogil:
    if parameter == LOG_HEIGHT:
        return log(division.share)
    return -division.narrowing if LOG_WIDTH <= parameter < LOG_WIDTH + 3 else 0


cdef inline double _parting_variance(const Blob *parent, int component) noexcept nogil:
    return 0.5 * (parent.within[component] + parent.between[component])
