/* The arithmetic on one chunk of voxels. Scores and weights are (components, CHUNK), so that each
   voxel has a vector lane to itself. */
#include <stddef.h>

#include "simd.h"

enum { CHUNK = 96, LANES = 16, TILE = 6 };

/* Probabilities below exp(-16), which float32 cannot add to 1, become 0. */
static const float NEGLIGIBLE = -16.0f;

/* For one or two v, tiles + v * tile_stride = TILE rows of `left` @ the LANES columns from right[v]
   on, summed in registers. Of the rows, only `n_rows` need exist. BLAS takes several times as long
   on matrices this thin: it repacks them. */
SIMD_INLINE void multiply(const float *left, size_t left_stride, int n_rows,
                          const float *const *right, size_t right_stride, size_t depth,
                          int prefetch, const int n_vectors, float *tiles, int tile_stride) {
    const float *row[TILE];
    float sums[2][TILE][LANES];
    UNROLLED(i, TILE) {
        row[i] = left + (i < n_rows ? i : 0) * left_stride;
        EACH_LANE(lane, LANES) sums[0][i][lane] = sums[1][i][lane] = 0;
    }
    for (size_t j = 0; j < depth; j++) {
        if (prefetch) __builtin_prefetch(left + TILE * (2 * left_stride + j));
        UNROLLED(i, TILE)
            UNROLLED(v, n_vectors)
                EACH_LANE(lane, LANES)
                    sums[v][i][lane] += row[i][j] * right[v][j * right_stride + lane];
    }
    UNROLLED(v, n_vectors)
        UNROLLED(i, TILE)
            EACH_LANE(lane, LANES)
                tiles[v * tile_stride + i * LANES + lane] = sums[v][i][lane];
}

#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
typedef int32_t i32x4 __attribute__((vector_size(16)));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (i32x4){__VA_ARGS__})
#endif

/* Four by four, from rows of LANES to rows of CHUNK. */
SIMD_INLINE void add_transposed(const float *source, float *target) {
    f32x4 rows[4];
    UNROLLED(i, 4) rows[i] = *(const f32x4 *)(source + i * LANES);
    f32x4 a = SHUFFLE(rows[0], rows[1], 0, 4, 1, 5), b = SHUFFLE(rows[2], rows[3], 0, 4, 1, 5);
    f32x4 c = SHUFFLE(rows[0], rows[1], 2, 6, 3, 7), d = SHUFFLE(rows[2], rows[3], 2, 6, 3, 7);
    f32x4 columns[4] = {SHUFFLE(a, b, 0, 1, 4, 5), SHUFFLE(a, b, 2, 3, 6, 7),
                        SHUFFLE(c, d, 0, 1, 4, 5), SHUFFLE(c, d, 2, 3, 6, 7)};
    UNROLLED(i, 4) *(f32x4 *)(target + i * CHUNK) += columns[i];
}

SIMD_INLINE void add_score_vectors(const float *rows, int size, int width, const float *slopes,
                                   int padded, const int n_vectors, float *restrict scores) {
    float block[2][CHUNK][LANES] __attribute__((aligned(64)));
    const float *const right[2] = {slopes, slopes + LANES};
    if (size < CHUNK) memset(block, 0, sizeof block);
    for (int v = 0; v < size; v += TILE)
        multiply(rows + (size_t)v * width, width, size - v, right, padded, width, 1, n_vectors,
                 (float *)block + v * LANES, CHUNK * LANES);
    for (int at = 0; at < n_vectors; at++, scores += LANES * CHUNK)
        for (long v = 0; v < CHUNK; v += 4)
            UNROLLED(quarter, LANES / 4)
                add_transposed(block[at][v] + 4 * quarter, scores + 4 * quarter * CHUNK + v);
}

/* scores (padded, CHUNK) += the transpose of rows (size, width) @ slopes (width, padded), where
   `padded` is a multiple of LANES. */
SIMD_CLONES static void add_scores(const float *rows, int size, int width, const float *slopes,
                                   int padded, float *restrict scores) {
    int k = 0;
    for (; simd_is_wide() && k + LANES < padded; k += 2 * LANES)
        add_score_vectors(rows, size, width, slopes + k, padded, 2, scores + k * CHUNK);
    for (; k < padded; k += LANES)
        add_score_vectors(rows, size, width, slopes + k, padded, 1, scores + k * CHUNK);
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
    double log_likelihood = 0;
#pragma omp simd reduction(+ : log_likelihood)
    for (int v = 0; v < size; v++) log_likelihood += (double)best[v] + simd_logf(total[v]);
    for (int v = 0; v < CHUNK; v++) total[v] = 1.0f / total[v];
    for (float *of = scores; of < end; of += CHUNK)
        for (int v = 0; v < CHUNK; v++) of[v] *= total[v];
    return log_likelihood;
}

/* Where the vector for the columns from `wanted` on starts. The last overlaps the one before it,
   so that nothing is read past a row. */
SIMD_INLINE int first_column(int wanted, int width) {
    return wanted + LANES <= width ? wanted : width - LANES;
}

SIMD_INLINE void add_vector(const float *vector, int wanted, int width, double *restrict sums) {
    int first = first_column(wanted, width);
    sums += first;
    EACH_LANE(lane, LANES)
        sums[lane] += lane >= wanted - first ? vector[lane] : 0.0f;
}

SIMD_INLINE void add_dense_vectors(const float *weights, int n_components, const float *rows,
                                   int size, int width, int column, const int n_vectors,
                                   double *restrict sums) {
    float tiles[2][TILE][LANES];
    const float *const right[2] = {rows + first_column(column, width),
                                   rows + first_column(column + LANES, width)};
    for (int k = 0; k < n_components; k += TILE) {
        multiply(weights + k * CHUNK, CHUNK, n_components - k, right, width, size, 0, n_vectors,
                 (float *)tiles, TILE * LANES);
        for (int v = 0; v < n_vectors; v++)
            for (int i = 0; i < TILE && k + i < n_components; i++)
                add_vector(tiles[v][i], column + v * LANES, width, sums + (size_t)(k + i) * width);
    }
}

SIMD_INLINE void add_dense(const float *weights, int n_components, const float *rows, int size,
                           int width, double *restrict sums) {
    int column = 0;
    for (; simd_is_wide() && column + LANES < width; column += 2 * LANES)
        add_dense_vectors(weights, n_components, rows, size, width, column, 2, sums);
    for (; column < width; column += LANES)
        add_dense_vectors(weights, n_components, rows, size, width, column, 1, sums);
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
        UNROLLED(i, TILE) {
            start[i] = rows + first_column(column + i * LANES, width);
            EACH_LANE(lane, LANES) tile[i][lane] = 0;
        }
        for (int at = 0; at < n_members; at++) {
            const float weight = weights[members[at]];
            const size_t row = (size_t)members[at] * width;
            UNROLLED(i, TILE)
                EACH_LANE(lane, LANES)
                    tile[i][lane] += weight * start[i][row + lane];
        }
        UNROLLED(i, TILE)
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

SIMD_INLINE int mostly_zero(const float *weights, int count) {
    int n_used = 0;
    for (int at = 0; at < count; at++) n_used += weights[at] > 0;
    return 2 * n_used < count;
}

/* sums (n_components, width) += weights @ rows (size, width). Long rows seldom leave doubt about
   their component, and then it pays to skip the weights that are 0. */
SIMD_CLONES static void add_moments(const float *weights, int n_components, const float *rows,
                                    int size, int width, double *restrict sums) {
    if (width < LANES)
        for (int k = 0; k < n_components; k++)
            add_narrow(weights + k * CHUNK, rows, size, width, sums + k * width);
    else if (width > TILE * LANES && mostly_zero(weights, n_components * CHUNK))
        for (int k = 0; k < n_components; k++)
            add_sparse(weights + k * CHUNK, rows, size, width, sums + (size_t)k * width);
    else
        add_dense(weights, n_components, rows, size, width, sums);
}

SIMD_CLONES static void fill(float *values, int count, float value) {
    for (int at = 0; at < count; at++) values[at] = value;
}

SIMD_CLONES static double add_up(const float *values, int count) {
    float lanes[LANES];
    long at = 0;
    EACH_LANE(i, LANES) lanes[i] = 0;
    for (; at + LANES <= count; at += LANES) EACH_LANE(i, LANES) lanes[i] += values[at + i];
    double total = simd_sum16(lanes);
    for (; at < count; at++) total += values[at];
    return total;
}

SIMD_CLONES static void square(const float *restrict values, int count, float *restrict squares) {
    for (int at = 0; at < count; at++) squares[at] = values[at] * values[at];
}
