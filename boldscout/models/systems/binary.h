/* The binary model's updates for a few voxels. Rows of conditions have `width` floats and rows of
   systems have `lanes`, both multiples of 16. */
#include <math.h>

#include "simd.h"

#define BINARY_TILE 32
#define BINARY_GROUP 4
#define LARGEST_EVIDENCE 30.0f
#define NEGLIGIBLE_SHARE 1e-4f

/* `on` is exp E log φ and `off` is exp E log(1 - φ). A voxel whose data alone give a condition
   the probability p of being active has the likelihood off + (on - off) p under a system. */
typedef struct {
    int n_conditions, width, n_systems, lanes;
    const float *off_by_condition, *rise_by_condition; /* (conditions, lanes) */
    const float *off, *on;                             /* (systems, width) */
    const float *log_weights;                          /* (lanes) */
} Systems;

typedef struct {
    double dof, amplitude_mean, amplitude_variance, noise_shape, noise_rate;
} SessionPrior;

SIMD_INLINE float larger_of(float a, float b) { return a > b ? a : b; }

SIMD_INLINE float clipped(float evidence) {
    evidence = evidence < LARGEST_EVIDENCE ? evidence : LARGEST_EVIDENCE;
    return evidence > -LARGEST_EVIDENCE ? evidence : -LARGEST_EVIDENCE;
}

/* Log likelihoods of BINARY_GROUP voxels under 16 systems, as one product over the conditions.
   Its exponent is moved out every eight terms, so one logarithm serves them all. */
SIMD_INLINE void score_group(const Systems *systems, int first, const float *alone, float *scores) {
    const long width = systems->width, lanes = systems->lanes;
    const float *off = systems->off_by_condition + first;
    const float *rise = systems->rise_by_condition + first;
    float product[BINARY_GROUP][16];
    int32_t octaves[BINARY_GROUP][16];
    UNROLLED(v, BINARY_GROUP) EACH_LANE(k, 16) product[v][k] = 1, octaves[v][k] = 0;
    for (long start = 0; start < systems->n_conditions; start += 8) {
        long stop = start + 8 < systems->n_conditions ? start + 8 : systems->n_conditions;
        for (long s = start; s < stop; s++, off += lanes, rise += lanes)
            UNROLLED(v, BINARY_GROUP) EACH_LANE(k, 16)
                product[v][k] *= off[k] + rise[k] * alone[v * width + s];
        UNROLLED(v, BINARY_GROUP) EACH_LANE(k, 16) {
            int32_t bits = simd_bits(product[v][k]);
            octaves[v][k] += (bits >> 23) - 127;
            product[v][k] = simd_float((bits & 0x007fffff) | 0x3f800000);
        }
    }
    const float *log_weights = systems->log_weights + first;
    UNROLLED(v, BINARY_GROUP) EACH_LANE(k, 16)
        scores[v * lanes + first + k] =
            simd_logf(product[v][k]) + (octaves[v][k] * 0.69314718f + log_weights[k]);
}

/* Turn a tile's scores into probabilities in place, and return the sum of their log totals.
   Negligible ones become exactly zero, which spares their systems all further work. */
SIMD_INLINE double normalise(float *restrict scores, int n_voxels, int lanes) {
    float totals[BINARY_TILE];
    double bound = 0;
    for (int v = 0; v < n_voxels; v++) {
        float *own = scores + v * lanes, best[16];
        EACH_LANE(k, 16) best[k] = own[k];
        for (float *at = own + 16; at < own + lanes; at += 16)
            EACH_LANE(k, 16) best[k] = larger_of(best[k], at[k]);
        for (int half = 8; half; half /= 2)
            for (int k = 0; k < half; k++) best[k] = larger_of(best[k], best[k + half]);
        for (float *at = own; at < own + lanes; at += 16) EACH_LANE(k, 16) at[k] -= best[0];
        bound += best[0];
    }
    #pragma omp simd
    for (int at = 0; at < n_voxels * lanes; at++) {
        float share = simd_expf(scores[at]);
        scores[at] = share > NEGLIGIBLE_SHARE ? share : 0;
    }
    for (int v = 0; v < n_voxels; v++) {
        float *own = scores + v * lanes, total[16];
        EACH_LANE(k, 16) total[k] = 0;
        for (float *at = own; at < own + lanes; at += 16) EACH_LANE(k, 16) total[k] += at[k];
        float scale = 1 / (totals[v] = simd_sum16(total));
        for (float *at = own; at < own + lanes; at += 16) EACH_LANE(k, 16) at[k] *= scale;
    }
    #pragma omp simd
    for (int v = 0; v < n_voxels; v++) totals[v] = simd_logf(totals[v]);
    for (int v = 0; v < n_voxels; v++) bound += totals[v];
    return bound;
}

/* The joint posterior of system and activations for at most BINARY_TILE voxels.
     evidence     in: (voxels, width) log likelihood ratios of active against silent
     alone        scratch: (BINARY_TILE, width)
     pairs        scratch: (voxels * lanes)
     shares       out: (BINARY_TILE, lanes) the probability of each system
     activations  out: (voxels, width) the probability of each activation
     counts, active  gain the expected voxels (systems) and activations (systems, width)
   Returns the expected log prior of both, plus their entropy. */
SIMD_CLONES static double binary_memberships(
    const Systems *systems, const float *restrict evidence, int n_voxels, float *restrict alone,
    int *restrict pairs, float *restrict shares, float *restrict activations,
    double *restrict counts, float *restrict active
) {
    const int width = systems->width, lanes = systems->lanes;
    #pragma omp simd
    for (int at = 0; at < n_voxels * width; at++) alone[at] = 1 / (1 + simd_expf(-evidence[at]));
    for (int v = 0; v < n_voxels; v += BINARY_GROUP)
        for (int first = 0; first < lanes; first += 16)
            score_group(systems, first, alone + v * width, shares + v * lanes);

    /* Each padded condition adds log 2 below. */
    double bound = -0.6931471805599453 * n_voxels * (width - systems->n_conditions);
    bound += normalise(shares, n_voxels, lanes);

    /* One list of the tile's (voxel, system) pairs: branches on single shares are mispredicted. */
    int n_pairs = 0;
    for (int v = 0; v < n_voxels; v++)
        for (int k = 0; k < systems->n_systems; k++) {
            pairs[n_pairs] = k * BINARY_TILE + v;
            n_pairs += shares[v * lanes + k] > 0;
        }
    memset(activations, 0, sizeof(float) * n_voxels * width);
    for (int pair = 0; pair < n_pairs; pair++) {
        int k = pairs[pair] / BINARY_TILE, v = pairs[pair] % BINARY_TILE;
        const float *on = systems->on + k * width, *off = systems->off + k * width;
        float share = shares[v * lanes + k];
        counts[k] += share;
        const float *own = alone + v * width;
        float *of_voxel = activations + v * width, *of_system = active + k * width;
        for (long s = 0; s < width; s += 16)
            EACH_LANE(i, 16) {
                float p = own[s + i], lit = on[s + i] * p;
                float joint = share * lit / (lit + off[s + i] * (1 - p));
                of_voxel[s + i] += joint;
                of_system[s + i] += joint;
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

SIMD_INLINE void overlap_blocks(
    const float *restrict gram, long width, const float *restrict activations,
    float *restrict overlap, const int n_voxels
) {
    for (long s = 0; s < width; s += 16)
        for (long first = 0; first < BINARY_TILE; first += n_voxels) {
            float sums[8][16];
            UNROLLED(v, n_voxels) EACH_LANE(i, 16) sums[v][i] = 0;
            for (long t = 0; t < width; t++)
                UNROLLED(v, n_voxels) EACH_LANE(i, 16)
                    sums[v][i] += gram[t * width + s + i] * activations[(first + v) * width + t];
            UNROLLED(v, n_voxels) EACH_LANE(i, 16)
                overlap[(first + v) * width + s + i] = sums[v][i];
        }
}

/* overlap (BINARY_TILE, width) = activations times what couples the conditions: a square gram, or
   minus NᵀN where `coupling` is N, with fewer rows. */
SIMD_CLONES static void binary_overlap(
    const float *restrict coupling, int rank, int width, const float *restrict activations,
    float *restrict overlap
) {
    if (rank == width) {
        if (simd_is_wide()) overlap_blocks(coupling, width, activations, overlap, 8);
        else overlap_blocks(coupling, width, activations, overlap, 4);
        return;
    }
    memset(overlap, 0, sizeof(float) * BINARY_TILE * width);
    for (const float *row = coupling; row < coupling + rank * width; row += width)
        for (long at = 0; at < BINARY_TILE * width; at += width) {
            float products[16];
            EACH_LANE(i, 16) products[i] = 0;
            for (long s = 0; s < width; s += 16)
                EACH_LANE(i, 16) products[i] += row[s + i] * activations[at + s + i];
            float along = simd_sum16(products);
            for (long s = 0; s < width; s += 16)
                EACH_LANE(i, 16) overlap[at + s + i] -= along * row[s + i];
        }
}

/* For a standard normal density cut off below -z: how far its mean moves, and the log mass kept. */
static inline void cut_normal(double z, double *shift, double *log_mass) {
    if (z > 5) {
        *shift = *log_mass = 0;
    } else if (z > -25) {
        double mass = 0.5 * erfc(-z * 0.7071067811865476);
        *shift = exp(-0.5 * z * z) / (2.5066282746310002 * mass);
        *log_mass = log(mass);
    } else {
        *shift = -z - 1 / z + 2 / (z * z * z);
        *log_mass = -0.5 * z * z - log(2.5066282746310002 * *shift);
    }
}

/* Each voxel's amplitude, then its noise, from fit = E xᵀGᵀy and size = E xᵀGᵀGx. Returns the
   expected log likelihood less both divergences from the priors, up to a constant. */
SIMD_INLINE double amplitude_and_noise(
    const SessionPrior *prior, int n_voxels, const double *fit, const double *size,
    const double *energy, float *restrict moments
) {
    const double shape = prior->noise_shape + prior->dof / 2, pull = 1 / prior->amplitude_variance;
    double z[BINARY_TILE], deviation[BINARY_TILE], shift[BINARY_TILE], terms[BINARY_TILE];
    double bound = 0;
    #pragma omp simd
    for (int v = 0; v < n_voxels; v++) {
        /* The noise starts from the least-squares amplitude, so a voxel carries no state. */
        double gain = fit[v] > 0 ? fit[v] : 0, residual = energy[v] - gain * gain / size[v];
        double precision = (shape - 0.5) / (prior->noise_rate + (residual > 0 ? residual : 0) / 2);
        deviation[v] = 1 / sqrt(pull + precision * size[v]);
        z[v] = deviation[v] * (pull * prior->amplitude_mean + precision * fit[v]);
    }
    for (int v = 0; v < n_voxels; v++) cut_normal(z[v], shift + v, terms + v);
    #pragma omp simd
    for (int v = 0; v < n_voxels; v++) {
        double mean = deviation[v] * (z[v] + shift[v]);
        double square = deviation[v] * (deviation[v] + z[v] * mean);
        double residual = energy[v] - 2 * mean * fit[v] + square * size[v];
        double rate = prior->noise_rate + (residual > 0 ? residual : 0) / 2;
        moments[3 * v] = mean, moments[3 * v + 1] = square, moments[3 * v + 2] = shape / rate;
        terms[v] += simd_logf(deviation[v]) + (1 - z[v] * shift[v]) / 2
                    - pull * (square / 2 - mean * prior->amplitude_mean)
                    - shape * simd_logf(rate / shape);
    }
    for (int v = 0; v < n_voxels; v++) bound += terms[v];
    return bound - n_voxels * shape * log(shape);
}

/* One session's amplitude and noise, and its evidence for each activation.
     cross, activations  in: (voxels, width)
     overlap    in: (voxels, width) from binary_overlap; out: without each condition's own part
     diagonals  in: (2, width) of the gram, and of the coupling
     moments    out: (voxels, 3) E a, E a², E λ
     evidence   gains (voxels, width) */
SIMD_CLONES static double binary_signal(
    const SessionPrior *prior, const float *restrict diagonals, int width, int n_voxels,
    const float *restrict cross, const double *restrict energy, const float *restrict activations,
    float *restrict overlap, float *restrict moments, float *restrict evidence
) {
    double fit[BINARY_TILE], size[BINARY_TILE];
    for (int v = 0; v < n_voxels; v++) {
        float fits[16], sizes[16];
        EACH_LANE(i, 16) fits[i] = sizes[i] = 0;
        for (long s = 0, at = v * width; s < width; s += 16, at += 16)
            EACH_LANE(i, 16) {
                overlap[at + i] -= diagonals[width + s + i] * activations[at + i];
                fits[i] += activations[at + i] * cross[at + i];
                sizes[i] += activations[at + i] * (diagonals[s + i] + overlap[at + i]);
            }
        fit[v] = simd_sum16(fits), size[v] = fabsf(simd_sum16(sizes)) + 1e-12;
    }
    double bound = amplitude_and_noise(prior, n_voxels, fit, size, energy, moments);
    for (int v = 0; v < n_voxels; v++) {
        float linear = moments[3 * v + 2] * moments[3 * v];
        float quadratic = moments[3 * v + 2] * moments[3 * v + 1];
        for (long s = 0, at = v * width; s < width; s += 16, at += 16)
            EACH_LANE(i, 16) evidence[at + i] +=
                linear * cross[at + i] - quadratic * (0.5f * diagonals[s + i] + overlap[at + i]);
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
