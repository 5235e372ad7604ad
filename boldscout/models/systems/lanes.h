/* Sixteen floats at a time. */
#ifndef BOLDSCOUT_SYSTEMS_LANES_H
#define BOLDSCOUT_SYSTEMS_LANES_H

#include "simd.h"

#define LANES(address) (*(f32x16 *)(address))

typedef float f32x4 __attribute__((vector_size(16), aligned(4), may_alias));

/* As a tree: OpenMP's reductions add the lanes one after another, which is slow in a short loop. */
SIMD_INLINE float sum_lanes(const f32x16 *lanes) {
    const f32x4 *quarters = (const f32x4 *)lanes;
    f32x4 sums = (quarters[0] + quarters[2]) + (quarters[1] + quarters[3]);
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

#endif
