"""The components' parameters at each node, and their prior (Section II-A and Eq. 16)."""

from libc.math cimport INFINITY, exp, fabs, floor, log, sqrt

from boldscout.models.blobs.published._franchise cimport BACKGROUND, NONE, ROOT

import numpy as np

from boldscout.models.blobs.published.model import LEAST_DETERMINANT, LEAST_VARIANCE


cdef class Components(Franchise):
    """A quantity is 0 for the height k (or the background's level μ), and 1 to 3 for the centre b.

    A node that does not use a component holds a draw from the prior given its parent, which stands
    for the integrals of Eq. 19b and 20.
    """

    def __init__(self, prior, state, generator):
        super().__init__(prior, state, generator)
        self.means, self.spreads = state.means.copy(), state.spreads.copy()
        self.shapes = state.shapes.copy()
        self.support = np.ascontiguousarray(prior.support, np.uint8)
        self.cells = np.ascontiguousarray(np.argwhere(prior.support), np.intc)
        self.first_axis, self.first_image = prior.first_axis, prior.first_image
        self.random_effects, self.spread_scales = prior.random_effects, prior.spread_scales
        self.max_height, self.width_scale = prior.max_height, prior.width_scale
        self.background_scale = prior.background_scale
        self.least_variance, self.least_determinant = LEAST_VARIANCE, LEAST_DETERMINANT

    cdef bint varies(self, int component, int quantity) noexcept nogil:
        return quantity == 0 or (component != BACKGROUND and quantity > self.first_axis)

    cdef bint is_free_shape(self, int entry) noexcept nogil:
        """Of the variances 0, 1, 2 and the correlations 01, 02, 12. A plane has no axis 0."""
        return not self.first_axis or entry == 1 or entry == 2 or entry == 5

    cdef bint is_allowed(self, const double *shape) noexcept nogil:
        cdef int axis
        for axis in range(3):
            if shape[axis] < self.least_variance or fabs(shape[3 + axis]) >= 0.5:
                return False
        return correlations_determinant(shape) >= self.least_determinant

    cdef bint accepts(self, double log_ratio) noexcept nogil:
        return log(self.uniform()) < log_ratio

    cdef double log_prior_of_mean(self, int component, int node, const double *mean) noexcept nogil:
        """Of a bump's height and centre at this node, less terms that do not depend on them."""
        cdef Py_ssize_t[3] cell
        cdef double total = 0
        cdef int axis, quantity, parent = self.parents[node]
        if node == ROOT:
            for axis in range(3):
                if not -0.5 <= mean[1 + axis] < self.support.shape[axis] - 0.5:
                    return -INFINITY
                cell[axis] = <Py_ssize_t> floor(mean[1 + axis] + 0.5)
            if self.support[cell[0], cell[1], cell[2]] and 0 < mean[0] < self.max_height:
                return 0
            return -INFINITY
        for quantity in range(4):
            if self.varies(component, quantity):
                total += (mean[quantity] - self.means[component, parent, quantity]) ** 2 / (
                    self.spreads[component, parent, quantity]
                )
        return -0.5 * total

    cdef void draw_mean(
        self, int component, int node, int quantity, double precision, double weighted_sum
    ) noexcept nogil:
        """Given a normal likelihood. Under a uniform prior, a draw outside its range is refused."""
        cdef double *mean = &self.means[component, node, 0]
        cdef double previous = mean[quantity], variance
        cdef int parent = self.parents[node]
        if node != ROOT:
            variance = self.spreads[component, parent, quantity]
            precision += 1 / variance
            weighted_sum += self.means[component, parent, quantity] / variance
        elif component == BACKGROUND:
            precision += 1 / self.background_scale ** 2
        mean[quantity] = weighted_sum / precision + self.normal() / sqrt(precision)
        if node == ROOT and component != BACKGROUND:
            if self.log_prior_of_mean(component, node, mean) < 0:
                mean[quantity] = previous

    cdef double draw_variance(
        self, double old, double count, double squares, double scale
    ) noexcept nogil:
        """A Metropolis step on the log, under a half-normal prior, given `count` deviations."""
        cdef double step = 2.4 * sqrt(2 / (count + 2)) * self.normal(), new = old * exp(step)
        cdef double log_ratio = (1 - 0.5 * count) * step - 0.5 * squares * (1 / new - 1 / old)
        log_ratio -= 0.5 * (new * new - old * old) / (scale * scale)
        return new if self.accepts(log_ratio) else old

    cdef void update_from_children(self, int component, int node) noexcept nogil:
        """The means and variances of a template, given the children that use the component."""
        cdef double count, total, squares, deviation, old
        cdef double *variance
        cdef int quantity, child
        for quantity in range(4):
            if not self.varies(component, quantity):
                continue
            count = total = squares = 0
            old = self.means[component, node, quantity]
            variance = &self.spreads[component, node, quantity]
            for child in range(node + 1, self.n_nodes):
                if self.parents[child] == node and self.customers[child, component]:
                    deviation = self.means[component, child, quantity] - old
                    count, total, squares = count + 1, total + deviation, squares + deviation ** 2
            variance[0] = self.draw_variance(
                variance[0], count, squares, self._spread_scale(component, node, quantity)
            )
            total += count * old
            self.draw_mean(component, node, quantity, count / variance[0], total / variance[0])

    cdef void draw_unused(self, int component) noexcept nogil:
        """The random effects of the nodes that do not use the component, top down."""
        cdef int node, quantity
        for node in range(self.n_nodes if self.random_effects else 0):
            if self.customers[node, component]:
                continue
            for quantity in range(4):
                if self.varies(component, quantity):
                    if node != ROOT:
                        self.draw_mean(component, node, quantity, 0, 0)
                    if node < self.first_image:
                        self.spreads[component, node, quantity] = fabs(
                            self._spread_scale(component, node, quantity) * self.normal()
                        )
            if node >= self.first_image and component != BACKGROUND:
                self._draw_shape(component, node)

    cdef void draw_candidate(self) noexcept nogil:
        Franchise.draw_candidate(self)
        if self.candidate == NONE:
            return
        cdef double *mean = &self.means[self.candidate, ROOT, 0]
        cdef int axis, cell = <int> (self.uniform() * self.cells.shape[0])
        mean[0] = self.max_height * self.uniform()
        for axis in range(self.first_axis, 3):
            mean[1 + axis] = self.cells[cell, axis] + self.uniform() - 0.5
        if self.random_effects:
            self.draw_unused(self.candidate)
        else:
            self._draw_shape(self.candidate, ROOT)

    cdef double _spread_scale(self, int component, int node, int quantity) noexcept nogil:
        cdef int kind = 2 if component == BACKGROUND else min(quantity, 1)
        return self.spread_scales[self.depths[node], kind]

    cdef void _draw_shape(self, int component, int node) noexcept nogil:
        cdef double *shape = &self.shapes[component, node, 0]
        cdef int entry
        while True:
            for entry in range(6):
                if self.is_free_shape(entry) and entry < 3:
                    shape[entry] = fabs(self.width_scale * self.normal())
                elif self.is_free_shape(entry):
                    shape[entry] = self.uniform() - 0.5
            if self.is_allowed(shape):
                return
