/* Which vector kernels this compilation target can hold. */
#ifndef MLMDP_PLATFORM_H
#define MLMDP_PLATFORM_H

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define MLMDP_X86 1
#elif defined(__aarch64__) || defined(_M_ARM64)
#define MLMDP_ARM 1
#endif

/* clang-cl defines _MSC_VER too, but needs each function's instruction set named, as GCC does. */
#if defined(_MSC_VER) && !defined(__clang__)
#define MLMDP_MSVC 1
#define MLMDP_TARGET(features)
#else
#define MLMDP_TARGET(features) __attribute__((target(features)))
#endif

/* Fused multiply-adds would make the kernels disagree in the last bit. setup.py's flag against
 * them reaches neither of these compilers. */
#if defined(MLMDP_MSVC)
#pragma fp_contract(off)
#elif defined(_MSC_VER)
#pragma STDC FP_CONTRACT OFF
#endif

/* ISO C forbids an empty file, which is what a kernel for another processor becomes. */
typedef int mlmdp_not_empty;

#endif
