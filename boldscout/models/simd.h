/* Vector instructions chosen at run time, and the float32 functions that kernels vectorise. */
#ifndef BOLDSCOUT_SIMD_H
#define BOLDSCOUT_SIMD_H

#include <stdint.h>
#include <string.h>

/* Put SIMD_CLONES before a hot function: it is compiled for AVX-512, AVX2 and the baseline, and
   the loader picks one. That needs glibc's indirect functions; elsewhere the baseline is built. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define SIMD_CLONES __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 6
#define SIMD_CLONES __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define SIMD_CLONES
#endif

/* Helpers of a cloned function must be inlined to share its instruction set. */
#define SIMD_INLINE static inline __attribute__((always_inline))

/* Whether the clone in use has 32 registers of sixteen floats, and so room for larger blocks. */
static inline int simd_is_wide(void) {
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 6
    return __builtin_cpu_supports("avx512f");
#else
    return 0;
#endif
}

/* Vectors are short arrays, in loops of a constant length that every clone keeps in registers.
   GCC's own vector types go through the stack wherever they are wider than the registers. */
#define EACH_LANE(i, count) _Pragma("omp simd") for (long i = 0; i < (count); i++)
#define UNROLLED(i, count) _Pragma("GCC unroll 8") for (long i = 0; i < (count); i++)

typedef float f32x4 __attribute__((vector_size(16), aligned(4), may_alias));

/* As trees: OpenMP's reductions add the lanes one after another, which is slow in a short loop. */
SIMD_INLINE float simd_sum4(f32x4 lanes) { return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]); }

SIMD_INLINE float simd_sum8(const float *lanes) {
    const f32x4 *halves = (const f32x4 *)lanes;
    return simd_sum4(halves[0] + halves[1]);
}

SIMD_INLINE float simd_sum16(const float *lanes) {
    const f32x4 *quarters = (const f32x4 *)lanes;
    return simd_sum4((quarters[0] + quarters[2]) + (quarters[1] + quarters[3]));
}

SIMD_INLINE int32_t simd_bits(float value) {
    int32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

SIMD_INLINE float simd_float(int32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* exp(x) to a relative 3e-7, with x clamped to [-87, 88] so that no result is subnormal. */
SIMD_INLINE float simd_expf(float x) {
    x = x < -87.0f ? -87.0f : x;
    x = x > 88.0f ? 88.0f : x;
    int32_t exponent = (int32_t)(x * 1.44269504f + 127.5f);
    float octaves = (float)(exponent - 127);
    float r = x - octaves * 0.693359375f + octaves * 2.12194440e-4f;
    float series = 1.0f / 120 + r * (1.0f / 720);
    series = 1.0f + r * (1.0f + r * (0.5f + r * (1.0f / 6 + r * (1.0f / 24 + r * series))));
    return series * simd_float(exponent << 23);
}

/* log(x) for normal, positive x: the mantissa is brought near 1, then 2 atanh((m-1)/(m+1)). */
SIMD_INLINE float simd_logf(float x) {
    int32_t bits = simd_bits(x), octaves = (bits - 0x3f3504f3) >> 23;
    float mantissa = simd_float(bits - octaves * (1 << 23));
    float s = (mantissa - 1.0f) / (mantissa + 1.0f), s2 = s * s;
    float series = 1.0f + s2 * (1.0f / 3 + s2 * (1.0f / 5 + s2 * (1.0f / 7 + s2 * (1.0f / 9))));
    return 2.0f * s * series + (float)octaves * 0.69314718f;
}

#endif
