"""The Chinese restaurant franchise of Eq. 8, 13 and 14, on a tree of any depth.

Each node is a restaurant. An image's customers are its voxels, and those of any other node are its
children's tables. The root has one table for each component. Its first customer is a fixed one,
who makes the first component the background.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport exp, lgamma, log, sqrt
from libc.stdlib cimport calloc, free
from scipy.special.cython_special cimport ndtri

import numpy as np


cdef class Franchise:
    """The integral over a new component is that of Neal's algorithm 8: one `candidate` from the
    prior stands for all of them, and a component that loses its last customer takes its place.
    """

    def __init__(self, prior, state, generator):
        self.parents, self.depths = prior.parents.astype(np.intc), prior.depths.astype(np.intc)
        self.n_nodes, self.capacity = len(prior.parents), prior.capacity
        self.concentrations = state.concentrations.copy()
        self._generator = generator
        self._bits = <bitgen_t *> PyCapsule_GetPointer(
            generator.bit_generator.capsule, "BitGenerator"
        )
        self.most_tables = len(self.concentrations) * len(state.seats) + 1
        self.tables = <Table *> calloc(self.most_tables, sizeof(Table))
        if not self.tables:
            raise MemoryError
        self.free_table = self.candidate = NONE
        self.first_table = np.full((self.n_nodes, self.capacity), NONE, np.intc)
        self.customers = np.zeros((self.n_nodes, self.capacity), np.intc)
        self.n_customers, self.n_tables = np.zeros((2, self.n_nodes), np.intc)
        for node, component, parent in state.tables.tolist():
            self._open_table(node, component, parent)
        parents = state.tables[:, 2]
        sizes = np.bincount(np.r_[0, state.seats, parents[parents >= 0]])
        for table, size in enumerate(sizes.tolist()):
            self._add_customers(table, size)

    def __dealloc__(self):
        free(self.tables)

    def root_and_group_weights(self, int n_nodes, components):
        """(components, nodes): the probability that a node's next customer takes each."""
        return np.array([[self.predictive(node, k) for node in range(n_nodes)] for k in components])

    cdef double uniform(self) noexcept nogil:
        return self._bits.next_double(self._bits.state)

    cdef double normal(self) noexcept nogil:
        return ndtri(max(self.uniform(), 1e-300))

    cdef void draw_candidate(self) noexcept nogil:
        """Give the candidate the first free place, if any is left. A subclass draws its values."""
        cdef int component
        self.candidate, self.components_changed = NONE, True
        for component in range(self.capacity):
            if self.customers[ROOT, component] == 0:
                self.candidate = component
                return

    cdef double base(self, int node, int component) noexcept nogil:
        """The weight of a new table with this component, beside the sizes of the old ones."""
        cdef double concentration = self.concentrations[self.depths[node]]
        if node == ROOT:
            return concentration * (component == self.candidate)
        return concentration * self.predictive(self.parents[node], component)

    cdef double predictive(self, int node, int component) noexcept nogil:
        return (self.customers[node, component] + self.base(node, component)) / (
            self.n_customers[node] + self.concentrations[self.depths[node]]
        )

    cdef int seat(self, int node, int component) noexcept nogil:
        """Add a customer who has this component, and return their table."""
        cdef int parent, table = self.first_table[node, component]
        cdef double rest
        if table != NONE and node != ROOT:
            rest = self.uniform() * (self.customers[node, component] + self.base(node, component))
            while table != NONE and rest >= self.tables[table].size:
                rest -= self.tables[table].size
                table = self.tables[table].next
        if table == NONE:
            parent = NONE if node == ROOT else self.seat(self.parents[node], component)
            table = self._open_table(node, component, parent)
        self._add_customers(table, 1)
        if node == ROOT and component == self.candidate:
            self.draw_candidate()
        return table

    cdef void unseat(self, int table) noexcept nogil:
        cdef Table *left = &self.tables[table]
        self._add_customers(table, -1)
        if left.size:
            return
        self._unlink(table)
        self.n_tables[left.node] -= 1
        left.next, self.free_table, self.tables_changed = self.free_table, table, True
        if left.node == ROOT:
            self.candidate, self.components_changed = left.component, True
        else:
            self.unseat(left.parent)

    cdef void relabel(self, int table, int component) noexcept nogil:
        """Give a table and its customers another component. The caller sees to its parent."""
        cdef int size = self.tables[table].size
        self._add_customers(table, -size)
        self._unlink(table)
        self.tables[table].component = component
        self._link(table)
        self._add_customers(table, size)

    cdef void update_concentration(self, int depth, double shape, double rate) noexcept nogil:
        """A Metropolis step on log α, under a gamma prior. A node adds αᵀ Γ(α) / Γ(α + n)."""
        cdef double old = self.concentrations[depth], n
        cdef int node
        for node in range(self.n_nodes):
            shape += self.n_tables[node] * (self.depths[node] == depth)
        cdef double step = 2.4 * self.normal() / sqrt(shape), new = old * exp(step)
        cdef double log_ratio = shape * step - rate * (new - old)
        for node in range(self.n_nodes):
            if self.depths[node] == depth:
                n = self.n_customers[node]
                log_ratio += lgamma(new) - lgamma(new + n) - lgamma(old) + lgamma(old + n)
        if log(self.uniform()) < log_ratio:
            self.concentrations[depth] = new

    cdef int _open_table(self, int node, int component, int parent) noexcept nogil:
        cdef int table = self.free_table
        if table == NONE:
            table = self.n_used_tables
            self.n_used_tables += 1
        else:
            self.free_table = self.tables[table].next
        self.tables[table] = Table(node, component, 0, parent, NONE)
        self._link(table)
        self.n_tables[node] += 1
        self.tables_changed = True
        return table

    cdef void _add_customers(self, int table, int count) noexcept nogil:
        cdef Table *seated = &self.tables[table]
        seated.size += count
        self.customers[seated.node, seated.component] += count
        self.n_customers[seated.node] += count

    cdef void _link(self, int table) noexcept nogil:
        cdef int *first = &self.first_table[self.tables[table].node, self.tables[table].component]
        self.tables[table].next, first[0] = first[0], table

    cdef void _unlink(self, int table) noexcept nogil:
        cdef int *link = &self.first_table[self.tables[table].node, self.tables[table].component]
        while link[0] != table:
            link = &self.tables[link[0]].next
        link[0] = self.tables[table].next
