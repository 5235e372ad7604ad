/* A radial source on voxels that are packed in compact tiles of sixteen.

   points    (tiles, 4, 16)         x, y, z and the square root of each voxel's noise precision
   bounds    (6, all tiles)         the lowest x, y, z of each tile, then the highest
   residual  (tiles, channels, 16)  already multiplied by that square root, as `values` is
   relative  (tiles, channels, 16)  each value's precision, relative to that of the noise alone.
                                    It is read only in the first `n_weighted` channels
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
    double *norms;  /* (channels) its inner product with itself */
    double norm;    /* the same where the relative precision is 1 */
    int count;
} Footprint;

typedef struct {
    float *residual;
    const float *relative;
    int n_channels, n_weighted;
} Maps;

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

SIMD_INLINE void exchange_block(Footprint *source, const Maps *maps, int first, const int width,
                                const double *weights, float sign, const int add,
                                const int project, const int weighted) {
    const float *values = source->values, *relative = maps->relative;
    float *residual = maps->residual;
    const int *tiles = source->tiles, count = source->count;
    const long n_channels = maps->n_channels;
    float sums[BLOCK][LANES], squares[BLOCK][LANES], scale[BLOCK];
    UNROLLED(c, width) {
        scale[c] = add ? sign * weights[first + c] : 0;
        EACH_LANE(i, LANES) sums[c][i] = squares[c][i] = 0;
    }
    for (int t = 0; t < count; t++, values += LANES) {
        const long start = (tiles[t] * n_channels + first) * LANES;
        float *tile = residual + start;
        UNROLLED(c, width) EACH_LANE(i, LANES) {
            float value = values[i], remainder = tile[c * LANES + i];
            float scaled = weighted ? value * relative[start + c * LANES + i] : value;
            if (add) tile[c * LANES + i] = remainder += scale[c] * value;
            if (project) sums[c][i] += remainder * scaled;
            if (weighted) squares[c][i] += value * scaled;
        }
    }
    if (project) UNROLLED(c, width) {
        source->cross[first + c] = simd_sum16(sums[c]);
        source->norms[first + c] = weighted ? simd_sum16(squares[c]) : source->norm;
    }
}

SIMD_INLINE void exchange(Footprint *source, const Maps *maps, const double *weights, float sign,
                          const int add, const int project) {
    int c = 0;
    /* A weighted channel has two sums, so half as many fit in the registers. */
    for (; project && c < maps->n_weighted && c + BLOCK / 2 <= maps->n_channels; c += BLOCK / 2)
        exchange_block(source, maps, c, BLOCK / 2, weights, sign, add, project, 1);
    for (; project && c < maps->n_weighted; c++)
        exchange_block(source, maps, c, 1, weights, sign, add, project, 1);
    for (; c + BLOCK <= maps->n_channels; c += BLOCK)
        exchange_block(source, maps, c, BLOCK, weights, sign, add, project, 0);
    for (; c < maps->n_channels; c++)
        exchange_block(source, maps, c, 1, weights, sign, add, project, 0);
}

/* Fill in `cross` and `norms`. */
KERNEL tiles_project(Footprint *source, const Maps *maps) { exchange(source, maps, NULL, 0, 0, 1); }

/* Give the weighted source back to the residual, then fill in `cross` and `norms`. */
KERNEL tiles_restore(Footprint *source, const Maps *maps, const double *weights) {
    exchange(source, maps, weights, 1, 1, 1);
}

/* Take the weighted source from the residual. */
KERNEL tiles_subtract(Footprint *source, const Maps *maps, const double *weights) {
    exchange(source, maps, weights, -1, 1, 0);
}

/* The gradient over `geometry` of the sum over channels and voxels of
   relative × (weighted_means × residual × f - second_moments × f² / 2),
   and the diagonal of its Gauss-Newton curvature, less what a change of height can take up. */
KERNEL tiles_gradient(const Footprint *source, const double *geometry, const float *points,
                      const Maps *maps, const double *weighted_means, const double *second_moments,
                      double *gradient, double *curvature) {
    const float x = geometry[0], y = geometry[1], z = geometry[2], inverse = exp(-2 * geometry[3]);
    float slopes[4][LANES] = {{0}}, squares[4][LANES] = {{0}}, shared[4][LANES] = {{0}};
    double norm = 1e-30, unweighted = 0;
    for (int c = 0; c < maps->n_channels; c++) {
        norm += second_moments[c] * source->norms[c];
        if (c >= maps->n_weighted) unweighted += second_moments[c];
    }
    for (long t = 0; t < source->count; t++) {
        const long start = (long)source->tiles[t] * maps->n_channels * LANES;
        const float *tile = points + (long)source->tiles[t] * 4 * LANES;
        const float *remainder = maps->residual + start, *relative = maps->relative + start;
        const float *value = source->values + t * LANES;
        float linear[LANES], moment[LANES], offsets[4][LANES];
        EACH_LANE(i, LANES) {
            float dx = tile[i] - x, dy = tile[LANES + i] - y, dz = tile[2 * LANES + i] - z;
            offsets[0][i] = dx, offsets[1][i] = dy, offsets[2][i] = dz;
            offsets[3][i] = dx * dx + dy * dy + dz * dz;
            linear[i] = 0, moment[i] = unweighted;
        }
        long c = 0;
        for (; c < maps->n_weighted; c++) EACH_LANE(i, LANES) {
            const long cell = c * LANES + i;
            linear[i] += (float)weighted_means[c] * relative[cell] * remainder[cell];
            moment[i] += (float)second_moments[c] * relative[cell];
        }
        for (; c < maps->n_channels; c++)
            EACH_LANE(i, LANES) linear[i] += (float)weighted_means[c] * remainder[c * LANES + i];
        UNROLLED(j, 4) EACH_LANE(i, LANES) {
            float change = inverse * value[i] * offsets[j][i], scaled = moment[i] * change;
            slopes[j][i] += linear[i] * change - scaled * value[i];
            squares[j][i] += scaled * change;
            shared[j][i] += scaled * value[i];
        }
    }
    for (int j = 0; j < 4; j++) {
        double overlap = simd_sum16(shared[j]);
        gradient[j] = simd_sum16(slopes[j]);
        curvature[j] = fmax(simd_sum16(squares[j]) - overlap * overlap / norm, 0);
    }
}

#endif
