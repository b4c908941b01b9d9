/* The vector intrinsics of x86, for files that are compiled without a flag for AVX. */
#include <immintrin.h>

/* There, older versions of clang-cl leave these out of immintrin.h. Each needs those before it. */
#if defined(_MSC_VER) && defined(__clang__)
#include <smmintrin.h>
#include <avxintrin.h>
#include <avx2intrin.h>
#include <fmaintrin.h>
#include <avx512fintrin.h>
#include <avx512bwintrin.h>
#include <avx512dqintrin.h>
#endif

/* GCC copies a sum between registers at every addition, unless its type has 32-bit lanes. */
#ifdef MLMDP_MSVC
#define TYPEDEF_INTS typedef native_ints ints
#define AS_INTS(x) x
#define NATIVE(x) x
#else
#define TYPEDEF_INTS typedef unsigned ints __attribute__((vector_size(sizeof(native_ints))))
#define AS_INTS(x) (ints)(x)
#define NATIVE(x) (native_ints)(x)
#endif

#define LOAD_128(from) _mm_loadu_si128((const __m128i *)(from))
#define STORE_128(to, x) _mm_storeu_si128((__m128i *)(to), x)
#define LOAD_256(from) _mm256_loadu_si256((const __m256i *)(from))

/* x[at[0]], x[at[1]], ... by single loads, since the gather instructions can be much slower. */
#define GATHER2(x, at) _mm_loadh_pd(_mm_load_sd((x) + (at)[0]), (x) + (at)[1])
#define GATHER4(x, at) \
    _mm256_insertf128_pd(_mm256_castpd128_pd256(GATHER2(x, at)), GATHER2(x, (at) + 2), 1)
