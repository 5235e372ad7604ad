/* The three updates that must visit stimuli or voxels one after another. */
#include "simd.h"

enum { TILE = 64, LANES = 16 };

/* Probabilities stop at exp(-30), so that no product of two is subnormal. */
#define LOG_FLOOR 30.0f

SIMD_INLINE void weigh_rows(const float *weights, const float *tile, long start, long stop,
                            float *out) {
    float sums[TILE / LANES][LANES];
    UNROLLED(b, TILE / LANES) EACH_LANE(i, LANES) sums[b][i] = 0;
    for (long t = start; t < stop; t++)
        UNROLLED(b, TILE / LANES) EACH_LANE(i, LANES)
            sums[b][i] += weights[t] * tile[t * TILE + b * LANES + i];
    UNROLLED(b, TILE / LANES) EACH_LANE(i, LANES) out[b * LANES + i] = sums[b][i];
}

/* q(x) of `width` <= TILE voxels, one stimulus after another (Eq. A.31). Rows of `log_odds`,
   `cross` and `active` are `stride` apart. `tile` is scratch of n_stimuli * TILE finite values.
   Adds E[x]'cross to `linear` and E[x' gram x] to `quadratic`, and returns the entropy. */
SIMD_CLONES static double activate_tile(long n_stimuli, long width, long stride, int coupled,
                                        const float *gram, const float *log_odds,
                                        const float *cross, const float *gain,
                                        const float *penalty, float *active, float *linear,
                                        float *quadratic, float *tile) {
    float entropies[TILE] = {0}, earlier[TILE] = {0}, later[TILE] = {0};
    for (long s = 0; coupled && s < n_stimuli; s++)
        EACH_LANE(i, width) tile[s * TILE + i] = active[s * stride + i];
    for (long s = 0; s < n_stimuli; s++) {
        const float *row = gram + s * n_stimuli;
        /* Rows are too many for the processor to foresee that the next tile follows this one. */
        for (long next = s * stride + TILE; next < s * stride + 2 * TILE; next += LANES) {
            __builtin_prefetch(log_odds + next, 0, 2);
            __builtin_prefetch(cross + next, 0, 2);
            __builtin_prefetch(active + next, 1, 2);
        }
        if (coupled) {
            weigh_rows(row, tile, 0, s, earlier);
            weigh_rows(row, tile, s + 1, n_stimuli, later);
        }
        const float own = row[s];
        EACH_LANE(i, width) {
            float logit = log_odds[s * stride + i] + gain[i] * cross[s * stride + i] -
                          penalty[i] * (0.5f * own + earlier[i] + later[i]);
            float size = logit < 0 ? -logit : logit;
            size = size > LOG_FLOOR ? LOG_FLOOR : size;
            float odds = simd_expf(-size), minor = odds / (1 + odds);
            float probability = logit < 0 ? minor : 1 - minor;
            entropies[i] += simd_logf(1 + odds) + size * minor;
            active[s * stride + i] = tile[s * TILE + i] = probability;
            linear[i] += probability * cross[s * stride + i];
            quadratic[i] += probability * (own + 2 * earlier[i]);
        }
    }
    double entropy = 0;
    for (long i = 0; i < width; i++) entropy += entropies[i];
    return entropy;
}

/* q(z) of one subject's voxels in turn, each given the others' counts (Eq. A.29). Rows have
   `width` values, a multiple of LANES. `evidence` is overwritten. `mean` and `variance` of the
   counts are kept current, `log_empty` gains log P(count = 0), and the entropy is returned. */
SIMD_CLONES static double assign_voxels(long n_voxels, long width, const float *concentration,
                                        const float *offset, float *evidence, float *memberships,
                                        double *mean, double *variance, double *log_empty) {
    double entropy = 0;
    for (long voxel = 0; voxel < n_voxels; voxel++) {
        float *score = evidence + voxel * width, *q = memberships + voxel * width;
        float lanes[LANES], terms[LANES] = {0};
        EACH_LANE(i, LANES) lanes[i] = -3e38f;
        for (long k = 0; k < width; k += LANES) EACH_LANE(i, LANES) {
            mean[k + i] -= q[k + i];
            variance[k + i] -= q[k + i] * (1 - q[k + i]);
            float others = (float)mean[k + i], spread = (float)variance[k + i];
            float size = concentration[k + i] + (others > 0 ? others : 0);
            spread = spread > 0 ? spread : 0;
            score[k + i] += offset[k + i] + simd_logf(size) - spread / (2 * size * size);
            lanes[i] = score[k + i] > lanes[i] ? score[k + i] : lanes[i];
        }
        float top = lanes[0];
        for (long i = 1; i < LANES; i++) top = lanes[i] > top ? lanes[i] : top;
        EACH_LANE(i, LANES) lanes[i] = 0;
        for (long k = 0; k < width; k += LANES) EACH_LANE(i, LANES) {
            float shifted = score[k + i] - top, weight = simd_expf(shifted);
            q[k + i] = shifted > -LOG_FLOOR ? weight : 0;
            lanes[i] += q[k + i];
            terms[i] += q[k + i] * shifted;
        }
        float total = simd_sum16(lanes), scale = 1 / total;
        entropy += simd_logf(total) - simd_sum16(terms) * scale;
        for (long k = 0; k < width; k += LANES) EACH_LANE(i, LANES) {
            float share = q[k + i] * scale, rest = 1 - share;
            q[k + i] = share;
            mean[k + i] += share;
            variance[k + i] += share * rest;
            log_empty[k + i] += simd_logf(rest > 1e-30f ? rest : 1e-30f);
        }
    }
    return entropy;
}

/* The log probability of a voxel's `outcomes` (active, then inactive) in each system. */
SIMD_CLONES static void score_outcomes(long n_systems, long width, const float *outcomes,
                                       const float *log_predictive, double *scores) {
    for (long k = 0; k < n_systems; k++) {
        float lanes[LANES] = {0};
        for (long s = 0; s < width; s += LANES)
            EACH_LANE(i, LANES) lanes[i] += outcomes[s + i] * log_predictive[k * width + s + i];
        scores[k] = simd_sum16(lanes);
    }
}

/* Add a voxel's outcomes to a system's Beta counts, and renew its predictive probabilities. */
SIMD_CLONES static void add_outcomes(long width, const float *outcomes, float *counts,
                                     float *log_predictive) {
    const long half = width / 2;
    EACH_LANE(s, half) {
        float on = counts[s] += outcomes[s], off = counts[half + s] += outcomes[half + s];
        log_predictive[s] = simd_logf(on / (on + off));
        log_predictive[half + s] = simd_logf(off / (on + off));
    }
}
