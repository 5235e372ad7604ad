/* A radial source on voxels that are packed in compact tiles of sixteen.

   points    (tiles, 4, 16)         x, y, z and the square root of each voxel's noise precision
   bounds    (6, all tiles)         the lowest x, y, z of each tile, then the highest
   residual  (tiles, channels, 16)  already multiplied by that square root, as `values` is
   geometry  (4)                    x, y, z and the log of the width */
#ifndef BOLDSCOUT_TILES_H
#define BOLDSCOUT_TILES_H

#include <math.h>

#include "simd.h"

#define LANES 16
#define REACH 4.0f           /* in widths; the source is lowered by its height there, */
#define FLOOR 3.3546263e-4f  /* exp(-REACH² / 2), so that it ends without a step */
#define CHUNK 256            /* tiles whose distances are tested together */
#define BLOCK 4              /* channels whose sums are kept in registers together */
/* No module uses every kernel. */
#define KERNEL SIMD_CLONES __attribute__((unused)) static void

typedef struct {
    int *tiles;     /* the tiles that the source reaches */
    float *values;  /* (count, 16) its value at their voxels */
    double *cross;  /* (channels) its inner product with the residual */
    double norm;    /* its inner product with itself */
    int count;
} Footprint;

SIMD_INLINE float gap(float x, float low, float high) {
    float outside = low - x > x - high ? low - x : x - high;
    return outside > 0 ? outside : 0;
}

/* exp(x) - FLOOR or 0, for x <= 0. The range is so short that a polynomial in x / 8, squared three
   times, is good to 1e-6 in half the instructions of a general exp. */
SIMD_INLINE float height(float x) {
    x = x > -0.5f * REACH * REACH ? x : -0.5f * REACH * REACH - 0.01f;
    float root = 0.00032439011f + x * (9.7277699e-06f + x * 1.7750148e-07f);
    root = 1 + x * (0.12499962f + x * (0.0078113188f + x * root));
    root *= root;
    root *= root;
    root = root * root - FLOOR;
    return root > 0 ? root : 0;
}

/* List the tiles, from `first` up to `last`, that come within a squared distance of a point. */
SIMD_INLINE int list_tiles(int *restrict tiles, float x, float y, float z, float reach,
                           const float *low, long n_tiles, int first, int last) {
    const float *high = low + 3 * n_tiles;
    unsigned char near[CHUNK];
    int count = 0;
    for (int start = first; start < last; start += CHUNK) {
        const int length = last - start < CHUNK ? last - start : CHUNK;
        memset(near, 0, sizeof near);
#pragma omp simd
        for (int t = start; t < start + length; t++) {
            float dx = gap(x, low[t], high[t]);
            float dy = gap(y, low[n_tiles + t], high[n_tiles + t]);
            float dz = gap(z, low[2 * n_tiles + t], high[2 * n_tiles + t]);
            near[t - start] = dx * dx + dy * dy + dz * dz < reach;
        }
        for (int group = 0; group < length; group += 8) {
            uint64_t any;
            memcpy(&any, near + group, sizeof any);
            for (int t = group; any && t < group + 8 && t < length; t++) {
                tiles[count] = start + t;
                count += near[t];
            }
        }
    }
    return count;
}

/* Fill in `tiles`, `values` and `norm`. */
KERNEL tiles_place(Footprint *source, const double *geometry, const float *points,
                   const float *bounds, long n_tiles, int first, int last) {
    const float x = geometry[0], y = geometry[1], z = geometry[2];
    const float decay = 0.5 * exp(-2 * geometry[3]), reach = 0.5f * REACH * REACH / decay;
    const int *tiles = source->tiles;
    const int count = list_tiles(source->tiles, x, y, z, reach, bounds, n_tiles, first, last);
    float *restrict values = source->values;
    float norm[LANES];
    EACH_LANE(i, LANES) norm[i] = 0;
    for (long t = 0; t < count; t++, values += LANES) {
        const float *restrict tile = points + (long)tiles[t] * 4 * LANES;
        EACH_LANE(i, LANES) {
            float dx = tile[i] - x, dy = tile[LANES + i] - y, dz = tile[2 * LANES + i] - z;
            values[i] = height(-decay * (dx * dx + dy * dy + dz * dz)) * tile[3 * LANES + i];
            norm[i] += values[i] * values[i];
        }
    }
    source->count = count;
    source->norm = simd_sum16(norm);
}

SIMD_INLINE void exchange_block(Footprint *source, float *residual, long n_channels, int first,
                                const int width, const double *weights, float sign,
                                const int add, const int project) {
    const float *values = source->values;
    const int *tiles = source->tiles, count = source->count;
    float sums[BLOCK][LANES], scale[BLOCK];
    UNROLLED(c, width) {
        scale[c] = add ? sign * weights[first + c] : 0;
        EACH_LANE(i, LANES) sums[c][i] = 0;
    }
    for (int t = 0; t < count; t++, values += LANES) {
        float *tile = residual + (tiles[t] * n_channels + first) * LANES;
        UNROLLED(c, width) EACH_LANE(i, LANES) {
            float value = values[i], remainder = tile[c * LANES + i];
            if (add) tile[c * LANES + i] = remainder += scale[c] * value;
            if (project) sums[c][i] += remainder * value;
        }
    }
    if (project) UNROLLED(c, width) source->cross[first + c] = simd_sum16(sums[c]);
}

SIMD_INLINE void exchange(Footprint *source, float *residual, int n_channels,
                          const double *weights, float sign, const int add, const int project) {
    int c = 0;
    for (; c + BLOCK <= n_channels; c += BLOCK)
        exchange_block(source, residual, n_channels, c, BLOCK, weights, sign, add, project);
    for (; c < n_channels; c++)
        exchange_block(source, residual, n_channels, c, 1, weights, sign, add, project);
}

/* Fill in `cross`. */
KERNEL tiles_project(Footprint *source, float *residual, int n_channels) {
    exchange(source, residual, n_channels, NULL, 0, 0, 1);
}

/* Give the weighted source back to the residual, then fill in `cross`. */
KERNEL tiles_restore(Footprint *source, float *residual, int n_channels,
                   const double *weights) {
    exchange(source, residual, n_channels, weights, 1, 1, 1);
}

/* Take the weighted source from the residual. */
KERNEL tiles_subtract(Footprint *source, float *residual, int n_channels,
                   const double *weights) {
    exchange(source, residual, n_channels, weights, -1, 1, 0);
}

/* The gradient over `geometry` of sum(weighted_means · residual * f - second_moment * f² / 2),
   and the diagonal of its Gauss-Newton curvature, less what a change of height can take up. */
KERNEL tiles_gradient(const Footprint *source, const double *geometry,
                   const float *points, const float *residual, int n_channels,
                   const double *weighted_means, double second_moment, double *gradient,
                   double *curvature) {
    const float x = geometry[0], y = geometry[1], z = geometry[2], inverse = exp(-2 * geometry[3]);
    float slopes[4][LANES] = {{0}}, squares[4][LANES] = {{0}}, shared[4][LANES] = {{0}};
    for (long t = 0; t < source->count; t++) {
        const float *tile = points + (long)source->tiles[t] * 4 * LANES;
        const float *remainder = residual + (long)source->tiles[t] * n_channels * LANES;
        const float *value = source->values + t * LANES;
        float error[LANES], offsets[4][LANES];
        EACH_LANE(i, LANES) {
            float dx = tile[i] - x, dy = tile[LANES + i] - y, dz = tile[2 * LANES + i] - z;
            offsets[0][i] = dx, offsets[1][i] = dy, offsets[2][i] = dz;
            offsets[3][i] = dx * dx + dy * dy + dz * dz;
            error[i] = (float)-second_moment * value[i];
        }
        for (long c = 0; c < n_channels; c++)
            EACH_LANE(i, LANES) error[i] += (float)weighted_means[c] * remainder[c * LANES + i];
        UNROLLED(j, 4) EACH_LANE(i, LANES) {
            float change = inverse * value[i] * offsets[j][i];
            slopes[j][i] += error[i] * change;
            squares[j][i] += change * change;
            shared[j][i] += change * value[i];
        }
    }
    for (int j = 0; j < 4; j++) {
        double overlap = simd_sum16(shared[j]);
        double net = simd_sum16(squares[j]) - overlap * overlap / (source->norm + 1e-30);
        gradient[j] = simd_sum16(slopes[j]);
        curvature[j] = second_moment * fmax(net, 0);
    }
}

#endif
