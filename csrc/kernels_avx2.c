/* The kernels for AVX2: the vector types and operations that kernels_body.h asks for. */
#include "platform.h"

#ifdef MLMDP_X86
#include "intrinsics_x86.h"

#define KERNEL_NAME "avx2"
#define KERNEL_TABLE mlmdp_avx2
#define TARGET MLMDP_TARGET("avx2,fma")
#define WIDTH 4
typedef __m256d lanes;
#define LANES_LOAD _mm256_loadu_pd
#define LANES_GATHER GATHER4
#define LANES_STORE _mm256_storeu_pd
#define LANES_ALL _mm256_set1_pd
#define LANES_ADD _mm256_add_pd
#define LANES_SUB _mm256_sub_pd
#define LANES_MUL _mm256_mul_pd
#define LANES_MAX _mm256_max_pd
#define LANES_MIN _mm256_min_pd
#define LANES_CEIL _mm256_ceil_pd
#define LANES_SQRT _mm256_sqrt_pd
#define LANES_MULADD _mm256_fmadd_pd
#define LANES_FROM_SHORTS(from) \
    _mm256_cvtepi32_pd(_mm_cvtepi16_epi32(_mm_loadl_epi64((const __m128i *)(from))))
#define LANES_FROM_INTS(from) _mm256_cvtepi32_pd(LOAD_128(from))
#define LANES_TO_SHORTS(to, x) \
    _mm_storel_epi64((__m128i *)(to), _mm_packs_epi32(_mm256_cvtpd_epi32(x), _mm_setzero_si128()))

#define INT_WIDTH 8
typedef __m256i native_ints;
TYPEDEF_INTS;
#define INTS_LOAD(from) AS_INTS(_mm256_loadu_si256((const native_ints *)(from)))
#define INTS_STORE(to, x) _mm256_storeu_si256((native_ints *)(to), NATIVE(x))
#define INTS_ALL(x) AS_INTS(_mm256_set1_epi32(x))
#define INTS_ADD(a, b) AS_INTS(_mm256_add_epi32(NATIVE(a), NATIVE(b)))
#define INTS_OR(a, b) AS_INTS(_mm256_or_si256(NATIVE(a), NATIVE(b)))
#define INTS_PAIR_PRODUCTS(a, b) AS_INTS(_mm256_madd_epi16(NATIVE(a), NATIVE(b)))
#define WIDENED(from) _mm256_cvtepu16_epi32(LOAD_128(from))
#define INTS_FROM_SHORTS(x, y) INTS_OR(WIDENED(x), _mm256_slli_epi32(WIDENED(y), 16))

#define FLOAT_WIDTH 8
typedef __m256 floats;
#define FLOATS_LOAD _mm256_loadu_ps
#define FLOATS_STORE _mm256_storeu_ps
#define FLOATS_ALL _mm256_set1_ps
#define FLOATS_MULADD _mm256_fmadd_ps

#include "kernels_body.h"

INLINE __m256d fold(v8 x) { return _mm256_add_pd(x.part[0], x.part[1]); }

#include "sums_x86.h"
#endif
