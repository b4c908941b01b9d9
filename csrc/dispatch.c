/* Finds the kernels that can run here. The processor must have their instructions, and the
 * operating system must save their registers when it switches threads. */
#include "kernels.h"
#include "platform.h"

extern const mlmdp_kernels mlmdp_scalar, mlmdp_avx2, mlmdp_avx512, mlmdp_neon;

#ifdef MLMDP_X86
#ifdef MLMDP_MSVC
#include <immintrin.h>
#include <intrin.h>
static void read_cpuid(unsigned leaf, unsigned r[4]) { __cpuidex((int *)r, (int)leaf, 0); }
static unsigned saved_registers(void) { return (unsigned)_xgetbv(0); }
#else
#include <cpuid.h>
static void read_cpuid(unsigned leaf, unsigned r[4]) {
    __cpuid_count(leaf, 0, r[0], r[1], r[2], r[3]);
}
static unsigned saved_registers(void) {
    unsigned low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}
#endif

static size_t count_available(void) {
    const unsigned osxsave_avx_fma = 3u << 27 | 1u << 12, avx2 = 1u << 5;
    const unsigned avx512f_dq_bw = 3u << 16 | 1u << 30, ymm_state = 0x06, zmm_state = 0xE6;
    unsigned r[4];
    read_cpuid(0, r);
    if (r[0] < 7) return 1;
    read_cpuid(1, r);
    if ((r[2] & osxsave_avx_fma) != osxsave_avx_fma) return 1;
    unsigned saved = saved_registers();
    read_cpuid(7, r);
    if (!(r[1] & avx2) || (saved & ymm_state) != ymm_state) return 1;
    return (r[1] & avx512f_dq_bw) == avx512f_dq_bw && (saved & zmm_state) == zmm_state ? 3 : 2;
}

static const mlmdp_kernels *const tables[] = {&mlmdp_scalar, &mlmdp_avx2, &mlmdp_avx512};
#elif defined(MLMDP_ARM)
static size_t count_available(void) { return 2; }
static const mlmdp_kernels *const tables[] = {&mlmdp_scalar, &mlmdp_neon};
#else
static size_t count_available(void) { return 1; }
static const mlmdp_kernels *const tables[] = {&mlmdp_scalar};
#endif

const mlmdp_kernels *mlmdp_available(size_t index) {
    return index < count_available() ? tables[index] : NULL;
}
