"""The sequential parts of Lashkari et al.'s (2012) inference. Equation numbers are theirs."""

from libc.math cimport exp

import numpy as np


cdef extern from "sweeps.h" nogil:
    enum:
        TILE
    double activate_tile(
        long n_stimuli, long width, long stride, bint coupled, const float *gram,
        const float *log_odds, const float *cross, const float *gain, const float *penalty,
        float *active, float *linear, float *quadratic, float *tile,
    )
    double assign_voxels(
        long n_voxels, long width, const float *concentration, const float *offset,
        float *evidence, float *memberships, double *mean, double *variance, double *log_empty,
    )
    void score_outcomes(
        long n_systems, long width, const float *outcomes, const float *log_predictive,
        double *scores,
    )
    void add_outcomes(long width, const float *outcomes, float *counts, float *log_predictive)


def update_activations(
    const float[:, ::1] gram,
    const float[:, ::1] log_odds,
    const float[:, ::1] cross,
    const float[::1] gain,
    const float[::1] penalty,
    float[:, ::1] active,
):
    """Update q(x) by Eq. A.31. Return each voxel's E[x]ᵀcross and E[xᵀ gram x], and the entropy.

    gram      in      (stimuli, stimuli)  of the regressors, expected under q(h)
    log_odds  in      (stimuli, voxels)   of activation, from the voxel's systems
    cross     in      (stimuli, voxels)   regressors times the signal less its nuisance
    gain      in      (voxels,)           E[λ] E[a]
    penalty   in      (voxels,)           E[λ] E[a²]
    active    in/out  (stimuli, voxels)   q(x = 1)
    """
    cdef long n_stimuli = active.shape[0], n_voxels = active.shape[1], start = 0
    cdef bint coupled = np.count_nonzero(gram) > np.count_nonzero(np.diag(gram))
    cdef float[::1] tile = np.zeros(n_stimuli * TILE, dtype=np.float32)
    cdef float[:, ::1] sums = np.zeros((2, n_voxels), dtype=np.float32)
    cdef double entropy = 0
    with nogil:
        while start < n_voxels:
            entropy += activate_tile(
                n_stimuli, min(<long>TILE, n_voxels - start), n_voxels, coupled, &gram[0, 0],
                &log_odds[0, start], &cross[0, start], &gain[start], &penalty[start],
                &active[0, start], &sums[0, start], &sums[1, start], &tile[0],
            )
            start += TILE
    return *np.asarray(sums), entropy


def update_memberships(
    const float[::1] concentration,
    const float[::1] offset,
    float[:, ::1] evidence,
    float[:, ::1] memberships,
    double[:, ::1] counts,
):
    """Update q(z) by Eq. A.29, and return its entropy. Systems are padded to a multiple of 16.

    concentration  in      (systems,)         exp E log απ
    offset         in      (systems,)         Σ E log(1 − φ); hugely negative for padding
    evidence       spent   (voxels, systems)  Σ E[x] E log φ / (1 − φ)
    memberships    in/out  (voxels, systems)  q(z)
    counts         in/out  (3, systems)       mean, variance and log P(0) of the systems' sizes
    """
    cdef double entropy
    with nogil:
        counts[2, :] = 0
        entropy = assign_voxels(
            memberships.shape[0], memberships.shape[1], &concentration[0], &offset[0],
            &evidence[0, 0], &memberships[0, 0], &counts[0, 0], &counts[1, 0], &counts[2, 0],
        )
    return entropy


def seat_voxels(
    const float[:, ::1] outcomes,
    const Py_ssize_t[::1] subjects,
    const Py_ssize_t[::1] order,
    const double[:, ::1] uniforms,
    const float[::1] prior_counts,
    double alpha,
    double gamma,
    long min_systems,
    long max_systems,
):
    """Draw each voxel's system given those before it, in the Chinese restaurant franchise.

    outcomes      in  (voxels, 2 * stimuli)  x, then 1 − x; each half padded to a multiple of 16
    subjects      in  (voxels,)              whose each voxel is
    order         in  (voxels,)              in which they arrive
    uniforms      in  (voxels, 2)            for each arrival's system and table
    prior_counts  in  (2 * stimuli,)         the Beta prior, laid out like `outcomes`

    The first `min_systems` arrivals each open a system. Returns each voxel's system.
    """
    cdef long width = outcomes.shape[1], n_systems = 0, n_choices, k, chosen
    cdef Py_ssize_t arrival, voxel
    cdef double top, total, shared, all_tables = 0
    cdef float[:, ::1] counts = np.tile(prior_counts, (max_systems, 1))
    cdef float[:, ::1] log_predictive = np.empty_like(counts)
    cdef float[::1] nothing = np.zeros(width, dtype=np.float32)
    cdef double[:, ::1] sizes = np.zeros((np.max(subjects) + 1, max_systems))
    cdef double[::1] tables = np.zeros(max_systems), scores = np.empty(max_systems)
    cdef Py_ssize_t[::1] labels = np.empty(len(order), dtype=np.intp)
    with nogil:
        for k in range(max_systems):
            add_outcomes(width, &nothing[0], &counts[k, 0], &log_predictive[k, 0])
        for arrival in range(order.shape[0]):
            voxel, n_choices = order[arrival], min(n_systems + 1, max_systems)
            score_outcomes(n_choices, width, &outcomes[voxel, 0], &log_predictive[0, 0], &scores[0])
            top, total, shared = scores[0], 0, alpha / (all_tables + gamma)
            for k in range(n_choices):
                top = max(top, scores[k])
            for k in range(n_choices):
                total += exp(scores[k] - top) * (
                    sizes[subjects[voxel], k] + shared * (tables[k] if k < n_systems else gamma)
                )
                scores[k] = total
            chosen = n_systems if n_systems < min_systems else 0
            while chosen < n_choices - 1 and scores[chosen] < uniforms[arrival, 0] * total:
                chosen += 1
            n_systems = max(n_systems, chosen + 1)
            shared *= tables[chosen]
            if uniforms[arrival, 1] * (sizes[subjects[voxel], chosen] + shared) <= shared:
                tables[chosen] += 1
                all_tables += 1
            sizes[subjects[voxel], chosen] += 1
            labels[voxel] = chosen
            add_outcomes(width, &outcomes[voxel, 0], &counts[chosen, 0], &log_predictive[chosen, 0])
    return np.asarray(labels)
