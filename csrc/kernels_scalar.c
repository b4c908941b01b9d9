/* Plain C, for any processor. The compiler is free to vectorise it for the baseline. */
#if defined(__GNUC__) && !defined(__clang__)
/* gcc would vectorise across tiles, which is several times slower than within them. */
#pragma GCC optimize("no-tree-loop-vectorize", "fp-contract=off")
#endif

#include <stdint.h>

#include "platform.h"

#define KERNEL_NAME "scalar"
#define KERNEL_TABLE mlmdp_scalar
#define TARGET
#define WIDTH 1
typedef double lanes;
#define LANES_LOAD(from) (*(from))
#define LANES_GATHER(x, at) ((x)[*(at)])
#define LANES_STORE(to, x) (*(to) = (x))
#define LANES_ALL(x) (x)
#define LANES_ADD(a, b) ((a) + (b))
#define LANES_SUB(a, b) ((a) - (b))
#define LANES_MUL(a, b) ((a) * (b))
#define LANES_MAX(a, b) ((a) > (b) ? (a) : (b))
#define LANES_MIN(a, b) ((a) < (b) ? (a) : (b))
#define LANES_CEIL ceil
#define LANES_SQRT sqrt
#define LANES_MULADD(a, b, c) ((a) * (b) + (c))
#define LANES_FROM_SHORTS(from) ((double)*(from))
#define LANES_FROM_INTS(from) ((double)*(from))
#define LANES_TO_SHORTS(to, x) (*(to) = (int16_t)lrint(x))

#ifdef MLMDP_X86
/* GCC does not find the baseline's instruction for pairs of shorts, which is far faster. */
#include <emmintrin.h>
#define INT_WIDTH 4
typedef __m128i ints;
#define INTS_LOAD(from) _mm_loadu_si128((const ints *)(from))
#define INTS_STORE(to, x) _mm_storeu_si128((ints *)(to), x)
#define INTS_ALL _mm_set1_epi32
#define INTS_ADD _mm_add_epi32
#define INTS_OR _mm_or_si128
#define INTS_FROM_SHORTS(x, y) \
    _mm_unpacklo_epi16(_mm_loadl_epi64((const ints *)(x)), _mm_loadl_epi64((const ints *)(y)))
#define INTS_PAIR_PRODUCTS _mm_madd_epi16
#else
#define INT_WIDTH 1
typedef int32_t ints;
#define INTS_LOAD LANES_LOAD
#define INTS_STORE LANES_STORE
#define INTS_ALL LANES_ALL
#define INTS_ADD(a, b) ((ints)((uint32_t)(a) + (uint32_t)(b)))
#define INTS_OR(a, b) ((a) | (b))
#define INTS_FROM_SHORTS(x, y) (*(y) * 65536 + (uint16_t)*(x))
#define INTS_PAIR_PRODUCTS(a, b) ((int16_t)(a) * (int16_t)(b) + ((a) >> 16) * ((b) >> 16))
#endif

#define FLOAT_WIDTH 1
typedef float floats;
#define FLOATS_LOAD(from) (*(from))
#define FLOATS_STORE(to, x) (*(to) = (x))
#define FLOATS_ALL(x) (x)
#define FLOATS_MULADD(a, b, c) ((a) * (b) + (c))

#include "kernels_body.h"

INLINE double sum1(v8 v) {
    const double *x = v.part;
    return ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]));
}

INLINE void sum4(v8 a, v8 b, v8 c, v8 d, double *out) {
    out[0] = sum1(a);
    out[1] = sum1(b);
    out[2] = sum1(c);
    out[3] = sum1(d);
}
