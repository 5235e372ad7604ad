/* The arithmetic on one chunk of voxels. Scores and weights are (components, CHUNK), so that each
   voxel has a vector lane to itself. */
#include <stddef.h>

#include "simd.h"

enum { CHUNK = 96, LANES = 16, TILE = 6 };

/* Probabilities below exp(-16), which float32 cannot add to 1, become 0. */
static const float NEGLIGIBLE = -16.0f;

/* tile = TILE rows of `left` @ LANES columns of `right`, summed in registers. Of the rows, only
   `n_rows` need exist. BLAS takes several times as long on matrices this thin: it repacks them. */
SIMD_INLINE void multiply(const float *left, size_t left_stride, int n_rows, const float *right,
                          size_t right_stride, size_t depth, int prefetch, float tile[][LANES]) {
    const float *row[TILE];
    float sums[TILE][LANES];
#pragma GCC unroll 6
    for (int i = 0; i < TILE; i++) {
        row[i] = left + (i < n_rows ? i : 0) * left_stride;
#pragma omp simd
        for (int lane = 0; lane < LANES; lane++) sums[i][lane] = 0;
    }
    for (size_t j = 0; j < depth; j++) {
        if (prefetch) __builtin_prefetch(left + TILE * (2 * left_stride + j));
#pragma GCC unroll 6
        for (int i = 0; i < TILE; i++)
#pragma omp simd
            for (int lane = 0; lane < LANES; lane++)
                sums[i][lane] += row[i][j] * right[j * right_stride + lane];
    }
#pragma GCC unroll 6
    for (int i = 0; i < TILE; i++)
#pragma omp simd
        for (int lane = 0; lane < LANES; lane++) tile[i][lane] = sums[i][lane];
}

/* scores (padded, CHUNK) += the transpose of rows (size, width) @ slopes (width, padded), where
   `padded` is a multiple of LANES. */
SIMD_CLONES static void add_scores(const float *rows, int size, int width, const float *slopes,
                                   int padded, float *restrict scores) {
    float block[CHUNK][LANES] __attribute__((aligned(64)));
    if (size < CHUNK) memset(block, 0, sizeof block);
    for (int k = 0; k < padded; k += LANES, scores += LANES * CHUNK) {
        for (int v = 0; v < size; v += TILE)
            multiply(rows + (size_t)v * width, width, size - v, slopes + k, padded, width, 1,
                     block + v);
        for (int v = 0; v < CHUNK; v++)
#pragma GCC unroll 16
            for (int lane = 0; lane < LANES; lane++) scores[lane * CHUNK + v] += block[v][lane];
    }
}

/* Turn scores into weights, and return the sum of the first `size` log normalisers. If `hard`,
   the first best component takes all. */
SIMD_CLONES static double softmax(float *restrict scores, int size, int n_components, int hard) {
    float best[CHUNK], total[CHUNK] = {0}, *const end = scores + n_components * CHUNK;
    memcpy(best, scores, sizeof best);
    for (float *of = scores; of < end; of += CHUNK)
        for (int v = 0; v < CHUNK; v++) best[v] = of[v] > best[v] ? of[v] : best[v];
    for (float *of = scores; of < end; of += CHUNK) {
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
    for (float *of = scores; of < end; of += CHUNK)
        for (int v = 0; v < CHUNK; v++) of[v] *= total[v];
    return evidence;
}

/* Where the vector for the columns from `wanted` on starts. The last overlaps the one before it,
   so that nothing is read past a row. */
SIMD_INLINE int first_column(int wanted, int width) {
    return wanted + LANES <= width ? wanted : width - LANES;
}

SIMD_INLINE void add_vector(const float *vector, int wanted, int width, double *restrict sums) {
    int first = first_column(wanted, width);
    sums += first;
#pragma omp simd
    for (int lane = 0; lane < LANES; lane++)
        sums[lane] += lane >= wanted - first ? vector[lane] : 0.0f;
}

SIMD_INLINE void add_dense(const float *weights, int n_components, const float *rows, int size,
                           int width, double *restrict sums) {
    float tile[TILE][LANES];
    for (int k = 0; k < n_components; k += TILE)
        for (int column = 0; column < width; column += LANES) {
            multiply(weights + k * CHUNK, CHUNK, n_components - k,
                     rows + first_column(column, width), width, size, 0, tile);
            for (int i = 0; i < TILE && k + i < n_components; i++)
                add_vector(tile[i], column, width, sums + (size_t)(k + i) * width);
        }
}

/* One component's sums, over the rows that it has any weight in. */
SIMD_INLINE void add_sparse(const float *weights, const float *rows, int size, int width,
                            double *restrict sums) {
    int members[CHUNK], n_members = 0;
    for (int v = 0; v < size; v++) {
        members[n_members] = v;
        n_members += weights[v] > 0;
    }
    for (int column = 0; n_members && column < width; column += TILE * LANES) {
        float tile[TILE][LANES];
        const float *start[TILE];
#pragma GCC unroll 6
        for (int i = 0; i < TILE; i++) {
            start[i] = rows + first_column(column + i * LANES, width);
#pragma omp simd
            for (int lane = 0; lane < LANES; lane++) tile[i][lane] = 0;
        }
        for (int at = 0; at < n_members; at++) {
            const float weight = weights[members[at]];
            const size_t row = (size_t)members[at] * width;
#pragma GCC unroll 6
            for (int i = 0; i < TILE; i++)
#pragma omp simd
                for (int lane = 0; lane < LANES; lane++)
                    tile[i][lane] += weight * start[i][row + lane];
        }
#pragma GCC unroll 6
        for (int i = 0; i < TILE; i++)
            if (column + i * LANES < width) add_vector(tile[i], column + i * LANES, width, sums);
    }
}

/* One component's sums, for rows that are shorter than a vector. */
SIMD_INLINE void add_narrow(const float *weights, const float *rows, int size, int width,
                            double *restrict sums) {
    for (int v = 0; v < size; v++)
        if (weights[v] > 0)
            for (int d = 0; d < width; d++) sums[d] += (double)weights[v] * rows[v * width + d];
}

/* sums (n_components, width) += weights @ rows (size, width). Long rows seldom leave doubt about
   their component, and then it pays to skip the weights that are 0. */
SIMD_CLONES static void add_moments(const float *weights, int n_components, const float *rows,
                                    int size, int width, double *restrict sums) {
    int n_used = 0;
    for (int at = 0; at < n_components * CHUNK; at++) n_used += weights[at] > 0;
    if (width < LANES)
        for (int k = 0; k < n_components; k++)
            add_narrow(weights + k * CHUNK, rows, size, width, sums + k * width);
    else if (width > TILE * LANES && 2 * n_used < n_components * CHUNK)
        for (int k = 0; k < n_components; k++)
            add_sparse(weights + k * CHUNK, rows, size, width, sums + (size_t)k * width);
    else
        add_dense(weights, n_components, rows, size, width, sums);
}

SIMD_CLONES static void fill(float *values, int count, float value) {
    for (int at = 0; at < count; at++) values[at] = value;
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
