from numpy.random cimport bitgen_t

cdef enum:
    ROOT = 0
    BACKGROUND = 0
    NONE = -1


cdef struct Table:
    int node, component, size
    int parent  # the table at which this one is a customer
    int next  # of the node's tables with this component, or of the free tables


cdef class Franchise:
    cdef const int[::1] parents, depths
    cdef double[::1] concentrations
    cdef Table *tables
    cdef Py_ssize_t most_tables
    cdef int n_nodes, capacity, n_used_tables, free_table
    cdef readonly int candidate
    cdef int[:, ::1] first_table, customers
    cdef int[::1] n_customers, n_tables
    cdef bint tables_changed, components_changed
    cdef bitgen_t *_bits
    cdef object _generator

    cdef double uniform(self) noexcept nogil
    cdef double normal(self) noexcept nogil
    cdef void draw_candidate(self) noexcept nogil
    cdef double base(self, int node, int component) noexcept nogil
    cdef double predictive(self, int node, int component) noexcept nogil
    cdef int seat(self, int node, int component) noexcept nogil
    cdef void unseat(self, int table) noexcept nogil
    cdef void relabel(self, int table, int component) noexcept nogil
    cdef void update_concentration(self, int depth, double shape, double rate) noexcept nogil
    cdef int _open_table(self, int node, int component, int parent) noexcept nogil
    cdef void _add_customers(self, int table, int count) noexcept nogil
    cdef void _link(self, int table) noexcept nogil
    cdef void _unlink(self, int table) noexcept nogil
