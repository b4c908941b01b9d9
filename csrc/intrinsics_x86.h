/* The vector intrinsics of x86, for files that are compiled without a flag for AVX. */
#include <immintrin.h>

/* There, older versions of clang-cl leave these out of immintrin.h. Each needs those before it. */
#if defined(_MSC_VER) && defined(__clang__)
#include <smmintrin.h>
#include <avxintrin.h>
#include <avx2intrin.h>
#include <fmaintrin.h>
#include <avx512fintrin.h>
#endif
