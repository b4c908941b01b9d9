/* The kernels for AVX-512: the vector types and operations that kernels_body.h asks for. */
#include "platform.h"

#ifdef MLMDP_X86
#include "intrinsics_x86.h"

#define KERNEL_NAME "avx512"
#define KERNEL_TABLE mlmdp_avx512
#define TARGET MLMDP_TARGET("avx512f,avx512bw,avx512dq")
#define WIDTH 8
typedef __m512d lanes;
#define LANES_LOAD _mm512_loadu_pd
#define LANES_GATHER(x, at) \
    _mm512_insertf64x4(_mm512_castpd256_pd512(GATHER4(x, at)), GATHER4(x, (at) + 4), 1)
#define LANES_STORE _mm512_storeu_pd
#define LANES_ALL _mm512_set1_pd
#define LANES_ADD _mm512_add_pd
#define LANES_SUB _mm512_sub_pd
#define LANES_MUL _mm512_mul_pd
#define LANES_MAX _mm512_max_pd
#define LANES_MIN _mm512_min_pd
#define LANES_CEIL(x) _mm512_roundscale_pd(x, _MM_FROUND_TO_POS_INF | _MM_FROUND_NO_EXC)
#define LANES_SQRT _mm512_sqrt_pd
#define LANES_MULADD _mm512_fmadd_pd
#define LANES_FROM_SHORTS(from) _mm512_cvtepi64_pd(_mm512_cvtepi16_epi64(LOAD_128(from)))
#define LANES_FROM_INTS(from) _mm512_cvtepi32_pd(LOAD_256(from))
#define LANES_TO_SHORTS(to, x) STORE_128(to, _mm512_cvtepi64_epi16(_mm512_cvtpd_epi64(x)))

#define INT_WIDTH 16
typedef __m512i native_ints;
TYPEDEF_INTS;
#define INTS_LOAD(from) AS_INTS(_mm512_loadu_si512((const native_ints *)(from)))
#define INTS_STORE(to, x) _mm512_storeu_si512((native_ints *)(to), NATIVE(x))
#define INTS_ALL(x) AS_INTS(_mm512_set1_epi32(x))
#define INTS_ADD(a, b) AS_INTS(_mm512_add_epi32(NATIVE(a), NATIVE(b)))
#define INTS_OR(a, b) AS_INTS(_mm512_or_si512(NATIVE(a), NATIVE(b)))
#define INTS_PAIR_PRODUCTS(a, b) AS_INTS(_mm512_madd_epi16(NATIVE(a), NATIVE(b)))
#define WIDENED(from) _mm512_cvtepu16_epi32(LOAD_256(from))
#define INTS_FROM_SHORTS(x, y) INTS_OR(WIDENED(x), _mm512_slli_epi32(WIDENED(y), 16))

#define FLOAT_WIDTH 16
typedef __m512 floats;
#define FLOATS_LOAD _mm512_loadu_ps
#define FLOATS_STORE _mm512_storeu_ps
#define FLOATS_ALL _mm512_set1_ps
#define FLOATS_MULADD _mm512_fmadd_ps

#include "kernels_body.h"

INLINE __m256d fold(v8 x) {
    return _mm256_add_pd(_mm512_castpd512_pd256(x.part[0]), _mm512_extractf64x4_pd(x.part[0], 1));
}

#include "sums_x86.h"
#endif
