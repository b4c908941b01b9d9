/* Prints, as JSON, each kernel's nanoseconds for several jobs, and the peak rates of one core. */
#define _POSIX_C_SOURCE 200112L
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "kernels.h"

#ifdef __x86_64__
#include <immintrin.h>
#endif

enum { D = 64, ROWS = 10, CHAINS = 12, STEPS = 2000, CALLS = 20, ROUNDS = 3000 };
/* The full replay buffer of fitted Q-iteration on LunarLander. */
enum { POINTS = 65536, STRIDE = 272, ACTIONS = 4, GRAM_POINTS = 8192, PASSES = 15 };
enum { STREAM_WORDS = 1 << 26 };

static _Alignas(64) double matrix[D * D], rows[ROWS * D], out[ROWS];
static _Alignas(64) double weights[ACTIONS * STRIDE], sums[ACTIONS * STRIDE], scales[POINTS];
static _Alignas(64) double grams[ACTIONS][STRIDE * STRIDE], estimates[MLMDP_BLOCK * ACTIONS];
static _Alignas(64) int16_t features[(POINTS + 1) * STRIDE];
static _Alignas(64) int32_t actions[POINTS], scratch[STRIDE * (MLMDP_PAIRS + 2)];
static _Alignas(64) uint64_t stream[STREAM_WORDS];
static volatile double one = 1.0, sink;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (double)t.tv_sec * 1e9 + (double)t.tv_nsec;
}

/* Makes the compiler forget what a vector register holds, at no cost. */
#ifdef __x86_64__
#define FORGET(x) __asm__ volatile("" : "+x"(x))
#else
#define FORGET(x) __asm__ volatile("" : "+w"(x))
#endif

/* Independent multiplies, each added to a sum in a register: the most that code without fused
 * multiply-adds can do. */
#define PEAK(name, attributes, width)                                 \
    attributes static double name(void) {                             \
        typedef double lanes __attribute__((vector_size(8 * width))); \
        lanes zero = {0}, x = zero + one, sums[CHAINS];               \
        for (int c = 0; c < CHAINS; c++) sums[c] = zero + one;        \
        double began = now();                                         \
        for (int s = 0; s < STEPS; s++)                               \
            for (int c = 0; c < CHAINS; c++) {                        \
                FORGET(x);                                            \
                sums[c] += x * x;                                     \
            }                                                         \
        for (int c = 0; c < CHAINS; c++) sink = sums[c][0];           \
        return 2.0 * width * CHAINS * STEPS / (now() - began);        \
    }

/* The same for the products of pairs of shorts, each added to a sum. */
#define SHORT_PEAK(name, attributes, width, multiply)                   \
    attributes static double name(void) {                               \
        typedef long long bits __attribute__((vector_size(8 * width))); \
        typedef unsigned lanes __attribute__((vector_size(8 * width))); \
        lanes zero = {0}, x = zero + (unsigned)one, sums[CHAINS];       \
        for (int c = 0; c < CHAINS; c++) sums[c] = x;                   \
        double began = now();                                           \
        for (int s = 0; s < STEPS; s++)                                 \
            for (int c = 0; c < CHAINS; c++) {                          \
                FORGET(x);                                              \
                sums[c] += (lanes)multiply((bits)x, (bits)x);           \
            }                                                           \
        for (int c = 0; c < CHAINS; c++) sink = sums[c][0];             \
        return 8.0 * width * CHAINS * STEPS / (now() - began);          \
    }

/* Gigabytes a second, in reading an array that is far larger than the caches. */
#define BANDWIDTH(name, attributes)                                   \
    attributes static double name(void) {                             \
        uint64_t total = 0;                                           \
        double began = now();                                         \
        for (size_t i = 0; i < STREAM_WORDS; i++) total += stream[i]; \
        sink = (double)total;                                         \
        return (double)sizeof stream / (now() - began);               \
    }

typedef double (*rate)(void);
static double unknown(void) { return 0; }

PEAK(peak_baseline, , 2)
BANDWIDTH(bandwidth_baseline, )
#ifdef __x86_64__
#define AVX2 __attribute__((target("avx2")))
#define AVX512 __attribute__((target("avx512f,avx512bw")))
PEAK(peak_avx2, AVX2, 4)
PEAK(peak_avx512, AVX512, 8)
SHORT_PEAK(short_peak_baseline, , 2, _mm_madd_epi16)
SHORT_PEAK(short_peak_avx2, AVX2, 4, _mm256_madd_epi16)
SHORT_PEAK(short_peak_avx512, AVX512, 8, _mm512_madd_epi16)
BANDWIDTH(bandwidth_avx2, AVX2)
BANDWIDTH(bandwidth_avx512, AVX512)
static const rate peaks[] = {peak_baseline, peak_avx2, peak_avx512};
static const rate short_peaks[] = {short_peak_baseline, short_peak_avx2, short_peak_avx512};
static const rate bandwidths[] = {bandwidth_baseline, bandwidth_avx2, bandwidth_avx512};
#else
static const rate peaks[] = {peak_baseline, peak_baseline};
static const rate short_peaks[] = {unknown, unknown};
static const rate bandwidths[] = {bandwidth_baseline, bandwidth_baseline};
#endif

static void keep_least(double *least, double x) { *least = x < *least ? x : *least; }
static void keep_most(double *most, double x) { *most = x > *most ? x : *most; }

static void print_small_jobs(const mlmdp_kernels *k, size_t index) {
    double norm = 1e18, rank_one = 1e18, peak = 0, short_peak = unknown();
    for (int round = 0; round < ROUNDS; round++) {
        double t0 = now();
        for (int call = 0; call < CALLS; call++) k->norms(matrix, rows, ROWS, D, out, 1);
        double t1 = now();
        for (int call = 0; call < CALLS * ROWS; call++) k->rank_one(rows, D, matrix);
        keep_least(&rank_one, (now() - t1) / (CALLS * ROWS));
        keep_least(&norm, (t1 - t0) / (CALLS * ROWS));
        keep_most(&peak, peaks[index]());
        keep_most(&short_peak, short_peaks[index]());
    }
    printf("\"norm\": %f, \"rank_one\": %f, \"peak\": %f, \"short_peak\": %f", norm, rank_one, peak,
           short_peak);
}

static void print_refit(const mlmdp_kernels *k, size_t index) {
    double sweep = 1e18, gram = 1e18, bandwidth = 0;
    for (int pass = 0; pass < PASSES; pass++) {
        keep_most(&bandwidth, bandwidths[index]());
        double t0 = now();
        for (size_t i = 0; i < POINTS; i += MLMDP_BLOCK) {
            const int16_t *block = features + i * STRIDE;
            k->short_dots(block, scales + i, MLMDP_BLOCK, STRIDE, weights, ACTIONS, estimates);
            k->short_sums(block, scales + i, MLMDP_BLOCK, STRIDE, estimates, actions + i, sums);
        }
        double t1 = now();
        for (int a = 0; a < ACTIONS; a++)
            k->short_gram(features, actions, a, GRAM_POINTS, STRIDE, 0, 1, scratch, grams[a]);
        keep_least(&gram, (now() - t1) / GRAM_POINTS);
        keep_least(&sweep, (t1 - t0) / POINTS);
    }
    printf(", \"sweep\": %f, \"gram\": %f, \"bandwidth\": %f", sweep, gram, bandwidth);
}

int main(void) {
    const mlmdp_kernels *k;
    for (int i = 0; i < D * D; i++) matrix[i] = 1.0 / (i + 1);
    for (int i = 0; i < ROWS * D; i++) rows[i] = 1e-3 / (i + 1);
    for (int i = 0; i < POINTS * STRIDE; i++) features[i] = (int16_t)(rand() % 4096 - 2048);
    for (int i = 0; i < POINTS; i++) actions[i] = rand() % ACTIONS, scales[i] = 1.0 / 2048;
    for (int i = 0; i < ACTIONS * STRIDE; i++) weights[i] = mlmdp_shorten(1.0 / (i + 1));
    for (size_t i = 0; i < STREAM_WORDS; i++) stream[i] = i;
    for (size_t index = 0; (k = mlmdp_available(index)); index++) {
        printf("%s\"%s\": {", index ? "}, " : "{", k->name);
        print_small_jobs(k, index);
        print_refit(k, index);
    }
    puts("}}");
    return 0;
}
