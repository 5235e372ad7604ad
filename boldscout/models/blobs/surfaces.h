/* The two passes over a box of voxels that every move of the sampler pays for. */
#ifndef BOLDSCOUT_BLOB_SURFACES_H
#define BOLDSCOUT_BLOB_SURFACES_H

#include <math.h>
#include <stddef.h>

#include "simd.h"

#define LANES 16
#define PATCH_ROWS 32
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

/* Up to PATCH_ROWS rows of LANES voxels, with what the gate needs of the bumps that reach them. */
typedef struct {
    int plane, first_row, n_rows, start;
    volatile float farthest; /* CUTOFF + 0.5; with a constant, GCC makes a slower minimum */
    float sum[PATCH_ROWS][LANES] __attribute__((aligned(64)));
    float largest[2][PATCH_ROWS][LANES]; /* in size, of the positive and the negative bumps */
} Patch;

/* exp(-x / 2) to 2e-6, up to CUTOFF + 0.5. The polynomial is a least-squares fit to its eighth
   root, at half the cost of `simd_expf`. */
SIMD_INLINE float bell(float x) {
    float square = x * x, tail = 6.01657100e-7f - x * 5.37793921e-9f;
    float root = 1 - x * 6.24994133e-2f;
    root += square * (1.95251137e-3f - x * 4.04744319e-5f + square * tail);
    root *= root;
    root *= root;
    return root * root;
}

/* Bump by bump and not row by row: the rows' long chains of products then overlap in time. */
SIMD_INLINE void add_bump(Patch *restrict patch, const Bump *restrict bump) {
    const float z0 = (patch->plane - bump->centre[0]) * bump->inverse_width[0];
    if (z0 * z0 >= CUTOFF) return;
    const float pitch = bump->inverse_width[1], slope = bump->inverse_width[2];
    const float centre = bump->centre[1] - patch->first_row, lean = bump->shear[0] * z0;
    const float reach = sqrtf(CUTOFF - z0 * z0);
    const float low = centre - (lean + reach) / pitch, high = centre - (lean - reach) / pitch;
    const int first = low < 0 ? 0 : low < patch->n_rows ? (int)low + 1 : patch->n_rows;
    const int end = high < 0 ? 0 : high < patch->n_rows ? (int)high + 1 : patch->n_rows;
    const float size = fabsf(bump->height) * (1 / (1 - AT_CUTOFF));
    const float sign = bump->height < 0 ? -1 : 1;
    const float z1 = (first - centre) * pitch, shift = bump->shear[2] * pitch;
    const float offset = bump->shear[1] * z0 + bump->shear[2] * z1, farthest = patch->farthest;
    float(*largest)[LANES] = patch->largest[bump->height < 0];
    float offsets[LANES], across = z1 + lean, shifted = 0;
    EACH_LANE(i, LANES) offsets[i] = offset + (patch->start + (int)i - bump->centre[2]) * slope;
    for (int row = first; row < end; row++, across += pitch, shifted += shift) {
        const float nearest = z0 * z0 + across * across;
        EACH_LANE(i, LANES) {
            float along = offsets[i] + shifted, distance = nearest + along * along;
            float value = size * bell(distance < farthest ? distance : farthest) - size * AT_CUTOFF;
            largest[row][i] = value > largest[row][i] ? value : largest[row][i];
            patch->sum[row][i] += sign * (value > 0 ? value : 0);
        }
    }
}

SIMD_INLINE void draw_patch(Patch *patch, const Bump *bumps, int count) {
    for (int row = 0; row < patch->n_rows; row++)
        EACH_LANE(i, LANES)
            patch->sum[row][i] = patch->largest[0][row][i] = patch->largest[1][row][i] = 0;
    for (const Bump *bump = bumps; bump < bumps + count; bump++)
        if (patch->start < bump->box.high[2] && patch->start + LANES > bump->box.low[2])
            add_bump(patch, bump);
}

/* Pass the patch's bumps through the gate, and compare the result with the image's surface. */
SIMD_INLINE void gate_patch(const Patch *patch, const Lattice *lattice, const Image *image) {
    const float *values = image->values, *weight = image->weight, *surface = image->surface;
    float *trial = image->trial, *left = lattice->left, *right = lattice->right;
    const float background = image->background, overlap = lattice->overlap;
    const ptrdiff_t *step = lattice->step;
    ptrdiff_t at = patch->plane * step[0] + patch->first_row * step[1] + patch->start;
    for (int row = 0; row < patch->n_rows; row++, at += step[1])
        EACH_LANE(i, LANES) {
            float strongest = patch->largest[0][row][i] - patch->largest[1][row][i];
            float new = overlap * patch->sum[row][i] + (1 - overlap) * strongest;
            float old = surface[at + i], above = values[at + i] - background, by = weight[at + i];
            trial[at + i] = new;
            left[at + i] = by * (new - old);
            right[at + i] = by * (2 * above - new - old);
        }
}

/* Draw the bumps into `trial`. With r and r' the weighted residuals of `surface` and `trial`,
   leave r - r' in `left` and r + r' in `right`: their inner product is the fall in energy. */
SIMD_CLONES static inline void draw_trial(const Lattice *lattice, const Image *image,
                                          const Box *box, const Bump *bumps, int count) {
    Patch patch;
    patch.farthest = CUTOFF + 0.5f;
    for (patch.plane = box->low[0]; patch.plane < box->high[0]; patch.plane++) {
        float *margin = lattice->left + patch.plane * lattice->step[0] + box->low[2] - 1;
        for (int row = box->low[1]; row < box->high[1]; row++) margin[row * lattice->step[1]] = 0;
        for (int row = box->low[1]; row < box->high[1]; row += PATCH_ROWS) {
            patch.first_row = row;
            patch.n_rows = box->high[1] - row < PATCH_ROWS ? box->high[1] - row : PATCH_ROWS;
            for (patch.start = box->low[2]; patch.start < box->high[2]; patch.start += LANES) {
                draw_patch(&patch, bumps, count);
                gate_patch(&patch, lattice, image);
            }
        }
    }
}

SIMD_INLINE float edge_term(const float *left, const float *right, const float *weight,
                            ptrdiff_t at, ptrdiff_t back, float coupling) {
    float product = (left[at] - left[at - back]) * (right[at] - right[at - back]);
    return weight[at] * weight[at - back] > 0 ? coupling * product : 0;
}

SIMD_INLINE float plane_product(const Lattice *lattice, const Image *image, const Box *box,
                                int plane, const int is_volume) {
    const float *left = lattice->left, *right = lattice->right, *weight = image->weight;
    const float *coupling = lattice->coupling;
    const ptrdiff_t *step = lattice->step;
    float sums[LANES];
    EACH_LANE(i, LANES) sums[i] = 0;
    for (int start = box->low[2]; start < box->high[2]; start += LANES) {
        ptrdiff_t at = plane * step[0] + (box->low[1] + 1) * step[1] + start;
        for (int row = box->low[1] + 1; row < box->high[1]; row++, at += step[1])
            EACH_LANE(i, LANES) {
                float term = left[at + i] * right[at + i] +
                             edge_term(left, right, weight, at + i, step[1], coupling[1]) +
                             edge_term(left, right, weight, at + i, 1, coupling[2]);
                if (is_volume) term += edge_term(left, right, weight, at + i, step[0], coupling[0]);
                sums[i] += term;
            }
    }
    return simd_sum16(sums);
}

/* left' Q right, where Q is the precision of the noise. `left` must be zero on the faces of the
   box, but for those at the end of the image. */
SIMD_CLONES static inline double inner_product(const Lattice *lattice, const Image *image,
                                               const Box *box) {
    if (!lattice->step[0])
        return box->low[0] < box->high[0] ? plane_product(lattice, image, box, 0, 0) : 0;
    double total = 0;
    for (int plane = box->low[0] + 1; plane < box->high[0]; plane++)
        total += plane_product(lattice, image, box, plane, 1);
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
