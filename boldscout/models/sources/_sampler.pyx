"""Sweeps of the sampler. Centres and widths move with the source's weights integrated out."""

import numpy as np

from libc.math cimport INFINITY, exp, log, sqrt
from libc.string cimport memcpy, memset

from boldscout.models.sources._field cimport LOG_WIDTH, N_GEOMETRY, Field, Footprint

cdef double SWITCH_RATE = 0.25  # how often a source is offered a birth or a death
cdef double TARGET_ACCEPTANCE = 0.3  # near the optimum for a random walk in four dimensions
cdef double WIDTH_STEP = 0.6  # a log width is known about this much better than a centre, in widths
cdef double LARGEST_STEP = 1.0  # in widths; a longer step would leave the source's own footprint

# A source's uniform numbers in a sweep: these, then one for each row of its geometry.
cdef enum:
    SWITCH, SWITCH_TEST, MOVE, CENTRE, ROW_TEST = 6

N_UNIFORMS = ROW_TEST


def sweep(
    Field field,
    double[:, :, ::1] geometry,  # in, out: (sources, 1 + subjects, 4)
    double[:, :, ::1] weights,  # in, out: (sources, 1 + subjects, channels); 0 where idle
    unsigned char[::1] active,  # in, out: (sources,)
    double[:, ::1] steps,  # in, out: (sources, 1 + subjects), in widths
    const double[::1] dispersion,  # (sources,)
    double log_odds,  # of a source being active, under the prior
    double tuning,  # how fast `steps` adapt; 0 after burn-in
    const double[:, :, ::1] uniforms,  # (sweeps, sources, N_UNIFORMS + 1 + subjects)
    const double[:, :, :, ::1] moves,  # standard normal: (sweeps, *geometry.shape)
    const double[:, :, :, ::1] noise,  # standard normal: (sweeps, *weights.shape)
):
    """Update every source in turn, once for each row of the random numbers."""
    cdef double[:, ::1] scratch = np.empty((geometry.shape[1], N_GEOMETRY))
    cdef double *proposal = &scratch[0, 0]
    cdef double *source
    cdef const double *uniform
    cdef const double *move
    cdef int index, k
    with nogil:
        for index in range(uniforms.shape[0]):
            for k in range(geometry.shape[0]):
                source = &geometry[k, 0, 0]
                uniform, move = &uniforms[index, k, 0], &moves[index, k, 0, 0]
                field.dispersion = dispersion[k]
                if active[k]:
                    field.add_back(source, &weights[k, 0, 0])
                if uniform[SWITCH] < SWITCH_RATE:
                    if active[k]:
                        active[k] = (
                            log(uniform[SWITCH_TEST])
                            > -log_odds - field.log_bayes_factor(field.current)
                        )
                    else:
                        active[k] = _birth(field, source, proposal, log_odds, uniform, move)
                elif active[k] and field.hierarchical and uniform[MOVE] < 0.5:
                    _move_subjects(
                        field, source, &weights[k, 0, 0], &steps[k, 0], tuning, uniform, move
                    )
                elif active[k]:
                    _move_whole(field, source, proposal, &steps[k, 0], tuning, uniform, move)
                if active[k]:
                    field.update_weights(&weights[k, 0, 0], &noise[index, k, 0, 0])
                    field.take_out(&weights[k, 0, 0])
                else:
                    memset(&weights[k, 0, 0], 0, weights.strides[0])


cdef bint _birth(
    Field field, double *geometry, double *proposal, double log_odds, const double *uniform,
    const double *move,
) noexcept nogil:
    """Offer an idle source a place drawn from the prior, which is how it relocates."""
    cdef int j, index
    for j in range(LOG_WIDTH):
        proposal[j] = field.low[j] + uniform[CENTRE + j] * (field.high[j] - field.low[j])
    proposal[LOG_WIDTH] = field.log_width + sqrt(field.log_width_variance) * move[LOG_WIDTH]
    for index in range(N_GEOMETRY, (1 + field.n_subjects) * N_GEOMETRY):
        j = index % N_GEOMETRY
        proposal[index] = proposal[j] + sqrt(field.geometry_spread[j]) * move[index]
    field.propose_all(proposal)
    if log(uniform[SWITCH_TEST]) >= log_odds + field.log_bayes_factor(field.proposed):
        return False
    field.accept_all(geometry, proposal)
    return True


cdef void _move_whole(
    Field field, double *geometry, double *proposal, double *step, double tuning,
    const double *uniform, const double *move,
) noexcept nogil:
    """Shift and scale a source in the group and in every subject at once."""
    cdef double change[N_GEOMETRY]
    cdef int index
    _random_step(field, change, geometry[LOG_WIDTH], step[0], move)
    for index in range((1 + field.n_subjects) * N_GEOMETRY):
        proposal[index] = geometry[index] + change[index % N_GEOMETRY]
    cdef double log_ratio = field.group_prior(proposal) - field.group_prior(geometry)
    if log_ratio > -INFINITY:
        field.propose_all(proposal)
        log_ratio += field.log_bayes_factor(field.proposed) - field.log_bayes_factor(field.current)
    if _metropolis(log_ratio, uniform[ROW_TEST], step, tuning):
        field.accept_all(geometry, proposal)


cdef void _move_subjects(
    Field field, double *geometry, const double *group_weights, double *steps, double tuning,
    const double *uniform, const double *move,
) noexcept nogil:
    """Move each subject's copy given the group's, then draw the group's given theirs."""
    cdef double proposal[N_GEOMETRY]
    cdef double *subject
    cdef double log_ratio
    cdef int s, j
    for s in range(field.n_subjects):
        subject = geometry + (1 + s) * N_GEOMETRY
        _random_step(field, proposal, subject[LOG_WIDTH], steps[1 + s], move + (1 + s) * N_GEOMETRY)
        for j in range(N_GEOMETRY):
            proposal[j] += subject[j]
        field.propose(s, proposal)
        log_ratio = field.subject_prior(proposal, geometry) - field.subject_prior(subject, geometry)
        log_ratio += _subject_log_bayes_factor(field, s, &field.proposed[s], group_weights)
        log_ratio -= _subject_log_bayes_factor(field, s, &field.current[s], group_weights)
        if _metropolis(log_ratio, uniform[ROW_TEST + 1 + s], &steps[1 + s], tuning):
            field.accept(s)
            memcpy(subject, proposal, sizeof(proposal))
    _draw_group(field, geometry, move)


cdef void _draw_group(Field field, double *geometry, const double *move) noexcept nogil:
    cdef double precision, linear, drawn
    cdef int s, j
    for j in range(N_GEOMETRY):
        if field.geometry_spread[j] == 0:
            continue
        precision, linear = field.n_subjects / field.geometry_spread[j], 0
        for s in range(field.n_subjects):
            linear += geometry[(1 + s) * N_GEOMETRY + j] / field.geometry_spread[j]
        if j == LOG_WIDTH:
            precision += 1 / field.log_width_variance
            linear += field.log_width / field.log_width_variance
        drawn = linear / precision + move[j] / sqrt(precision)
        # Refusing a draw outside the box is the Metropolis step for the truncated conditional.
        if j == LOG_WIDTH or field.low[j] <= drawn <= field.high[j]:
            geometry[j] = drawn


cdef double _subject_log_bayes_factor(
    Field field, int s, const Footprint *source, const double *group_weights
) noexcept nogil:
    """A subject's log Bayes factor given the group's weights, with their own integrated out."""
    cdef double quadratic = 0, determinant = 1, precision, linear, spread, mean, variance_ratio
    cdef int c
    for c in range(field.n_channels):
        spread, mean = field.dispersion * field.weight_spread[c], group_weights[c]
        precision = field.precision[s, c] * source.norm
        linear = field.precision[s, c] * source.cross[c]
        variance_ratio = 1 + spread * precision
        quadratic += (
            spread * linear * linear + mean * (2 * linear - mean * precision)
        ) / variance_ratio
        determinant *= variance_ratio
        if determinant > 1e150:
            quadratic, determinant = quadratic - log(determinant), 1
    return 0.5 * (quadratic - log(determinant))


cdef void _random_step(
    Field field, double *change, double log_width, double step, const double *move
) noexcept nogil:
    """Symmetric: the centre's step is in units of the old and new widths' geometric mean."""
    cdef int j
    change[LOG_WIDTH] = WIDTH_STEP * step * move[LOG_WIDTH]
    step *= exp(log_width + 0.5 * change[LOG_WIDTH])
    for j in range(LOG_WIDTH):
        change[j] = step * move[j] if field.high[j] > field.low[j] else 0


cdef bint _metropolis(double log_ratio, double uniform, double *step, double tuning) noexcept nogil:
    cdef bint accepted = log(uniform) < log_ratio
    if tuning > 0:
        step[0] = min(step[0] * exp(tuning * (accepted - TARGET_ACCEPTANCE)), LARGEST_STEP)
    return accepted
