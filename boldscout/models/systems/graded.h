/* The graded model's memberships for one tile of voxels. Vector lanes run over voxels. */
#include "simd.h"

#define GRADED_TILE 128
/* Products are made in blocks of this many systems and dimensions, which are padded to suit. */
#define GRADED_BLOCK 4

/* The score is tabulated against 1 - cosine, whose leading bits index the table: segments narrow
   towards a cosine of 1, where the score is steep. The table starts at 2^-18 and ends at 2. */
#define TABLE_SHIFT 15
#define TABLE_FIRST ((127 - 18) << (23 - TABLE_SHIFT))
#define TABLE_SIZE ((19 << (23 - TABLE_SHIFT)) + 1)

typedef uint64_t Entry __attribute__((aligned(4), may_alias)); /* two floats of the table */

SIMD_INLINE void cosine_blocks(
    const float *restrict voxels, const float *restrict directions, int n_dimensions, int width,
    int n_systems, float *restrict cosines, const int n_vectors
) {
    for (int first = 0; first < GRADED_TILE; first += 16 * n_vectors)
        for (int k = 0; k < n_systems; k += GRADED_BLOCK) {
            float sums[GRADED_BLOCK][4][16];
            UNROLLED(b, GRADED_BLOCK) UNROLLED(v, n_vectors) EACH_LANE(i, 16) sums[b][v][i] = 0;
            const float *values = voxels + first, *means = directions + k * width;
            for (int d = 0; d < n_dimensions; d++, values += GRADED_TILE)
                UNROLLED(b, GRADED_BLOCK) UNROLLED(v, n_vectors) EACH_LANE(i, 16)
                    sums[b][v][i] += values[16 * v + i] * means[b * width + d];
            float *target = cosines + k * GRADED_TILE + first;
            UNROLLED(b, GRADED_BLOCK) UNROLLED(v, n_vectors) EACH_LANE(i, 16)
                target[b * GRADED_TILE + 16 * v + i] = sums[b][v][i];
        }
}

/* cosines (systems, GRADED_TILE) = directions (systems, width) times the tile's voxels
   (dimensions, GRADED_TILE). At these sizes BLAS spends as long on copying as on multiplying.
   Here and below, `wide` takes the blocks that fill the registers of AVX-512. */
SIMD_CLONES static void graded_cosines(
    const float *voxels, const float *directions, int n_dimensions, int width, int n_systems,
    float *cosines, int wide
) {
    if (wide) cosine_blocks(voxels, directions, n_dimensions, width, n_systems, cosines, 4);
    else cosine_blocks(voxels, directions, n_dimensions, width, n_systems, cosines, 1);
}

SIMD_INLINE void gather_blocks(
    const float *restrict voxels, const float *restrict weights, int width, int n_systems,
    float *restrict partial, const int rows, const int lanes
) {
    const float *ahead = voxels + width * GRADED_TILE, *const end = ahead + width * GRADED_TILE;
    for (int d = 0; d < width; d += GRADED_BLOCK)
        for (int k = 0; k < n_systems; k += rows, partial += rows * GRADED_BLOCK * lanes) {
            for (int line = 0; line < rows && ahead < end; line++, ahead += 16)
                __builtin_prefetch(ahead, 0, 2);
            float sums[GRADED_BLOCK][GRADED_BLOCK][16];
            UNROLLED(b, rows) UNROLLED(c, GRADED_BLOCK) EACH_LANE(i, lanes) sums[b][c][i] = 0;
            const float *weight = weights + k * GRADED_TILE, *values = voxels + d * GRADED_TILE;
            #pragma GCC unroll 1
            for (int first = 0; first < GRADED_TILE; first += lanes, weight += lanes, values += lanes)
                UNROLLED(b, rows) UNROLLED(c, GRADED_BLOCK) EACH_LANE(i, lanes)
                    sums[b][c][i] += weight[b * GRADED_TILE + i] * values[c * GRADED_TILE + i];
            UNROLLED(b, rows) UNROLLED(c, GRADED_BLOCK) EACH_LANE(i, lanes)
                partial[(b * GRADED_BLOCK + c) * lanes + i] += sums[b][c][i];
        }
}

/* `partial` (blocks of dimensions, systems, GRADED_BLOCK, lanes) gains weights times voxels. With
   systems innermost, all that is read twice stays in the first cache. The next tile is fetched. */
SIMD_CLONES static void graded_gather(
    const float *voxels, const float *weights, int width, int n_systems, float *partial, int wide
) {
    if (wide) gather_blocks(voxels, weights, width, n_systems, partial, GRADED_BLOCK, 16);
    else gather_blocks(voxels, weights, width, n_systems, partial, 2, 8);
}

/* Sum the lanes into `sums` (systems, width), and clear them for the next strip. */
SIMD_CLONES static void graded_total(
    float *restrict partial, int width, int n_systems, float *restrict sums, int wide
) {
    const float *lanes = partial;
    for (int d = 0; d < width; d += GRADED_BLOCK)
        for (int k = 0; k < n_systems; k++)
            for (int c = 0; c < GRADED_BLOCK; c++, lanes += wide ? 16 : 8)
                sums[k * width + d + c] = wide ? simd_sum16(lanes) : simd_sum8(lanes);
    memset(partial, 0, sizeof(float) * (lanes - partial));
}

/* exp(x) for x <= 0, to a relative 5e-6, in half the instructions of a general one. It is exactly 0
   below -30, which keeps subnormal numbers, and their slowness, out of the sums. */
SIMD_INLINE float share_of(float x) {
    const float rounder = 0x1.8p23f + 127; /* leaves the biased exponent in the lowest bits */
    float rounded = x * 1.44269504f + rounder;
    float r = x * 1.44269504f - (rounded - rounder);
    float scale = simd_float((uint32_t)simd_bits(rounded) << 23);
    float series = 0.69312419f + r * (0.24024099f + r * (0.055906437f + r * 0.0095828554f));
    return x > -30 ? scale * (1 + r * series) : 0;
}

/* Arrays of (systems, GRADED_TILE):
     cosines  in
     resp   out: the probability of each system
     weights    out: that probability times the slope of the score
   `table` is (TABLE_SIZE, 2): the score where each segment starts, and its slope in the cosine.
   `projection` (GRADED_TILE) receives each voxel's sum of weight times cosine, and `totals`
   (2, systems) gains each system's sum of resp and of weight times cosine.
   Returns the log evidence of the first `n_voxels` voxels; the others count for nothing. */
SIMD_CLONES static double graded_tile(
    const float *restrict cosines, const float *restrict offsets, const float *restrict table,
    int n_systems, int n_voxels, float *restrict resp, float *restrict weights,
    float *restrict projection, double *restrict totals
) {
    float best[GRADED_TILE], scale[GRADED_TILE];
    for (int i = 0; i < GRADED_TILE; i++) best[i] = -1e30f, scale[i] = 0, projection[i] = 0;

    for (int k = 0; k < n_systems; k++) {
        const float *cosine = cosines + k * GRADED_TILE;
        float *score = resp + k * GRADED_TILE, *slope = weights + k * GRADED_TILE;
        int32_t segment[GRADED_TILE];
        float beyond[GRADED_TILE];
        #pragma omp simd
        for (int i = 0; i < GRADED_TILE; i++) {
            float gap = 1 - cosine[i];
            gap = gap > 0x1p-18f ? gap : 0x1p-18f;
            gap = gap < 2 ? gap : 2;
            segment[i] = (simd_bits(gap) >> TABLE_SHIFT) - TABLE_FIRST;
            beyond[i] = gap - simd_float(simd_bits(gap) & -(1 << TABLE_SHIFT));
        }
        /* Volatile keeps these plain loads and stores, which beat any vector form of a lookup. */
        float entries[2 * GRADED_TILE];
        const volatile int32_t *wanted = segment;
        #pragma GCC unroll 8
        for (int i = 0; i < GRADED_TILE; i++)
            ((volatile Entry *)entries)[i] = ((const Entry *)table)[wanted[i]];
        #pragma omp simd
        for (int i = 0; i < GRADED_TILE; i++) {
            slope[i] = entries[2 * i + 1];
            score[i] = entries[2 * i] + offsets[k] - slope[i] * beyond[i];
            best[i] = score[i] > best[i] ? score[i] : best[i];
        }
    }

    for (int k = 0; k < n_systems; k++) {
        float *share = resp + k * GRADED_TILE;
        #pragma omp simd
        for (int i = 0; i < GRADED_TILE; i++) {
            share[i] = share_of(share[i] - best[i]);
            scale[i] += share[i];
        }
    }

    double evidence = 0;
    #pragma omp simd reduction(+ : evidence)
    for (int i = 0; i < GRADED_TILE; i++) {
        float own = best[i] + simd_logf(scale[i]);
        evidence += i < n_voxels ? own : 0;
        scale[i] = (i < n_voxels ? 1.0f : 0.0f) / scale[i];
    }

    for (int k = 0; k < n_systems; k++) {
        const float *cosine = cosines + k * GRADED_TILE;
        float *share = resp + k * GRADED_TILE, *weight = weights + k * GRADED_TILE;
        float count[16], projected[16];
        EACH_LANE(i, 16) count[i] = projected[i] = 0;
        UNROLLED(vector, GRADED_TILE / 16) EACH_LANE(i, 16) {
            long at = 16 * vector + i;
            count[i] += share[at] *= scale[at];
            float along = (weight[at] *= share[at]) * cosine[at];
            projection[at] += along;
            projected[i] += along;
        }
        totals[k] += simd_sum16(count);
        totals[n_systems + k] += simd_sum16(projected);
    }
    return evidence;
}
