/* The graded model's memberships for one tile of voxels. Vector lanes run over voxels. */
#include "simd.h"

#define GRADED_TILE 128

/* The score is tabulated against 1 - cosine, whose leading bits index the table: segments narrow
   towards a cosine of 1, where the score is steep. The table starts at 2^-18 and ends at 2. */
#define TABLE_SHIFT 15
#define TABLE_FIRST ((127 - 18) << (23 - TABLE_SHIFT))
#define TABLE_SIZE ((19 << (23 - TABLE_SHIFT)) + 1)

/* Arrays of (systems, GRADED_TILE):
     cosines  in
     shares   out: the probability of each system
     pulls    out: that probability times the slope of the score
   `table` is (2, TABLE_SIZE): the score where each segment starts, and its slope in the cosine.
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
        for (int i = 0; i < GRADED_TILE; i++) {
            score[i] = table[segment[i]];
            slope[i] = table[TABLE_SIZE + segment[i]];
        }
        #pragma omp simd
        for (int i = 0; i < GRADED_TILE; i++) {
            score[i] += offsets[k] - slope[i] * beyond[i];
            best[i] = score[i] > best[i] ? score[i] : best[i];
        }
    }

    for (int k = 0; k < n_systems; k++) {
        float *share = shares + k * GRADED_TILE;
        #pragma omp simd
        for (int i = 0; i < GRADED_TILE; i++) {
            float behind = share[i] - best[i];
            /* Exact zeros keep subnormal numbers, which are slow, out of the sums. */
            share[i] = behind > -30 ? simd_expf(behind) : 0;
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
        float count = 0, agreed = 0;
        #pragma omp simd reduction(+ : count, agreed)
        for (int i = 0; i < GRADED_TILE; i++) {
            share[i] *= scale[i];
            pull[i] *= share[i];
            agreement[i] += pull[i] * cosine[i];
            count += share[i];
            agreed += pull[i] * cosine[i];
        }
        totals[k] += count;
        totals[n_systems + k] += agreed;
    }
    return evidence;
}
