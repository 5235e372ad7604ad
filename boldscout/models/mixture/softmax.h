/* Scores to probabilities for a chunk of voxels. Each voxel has a vector lane to itself. */
#include "simd.h"

enum { CHUNK = 128 };

/* Probabilities below exp(-20) become 0, which keeps subnormal numbers out of the sums. */
static const float NEGLIGIBLE = -20.0f;

SIMD_INLINE void find_best(const float *scores, int n_components, float *best) {
    memcpy(best, scores, CHUNK * sizeof *best);
    for (int k = 1; k < n_components; k++)
        for (int v = 0; v < CHUNK; v++)
            best[v] = scores[k * CHUNK + v] > best[v] ? scores[k * CHUNK + v] : best[v];
}

/* scores, in and out: (n_components, CHUNK). evidence, out: the log of each sum of exp(score). */
SIMD_CLONES static void softmax(float *restrict scores, int n_components, float *restrict evidence) {
    float best[CHUNK], total[CHUNK] = {0};
    find_best(scores, n_components, best);
    for (int k = 0; k < n_components; k++)
        for (int v = 0; v < CHUNK; v++) {
            float gap = scores[k * CHUNK + v] - best[v];
            float odds = simd_expf(gap < NEGLIGIBLE ? NEGLIGIBLE : gap);
            scores[k * CHUNK + v] = odds = gap < NEGLIGIBLE ? 0.0f : odds;
            total[v] += odds;
        }
    for (int v = 0; v < CHUNK; v++) {
        evidence[v] = best[v] + simd_logf(total[v]);
        total[v] = 1.0f / total[v];
    }
    for (int k = 0; k < n_components; k++)
        for (int v = 0; v < CHUNK; v++) scores[k * CHUNK + v] *= total[v];
}

/* The limit of softmax: all weight on the first best component, whose score is the evidence. */
SIMD_CLONES static void hardmax(float *restrict scores, int n_components, float *restrict evidence) {
    float taken[CHUNK] = {0};
    find_best(scores, n_components, evidence);
    for (int k = 0; k < n_components; k++)
        for (int v = 0; v < CHUNK; v++) {
            float wins = scores[k * CHUNK + v] == evidence[v] ? 1.0f - taken[v] : 0.0f;
            scores[k * CHUNK + v] = wins;
            taken[v] += wins;
        }
}

SIMD_CLONES static double add_up(const float *values, int count) {
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (int at = 0; at < count; at++) total += values[at];
    return total;
}

SIMD_CLONES static void square(const float *restrict values, int count, float *restrict squares) {
    for (int at = 0; at < count; at++) squares[at] = values[at] * values[at];
}

/* totals += part, and part = 0. */
SIMD_CLONES static void drain(float *restrict part, int count, double *restrict totals) {
    for (int at = 0; at < count; at++) {
        totals[at] += part[at];
        part[at] = 0;
    }
}
