"""The Metropolis sampler of Gershman et al. (2011), one block of coordinates at a time.

With G = XᵀX and the residual R = XᵀY - G W F of all other sources, one source adds
τ (w · R f - |f|² wᵀG w / 2) to the log likelihood. A source's `geometry` is μ and then λ, in rows
for the group and each subject. Without the hierarchy, the one subject has the group's prior.
"""

import numpy as np

from libc.math cimport INFINITY, M_SQRT2, erf, exp, lgamma, log, sqrt
from libc.string cimport memcpy

from boldscout.models.sources._field cimport (
    Footprint,
    Maps,
    tiles_place,
    tiles_project,
    tiles_restore,
    tiles_subtract,
)

cdef double TARGET_ACCEPTANCE = 0.25  # the paper tuned its proposals to more than 0.15

cdef enum:
    DECAY = 3  # the place of λ in a geometry
    N_GEOMETRY = 4

# A row's blocks of coordinates: these two, then each weight.
cdef enum:
    CENTRE, WIDTH, WEIGHTS


cdef class Metropolis:
    cdef const float[:, :, ::1] points
    cdef const float[:, ::1] bounds
    cdef const int[::1] first_tile
    cdef const double[:, :, ::1] grams
    cdef const unsigned char[::1] free
    cdef double[::1] product
    cdef double tau, weight_variance, weight_spread, zeta, rho, kappa, nu, tuning
    cdef int n_subjects, n_covariates
    cdef Maps maps
    cdef Footprint current, proposed
    cdef object buffers

    def __init__(self, voxels, grams, free, prior, float[:, :, ::1] residual):
        """Writes `residual`. `free` is 1 for each of the three axes that has an extent."""
        self.points, self.bounds, self.first_tile = voxels.points, voxels.bounds, voxels.first_tile
        self.grams, self.free = grams, free
        self.n_subjects, self.n_covariates = grams.shape[:2]
        self.tau, self.zeta, self.nu = prior.tau, prior.zeta, prior.nu
        self.rho, self.kappa, self.weight_spread = prior.rho, prior.kappa, prior.sigma**2
        self.weight_variance = (prior.sigma0 if self.n_subjects > 1 else prior.sigma) ** 2
        self.product = np.empty(self.n_covariates)
        self.maps = Maps(&residual[0, 0, 0], NULL, self.n_covariates, 0)
        cdef int[:, ::1] tiles = np.empty((2, len(residual)), np.intc)
        cdef float[:, ::1] values = np.empty((2, len(residual) * residual.shape[2]), np.float32)
        cdef double[:, ::1] sums = np.empty((4, self.n_covariates))
        self.buffers = tiles, values, sums, residual
        self.current = Footprint(&tiles[0, 0], &values[0, 0], &sums[0, 0], &sums[1, 0], 0, 0)
        self.proposed = Footprint(&tiles[1, 0], &values[1, 0], &sums[2, 0], &sums[3, 0], 0, 0)

    def sweep(
        self,
        double[:, :, ::1] geometry,  # in, out: (sources, 1 + subjects, 4)
        double[:, :, ::1] weights,  # in, out: (sources, 1 + subjects, covariates)
        double[:, :, ::1] variances,  # in, out: of proposals, (sources, rows, 2 + covariates)
        double tuning,  # how fast `variances` adapt; 0 after burn-in
        const double[:, :, ::1] uniforms,  # shaped as `variances`
        const double[:, :, ::1] normals,  # (sources, 1 + subjects, 3 + covariates)
        const double[:, ::1] decays,  # the gamma proposals for λ, (sources, 1 + subjects)
    ):
        """Update each source: in each subject in turn, and then in the group."""
        cdef int k, row
        self.tuning = tuning
        with nogil:
            for k in range(geometry.shape[0]):
                for row in range(1, 1 + self.n_subjects):
                    self.update_row(
                        row, &geometry[k, 0, 0], &weights[k, 0, 0], &variances[k, row, 0],
                        &uniforms[k, row, 0], &normals[k, row, 0], decays[k, row],
                    )
                if self.n_subjects > 1:
                    self.update_row(
                        0, &geometry[k, 0, 0], &weights[k, 0, 0], &variances[k, 0, 0],
                        &uniforms[k, 0, 0], &normals[k, 0, 0], decays[k, 0],
                    )
                else:
                    memcpy(&geometry[k, 0, 0], &geometry[k, 1, 0], geometry.strides[1])
                    memcpy(&weights[k, 0, 0], &weights[k, 1, 0], weights.strides[1])

    def log_prior(self, const double[:, :, ::1] geometry, const double[:, :, ::1] weights):
        """Of all parameters, up to a constant."""
        cdef double total = 0
        cdef int k, c, row = self.n_subjects == 1
        for k in range(geometry.shape[0]):
            total += self.geometry_prior(row, &geometry[k, row, 0], &geometry[k, 0, 0])
            for c in range(self.n_covariates):
                total += self.weight_prior(row, weights[k, row, c], &weights[k, 0, c])
        return total

    cdef void update_row(
        self, int row, double *geometry, double *weights, double *variances, const double *uniform,
        const double *normal, double decay,
    ) noexcept nogil:
        """Row 0, the group's, has no likelihood."""
        cdef double *mine = weights + row * self.n_covariates
        cdef double *place = geometry + row * N_GEOMETRY
        cdef double proposal[N_GEOMETRY]
        cdef double step, log_ratio, hastings
        cdef int c, j
        if row:
            self.place(&self.current, row, place)
            self.multiply(row, mine)
            tiles_restore(&self.current, &self.maps, &self.product[0])
        for c in range(self.n_covariates):
            step = sqrt(variances[WEIGHTS + c]) * normal[DECAY + c]
            log_ratio = self.weight_prior(row, mine[c] + step, weights + c)
            log_ratio -= self.weight_prior(row, mine[c], weights + c)
            if row:
                log_ratio += self.tau * step * (
                    self.current.cross[c]
                    - self.current.norm * (self.product[c] + step * self.grams[row - 1, c, c] / 2)
                )
            if self.accepts(log_ratio, uniform[WEIGHTS + c], variances + WEIGHTS + c):
                mine[c] += step
                for j in range(self.n_covariates if row else 0):
                    self.product[j] += step * self.grams[row - 1, c, j]
        memcpy(proposal, place, sizeof(proposal))
        for j in range(DECAY):
            proposal[j] += self.free[j] * sqrt(variances[CENTRE]) * normal[j]
        self.move(row, geometry, mine, proposal, 0, uniform[CENTRE], variances + CENTRE)
        memcpy(proposal, place, sizeof(proposal))
        proposal[DECAY] = decay
        hastings = _log_gamma(place[DECAY], decay, variances[WIDTH])
        hastings -= _log_gamma(decay, place[DECAY], variances[WIDTH])
        self.move(row, geometry, mine, proposal, hastings, uniform[WIDTH], variances + WIDTH)
        if row:
            tiles_subtract(&self.current, &self.maps, &self.product[0])

    cdef void move(
        self, int row, double *geometry, const double *weights, const double *proposal,
        double log_ratio, double uniform, double *variance,
    ) noexcept nogil:
        cdef double *place = geometry + row * N_GEOMETRY
        cdef Footprint former = self.current
        cdef int c
        log_ratio += self.geometry_prior(row, proposal, geometry)
        log_ratio -= self.geometry_prior(row, place, geometry)
        if row and log_ratio > -INFINITY:
            self.place(&self.proposed, row, proposal)
            tiles_project(&self.proposed, &self.maps)
            for c in range(self.n_covariates):
                log_ratio += self.tau * weights[c] * (
                    self.proposed.cross[c] - former.cross[c]
                    - (self.proposed.norm - former.norm) * self.product[c] / 2
                )
        if self.accepts(log_ratio, uniform, variance):
            memcpy(place, proposal, N_GEOMETRY * sizeof(double))
            self.current, self.proposed = self.proposed, former

    cdef void place(self, Footprint *source, int row, const double *geometry) noexcept nogil:
        cdef double radial[N_GEOMETRY]
        memcpy(radial, geometry, sizeof(radial))
        radial[DECAY] = -0.5 * log(2 * geometry[DECAY])
        tiles_place(
            source, radial, &self.points[0, 0, 0], &self.bounds[0, 0], self.bounds.shape[1],
            self.first_tile[row - 1], self.first_tile[row],
        )

    cdef void multiply(self, int row, const double *weights) noexcept nogil:
        """Set `product` to G w."""
        cdef int c, j
        for c in range(self.n_covariates):
            self.product[c] = 0
            for j in range(self.n_covariates):
                self.product[c] += self.grams[row - 1, c, j] * weights[j]

    cdef double weight_prior(self, int row, double value, const double *group) noexcept nogil:
        """The terms of the log prior that hold this row's weight; `group` points into row 0."""
        if row and self.n_subjects > 1:
            return -0.5 * (value - group[0]) ** 2 / self.weight_spread
        cdef double total = -0.5 * value * value / self.weight_variance
        cdef int s
        for s in range(1, 1 + self.n_subjects if row == 0 else 0):
            total -= 0.5 * (group[s * self.n_covariates] - value) ** 2 / self.weight_spread
        return total

    cdef double geometry_prior(
        self, int row, const double *value, const double *geometry
    ) noexcept nogil:
        """The terms of the log prior that hold this row's centre and λ."""
        cdef int j, s
        for j in range(DECAY):
            if self.free[j] and not 0 <= value[j] <= 1:
                return -INFINITY
        if not value[DECAY] > 0:
            return -INFINITY
        if row and self.n_subjects > 1:
            return self.truncated_normal(value, geometry)
        cdef double total = (self.rho - 1) * log(value[DECAY]) - value[DECAY] / self.kappa
        for s in range(1, 1 + self.n_subjects if row == 0 else 0):
            total += self.truncated_normal(geometry + s * N_GEOMETRY, value)
        return total

    cdef double truncated_normal(self, const double *value, const double *mean) noexcept nogil:
        """Equations 8 and 9. The mass that truncation leaves depends on the group's values."""
        cdef double total = -0.5 * (value[DECAY] - mean[DECAY]) ** 2 / self.nu
        cdef double mass = 1 + erf(mean[DECAY] / sqrt(2 * self.nu))
        cdef double scale = M_SQRT2 * sqrt(self.zeta)
        cdef int j
        for j in range(DECAY):
            if self.free[j]:
                total -= 0.5 * (value[j] - mean[j]) ** 2 / self.zeta
                mass *= erf((1 - mean[j]) / scale) + erf(mean[j] / scale)
        return total - log(mass)

    cdef bint accepts(self, double log_ratio, double uniform, double *variance) noexcept nogil:
        cdef bint accepted = log(uniform) < log_ratio
        if self.tuning > 0:
            variance[0] *= exp(2 * self.tuning * (accepted - TARGET_ACCEPTANCE))
        return accepted


cdef double _log_gamma(double value, double mean, double variance) noexcept nogil:
    cdef double rate = mean / variance, shape = mean * rate
    return shape * log(rate) + (shape - 1) * log(value) - rate * value - lgamma(shape)
