/* The binary model's updates for a few voxels. Rows of conditions have `width` floats and rows of
   systems have `lanes`, both multiples of 16. */
#include <math.h>

#include "simd.h"

#define BINARY_GROUP 4
#define LARGEST_EVIDENCE 30.0f
#define NEGLIGIBLE_SHARE 1e-5f

typedef int32_t i32x16 __attribute__((vector_size(64), aligned(4), may_alias));

/* `on` is exp E log φ and `off` is exp E log(1 - φ). A voxel whose data alone give a condition the
   probability p of being active has the likelihood off + (on - off) p under a system. */
typedef struct {
    int n_conditions, width, n_systems, lanes;
    const float *off_by_condition, *rise_by_condition; /* (conditions, lanes) */
    const float *off, *on;                             /* (systems, width) */
    const float *log_weights;                          /* (lanes) */
} Systems;

typedef struct {
    double dof, amplitude_mean, amplitude_variance, noise_shape, noise_rate;
} SessionPrior;

SIMD_INLINE float clipped(float evidence) {
    evidence = evidence < LARGEST_EVIDENCE ? evidence : LARGEST_EVIDENCE;
    return evidence > -LARGEST_EVIDENCE ? evidence : -LARGEST_EVIDENCE;
}

/* Log likelihoods of BINARY_GROUP voxels under 16 systems, as one product over the conditions.
   Its exponent is moved out every eight terms, so one logarithm serves them all. */
SIMD_INLINE void score_group(const Systems *systems, int first, const float *alone, float *scores) {
    f32x16 product[BINARY_GROUP];
    i32x16 octaves[BINARY_GROUP];
    for (int v = 0; v < BINARY_GROUP; v++) product[v] = (f32x16){0} + 1, octaves[v] = (i32x16){0};
    for (int start = 0; start < systems->n_conditions; start += 8) {
        int stop = start + 8 < systems->n_conditions ? start + 8 : systems->n_conditions;
        for (int s = start; s < stop; s++) {
            int at = s * systems->lanes + first;
            f32x16 off = *(const f32x16 *)(systems->off_by_condition + at);
            f32x16 rise = *(const f32x16 *)(systems->rise_by_condition + at);
            for (int v = 0; v < BINARY_GROUP; v++)
                product[v] *= off + rise * alone[v * systems->width + s];
        }
        for (int v = 0; v < BINARY_GROUP; v++) {
            octaves[v] += ((i32x16)product[v] >> 23) - 127;
            product[v] = (f32x16)(((i32x16)product[v] & 0x007fffff) | 0x3f800000);
        }
    }
    for (int v = 0; v < BINARY_GROUP; v++) {
        float *score = scores + v * systems->lanes + first;
        *(f32x16 *)score = product[v];
        #pragma omp simd
        for (int k = 0; k < 16; k++) score[k] = simd_logf(score[k]);
        *(f32x16 *)score += __builtin_convertvector(octaves[v], f32x16) * 0.69314718f
                            + *(const f32x16 *)(systems->log_weights + first);
    }
}

/* Turn scores into probabilities in place, and return the log of their sum. */
SIMD_INLINE float normalise(float *scores, int lanes) {
    float best = -1e30f, total = 0;
    for (int k = 0; k < lanes; k++) best = scores[k] > best ? scores[k] : best;
    for (int first = 0; first < lanes; first += 16) {
        #pragma omp simd reduction(+ : total)
        for (int k = 0; k < 16; k++) {
            float behind = scores[first + k] - best;
            total += scores[first + k] = behind > -30 ? simd_expf(behind) : 0;
        }
    }
    for (int first = 0; first < lanes; first += 16) *(f32x16 *)(scores + first) *= 1 / total;
    return best + simd_logf(total);
}

/* The joint posterior of system and activations for `n_voxels` voxels.
     evidence     in: (voxels, width) log likelihood ratios of active against silent
     alone        scratch: (voxels rounded up to BINARY_GROUP, width)
     shares       out: (voxels rounded up, lanes) the probability of each system
     activations  out: (voxels, width) the probability of each activation
     counts, active  gain the expected voxels (systems) and activations (systems, width)
   Returns the expected log prior of both, plus their entropy. */
SIMD_CLONES static double binary_memberships(
    const Systems *systems, const float *restrict evidence, int n_voxels, float *restrict alone,
    float *restrict shares, float *restrict activations, double *restrict counts,
    float *restrict active
) {
    const int width = systems->width, lanes = systems->lanes;
    #pragma omp simd
    for (int at = 0; at < n_voxels * width; at++) alone[at] = 1 / (1 + simd_expf(-evidence[at]));
    for (int v = 0; v < n_voxels; v += BINARY_GROUP)
        for (int first = 0; first < lanes; first += 16)
            score_group(systems, first, alone + v * width, shares + v * lanes);

    /* Each padded condition adds log 2 below. */
    double bound = -0.6931471805599453 * n_voxels * (width - systems->n_conditions);
    for (int v = 0; v < n_voxels; v++) bound += normalise(shares + v * lanes, lanes);
    memset(activations, 0, sizeof(float) * n_voxels * width);
    for (int v = 0; v < n_voxels; v++) {
        for (int k = 0; k < systems->n_systems; k++) {
            float share = shares[v * lanes + k];
            if (share < NEGLIGIBLE_SHARE) continue;
            counts[k] += share;
            for (int s = 0; s < width; s += 16) {
                f32x16 p = *(const f32x16 *)(alone + v * width + s);
                f32x16 on = *(const f32x16 *)(systems->on + k * width + s) * p;
                f32x16 off = *(const f32x16 *)(systems->off + k * width + s) * (1 - p);
                f32x16 joint = share * on / (on + off);
                *(f32x16 *)(activations + v * width + s) += joint;
                *(f32x16 *)(active + k * width + s) += joint;
            }
        }
    }
    float unscaled = 0;
    #pragma omp simd reduction(+ : unscaled)
    for (int at = 0; at < n_voxels * width; at++) {
        float larger = alone[at] > 0.5f ? alone[at] : 1 - alone[at];
        float favoured = evidence[at] > 0 ? 1.0f : 0.0f;
        unscaled += (favoured - activations[at]) * evidence[at] - simd_logf(larger);
    }
    return bound + unscaled;
}

/* Mean and mean square of a normal density cut off below zero. Returns the log of the mass kept. */
SIMD_INLINE double positive_moments(double centre, double variance, double *mean, double *square) {
    double deviation = sqrt(variance), z = centre / deviation, hazard = 0, log_mass = 0;
    if (z < -25) {
        hazard = -z - 1 / z + 2 / (z * z * z);
        log_mass = -0.5 * z * z - log(2.5066282746310002 * hazard);
    } else if (z < 6) {
        double mass = 0.5 * erfc(-z * 0.7071067811865476);
        hazard = exp(-0.5 * z * z) / (2.5066282746310002 * mass);
        log_mass = log(mass);
    }
    *mean = centre + deviation * hazard;
    *square = variance + centre * *mean;
    return log_mass;
}

/* Amplitude and noise in one session, and the session's evidence for each activation.
     cross, activations  in: (voxels, width)
     overlap   in: (voxels, width) activations times the coupling; out: without its diagonal
     diagonals in: (2, width) of the gram, and of the coupling
     moments   out: (voxels, 3) E a, E a², E λ
     evidence  gains (voxels, width)
   Returns the expected log likelihood less both divergences from the priors, up to a constant. */
SIMD_CLONES static double binary_signal(
    const SessionPrior *prior, const float *restrict diagonals, int width, int n_voxels,
    const float *restrict cross, const double *restrict energy, const float *restrict activations,
    float *restrict overlap, float *restrict moments, float *restrict evidence
) {
    const double shape = prior->noise_shape + prior->dof / 2, pull = 1 / prior->amplitude_variance;
    double bound = 0;
    for (int v = 0; v < n_voxels; v++) {
        const float *x = activations + v * width, *c = cross + v * width;
        float *others = overlap + v * width, fit = 0, size = 0;
        #pragma omp simd reduction(+ : fit, size)
        for (int s = 0; s < width; s++) {
            others[s] -= diagonals[width + s] * x[s];
            fit += x[s] * c[s];
            size += x[s] * (diagonals[s] + others[s]);
        }
        size = size > 1e-12f ? size : 1e-12f;

        /* Start the noise from the least-squares amplitude, so that a voxel carries no state. */
        double residual = energy[v] - (fit > 0 ? (double)fit * fit / size : 0), mean, square;
        double precision = (shape - 0.5) / (prior->noise_rate + (residual > 0 ? residual : 0) / 2);
        double variance = 1 / (pull + precision * size);
        double centre = variance * (pull * prior->amplitude_mean + precision * fit);
        double log_mass = positive_moments(centre, variance, &mean, &square);
        residual = energy[v] - 2 * mean * fit + square * size;
        double rate = prior->noise_rate + (residual > 0 ? residual : 0) / 2;
        precision = shape / rate;
        bound += log_mass + 0.5 * log(variance) + 0.5 * (1 - centre * (mean - centre) / variance)
                 - 0.5 * pull * (square - 2 * mean * prior->amplitude_mean) - shape * log(rate);

        moments[3 * v] = mean, moments[3 * v + 1] = square, moments[3 * v + 2] = precision;
        float linear = precision * mean, quadratic = precision * square;
        #pragma omp simd
        for (int s = 0; s < width; s++)
            evidence[v * width + s] += linear * c[s] - quadratic * (diagonals[s] / 2 + others[s]);
    }
    return bound;
}

/* Move only part of the way from the old evidence: all conditions are updated at once, and those
   whose regressors overlap would otherwise oscillate. */
SIMD_CLONES static void binary_damp(
    const float *restrict old, float *restrict evidence, int count, float step
) {
    #pragma omp simd
    for (int at = 0; at < count; at++)
        evidence[at] = old[at] + step * (clipped(evidence[at]) - old[at]);
}
