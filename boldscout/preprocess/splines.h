/* Cubic B-spline interpolation of one volume, whose first axis is the fastest in memory. */
#include <math.h>

#include "simd.h"

/* Coefficients are stored with a border of repeated edges, so that no point is a special case. */
enum { SPLINE_BORDER = 2, SPLINE_BLOCK = 64, SPLINE_MEMORY = 14 };

/* Fill the border of `width` neighbouring lines, then solve c[k-1] + 4 c[k] + c[k+1] = 6 s[k] in
   place with mirrored ends: a causal and an anticausal recursion with the pole sqrt(3) - 2. */
SIMD_INLINE void spline_filter_lines(float *line, long length, long stride, long width) {
    const float pole = -0.26794919243f;
    for (long k = 1; k <= SPLINE_BORDER; k++) {
        float *end = line + (length - 1) * stride;
        memcpy(line - k * stride, line, width * sizeof(float));
        memcpy(end + k * stride, end, width * sizeof(float));
    }
    line -= SPLINE_BORDER * stride;
    length += 2 * SPLINE_BORDER;
    /* The causal recursion starts from the mirrored line, as far back as float32 can tell. */
    for (long from = 0; from < width; from += SPLINE_BLOCK) {
        long count = width - from < SPLINE_BLOCK ? width - from : SPLINE_BLOCK;
        float start[SPLINE_BLOCK] = {0}, power = 6.0f;
        for (long k = 0, period = 2 * length - 2; k < SPLINE_MEMORY; k++, power *= pole) {
            long mirrored = k % period < length ? k % period : period - k % period;
            EACH_LANE(i, count) start[i] += power * line[mirrored * stride + from + i];
        }
        EACH_LANE(i, count) line[from + i] = start[i];
    }
    for (long k = 1; k < length; k++) {
        float *here = line + k * stride;
        EACH_LANE(i, width) here[i] = 6.0f * here[i] + pole * here[i - stride];
    }
    float *last = line + (length - 1) * stride;
    EACH_LANE(i, width) last[i] = pole / (pole * pole - 1) * (last[i] + pole * last[i - stride]);
    for (long k = length - 2; k >= 0; k--) {
        float *here = line + k * stride;
        EACH_LANE(i, width) here[i] = pole * (here[i + stride] - here[i]);
    }
}

/* `coefficients` has the volume's shape plus the border; `slice` has room for one of its slices. */
SIMD_CLONES static void spline_prefilter(const float *volume, const long *shape,
                                         float *coefficients, float *slice) {
    const long row = shape[0] + 2 * SPLINE_BORDER, plane = row * (shape[1] + 2 * SPLINE_BORDER);
    for (long z = 0; z < shape[2]; z++) {
        /* Transposed, the recursion along x runs on whole vectors too. */
        const float *in = volume + z * shape[0] * shape[1];
        float *out = coefficients + (z + SPLINE_BORDER) * plane + SPLINE_BORDER * row;
        for (long y = 0; y < shape[1]; y++)
            for (long x = 0; x < shape[0]; x++)
                slice[(x + SPLINE_BORDER) * shape[1] + y] = in[y * shape[0] + x];
        spline_filter_lines(slice + SPLINE_BORDER * shape[1], shape[0], shape[1], shape[1]);
        for (long y = 0; y < shape[1]; y++)
            for (long x = 0; x < row; x++) out[y * row + x] = slice[x * shape[1] + y];
        spline_filter_lines(out, shape[1], row, row);
    }
    spline_filter_lines(coefficients + SPLINE_BORDER * plane, shape[2], plane, plane);
}

/* values[p] = the spline at matrix * points[:, p] + shifts[:, p], in voxels. `points` and `shifts`
   are (3, count), and `matrix` (3, 4). The edge carries on for `reach` voxels; beyond lies NaN. */
SIMD_CLONES static void spline_sample(const float *coefficients, const long *shape,
                                      const float *matrix, const float *points, const float *shifts,
                                      long count, float reach, float *values) {
    const int32_t row = shape[0] + 2 * SPLINE_BORDER, plane = row * (shape[1] + 2 * SPLINE_BORDER);
    const int32_t strides[3] = {1, row, plane};
    for (long from = 0; from < count; from += SPLINE_BLOCK) {
        const long size = count - from < SPLINE_BLOCK ? count - from : SPLINE_BLOCK;
        const float *x = points + from, *y = x + count, *z = y + count;
        float weights[3][4][SPLINE_BLOCK], outside[SPLINE_BLOCK] = {0};
        int32_t corner[SPLINE_BLOCK] = {0};
        for (long axis = 0; axis < 3; axis++) {
            const float *m = matrix + 4 * axis, *shift = shifts + axis * count + from;
            const float last = (float)(shape[axis] - 1);
            const int32_t stride = strides[axis];
            EACH_LANE(i, size) {
                float wanted = m[0] * x[i] + m[1] * y[i] + m[2] * z[i] + m[3] + shift[i];
                float position = wanted > 0 ? wanted : 0;
                position = position < last ? position : last;
                outside[i] = fabsf(wanted - position) <= reach ? outside[i] : NAN;
                int32_t cell = (int32_t)position;
                float t = position - (float)cell, u = 1 - t;
                corner[i] += (cell + SPLINE_BORDER - 1) * stride;
                weights[axis][0][i] = u * u * u * (1.0f / 6);
                weights[axis][1][i] = 2.0f / 3 - t * t * (1 - 0.5f * t);
                weights[axis][2][i] = 2.0f / 3 - u * u * (1 - 0.5f * u);
                weights[axis][3][i] = t * t * t * (1.0f / 6);
            }
        }
        /* The four coefficients along x are neighbours in memory, and make one vector. */
        f32x4 along_x[SPLINE_BLOCK];
        for (long i = 0; i < size; i++) {
            f32x4 total = {0};
            UNROLLED(k, 4) {
                const float *first = coefficients + corner[i] + k * plane;
                f32x4 sheet = {0};
                UNROLLED(j, 4) sheet += weights[1][j][i] * *(const f32x4 *)(first + j * row);
                total += weights[2][k][i] * sheet;
            }
            along_x[i] = total;
        }
        const float *sums = (const float *)along_x;
        EACH_LANE(i, size) {
            float value = outside[i];
            UNROLLED(j, 4) value += weights[0][j][i] * sums[4 * i + j];
            values[from + i] = value;
        }
    }
}
