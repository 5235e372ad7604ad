/* The graded model's memberships for one tile of voxels. Vector lanes run over voxels. */
#include "lanes.h"

#define GRADED_TILE 128
/* Products are made in blocks of this many systems and dimensions, which are padded to suit. */
#define GRADED_BLOCK 4

/* The score is tabulated against 1 - cosine, whose leading bits index the table: segments narrow
   towards a cosine of 1, where the score is steep. The table starts at 2^-18 and ends at 2. */
#define TABLE_SHIFT 15
#define TABLE_FIRST ((127 - 18) << (23 - TABLE_SHIFT))
#define TABLE_SIZE ((19 << (23 - TABLE_SHIFT)) + 1)

typedef uint64_t Entry __attribute__((aligned(4), may_alias)); /* two floats of the table */

/* cosines (systems, GRADED_TILE) = directions (systems, width) times the tile's voxels
   (dimensions, GRADED_TILE). At these sizes BLAS spends as long on copying as on multiplying. */
SIMD_CLONES static void graded_cosines(
    const float *restrict voxels, const float *restrict directions, int n_dimensions, int width,
    int n_systems, float *restrict cosines
) {
    for (int first = 0; first < GRADED_TILE; first += 64) {
        for (int k = 0; k < n_systems; k += GRADED_BLOCK) {
            f32x16 sums[GRADED_BLOCK][4] = {0};
            for (int d = 0; d < n_dimensions; d++)
                for (int i = 0; i < 4; i++) {
                    f32x16 values = LANES(voxels + d * GRADED_TILE + first + 16 * i);
                    for (int b = 0; b < GRADED_BLOCK; b++)
                        sums[b][i] += values * directions[(k + b) * width + d];
                }
            for (int b = 0; b < GRADED_BLOCK; b++)
                for (int i = 0; i < 4; i++)
                    LANES(cosines + (k + b) * GRADED_TILE + first + 16 * i) = sums[b][i];
        }
    }
}

typedef struct {
    f32x16 sums[GRADED_BLOCK][GRADED_BLOCK]; /* (systems, dimensions) */
} Block;

/* `partial`, a Block for each few dimensions and systems, gains pulls times voxels. With systems
   innermost, all that is read twice stays in the first cache. The next tile is fetched too. */
SIMD_CLONES static void graded_gather(
    const float *restrict voxels, const float *restrict pulls, int width, int n_systems,
    float *restrict partial
) {
    const float *ahead = voxels + width * GRADED_TILE, *const end = ahead + width * GRADED_TILE;
    Block *block = (Block *)partial;
    for (int d = 0; d < width; d += GRADED_BLOCK) {
        for (int k = 0; k < n_systems; k += GRADED_BLOCK, block++) {
            for (int line = 0; line < 4 && ahead < end; line++, ahead += 16)
                __builtin_prefetch(ahead, 0, 2);
            f32x16 sums[GRADED_BLOCK][GRADED_BLOCK];
            for (int b = 0; b < GRADED_BLOCK; b++)
                for (int c = 0; c < GRADED_BLOCK; c++) sums[b][c] = block->sums[b][c];
            #pragma GCC unroll 1
            for (int i = 0; i < GRADED_TILE; i += 16)
                for (int b = 0; b < GRADED_BLOCK; b++) {
                    f32x16 pull = LANES(pulls + (k + b) * GRADED_TILE + i);
                    for (int c = 0; c < GRADED_BLOCK; c++)
                        sums[b][c] += pull * LANES(voxels + (d + c) * GRADED_TILE + i);
                }
            for (int b = 0; b < GRADED_BLOCK; b++)
                for (int c = 0; c < GRADED_BLOCK; c++) block->sums[b][c] = sums[b][c];
        }
    }
}

/* Sum the lanes into `sums` (systems, width), and clear them for the next strip. */
SIMD_CLONES static void graded_total(
    float *restrict partial, int width, int n_systems, float *restrict sums
) {
    Block *block = (Block *)partial;
    for (int d = 0; d < width; d += GRADED_BLOCK)
        for (int k = 0; k < n_systems; k += GRADED_BLOCK, block++)
            for (int b = 0; b < GRADED_BLOCK; b++)
                for (int c = 0; c < GRADED_BLOCK; c++) {
                    sums[(k + b) * width + d + c] = sum_lanes(&block->sums[b][c]);
                    block->sums[b][c] = (f32x16){0};
                }
}

/* exp(x) for x <= 0, to a relative 5e-6, in half the instructions of a general one. It is exactly 0
   below -30, which keeps subnormal numbers, and their slowness, out of the sums. */
SIMD_INLINE float share_of(float x) {
    const float rounder = 0x1.8p23f + 127; /* leaves the biased exponent in the lowest bits */
    float rounded = x * 1.44269504f + rounder, scale;
    float r = x * 1.44269504f - (rounded - rounder);
    uint32_t bits;
    memcpy(&bits, &rounded, sizeof bits);
    bits <<= 23;
    memcpy(&scale, &bits, sizeof scale);
    float series = 0.69312419f + r * (0.24024099f + r * (0.055906437f + r * 0.0095828554f));
    return x > -30 ? scale * (1 + r * series) : 0;
}

/* Arrays of (systems, GRADED_TILE):
     cosines  in
     shares   out: the probability of each system
     pulls    out: that probability times the slope of the score
   `table` is (TABLE_SIZE, 2): the score where each segment starts, and its slope in the cosine.
   `agreement` (GRADED_TILE) receives each voxel's sum of pull times cosine, and `totals`
   (2, systems) gains each system's sum of shares and of pull times cosine.
   Returns the log evidence of the first `n_voxels` voxels; the others count for nothing. */
SIMD_CLONES static double graded_tile(
    const float *restrict cosines, const float *restrict offsets, const float *restrict table,
    int n_systems, int n_voxels, float *restrict shares, float *restrict pulls,
    float *restrict agreement, double *restrict totals
) {
    float best[GRADED_TILE], scale[GRADED_TILE];
    for (int i = 0; i < GRADED_TILE; i++) best[i] = -1e30f, scale[i] = 0, agreement[i] = 0;

    for (int k = 0; k < n_systems; k++) {
        const float *cosine = cosines + k * GRADED_TILE;
        float *score = shares + k * GRADED_TILE, *slope = pulls + k * GRADED_TILE;
        int32_t segment[GRADED_TILE];
        float beyond[GRADED_TILE];
        #pragma omp simd
        for (int i = 0; i < GRADED_TILE; i++) {
            float gap = 1 - cosine[i], start;
            gap = gap > 0x1p-18f ? gap : 0x1p-18f;
            gap = gap < 2 ? gap : 2;
            int32_t bits;
            memcpy(&bits, &gap, sizeof bits);
            segment[i] = (bits >> TABLE_SHIFT) - TABLE_FIRST;
            bits &= -(1 << TABLE_SHIFT);
            memcpy(&start, &bits, sizeof start);
            beyond[i] = gap - start;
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
        float *share = shares + k * GRADED_TILE;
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
        float *share = shares + k * GRADED_TILE, *pull = pulls + k * GRADED_TILE;
        f32x16 count = {0}, agreed = {0};
        for (int i = 0; i < GRADED_TILE; i += 16) {
            count += LANES(share + i) *= LANES(scale + i);
            LANES(pull + i) *= LANES(share + i);
            LANES(agreement + i) += LANES(pull + i) * LANES(cosine + i);
            agreed += LANES(pull + i) * LANES(cosine + i);
        }
        totals[k] += sum_lanes(&count);
        totals[n_systems + k] += sum_lanes(&agreed);
    }
    return evidence;
}
