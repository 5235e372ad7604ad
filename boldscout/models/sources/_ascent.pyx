"""Coordinate ascent on the variational bound, one source at a time."""

import numpy as np

from libc.math cimport exp

from boldscout.models.sources._field cimport LOG_WIDTH, N_GEOMETRY, Field, tiles_gradient


def ascend(
    Field field,
    double[:, :, ::1] geometry,  # in, out: (sources, 1 + subjects, 4)
    double[:, :, ::1] weights,  # in, out: their means, (sources, 1 + subjects, channels)
    const double[::1] dispersion,  # (sources,)
    double[:, :, ::1] norms,  # out: a basis image's sum of squares, (sources, subjects, channels)
    double[:, :, ::1] curvature,  # out: of the likelihood over geometry, (sources, subjects, 4)
    double[::1] log_bayes_factor,  # out: of each source given the others, (sources,)
    int n_sweeps,
):
    """Give each source a Newton step, kept only if the bound rises, and then its best weights."""
    cdef double[:, ::1] proposal = np.empty((geometry.shape[1], N_GEOMETRY))
    cdef double[:, ::1] gradient = np.empty((field.n_subjects, N_GEOMETRY))
    cdef double[::1] moments = np.empty(2 * field.n_channels)
    cdef double[::1] damping = np.ones(geometry.shape[0])  # the share of a Newton step to try
    cdef double *source
    cdef double *mean
    cdef double candidate, gain
    cdef int _, k, s, c
    with nogil:
        for _ in range(n_sweeps):
            for k in range(geometry.shape[0]):
                source, mean = &geometry[k, 0, 0], &weights[k, 0, 0]
                field.dispersion = dispersion[k]
                field.add_back(source, mean)
                field.update_weights(mean, NULL)
                for s in range(field.n_subjects):
                    _gradient(
                        field, s, source, mean, &moments[0], &gradient[s, 0], &curvature[k, s, 0]
                    )
                _newton_step(
                    field, source, &gradient[0, 0], &curvature[k, 0, 0], damping[k], &proposal[0, 0]
                )
                field.propose_all(&proposal[0, 0])
                log_bayes_factor[k] = field.log_bayes_factor(field.current)
                candidate = field.log_bayes_factor(field.proposed)
                gain = _log_prior(field, &proposal[0, 0]) - _log_prior(field, source)
                if candidate + gain > log_bayes_factor[k]:
                    field.accept_all(source, &proposal[0, 0])
                    field.update_weights(mean, NULL)
                    log_bayes_factor[k], damping[k] = candidate, min(2 * damping[k], 1.0)
                else:
                    damping[k] = max(0.4 * damping[k], 0.05)
                field.take_out(mean)
                for s in range(field.n_subjects):
                    for c in range(field.n_channels):
                        norms[k, s, c] = field.current[s].norms[c]


cdef void _gradient(
    Field field, int s, const double *geometry, const double *weights, double *moments,
    double *gradient, double *curvature,
) noexcept nogil:
    cdef const double *subject = weights + (1 + s) * field.n_channels
    cdef double *second_moments = moments + field.n_channels
    cdef int c
    for c in range(field.n_channels):
        moments[c] = field.precision[s, c] * subject[c]
        second_moments[c] = field.precision[s, c] * (subject[c] * subject[c] + field.variance[s, c])
    tiles_gradient(
        &field.current[s], geometry + (1 + s) * N_GEOMETRY, &field.points[0, 0, 0],
        &field.maps, moments, second_moments, gradient, curvature,
    )


cdef void _newton_step(
    Field field, const double *geometry, const double *gradient, const double *curvature,
    double damping, double *proposal,
) noexcept nogil:
    """For each coordinate, solve for the group and all subjects together."""
    cdef double floor, spread, group_precision, group_linear, precision, linear
    cdef double group, subject, optimum, limit
    cdef int j, s, index
    for j in range(N_GEOMETRY):
        # No step is longer than a width, or changes the width by more than a factor √e.
        limit = 0.5 if j == LOG_WIDTH else exp(geometry[LOG_WIDTH])
        floor, spread = 0.1 / (limit * limit), field.geometry_spread[j]
        group_precision = 1 / field.log_width_variance if j == LOG_WIDTH else 0
        group_linear = group_precision * field.log_width
        for s in range(field.n_subjects):
            precision = curvature[s * N_GEOMETRY + j] + floor
            linear = precision * geometry[(1 + s) * N_GEOMETRY + j] + gradient[s * N_GEOMETRY + j]
            group_precision += precision / (1 + spread * precision)
            group_linear += linear / (1 + spread * precision)
        group = _clip(group_linear / group_precision, geometry[j] - limit, geometry[j] + limit)
        proposal[j] = geometry[j] + damping * (group - geometry[j])
        if j == LOG_WIDTH:
            proposal[j] = max(proposal[j], field.least_log_width)
        else:
            proposal[j] = _clip(proposal[j], field.low[j], field.high[j])
        for s in range(field.n_subjects):
            index = (1 + s) * N_GEOMETRY + j
            subject, precision = geometry[index], curvature[s * N_GEOMETRY + j] + floor
            linear = precision * subject + gradient[s * N_GEOMETRY + j]
            optimum = (group + spread * linear) / (1 + spread * precision)
            subject += damping * _clip(optimum - subject, -limit, limit)
            proposal[index] = subject if spread > 0 else proposal[j]


cdef double _log_prior(Field field, const double *geometry) noexcept nogil:
    cdef double total = field.group_prior(geometry)
    cdef int s
    for s in range(field.n_subjects):
        total += field.subject_prior(geometry + (1 + s) * N_GEOMETRY, geometry)
    return total


cdef inline double _clip(double value, double low, double high) noexcept nogil:
    return min(max(value, low), high)
