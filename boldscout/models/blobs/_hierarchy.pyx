"""The prior of a blob: its template, which images have it, and how it varies between them."""

from libc.math cimport INFINITY, M_PI, exp, floor, log

import numpy as np


cdef class Hierarchy:
    """Evaluates a `priors.Prior`. The groups' effects and all rates are integrated out."""

    def __init__(self, prior):
        self.mean, self.deviation, self.spacing = prior.mean, prior.deviation, prior.spacing
        self.log_rate_weights, self.log_patterns = prior.log_rate_weights, prior.log_patterns
        self.groups = prior.groups.astype(np.intc)
        self.support = np.ascontiguousarray(prior.support, np.uint8)
        self.n_images, self.n_groups = len(prior.groups), len(prior.log_patterns)
        self.random_effects = prior.random_effects
        self.log_odds = log(prior.mean_count / (1 + prior.mean_count))
        self.log_uniform = -log(2 * prior.support.sum() * prior.spacing.prod())
        self.background_variance = prior.background_deviation ** 2
        self.separation = prior.separation
        self.n_components = len(prior.components)
        for index, component in enumerate(prior.components):
            self.components[index] = component
        self.counts = np.zeros(self.n_groups, np.intc)
        self.sums = np.zeros((self.n_groups, 4))
        self.rate_weights = np.zeros(len(prior.log_rate_weights))

    cdef bint is_free(self, int parameter) noexcept nogil:
        return self.deviation[parameter] > 0

    cdef void derive(self, Blob *blob) noexcept nogil:
        """Work out the mean of the instances, and their variance within and between groups."""
        cdef double[4] variance
        cdef int index
        for index in range(4):
            variance[index] = 0
            if self.is_free(LOG_SPREAD + index):
                variance[index] = exp(2 * blob.parameters[LOG_SPREAD + index])
        blob.mean[0] = blob.sign * exp(blob.parameters[LOG_HEIGHT])
        blob.within[0] = variance[0] * blob.mean[0] ** 2
        blob.between[0] = variance[1] * blob.mean[0] ** 2
        for index in range(1, 4):
            blob.mean[index] = blob.parameters[index]
            blob.within[index], blob.between[index] = variance[2], variance[3]
            blob.inverse_width[index - 1] = 1 / width(blob, index - 1)

    cdef Py_ssize_t cell(self, const Blob *blob) noexcept nogil:
        """The flat index of the voxel that holds the centre, or -1 outside the brain."""
        cdef Py_ssize_t flat = 0
        cdef double index
        cdef int axis
        for axis in range(3):
            index = floor(blob.parameters[CENTRE + axis] / self.spacing[axis] + 0.5)
            if not 0 <= index < self.support.shape[axis]:
                return -1
            flat = flat * self.support.shape[axis] + <Py_ssize_t> index
        return flat if (&self.support[0, 0, 0])[flat] else -1

    cdef bint too_close(self, const Blob *blob, const Blob *other) noexcept nogil:
        """Whether the hard core forbids this pair: one's centre lies too deep in the other."""
        return min(_distance(blob, other), _distance(other, blob)) < self.separation ** 2

    cdef double log_prior(self, const Blob *blob) noexcept nogil:
        """A blob's factor in the prior. A blob that no image has does not exist."""
        if blob.count == 0:
            return 0
        return self.log_odds + self.log_density(blob) + self.log_pattern(blob)

    cdef double log_density(self, const Blob *blob) noexcept nogil:
        """Of the template and its instances, given which images have one."""
        cdef double total = self.log_uniform
        cdef int index
        if self.cell(blob) < 0:
            return -INFINITY
        for index in range(N_PARAMETERS):
            if 0 < self.deviation[index] < INFINITY:
                total += log_normal(
                    blob.parameters[index] - self.mean[index], self.deviation[index] ** 2
                )
        return total + self._log_instances(blob) if self.random_effects else total

    cdef double _log_instances(self, const Blob *blob) noexcept nogil:
        cdef double total = 0, deviation, inflation, determinant = 1
        cdef int image, group, index, component
        self.counts[:] = 0
        self.sums[:, :] = 0
        for image in range(self.n_images):
            if blob.instances[image].present:
                group = self.groups[image]
                self.counts[group] += 1
                for component in range(4):
                    deviation = blob.instances[image].value[component] - blob.mean[component]
                    self.sums[group, component] += deviation
                    total += deviation * deviation / blob.within[component]
        for index in range(self.n_components):
            component = self.components[index]
            total += blob.count * log(2 * M_PI * blob.within[component])
        for group in range(self.n_groups):
            determinant = 1
            for index in range(self.n_components):
                component = self.components[index]
                inflation = blob.within[component] + self.counts[group] * blob.between[component]
                determinant *= inflation / blob.within[component]
                total -= self.sums[group, component] ** 2 * blob.between[component] / (
                    inflation * blob.within[component]
                )
            total += log(determinant)
        return -0.5 * total

    cdef double log_pattern(self, const Blob *blob) noexcept nogil:
        """Of the set of images that have the blob. Leaves its rate's posterior in rate_weights."""
        cdef double largest = -INFINITY, total = 0
        cdef int image, group, rate, n_rates = self.rate_weights.shape[0]
        self.counts[:] = 0
        for image in range(self.n_images):
            self.counts[self.groups[image]] += blob.instances[image].present
        for rate in range(n_rates):
            self.rate_weights[rate] = self.log_rate_weights[rate]
        for group in range(self.n_groups):
            for rate in range(n_rates):
                self.rate_weights[rate] += self.log_patterns[group, self.counts[group], rate]
        for rate in range(n_rates):
            largest = max(largest, self.rate_weights[rate])
        for rate in range(n_rates):
            self.rate_weights[rate] = exp(self.rate_weights[rate] - largest)
            total += self.rate_weights[rate]
        for rate in range(n_rates):
            self.rate_weights[rate] /= total
        return largest + log(total)

    cdef int draw_rate(self, const Blob *blob, double uniform) noexcept nogil:
        cdef int rate = 0
        self.log_pattern(blob)
        for rate in range(self.rate_weights.shape[0]):
            uniform -= self.rate_weights[rate]
            if uniform < 0:
                break
        return rate

    cdef int predict(
        self, const Blob *blob, int image, double *mean, double *variance
    ) noexcept nogil:
        """An image's instance given the others of its group. Returns how many those are."""
        cdef double[4] sums = [0, 0, 0, 0]
        cdef double share
        cdef int other, component, count = 0
        for other in range(self.n_images):
            if self.groups[other] == self.groups[image] and other != image:
                if blob.instances[other].present:
                    count += 1
                    for component in range(4):
                        sums[component] += blob.instances[other].value[component]
        for component in range(4):
            share = blob.between[component]
            if share > 0:
                share /= blob.within[component] + count * share
            mean[component] = blob.mean[component] + share * (
                sums[component] - count * blob.mean[component]
            )
            variance[component] = blob.within[component] * (1 + share)
        return count


cdef inline double _distance(const Blob *blob, const Blob *other) noexcept nogil:
    """The squared Mahalanobis distance of the other's centre, under this blob's covariance."""
    cdef const double *shear = blob.parameters + SHEAR
    cdef double[3] z
    cdef int axis
    for axis in range(3):
        z[axis] = (other.mean[1 + axis] - blob.mean[1 + axis]) * blob.inverse_width[axis]
    return (
        z[0] ** 2 + (z[1] + shear[0] * z[0]) ** 2 + (z[2] + shear[1] * z[0] + shear[2] * z[1]) ** 2
    )
