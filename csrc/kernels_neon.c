/* The kernels for NEON: the vector types and operations that kernels_body.h asks for. */
#include "platform.h"

#ifdef MLMDP_ARM
#include <arm_neon.h>

#define KERNEL_NAME "neon"
#define KERNEL_TABLE mlmdp_neon
#define TARGET
#define WIDTH 2
typedef float64x2_t lanes;
#define LANES_LOAD vld1q_f64
#define LANES_GATHER(x, at) vcombine_f64(vld1_f64((x) + (at)[0]), vld1_f64((x) + (at)[1]))
#define LANES_STORE vst1q_f64
#define LANES_ALL vdupq_n_f64
#define LANES_ADD vaddq_f64
#define LANES_SUB vsubq_f64
#define LANES_MUL vmulq_f64
#define LANES_MAX vmaxq_f64
#define LANES_MIN vminq_f64
#define LANES_CEIL vrndpq_f64
#define LANES_SQRT vsqrtq_f64
#define LANES_MULADD(a, b, c) vfmaq_f64(c, a, b)
#define LANES_FROM_SHORTS(from) \
    vcvtq_f64_s64(vmovl_s32(vset_lane_s32((from)[1], vdup_n_s32((from)[0]), 1)))
#define LANES_FROM_INTS(from) vcvtq_f64_s64(vmovl_s32(vld1_s32(from)))
#define LANES_TO_SHORTS(to, x)                                \
    ((to)[0] = (int16_t)vgetq_lane_s64(vcvtnq_s64_f64(x), 0), \
     (to)[1] = (int16_t)vgetq_lane_s64(vcvtnq_s64_f64(x), 1))

#define INT_WIDTH 4
typedef int32x4_t ints;
#define INTS_LOAD vld1q_s32
#define INTS_STORE vst1q_s32
#define INTS_ALL vdupq_n_s32
#define INTS_ADD vaddq_s32
#define INTS_OR vorrq_s32
#define INTS_FROM_SHORTS(x, y) vsliq_n_s32(vmovl_s16(vld1_s16(x)), vmovl_s16(vld1_s16(y)), 16)
#define INTS_PAIR_PRODUCTS(a, b) pair_products(vreinterpretq_s16_s32(a), vreinterpretq_s16_s32(b))

static inline ints pair_products(int16x8_t a, int16x8_t b) {
    return vpaddq_s32(vmull_s16(vget_low_s16(a), vget_low_s16(b)), vmull_high_s16(a, b));
}

#define FLOAT_WIDTH 4
typedef float32x4_t floats;
#define FLOATS_LOAD vld1q_f32
#define FLOATS_STORE vst1q_f32
#define FLOATS_ALL vdupq_n_f32
#define FLOATS_MULADD(a, b, c) vfmaq_f32(c, a, b)

#include "kernels_body.h"

INLINE lanes fold(v8 x) {
    return vaddq_f64(vaddq_f64(x.part[0], x.part[2]), vaddq_f64(x.part[1], x.part[3]));
}

INLINE double sum1(v8 x) { return vaddvq_f64(fold(x)); }

INLINE void sum4(v8 a, v8 b, v8 c, v8 d, double *out) {
    vst1q_f64(out, vpaddq_f64(fold(a), fold(b)));
    vst1q_f64(out + 2, vpaddq_f64(fold(c), fold(d)));
}
#endif
