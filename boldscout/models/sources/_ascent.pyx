"""Coordinate ascent on the variational bound, one source at a time."""

import numpy as np

from libc.math cimport exp

from boldscout.models.sources._field cimport LOG_WIDTH, N_GEOMETRY, Field, tiles_slope


def ascend(
    Field field,
    double[:, :, ::1] geometry,  # in, out: (sources, 1 + subjects, 4)
    double[:, :, ::1] weights,  # in, out: their means, (sources, 1 + subjects, channels)
    const double[::1] dispersion,  # (sources,)
    double[:, ::1] norm,  # out: each basis image's weighted sum of squares, (sources, subjects)
    double[:, :, ::1] curvature,  # out: of the likelihood over geometry, (sources, subjects, 4)
    double[::1] evidence,  # out: each source's log Bayes factor given the others, (sources,)
    int n_sweeps,
):
    """Give each source a Newton step, kept only if the bound rises, and then its best weights."""
    cdef double[:, ::1] proposal = np.empty((geometry.shape[1], N_GEOMETRY))
    cdef double[:, ::1] gradient = np.empty((field.n_subjects, N_GEOMETRY))
    cdef double[::1] pull = np.empty(field.n_channels)
    cdef double[::1] damping = np.ones(geometry.shape[0])  # the share of a Newton step to try
    cdef double *place
    cdef double *mean
    cdef double offered, gain
    cdef int _, k, s
    with nogil:
        for _ in range(n_sweeps):
            for k in range(geometry.shape[0]):
                place, mean = &geometry[k, 0, 0], &weights[k, 0, 0]
                field.dispersion = dispersion[k]
                field.lift(place, mean)
                field.weigh(mean, NULL)
                for s in range(field.n_subjects):
                    _slope(field, s, place, mean, &pull[0], &gradient[s, 0], &curvature[k, s, 0])
                _newton_step(
                    field, place, &gradient[0, 0], &curvature[k, 0, 0], damping[k], &proposal[0, 0]
                )
                field.propose_all(&proposal[0, 0])
                evidence[k], offered = field.evidence(field.held), field.evidence(field.proposed)
                gain = _log_prior(field, &proposal[0, 0]) - _log_prior(field, place)
                if offered + gain > evidence[k]:
                    field.accept_all(place, &proposal[0, 0])
                    field.weigh(mean, NULL)
                    evidence[k], damping[k] = offered, min(2 * damping[k], 1.0)
                else:
                    damping[k] = max(0.4 * damping[k], 0.05)
                field.lower(mean)
                for s in range(field.n_subjects):
                    norm[k, s] = field.held[s].norm


cdef void _slope(
    Field field, int s, const double *geometry, const double *weights, double *pull,
    double *gradient, double *curvature,
) noexcept nogil:
    cdef const double *own = weights + (1 + s) * field.n_channels
    cdef double stiffness = 0
    cdef int c
    for c in range(field.n_channels):
        pull[c] = field.precision[s, c] * own[c]
        stiffness += field.precision[s, c] * (own[c] * own[c] + field.variance[s, c])
    tiles_slope(
        &field.held[s], geometry + (1 + s) * N_GEOMETRY, &field.points[0, 0, 0],
        &field.residual[0, 0, 0], field.n_channels, pull, stiffness, gradient, curvature,
    )


cdef void _newton_step(
    Field field, const double *geometry, const double *gradient, const double *curvature,
    double damping, double *proposal,
) noexcept nogil:
    """For each coordinate, solve for the group and all subjects together."""
    cdef double floor, spread, pooled, pooled_linear, precision, linear, group, own, aim, limit
    cdef int j, s, at
    for j in range(N_GEOMETRY):
        # No step is longer than a width, or changes the width by more than a factor √e.
        limit = 0.5 if j == LOG_WIDTH else exp(geometry[LOG_WIDTH])
        floor, spread = 0.1 / (limit * limit), field.geometry_spread[j]
        pooled = 1 / field.log_width_variance if j == LOG_WIDTH else 0
        pooled_linear = pooled * field.log_width
        for s in range(field.n_subjects):
            precision = curvature[s * N_GEOMETRY + j] + floor
            linear = precision * geometry[(1 + s) * N_GEOMETRY + j] + gradient[s * N_GEOMETRY + j]
            pooled += precision / (1 + spread * precision)
            pooled_linear += linear / (1 + spread * precision)
        group = _clip(pooled_linear / pooled, geometry[j] - limit, geometry[j] + limit)
        proposal[j] = geometry[j] + damping * (group - geometry[j])
        if j != LOG_WIDTH:
            proposal[j] = _clip(proposal[j], field.low[j], field.high[j])
        for s in range(field.n_subjects):
            at = (1 + s) * N_GEOMETRY + j
            own, precision = geometry[at], curvature[s * N_GEOMETRY + j] + floor
            linear = precision * own + gradient[s * N_GEOMETRY + j]
            aim = (group + spread * linear) / (1 + spread * precision)
            own += damping * _clip(aim - own, -limit, limit)
            proposal[at] = own if spread > 0 else proposal[j]


cdef double _log_prior(Field field, const double *geometry) noexcept nogil:
    cdef double total = field.group_prior(geometry)
    cdef int s
    for s in range(field.n_subjects):
        total += field.subject_prior(geometry + (1 + s) * N_GEOMETRY, geometry)
    return total


cdef inline double _clip(double value, double low, double high) noexcept nogil:
    return min(max(value, low), high)
