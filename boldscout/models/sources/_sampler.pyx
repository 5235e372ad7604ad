"""Sweeps of the sampler. Centres and widths move with the source's weights integrated out."""

import numpy as np

from libc.math cimport INFINITY, exp, log, sqrt
from libc.string cimport memcpy, memset

from boldscout.models.sources._field cimport LOG_WIDTH, N_GEOMETRY, Field, Footprint

cdef double SWITCH_RATE = 0.25  # how often a source is offered a birth or a death
cdef double TARGET_ACCEPTANCE = 0.3
cdef double WIDTH_STEP = 0.6  # a log width is known about this much better than a centre, in widths
cdef double LARGEST_STEP = 1.0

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
    cdef double *place
    cdef const double *chance
    cdef const double *move
    cdef int at, k
    with nogil:
        for at in range(uniforms.shape[0]):
            for k in range(geometry.shape[0]):
                place, chance, move = &geometry[k, 0, 0], &uniforms[at, k, 0], &moves[at, k, 0, 0]
                field.dispersion = dispersion[k]
                if active[k]:
                    field.lift(place, &weights[k, 0, 0])
                if chance[SWITCH] < SWITCH_RATE:
                    if active[k]:
                        active[k] = (
                            log(chance[SWITCH_TEST]) > -log_odds - field.evidence(field.held)
                        )
                    else:
                        active[k] = _give_birth(field, place, proposal, log_odds, chance, move)
                elif active[k] and field.hierarchical and chance[MOVE] < 0.5:
                    _move_subjects(
                        field, place, &weights[k, 0, 0], &steps[k, 0], tuning, chance, move
                    )
                elif active[k]:
                    _move_whole(field, place, proposal, &steps[k, 0], tuning, chance, move)
                if active[k]:
                    field.weigh(&weights[k, 0, 0], &noise[at, k, 0, 0])
                    field.lower(&weights[k, 0, 0])
                else:
                    memset(&weights[k, 0, 0], 0, weights.strides[0])


cdef bint _give_birth(
    Field field, double *geometry, double *proposal, double log_odds, const double *chance,
    const double *move,
) noexcept nogil:
    """Offer an idle source a place drawn from the prior, which is how it relocates."""
    cdef int j, at
    for j in range(LOG_WIDTH):
        proposal[j] = field.low[j] + chance[CENTRE + j] * (field.high[j] - field.low[j])
    proposal[LOG_WIDTH] = field.log_width + sqrt(field.log_width_variance) * move[LOG_WIDTH]
    for at in range(N_GEOMETRY, (1 + field.n_subjects) * N_GEOMETRY):
        j = at % N_GEOMETRY
        proposal[at] = proposal[j] + sqrt(field.geometry_spread[j]) * move[at]
    field.propose_all(proposal)
    if log(chance[SWITCH_TEST]) >= log_odds + field.evidence(field.proposed):
        return False
    field.accept_all(geometry, proposal)
    return True


cdef void _move_whole(
    Field field, double *geometry, double *proposal, double *step, double tuning,
    const double *chance, const double *move,
) noexcept nogil:
    """Shift and scale a source in the group and in every subject at once."""
    cdef double change[N_GEOMETRY]
    cdef int at
    _random_step(field, change, geometry[LOG_WIDTH], step[0], move)
    for at in range((1 + field.n_subjects) * N_GEOMETRY):
        proposal[at] = geometry[at] + change[at % N_GEOMETRY]
    cdef double gain = field.group_prior(proposal) - field.group_prior(geometry)
    if gain > -INFINITY:
        field.propose_all(proposal)
        gain += field.evidence(field.proposed) - field.evidence(field.held)
    if _decide(gain, chance[ROW_TEST], step, tuning):
        field.accept_all(geometry, proposal)


cdef void _move_subjects(
    Field field, double *geometry, const double *group_weights, double *steps, double tuning,
    const double *chance, const double *move,
) noexcept nogil:
    """Move each subject's copy given the group's, then draw the group's given theirs."""
    cdef double proposal[N_GEOMETRY]
    cdef double *own
    cdef double gain
    cdef int s, j
    for s in range(field.n_subjects):
        own = geometry + (1 + s) * N_GEOMETRY
        _random_step(field, proposal, own[LOG_WIDTH], steps[1 + s], move + (1 + s) * N_GEOMETRY)
        for j in range(N_GEOMETRY):
            proposal[j] += own[j]
        field.propose(s, proposal)
        gain = field.subject_prior(proposal, geometry) - field.subject_prior(own, geometry)
        gain += _subject_evidence(field, s, &field.proposed[s], group_weights)
        gain -= _subject_evidence(field, s, &field.held[s], group_weights)
        if _decide(gain, chance[ROW_TEST + 1 + s], &steps[1 + s], tuning):
            field.accept(s)
            memcpy(own, proposal, sizeof(proposal))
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


cdef double _subject_evidence(
    Field field, int s, const Footprint *source, const double *group_weights
) noexcept nogil:
    """A subject's log Bayes factor given the group's weights, with their own integrated out."""
    cdef double fit = 0, volume = 1, precision, linear, spread, mean, widen
    cdef int c
    for c in range(field.n_channels):
        spread, mean = field.dispersion * field.weight_spread[c], group_weights[c]
        precision = field.precision[s, c] * source.norm
        linear = field.precision[s, c] * source.cross[c]
        widen = 1 + spread * precision
        fit += (spread * linear * linear + mean * (2 * linear - mean * precision)) / widen
        volume *= widen
        if volume > 1e150:
            fit, volume = fit - log(volume), 1
    return 0.5 * (fit - log(volume))


cdef void _random_step(
    Field field, double *change, double log_width, double step, const double *move
) noexcept nogil:
    """Symmetric: the centre's step is in units of the old and new widths' geometric mean."""
    cdef int j
    change[LOG_WIDTH] = WIDTH_STEP * step * move[LOG_WIDTH]
    step *= exp(log_width + 0.5 * change[LOG_WIDTH])
    for j in range(LOG_WIDTH):
        change[j] = step * move[j] if field.high[j] > field.low[j] else 0


cdef bint _decide(double gain, double chance, double *step, double tuning) noexcept nogil:
    cdef bint accepted = log(chance) < gain
    if tuning > 0:
        step[0] = min(step[0] * exp(tuning * (accepted - TARGET_ACCEPTANCE)), LARGEST_STEP)
    return accepted
