/* The arithmetic on one chunk of voxels. `padded` is n_components rounded up to LANES. */
#include <stddef.h>

#include "simd.h"

enum { CHUNK = 96, LANES = 16, TILE = 6 };

/* Probabilities below exp(-16), which float32 cannot add to 1, become 0. */
static const float NEGLIGIBLE = -16.0f;

/* out (height, columns) += left (height, depth) @ right (depth, columns), for columns >= LANES,
   where the rows of `left` are `down` apart. A tile of the result stays in registers.
   BLAS takes several times as long on matrices this thin, because it first repacks them. */
SIMD_INLINE void multiply(const float *left, size_t down, int height, size_t depth,
                          const float *right, int columns, float *restrict out) {
    for (int top = 0; top < height; top += TILE) {
        int n_rows = height - top < TILE ? height - top : TILE;
        const float *row[TILE];
        for (int i = 0; i < TILE; i++) row[i] = left + (top + (i < n_rows ? i : 0)) * down;
        for (int wanted = 0; wanted < columns; wanted += LANES) {
            int first = wanted + LANES <= columns ? wanted : columns - LANES;
            float tile[TILE][LANES] = {{0}};
            for (size_t j = 0; j < depth; j++) {
                __builtin_prefetch(row[0] + TILE * (2 * down + j));
#pragma GCC unroll 6
                for (int i = 0; i < TILE; i++)
#pragma omp simd
                    for (int lane = 0; lane < LANES; lane++)
                        tile[i][lane] += row[i][j] * right[j * columns + first + lane];
            }
            for (int i = 0; i < n_rows; i++) {
                float *sums = out + (size_t)(top + i) * columns + first;
#pragma omp simd
                for (int lane = 0; lane < LANES; lane++)
                    sums[lane] += lane >= wanted - first ? tile[i][lane] : 0.0f;
            }
        }
    }
}

/* scores (size, padded) += rows (size, width) @ slopes (width, padded). */
SIMD_CLONES static void add_scores(const float *rows, int size, int width, const float *slopes,
                                   int padded, float *restrict scores) {
    multiply(rows, width, size, width, slopes, padded, scores);
}

/* Turn scores (size, padded) into weights (n_components, CHUNK), where each voxel has a lane to
   itself, and return the sum of the log normalisers. If `hard`, the first best takes all. */
SIMD_CLONES static double softmax(const float *scores, int size, int n_components, int padded,
                                  int hard, float *restrict weights) {
    float best[CHUNK], total[CHUNK] = {0};
    for (int k = 0; k < n_components; k++)
        for (int v = 0; v < size; v++) weights[k * CHUNK + v] = scores[v * padded + k];
    memcpy(best, weights, sizeof best);
    for (int k = 1; k < n_components; k++)
        for (int v = 0; v < CHUNK; v++)
            best[v] = weights[k * CHUNK + v] > best[v] ? weights[k * CHUNK + v] : best[v];
    for (float *of = weights; of < weights + n_components * CHUNK; of += CHUNK) {
        if (hard)
            for (int v = 0; v < CHUNK; v++)
                total[v] += of[v] = of[v] == best[v] ? 1.0f - total[v] : 0.0f;
        else
            for (int v = 0; v < CHUNK; v++) {
                float gap = of[v] - best[v];
                total[v] += of[v] = gap < NEGLIGIBLE ? 0.0f : simd_expf(gap);
            }
    }
    double evidence = 0;
#pragma omp simd reduction(+ : evidence)
    for (int v = 0; v < size; v++) evidence += (double)best[v] + simd_logf(total[v]);
    for (int v = 0; v < CHUNK; v++) total[v] = 1.0f / total[v];
    for (int k = 0; k < n_components; k++)
        for (int v = 0; v < CHUNK; v++) weights[k * CHUNK + v] *= total[v];
    return evidence;
}

/* sums (n_components, width) += weights (n_components, CHUNK) @ rows (size, width). */
SIMD_CLONES static void add_moments(const float *weights, int n_components, const float *rows,
                                    int size, int width, float *restrict sums) {
    int n_used = 0;
    for (int at = 0; at < n_components * CHUNK; at++) n_used += weights[at] > 0;
    if (width >= LANES && 4 * n_used > n_components * CHUNK) {
        multiply(weights, CHUNK, n_components, size, rows, width, sums);
        return;
    }
    /* Long rows seldom leave doubt about their component, so most weights are 0. */
    for (int k = 0; k < n_components; k++) {
        int members[CHUNK], n_members = 0;
        for (int v = 0; v < size; v++) {
            members[n_members] = v;
            n_members += weights[k * CHUNK + v] > 0;
        }
        for (int at = 0; at < n_members; at++) {
            const float weight = weights[k * CHUNK + members[at]];
            const float *row = rows + (size_t)members[at] * width;
            for (int d = 0; d < width; d++) sums[(size_t)k * width + d] += weight * row[d];
        }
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
