"""One sweep of the paper's sampler (Appendices A and B): labels, tables, then parameters."""

from libc.math cimport INFINITY, M_PI, exp, log, sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from boldscout.models.blobs.published._components cimport Components, correlations_determinant
from boldscout.models.blobs.published._franchise cimport BACKGROUND, NONE, ROOT

import numpy as np

from boldscout.models.blobs.published.model import State


cdef extern from "experts.h" nogil:
    enum:
        EXPERT_LANES, HEIGHT, PRECISION, LOG_FACTOR, N_FIELDS
    int draw_expert(
        const float *, Py_ssize_t, int, const float *, const float *, float, double, float *
    )
    void add_surface_sums(const float *, const float *, Py_ssize_t, int, double *)


MOVES = ("shift", "reshape", "swap")

cdef enum:
    SHIFT, RESHAPE, SWAP, N_MOVES


# The voxels at one table of an image: where they lie among the sorted points, and their sums.
cdef struct Cluster:
    int start, count
    double values, squares, log_uniform


# What the log density of some voxels under one expert depends on. See add_surface_sums.
cdef struct Sums:
    double count, squares, log_constant
    double surface[3]


cdef class Gibbs(Components):
    """voxels: `model.Voxels`; state: `model.State`, which is copied."""

    cdef const float[:, ::1] voxels
    cdef const Py_ssize_t[::1] starts
    cdef const double[:, ::1] gammas  # the priors of the concentrations
    cdef double noise_scale
    cdef double[::1] noise, log_weights
    cdef int[::1] seats, live, positions, table_order
    cdef int n_live, n_clusters
    cdef float[:, ::1] experts, points
    cdef float[::1] bases, priors, weights
    cdef Cluster *clusters
    cdef long long[:, ::1] _move_counts
    cdef readonly double log_likelihood

    def __init__(self, voxels, prior, state, generator):
        super().__init__(prior, state, generator)
        self.voxels, self.starts = voxels.rows, voxels.starts.astype(np.intp)
        self.gammas, self.noise_scale = prior.concentration_priors, prior.noise_scale
        self.noise, self.seats = state.noise.copy(), state.seats.astype(np.intc)
        cdef Py_ssize_t n_voxels = len(state.seats), width = self.capacity + EXPERT_LANES
        self.live, self.positions = np.zeros((2, self.capacity), np.intc)
        self.table_order, self.log_weights = np.zeros(n_voxels, np.intc), np.zeros(self.capacity)
        self.experts = np.zeros((N_FIELDS, width), np.float32)
        self.points = np.zeros((4, n_voxels + EXPERT_LANES), np.float32)
        self.bases, self.priors, self.weights = np.zeros((3, width), np.float32)
        self._move_counts = np.zeros((N_MOVES, 2), np.longlong)
        self.clusters = <Cluster *> calloc(self.most_tables, sizeof(Cluster))
        if not self.clusters:
            raise MemoryError

    def __dealloc__(self):
        free(self.clusters)

    @property
    def move_counts(self):
        """(MOVES, 2): how often each was refused and accepted."""
        return np.array(self._move_counts)

    def export(self):
        """The present state, with the tables that are in use numbered from 0."""
        rows = np.asarray(<int[:self.n_used_tables, :5]> <int *> self.tables)
        used = rows[:, 2] > 0
        numbers = np.r_[used.cumsum() - 1, NONE]
        tables = np.c_[rows[used, :2], numbers[rows[used, 3]]]
        parameters = [self.means, self.spreads, self.shapes, self.noise, self.concentrations]
        return State(tables, numbers[np.asarray(self.seats)], *map(np.array, parameters))

    def sweep(self, int times=1):
        cdef int image, index, component, depth
        with nogil:
            for _ in range(times):
                self.draw_candidate()
                for image in range(self.n_nodes - self.first_image):
                    self._reseat_voxels(image)
                self._sort_by_table()
                for index in range(self.n_clusters if self.first_image else 0):
                    self._relabel_table(self.table_order[index])
                for image in range(self.first_image, self.n_nodes if self.random_effects else 0):
                    self._swap(image)
                for component in range(self.capacity):
                    if self.customers[ROOT, component]:
                        self._update_component(component)
                self._update_noise()
                for depth in range(self.concentrations.shape[0]):
                    self.update_concentration(depth, self.gammas[depth, 0], self.gammas[depth, 1])

    cdef int _owner(self, int node) noexcept nogil:
        """The node whose parameters an image's voxels follow."""
        return node if self.random_effects else ROOT

    cdef double _fill_expert(self, int component, int owner, float *expert) noexcept nogil:
        """All fields but LOG_FACTOR. Returns the log of the constant factor of p(x | expert)."""
        cdef const double *shape = &self.shapes[component, owner, 0]
        cdef double r01 = shape[3], r02 = shape[4], r12 = shape[5]
        cdef double determinant = correlations_determinant(shape)
        cdef int index
        for index in range(4):
            expert[HEIGHT + index] = self.means[component, owner, index]
        for index in range(3):
            expert[PRECISION + index] = (1 - shape[5 - index] ** 2) / (determinant * shape[index])
        expert[PRECISION + 3] = 2 * (r02 * r12 - r01) / (determinant * sqrt(shape[0] * shape[1]))
        expert[PRECISION + 4] = 2 * (r01 * r12 - r02) / (determinant * sqrt(shape[0] * shape[2]))
        expert[PRECISION + 5] = 2 * (r01 * r02 - r12) / (determinant * sqrt(shape[1] * shape[2]))
        determinant *= shape[0] * shape[1] * shape[2]
        return -0.5 * (log(determinant) + (3 - self.first_axis) * log(2 * M_PI))

    cdef void _list_live(self) noexcept nogil:
        """The components in use and the candidate. The background comes first."""
        cdef int component
        self.n_live = 0
        for component in range(self.capacity):
            if self.customers[ROOT, component] or component == self.candidate:
                self.live[self.n_live], self.positions[component] = component, self.n_live
                self.n_live += 1
        self.components_changed = False

    cdef void _load_experts(self, int node) noexcept nogil:
        cdef float[N_FIELDS] expert
        cdef int index, field
        self._list_live()
        self.priors[:] = 0
        for index in range(1, self.n_live):
            expert[LOG_FACTOR] = self._fill_expert(self.live[index], self._owner(node), expert)
            expert[LOG_FACTOR] -= 0.5 * log(self.noise[1] / self.noise[0])
            for field in range(N_FIELDS):
                self.experts[field, index] = expert[field]
        self.tables_changed = True

    cdef void _update_priors(self, int node, int component) noexcept nogil:
        """After a customer of this component has come or gone."""
        cdef int index
        if self.components_changed:
            self._load_experts(node)
        if self.tables_changed:
            for index in range(self.n_live):
                self.bases[index] = self.base(node, self.live[index])
                self.priors[index] = self.bases[index] + self.customers[node, self.live[index]]
            self.tables_changed = False
        index = self.positions[component]
        self.priors[index] = self.bases[index] + self.customers[node, component]

    cdef void _reseat_voxels(self, int image) noexcept nogil:
        """Eq. 9, 17 and 19: a component with the tables summed out, then a table that has it."""
        cdef int node = self.first_image + image, component
        cdef double level = self.means[BACKGROUND, self._owner(node), 0]
        cdef double half_precision = 0.5 / self.noise[0]
        cdef float[5] voxel
        cdef Py_ssize_t index
        self._load_experts(node)
        for index in range(self.starts[image], self.starts[image + 1]):
            component = self.tables[self.seats[index]].component
            self.unseat(self.seats[index])
            self._update_priors(node, component)
            memcpy(voxel, &self.voxels[index, 0], sizeof(voxel))
            voxel[4] -= half_precision * (voxel[3] - level) ** 2
            component = self.live[draw_expert(
                &self.experts[0, 0], self.experts.shape[1], self.n_live, &self.priors[0], voxel,
                0.5 / self.noise[1], self.uniform(), &self.weights[0],
            )]
            self.seats[index] = self.seat(node, component)
            self._update_priors(node, component)

    cdef void _sort_by_table(self) noexcept nogil:
        """The tables go in the order of their first voxels, which their moves do not change."""
        cdef Cluster *cluster
        cdef Py_ssize_t index
        cdef int table, field, start = 0
        for table in range(self.n_used_tables):
            self.clusters[table] = Cluster(0, 0, 0, 0, 0)
        self.n_clusters = 0
        for index in range(self.seats.shape[0]):
            table = self.seats[index]
            cluster = &self.clusters[table]
            if cluster.count == 0:
                cluster.start, self.table_order[self.n_clusters] = start, table
                start += self.tables[table].size
                self.n_clusters += 1
            for field in range(4):
                self.points[field, cluster.start + cluster.count] = self.voxels[index, field]
            cluster.count += 1
            cluster.values += self.voxels[index, 3]
            cluster.squares += (<double> self.voxels[index, 3]) ** 2
            cluster.log_uniform += self.voxels[index, 4]

    cdef void _add_table(
        self, Sums *sums, int table, int component, const float *expert, double log_constant
    ) noexcept nogil:
        cdef const Cluster *cluster = &self.clusters[table]
        sums.count += cluster.count
        sums.squares += cluster.squares
        if component == BACKGROUND:
            sums.log_constant += cluster.log_uniform
            sums.surface[1] += cluster.count
            sums.surface[2] += cluster.values
        else:
            sums.log_constant += cluster.count * log_constant
            add_surface_sums(
                expert, &self.points[0, cluster.start], self.points.shape[1], cluster.count,
                sums.surface,
            )

    cdef Sums _sums(self, int component, int owner, int table=NONE) noexcept nogil:
        """Of one table's voxels or else of all that follow this owner's component."""
        cdef float[N_FIELDS] expert
        cdef double log_constant = self._fill_expert(component, owner, expert)
        cdef Sums sums
        cdef int node
        memset(&sums, 0, sizeof(sums))
        if table != NONE:
            self._add_table(&sums, table, component, expert, log_constant)
            return sums
        for node in range(max(owner, self.first_image), owner + 1 if owner else self.n_nodes):
            table = self.first_table[node, component]
            while table != NONE:
                self._add_table(&sums, table, component, expert, log_constant)
                table = self.tables[table].next
        return sums

    cdef double _squared_error(self, const Sums *sums, int component, int owner) noexcept nogil:
        cdef double height = self.means[component, owner, 0]
        return sums.squares + height * (height * sums.surface[1] - 2 * sums.surface[2])

    cdef double _log_density(self, int component, int owner, int table=NONE) noexcept nogil:
        """log p(x, y) of the voxels of `_sums`."""
        cdef Sums sums = self._sums(component, owner, table)
        cdef double variance = self.noise[component != BACKGROUND]
        return sums.log_constant - 0.5 * (
            sums.surface[0] + sums.count * log(2 * M_PI * variance)
            + self._squared_error(&sums, component, owner) / variance
        )

    cdef void _relabel_table(self, int table) noexcept nogil:
        """Eq. 18 and 20."""
        cdef int index = 0, node = self.tables[table].node, parent = self.parents[node]
        cdef double largest = -INFINITY, total = 0
        self.unseat(self.tables[table].parent)
        if self.components_changed:
            self._list_live()
        for index in range(self.n_live):
            self.log_weights[index] = log(self.predictive(parent, self.live[index]))
            self.log_weights[index] += self._log_density(self.live[index], self._owner(node), table)
            largest = max(largest, self.log_weights[index])
        for index in range(self.n_live):
            total += exp(self.log_weights[index] - largest)
        total *= self.uniform()
        for index in range(self.n_live):
            total -= exp(self.log_weights[index] - largest)
            if total < 0:
                break
        self.relabel(table, self.live[index])
        self.tables[table].parent = self.seat(parent, self.live[index])

    cdef void _swap(self, int node) noexcept nogil:
        """Exchange the labels of two bumps of an image, if each is at a single table."""
        cdef int component, index, count = 0
        for component in range(1, self.capacity):
            index = self.first_table[node, component]
            if index != NONE and self.tables[index].next == NONE:
                self.live[count] = component
                count += 1
        if count < 2:
            return
        index = <int> (self.uniform() * count)
        cdef int first = self.live[index]
        cdef int second = self.live[(index + 1 + <int> (self.uniform() * (count - 1))) % count]
        cdef double *one = &self.means[first, node, 0]
        cdef double *other = &self.means[second, node, 0]
        cdef bint accepted = self.accepts(
            self.log_prior_of_mean(first, node, other) + self.log_prior_of_mean(second, node, one)
            - self.log_prior_of_mean(first, node, one) - self.log_prior_of_mean(second, node, other)
        )
        self._move_counts[SWAP, accepted] += 1
        if not accepted:
            return
        _exchange(one, other, 4)
        _exchange(&self.shapes[first, node, 0], &self.shapes[second, node, 0], 6)
        cdef int a = self.first_table[node, first], b = self.first_table[node, second]
        self.tables[a].parent, self.tables[b].parent = self.tables[b].parent, self.tables[a].parent
        self.relabel(a, second)
        self.relabel(b, first)

    cdef void _update_component(self, int component) noexcept nogil:
        """From the images up to the root, and then down to the nodes that do not use it."""
        cdef int node
        for node in range(self.n_nodes - 1 if self.random_effects else ROOT, -1, -1):
            if not self.customers[node, component]:
                continue
            if self.random_effects and node < self.first_image:
                self.update_from_children(component, node)
            else:
                self._update_from_voxels(component, node)
        self.draw_unused(component)

    cdef void _update_from_voxels(self, int component, int owner) noexcept nogil:
        """The height enters linearly, so it is drawn from its conditional."""
        cdef Sums sums = self._sums(component, owner)
        cdef double variance = self.noise[component != BACKGROUND]
        self.draw_mean(component, owner, 0, sums.surface[1] / variance, sums.surface[2] / variance)
        if component != BACKGROUND:
            self._update_geometry(component, owner, 1 / sqrt(sums.count + 2))

    cdef void _update_geometry(self, int component, int owner, double error) noexcept nogil:
        """Random walks of the centre and of Σ. `error` is about their relative error by the gate
        alone. The values may tell much more, so each step is shrunk by a random factor.
        """
        cdef double *mean = &self.means[component, owner, 0]
        cdef double *shape = &self.shapes[component, owner, 0]
        cdef double[6] previous
        cdef double prior_variance = self.width_scale ** 2
        cdef double current = self._log_density(component, owner), proposed, step
        cdef double scale = 2 * error * exp(-2 * self.uniform())
        cdef double log_ratio = -self.log_prior_of_mean(component, owner, mean)
        cdef int index
        memcpy(previous, mean, 4 * sizeof(double))
        for index in range(self.first_axis, 3):
            mean[1 + index] += scale * sqrt(shape[index]) * self.normal()
        log_ratio += self.log_prior_of_mean(component, owner, mean)
        proposed = self._log_density(component, owner)
        if self._count(SHIFT, self.accepts(log_ratio + proposed - current)):
            current = proposed
        else:
            memcpy(mean, previous, 4 * sizeof(double))

        scale, log_ratio = 2 * error * exp(-2 * self.uniform()), 0
        memcpy(previous, shape, sizeof(previous))
        for index in range(6):
            if not self.is_free_shape(index):
                continue
            step = scale * self.normal()
            if index < 3:
                shape[index] *= exp(step)
                log_ratio += step
                log_ratio -= 0.5 * (shape[index] ** 2 - previous[index] ** 2) / prior_variance
            else:
                shape[index] += 0.5 * step
        if self.is_allowed(shape):
            log_ratio += self._log_density(component, owner) - current
        else:
            log_ratio = -INFINITY
        if not self._count(RESHAPE, self.accepts(log_ratio)):
            memcpy(shape, previous, sizeof(previous))

    cdef void _update_noise(self) noexcept nogil:
        """The variances of the background and of the bumps. Leaves log p(x, y | labels) behind."""
        cdef double[2] counts = [0, 0], errors = [0, 0]
        cdef int index, table, component, owner, kind
        cdef Sums sums
        self.log_likelihood = 0
        for index in range(self.n_clusters):
            table = self.table_order[index]
            component, owner = self.tables[table].component, self._owner(self.tables[table].node)
            sums = self._sums(component, owner, table)
            counts[component != BACKGROUND] += sums.count
            errors[component != BACKGROUND] += self._squared_error(&sums, component, owner)
            self.log_likelihood += sums.log_constant - 0.5 * sums.surface[0]
        for kind in range(2):
            self.noise[kind] = self.draw_variance(
                self.noise[kind], counts[kind], errors[kind], self.noise_scale
            )
            self.log_likelihood -= 0.5 * (
                counts[kind] * log(2 * M_PI * self.noise[kind]) + errors[kind] / self.noise[kind]
            )

    cdef bint _count(self, int move, bint accepted) noexcept nogil:
        self._move_counts[move, accepted] += 1
        return accepted


cdef inline void _exchange(double *first, double *second, int count) noexcept nogil:
    cdef int index
    for index in range(count):
        first[index], second[index] = second[index], first[index]
