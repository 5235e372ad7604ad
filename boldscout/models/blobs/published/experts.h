/* The experts' densities: of one voxel under all experts, and of many voxels under one. */
#ifndef BOLDSCOUT_BLOB_EXPERTS_H
#define BOLDSCOUT_BLOB_EXPERTS_H

#include <stddef.h>

#include "simd.h"

#define EXPERT_LANES 8
/* An expert is a height k, a centre b, the six entries of inv(Sigma) (the diagonal, then twice
   the entries 01, 02 and 12), and the log of its density's constant factor. */
enum { HEIGHT = 0, CENTRE = 1, PRECISION = 4, LOG_FACTOR = 10, N_FIELDS = 11 };

/* exp(x), floored far above the subnormal numbers that later products would slow down on. */
SIMD_INLINE float floored_exp(float x) { return simd_expf(x < -50.0f ? -50.0f : x); }

/* (x - b)' inv(Sigma) (x - b), for an expert whose fields lie `step` apart. */
SIMD_INLINE float distance(const float *expert, ptrdiff_t step, float x0, float x1, float x2) {
    const float *centre = expert + CENTRE * step, *p = expert + PRECISION * step;
    const float d0 = x0 - centre[0], d1 = x1 - centre[step], d2 = x2 - centre[2 * step];
    return d0 * (p[0] * d0 + p[3 * step] * d1 + p[4 * step] * d2) +
           d1 * (p[step] * d1 + p[5 * step] * d2) + p[2 * step] * d2 * d2;
}

/* Eq. 9 and 17: draw a voxel's expert, in proportion to prior * p(x | expert) p(y | x, expert).

   experts (in): (N_FIELDS, step); those from `count` to the end of its lanes have a prior of 0.
   voxel (in): x, y, and the log density under the background, which is expert 0.
   weights (out): scratch. */
SIMD_CLONES static inline int draw_expert(const float *experts, ptrdiff_t step, int count,
                                          const float *prior, const float *voxel,
                                          float half_precision, double uniform, float *weights) {
    const float x0 = voxel[0], x1 = voxel[1], x2 = voxel[2], y = voxel[3], background = voxel[4];
    float lanes[EXPERT_LANES], largest = background;
    EACH_LANE(i, EXPERT_LANES) lanes[i] = background;
    for (int start = 0; start < count; start += EXPERT_LANES)
        EACH_LANE(i, EXPERT_LANES) {
            const float *expert = experts + start + i;
            float q = distance(expert, step, x0, x1, x2);
            float residual = y - expert[HEIGHT * step] * floored_exp(-q);
            float value = expert[LOG_FACTOR * step] - 0.5f * q;
            value -= half_precision * residual * residual;
            int index = start + (int)i;
            value = (index == 0) | (index >= count) ? background : value;
            weights[start + i] = value;
            lanes[i] = value > lanes[i] ? value : lanes[i];
        }
    for (int i = 0; i < EXPERT_LANES; i++) largest = lanes[i] > largest ? lanes[i] : largest;
    EACH_LANE(i, EXPERT_LANES) lanes[i] = 0;
    for (int start = 0; start < count; start += EXPERT_LANES)
        EACH_LANE(i, EXPERT_LANES) {
            weights[start + i] = prior[start + i] * floored_exp(weights[start + i] - largest);
            lanes[i] += weights[start + i];
        }
    double rest = uniform * simd_sum8(lanes);
    for (int index = 0; index < count; index++)
        if ((rest -= weights[index]) < 0) return index;
    return 0;
}

/* With q the distance and g = exp(-q), add the sums of q, g * g and g * y over some voxels.

   points (in): (4, step), which may be read to the end of the last lanes. */
SIMD_CLONES static inline void add_surface_sums(const float *expert, const float *points,
                                                ptrdiff_t step, int count, double *sums) {
    double distances[EXPERT_LANES], squares[EXPERT_LANES], products[EXPERT_LANES];
    EACH_LANE(i, EXPERT_LANES) distances[i] = squares[i] = products[i] = 0;
    for (int start = 0; start < count; start += EXPERT_LANES)
        EACH_LANE(i, EXPERT_LANES) {
            const float *point = points + start + i;
            float inside = start + (int)i < count ? 1.0f : 0.0f;
            float q = distance(expert, 1, point[0], point[step], point[2 * step]);
            double g = inside * floored_exp(-q);
            distances[i] += inside * q;
            squares[i] += g * g;
            products[i] += g * point[3 * step];
        }
    for (int i = 0; i < EXPERT_LANES; i++)
        sums[0] += distances[i], sums[1] += squares[i], sums[2] += products[i];
}

#endif
