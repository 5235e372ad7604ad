/* The two passes over a box of voxels that every move of the sampler pays for. */
#ifndef BOLDSCOUT_BLOB_SURFACES_H
#define BOLDSCOUT_BLOB_SURFACES_H

#include <stddef.h>

#include "simd.h"

#define LANES 16
/* A bump ends at this squared Mahalanobis distance, and is lowered to reach zero there. */
#define CUTOFF 12.0f
#define AT_CUTOFF 0.00247875218f

/* Half-open, in indices of the padded lattice. The last axis spans a multiple of LANES. */
typedef struct {
    int low[3], high[3];
} Box;

typedef struct {
    float height, centre[3], inverse_width[3], shear[3];
    Box box;
} Bump;

/* One image on the padded lattice. `weight` is 1 / noise level, and 0 where there is no data. */
typedef struct {
    const float *values, *weight;
    float *surface, *trial;
    float background;
} Image;

typedef struct {
    ptrdiff_t step[2]; /* between planes (0 in 2-D) and between rows */
    float coupling[3]; /* of neighbouring residuals */
    float overlap;     /* the share of a weaker expert that passes the gate */
    float *left, *right; /* scratch images, which `inner_product` multiplies */
} Lattice;

/* Where a bump crosses one row: its squared distance there is nearest + (offset + slope · k)². */
typedef struct {
    float height, nearest, offset, slope;
    int low, high;
} Crossing;

SIMD_INLINE int find_crossings(const Bump *bumps, int count, int plane, int row, Crossing *found) {
    int n_found = 0;
    for (const Bump *bump = bumps; bump < bumps + count; bump++) {
        float z0 = (plane - bump->centre[0]) * bump->inverse_width[0];
        float z1 = (row - bump->centre[1]) * bump->inverse_width[1];
        float across = z1 + bump->shear[0] * z0, nearest = z0 * z0 + across * across;
        if (nearest >= CUTOFF) continue;
        float slope = bump->inverse_width[2], height = bump->height * (1 / (1 - AT_CUTOFF));
        float offset = bump->shear[1] * z0 + bump->shear[2] * z1 - bump->centre[2] * slope;
        found[n_found++] =
            (Crossing){height, nearest, offset, slope, bump->box.low[2], bump->box.high[2]};
    }
    return n_found;
}

/* exp(-distance / 2) to 2e-6 up to the cutoff, and less than AT_CUTOFF beyond it. The polynomial is
   a least-squares fit to its eighth root, at half the cost of `simd_expf`. */
SIMD_INLINE float bell(float distance) {
    float x = distance < CUTOFF + 0.5f ? distance : CUTOFF + 0.5f;
    float tail = -4.04744319e-5f + x * (6.01657100e-7f - x * 5.37793921e-9f);
    float root = 1 + x * (-6.24994133e-2f + x * (1.95251137e-3f + x * tail));
    root *= root;
    root *= root;
    return root * root;
}

SIMD_INLINE void gate_experts(const Crossing *crossings, int count, float overlap, int start,
                              float *restrict surface) {
    float sum[LANES] = {0}, highest[LANES] = {0}, lowest[LANES] = {0};
    for (const Crossing *bump = crossings; bump < crossings + count; bump++) {
        if (start >= bump->high || start + LANES <= bump->low) continue;
        float height = bump->height, nearest = bump->nearest, slope = bump->slope;
        float first = bump->offset + start * slope;
#pragma omp simd simdlen(LANES)
        for (int lane = 0; lane < LANES; lane++) {
            float along = first + lane * slope;
            float profile = bell(nearest + along * along) - AT_CUTOFF;
            float value = height * (profile > 0 ? profile : 0);
            sum[lane] += value;
            highest[lane] = value > highest[lane] ? value : highest[lane];
            lowest[lane] = value < lowest[lane] ? value : lowest[lane];
        }
    }
#pragma omp simd simdlen(LANES)
    for (int lane = 0; lane < LANES; lane++)
        surface[lane] = overlap * sum[lane] + (1 - overlap) * (highest[lane] + lowest[lane]);
}

/* Draw the bumps into `trial`. With r and r' the weighted residuals of `surface` and `trial`,
   leave r - r' in `left` and r + r' in `right`: their inner product is the fall in energy. */
SIMD_CLONES static inline void draw_trial(const Lattice *lattice, const Image *image,
                                          const Box *box, const Bump *bumps, int count) {
    const float *values = image->values, *weight = image->weight, *surface = image->surface;
    float *trial = image->trial, *left = lattice->left, *right = lattice->right;
    const float background = image->background, overlap = lattice->overlap;
    Crossing crossings[count + 1];
    for (int plane = box->low[0]; plane < box->high[0]; plane++)
        for (int row = box->low[1]; row < box->high[1]; row++) {
            ptrdiff_t origin = plane * lattice->step[0] + row * lattice->step[1];
            left[origin + box->low[2] - 1] = 0;
            int n_crossings = find_crossings(bumps, count, plane, row, crossings);
            for (int start = box->low[2]; start < box->high[2]; start += LANES) {
                ptrdiff_t at = origin + start;
                gate_experts(crossings, n_crossings, overlap, start, trial + at);
#pragma omp simd simdlen(LANES)
                for (int lane = 0; lane < LANES; lane++) {
                    float old = surface[at + lane], new = trial[at + lane];
                    float above = values[at + lane] - background;
                    left[at + lane] = weight[at + lane] * (new - old);
                    right[at + lane] = weight[at + lane] * (2 * above - new - old);
                }
            }
        }
}

SIMD_INLINE float edge_term(const float *left, const float *right, const float *weight,
                            ptrdiff_t at, ptrdiff_t back, float coupling) {
    float product = (left[at] - left[at - back]) * (right[at] - right[at - back]);
    return weight[at] * weight[at - back] > 0 ? coupling * product : 0;
}

/* left' Q right, where Q is the precision of the noise. `left` must be zero on the faces of the
   box, but for those at the end of the image. */
SIMD_CLONES static inline double inner_product(const Lattice *lattice, const Image *image,
                                               const Box *box) {
    const float *left = lattice->left, *right = lattice->right, *weight = image->weight;
    const float *coupling = lattice->coupling;
    const ptrdiff_t *step = lattice->step;
    double total = 0;
    for (int plane = box->low[0] + (step[0] > 0); plane < box->high[0]; plane++) {
        float sums[LANES] = {0};
        for (int row = box->low[1] + 1; row < box->high[1]; row++)
            for (int start = box->low[2]; start < box->high[2]; start += LANES) {
                ptrdiff_t origin = plane * step[0] + row * step[1] + start;
#pragma omp simd simdlen(LANES)
                for (int lane = 0; lane < LANES; lane++) {
                    ptrdiff_t at = origin + lane;
                    sums[lane] += left[at] * right[at] +
                                  edge_term(left, right, weight, at, step[0], coupling[0]) +
                                  edge_term(left, right, weight, at, step[1], coupling[1]) +
                                  edge_term(left, right, weight, at, 1, coupling[2]);
                }
            }
        for (int lane = 0; lane < LANES; lane++) total += sums[lane];
    }
    return total;
}

static inline void keep_trial(const Lattice *lattice, const Image *image, const Box *box) {
    for (int plane = box->low[0]; plane < box->high[0]; plane++)
        for (int row = box->low[1]; row < box->high[1]; row++) {
            ptrdiff_t origin = plane * lattice->step[0] + row * lattice->step[1];
            for (ptrdiff_t at = origin + box->low[2]; at < origin + box->high[2]; at += LANES)
                EACH_LANE(lane, LANES) image->surface[at + lane] = image->trial[at + lane];
        }
}

#endif
