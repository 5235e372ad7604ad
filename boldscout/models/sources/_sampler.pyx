"""Sweeps of the sampler. Centres and widths move with the source's weights integrated out."""

import numpy as np

from libc.math cimport INFINITY, M_PI, exp, lgamma, log, sqrt
from libc.string cimport memcpy, memset

from boldscout.models.sources._field cimport LOG_WIDTH, N_GEOMETRY, Field, Footprint

cdef double RELOCATION_RATE = 0.2  # of the jumps; the others are births or deaths
cdef double TARGET_ACCEPTANCE = 0.3  # near the optimum for a random walk in four dimensions
cdef double WIDTH_STEP = 0.6  # a log width is known about this much better than a centre, in widths
cdef double LARGEST_STEP = 1.0  # in widths; a longer step would leave the source's own footprint
cdef double NEGLIGIBLE = 15  # a component this far below another, in log density, is left out

# A source's uniform numbers in a sweep: these, then one for each row of its geometry.
cdef enum:
    JUMP, COMPONENT, JUMP_TEST, ROW_TEST

# Its normal numbers: a geometry for each of these, and one more number for a jump's dispersion.
cdef enum:
    FOR_JUMP, FOR_SUBJECTS, FOR_SHIFT, N_MOVES

N_UNIFORMS, N_NORMALS = ROW_TEST, N_MOVES


cdef class Jumps:
    """Draws from the Gaussian mixture of `proposals.Proposals`, and weighs what it drew."""

    cdef const double[:, :, ::1] means, deviations, half_precisions, coupling
    cdef const double[:, ::1] log_dispersion
    cdef const double[::1] cumulative, log_scale
    cdef double log_normaliser, dispersion_shape

    def __init__(self, proposals, prior):
        self.means, self.deviations = proposals.means, proposals.deviations
        variances = np.where(proposals.deviations > 0, proposals.deviations**2, np.inf)
        self.half_precisions = 0.5 / variances
        self.coupling, self.log_dispersion = proposals.coupling, proposals.log_dispersion
        self.cumulative, self.log_scale = np.cumsum(proposals.shares), proposals.log_scales()
        self.log_normaliser, self.dispersion_shape = prior.log_normaliser, prior.dispersion_shape

    cdef double draw(
        self, double *geometry, double uniform, const double *normal, double last
    ) noexcept nogil:
        """Fill in `geometry`, and return the dispersion."""
        cdef int m = 0, row, j, index
        cdef double offset
        while m < self.means.shape[0] - 1 and self.cumulative[m] <= uniform:
            m += 1
        for row in range(self.means.shape[1]):
            for j in range(N_GEOMETRY):
                index = row * N_GEOMETRY + j
                geometry[index] = self.means[m, row, j] + self.deviations[m, row, j] * normal[index]
                if row:
                    offset = geometry[j] - self.means[m, 0, j]
                    geometry[index] += self.coupling[m, row, j] * offset
        return exp(self.log_dispersion[m, 0] + self.log_dispersion[m, 1] * last)

    cdef double log_density(self, const double *geometry, double log_dispersion) noexcept nogil:
        cdef double total = 0, largest = -1e300, term, offset
        cdef int m, row, j
        for m in range(self.means.shape[0]):
            term = self.log_scale[m]
            for row in range(self.means.shape[1]):
                for j in range(N_GEOMETRY):
                    offset = geometry[row * N_GEOMETRY + j] - self.means[m, row, j]
                    if row:
                        offset -= self.coupling[m, row, j] * (geometry[j] - self.means[m, 0, j])
                    term -= self.half_precisions[m, row, j] * offset * offset
                if term < largest - NEGLIGIBLE:
                    break
            else:
                if self.log_dispersion[m, 1] > 0:
                    offset = log_dispersion - self.log_dispersion[m, 0]
                    term -= 0.5 * (offset / self.log_dispersion[m, 1]) ** 2
                if term > largest:
                    total, largest = total * exp(largest - term), term
                total += exp(term - largest)
        return largest + log(total)

    cdef double log_importance(
        self, Field field, const double *geometry, const Footprint *footprints
    ) noexcept nogil:
        """The log of Bayes factor × prior density / proposal density, at the field's dispersion."""
        cdef double shape = self.dispersion_shape, log_dispersion = log(field.dispersion)
        cdef double total = field.group_prior(geometry) - self.log_normaliser
        cdef int s, j
        if field.hierarchical:
            total += shape * (log(shape) - log_dispersion - 1 / field.dispersion) - lgamma(shape)
            for s in range(field.n_subjects):
                total += field.subject_prior(geometry + (1 + s) * N_GEOMETRY, geometry)
            for j in range(N_GEOMETRY):
                if field.geometry_spread[j] > 0:
                    total -= 0.5 * field.n_subjects * log(2 * M_PI * field.geometry_spread[j])
        total += field.log_bayes_factor(footprints)
        return total - self.log_density(geometry, log_dispersion)


def sweep(
    Field field,
    Jumps jumps,
    double[:, :, ::1] geometry,  # in, out: (sources, 1 + subjects, 4)
    double[:, :, ::1] weights,  # in, out: (sources, 1 + subjects, channels); 0 where idle
    unsigned char[::1] active,  # in, out: (sources,)
    double[:, ::1] steps,  # in, out: (sources, 1 + subjects), in widths
    double[::1] dispersion,  # in, out: (sources,)
    double log_odds,  # of a source being active, under the prior
    double tuning,  # how fast `steps` adapt; 0 after burn-in
    const double[:, :, ::1] uniforms,  # (sweeps, sources, N_UNIFORMS + 1 + subjects)
    const double[:, :, :, ::1] moves,  # standard normal: (sweeps, sources, N_NORMALS, 4 × rows + 1)
    const double[:, :, :, ::1] noise,  # standard normal: (sweeps, *weights.shape)
):
    """Update every source in turn, once for each row of the random numbers."""
    cdef double[:, ::1] scratch = np.empty((geometry.shape[1], N_GEOMETRY))
    cdef double *proposal = &scratch[0, 0]
    cdef double *source
    cdef const double *uniform
    cdef int index, k
    with nogil:
        for index in range(uniforms.shape[0]):
            for k in range(geometry.shape[0]):
                source, uniform = &geometry[k, 0, 0], &uniforms[index, k, 0]
                field.dispersion = dispersion[k]
                if active[k]:
                    field.add_back(source, &weights[k, 0, 0])
                # This move alone is conditional on weights, so it must precede the others.
                if active[k] and field.hierarchical:
                    _move_subjects(
                        field, source, &weights[k, 0, 0], &steps[k, 0], tuning, uniform,
                        &moves[index, k, FOR_SUBJECTS, 0],
                    )
                active[k] = _jump(
                    field, jumps, active[k], source, proposal, log_odds, uniform,
                    &moves[index, k, FOR_JUMP, 0],
                )
                dispersion[k] = field.dispersion
                if active[k]:
                    _move_whole(
                        field, source, proposal, &steps[k, 0], tuning, uniform,
                        &moves[index, k, FOR_SHIFT, 0],
                    )
                    field.update_weights(&weights[k, 0, 0], &noise[index, k, 0, 0])
                    field.take_out(&weights[k, 0, 0])
                else:
                    memset(&weights[k, 0, 0], 0, weights.strides[0])


cdef bint _jump(
    Field field, Jumps jumps, bint active, double *geometry, double *proposal, double log_odds,
    const double *uniform, const double *move,
) noexcept nogil:
    """Offer a birth, a death or a relocation. Returns whether the source is then active."""
    cdef bint relocating = uniform[JUMP] < RELOCATION_RATE
    cdef double dispersion = field.dispersion, threshold = log(uniform[JUMP_TEST])
    if relocating and not active:
        return False
    # The log weight of the present state; that of being idle is -log_odds.
    threshold += jumps.log_importance(field, geometry, field.current) if active else -log_odds
    if active and not relocating:
        return threshold >= -log_odds
    field.dispersion = jumps.draw(
        proposal, uniform[COMPONENT], move, move[(1 + field.n_subjects) * N_GEOMETRY]
    )
    if field.group_prior(proposal) > -INFINITY:
        field.propose_all(proposal)
        if threshold < jumps.log_importance(field, proposal, field.proposed):
            field.accept_all(geometry, proposal)
            return True
    field.dispersion = dispersion
    return active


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
    cdef double drawn[N_GEOMETRY]
    cdef double precision, linear
    cdef int s, j
    memcpy(drawn, geometry, sizeof(drawn))
    for j in range(N_GEOMETRY):
        if field.geometry_spread[j] == 0:
            continue
        precision, linear = field.n_subjects / field.geometry_spread[j], 0
        for s in range(field.n_subjects):
            linear += geometry[(1 + s) * N_GEOMETRY + j] / field.geometry_spread[j]
        if j == LOG_WIDTH:
            precision += 1 / field.log_width_variance
            linear += field.log_width / field.log_width_variance
        drawn[j] = linear / precision + move[j] / sqrt(precision)
    # Refusing a draw outside the region is the Metropolis step for the truncated conditional.
    if field.group_prior(drawn) > -INFINITY:
        memcpy(geometry, drawn, sizeof(drawn))


cdef double _subject_log_bayes_factor(
    Field field, int s, const Footprint *source, const double *group_weights
) noexcept nogil:
    """A subject's log Bayes factor given the group's weights, with their own integrated out."""
    cdef double quadratic = 0, determinant = 1, precision, linear, spread, mean, variance_ratio
    cdef int c
    for c in range(field.n_channels):
        spread, mean = field.dispersion * field.weight_spread[c], group_weights[c]
        precision = field.precision[s, c] * source.norms[c]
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
