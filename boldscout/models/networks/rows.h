/* The arithmetic on one voxel's time course. */
#include <math.h>

#include "simd.h"

/* For a contiguous float32 course. A loop over any stride is not vectorised. */
SIMD_CLONES static void read_floats(const float *course, const double *origin, int count,
                                    double *restrict values) {
    for (int t = 0; t < count; t++) values[t] = course[t] - origin[t];
}

/* Write `values` to `row`, standardised if asked, with their mean square after them. That is 0
   for a constant voxel, and not finite if any value is not. */
SIMD_CLONES static void write_row(const double *values, int count, int standardize, float *row) {
    /* Less its first value, a constant voxel is exactly zero, whatever its mean would round to. */
    double first = standardize ? values[0] : 0, sum = 0, squares = 0;
#pragma omp simd reduction(+ : sum, squares)
    for (int t = 0; t < count; t++) {
        sum += values[t] - first;
        squares += (values[t] - first) * (values[t] - first);
    }
    double mean = standardize ? sum / count : 0, power = squares / count - mean * mean;
    double scale = standardize && power > 0 ? 1 / sqrt(power) : 1;
    for (int t = 0; t < count; t++) row[t] = (values[t] - first - mean) * scale;
    row[count] = power * scale * scale;
}
