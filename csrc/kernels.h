/* Vector kernels, and the choice among them at run time.
 *
 * Each instruction set supplies one table of these functions, compiled from kernels_body.h.
 * The Cython core declares the same table in mlmdp_fast/common/kernels.pxd.
 *
 * A row is `stride` doubles: 1, or a multiple of 8 padded with zeros.
 * A symmetric matrix is stored as the 8 x 8 tiles of its lower triangle, row of
 * tiles after row of tiles, with the diagonal tiles in full.
 *
 * Every kernel adds in the same order and none fuses a multiply with an add, unless
 * the product is exact, so all of them return the same bits. Those that take a panel
 * are the exception: their results are used only in bounds that allow for any order
 * of rounding.
 *
 * A panel is MLMDP_PANEL rows in single precision, stored column after column.
 * A band is MLMDP_BAND rows, stored likewise.
 *
 * A row of shorts is `stride` 16-bit integers, a multiple of 8, none of which is -32768.
 * With its scale, it stands for the row of doubles that is their product.
 */
#ifndef MLMDP_KERNELS_H
#define MLMDP_KERNELS_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(_MSC_VER)
#define MLMDP_PREFETCH(address) ((void)0)
#else
#define MLMDP_PREFETCH(address) __builtin_prefetch(address)
#endif

enum { MLMDP_PANEL = 32, MLMDP_BAND = 6 };
/* A block of rows of shorts fits in the first-level cache. `short_gram` multiplies up to
 * MLMDP_PAIRS pairs of rows at a time. */
enum { MLMDP_LARGEST_SHORT = 32767, MLMDP_BLOCK = 32, MLMDP_PAIRS = 62 };

typedef struct {
    const char *name;
    /* Copy n rows of p numbers into padded rows, and give their squared lengths. */
    void (*load)(const double *source, size_t n, size_t p, size_t stride, double *rows,
                 double *squares);
    double (*dot)(const double *x, const double *y, size_t stride);
    /* y += a x */
    void (*axpy)(double a, const double *x, size_t stride, double *y);
    /* out[i] = rows[row_of[i]] . others[other_of[i]] */
    void (*dots)(const double *rows, const int32_t *row_of, const double *others,
                 const int32_t *other_of, size_t n, size_t stride, double *out);
    /* out[i] = rows[i] . v, for rows `pitch` apart and a length that is a multiple of 8 */
    void (*matvec)(const double *rows, size_t n, size_t pitch, const double *v, size_t length,
                   double *out);
    /* What `dots` gives, plus alpha sqrt(max(squares[i], 0)) */
    void (*upper_bounds)(const double *rows, const int32_t *row_of, const double *others,
                         const int32_t *other_of, const double *squares, double alpha, size_t n,
                         size_t stride, double *out);
    /* norms[i] -= (rows[i] . v)^2, with `step` doubles between norms */
    void (*downdate_norms)(const double *rows, const double *v, size_t n, size_t stride,
                           double *norms, size_t step);
    /* `downdate_norms` and then `upper_bounds` in one pass, for rows of stride 8 and one
     * vector of weights */
    void (*downdate_bounds)(const double *rows, const double *v, const double *weights,
                            double *squares, double alpha, size_t n, double *out);
    /* out[i] = the largest number of group i, clipped to [low, high], for n > 0 groups.
     * Group i runs from starts[i] up to starts[i + 1], and x[0] is the number at starts[0]. */
    void (*maxima)(const double *x, const int32_t *starts, size_t n, double low, double high,
                   double *out);
    /* sums[sum_of[i]] += values[value_of[i]] rows[i]. Without sum_of, there is one sum. */
    void (*scatter)(const double *rows, const double *values, const int32_t *value_of,
                    const int32_t *sum_of, size_t n, size_t stride, double *sums);
    /* The rows of a sparse matrix come in n slices of eight. Its arrays list the first entry of
     * each of a slice's rows, then the second, and so on.
     * out[i] = the sum of entries x[columns] over row i. Slice j has rows of lengths[j] entries. */
    void (*sparse_sums)(const double *entries, const int32_t *columns, const int32_t *lengths,
                        size_t n, const double *x, double *out);
    /* out[i] = the largest offsets + entries x[columns] + alpha norms of row i, clipped to
     * [low, high]. All rows have `length` entries. */
    void (*sparse_maxima)(const double *entries, const int32_t *columns, const double *offsets,
                          const double *norms, size_t length, size_t n, const double *x,
                          double alpha, double low, double high, double *out);
    /* Add sign factors[i] x to sum i, which is split over rows 2 i and 2 i + 1 of `sums`.
     * Each term is rounded to a multiple of 2^-26 for the first row, and the remainder to a
     * multiple of 2^-53 for the second. Adding is then exact, in any order, for up to 2^26 terms
     * whose absolute values add up to at most 2^26. The stride must be above 1. */
    void (*add_exactly)(const double *factors, size_t n, const double *x, double sign,
                        size_t stride, double *sums);
    /* out[i] = |rows[i]' matrix rows[i]|, with `step` doubles between results */
    void (*norms)(const double *matrix, const double *rows, size_t n, size_t stride,
                  double *out, size_t step);
    /* out = matrix x */
    void (*multiply)(const double *matrix, const double *x, size_t stride, double *out);
    /* matrix -= v v' */
    void (*rank_one)(const double *v, size_t stride, double *matrix);
    /* matrix += the sum of rows[i] rows[i]' */
    void (*rank_k)(const double *rows, size_t n, size_t stride, double *matrix);
    /* out += the sum of factors[i] rows[i], for a stride above 1 */
    void (*add_rows)(const double *rows, const double *factors, size_t n, size_t stride,
                     double *out);
    /* Row targets[i] of `out` += factors[i] times row i of the matrix's lower tiles, with the
     * diagonal tiles halved. The stride must be above 1. */
    void (*add_lower_rows)(const double *matrix, const double *factors, const int32_t *targets,
                           size_t stride, double *out);
    /* Round up to a multiple of `grid`. n is 1 or a multiple of 8. */
    void (*round_up)(const double *source, size_t n, double grid, double *out);
    /* The features of fitted Q-iteration. Let t be the sum, over i < k, of z[i] times row rows[i]
     * of directions, which has n columns. rows[0] must be 0, and without `rows` that is row i.
     * out = scale max(t, 0) for the first n_relu numbers, and scale S(t) for the rest, where
     * S approximates sin(2 pi t) by parabolas. n and n_relu are multiples of 8. */
    void (*relu_fourier)(const double *z, const int32_t *rows, const double *directions, size_t k,
                         size_t n, size_t n_relu, double scale, double *out);
    /* x[i] = asinh(x[i]), to an absolute error of a few roundings, for |x[i]| up to 1e150.
     * Larger numbers count as that. */
    void (*asinh)(double *x, size_t n);
    /* Round a row to the nearest shorts. */
    void (*to_shorts)(const double *x, size_t stride, int16_t *out);
    /* out[i n_weights + a] = scales[i] rows[i] . weights[a], for weights from `mlmdp_shorten` */
    void (*short_dots)(const int16_t *rows, const double *scales, size_t n, size_t stride,
                       const double *weights, size_t n_weights, double *out);
    /* sums[sum_of[i]] += factors[i] scales[i] rows[i], unless sum_of[i] is negative. Without
     * sum_of, there is one sum. n is at most MLMDP_BLOCK. */
    void (*short_sums)(const int16_t *rows, const double *scales, size_t n, size_t stride,
                       const double *factors, const int32_t *sum_of, double *sums);
    /* matrix += the sum of rows[i] rows[i]' over the rows with this label, or without labels over
     * all. Only every n_stripes-th row of tiles is done, from number `stripe` on. The sums are
     * exact up to 2^53. `scratch` has `mlmdp_gram_scratch` numbers, and eight more shorts must
     * follow the last row. */
    void (*short_gram)(const int16_t *rows, const int32_t *labels, int32_t label, size_t n,
                       size_t stride, size_t stripe, size_t n_stripes, int32_t *scratch,
                       double *matrix);
    /* out[r MLMDP_PANEL + i] = row r of the band . row i of the panel, over n columns */
    void (*panel_dots)(const float *band, const float *panel, size_t n, float *out);
    /* out[i] = x' T x, for row i of a panel whose n columns are a multiple of MLMDP_BAND.
     * T is lower triangular, and given as bands that each end with their last row's diagonal. */
    void (*panel_norms)(const float *bands, const float *panel, size_t n, float *out);
} mlmdp_kernels;

/* The index-th kernel that this processor and system can run, slowest first, or NULL. */
const mlmdp_kernels *mlmdp_available(size_t index);

/* `round_up` takes x to be on a grid point if it is within this times max(|x|, 0.01) above it. */
#define MLMDP_GRID_SLACK 1e-13

static inline size_t mlmdp_stride(size_t p) { return p == 1 ? 1 : (p + 7) / 8 * 8; }

static inline size_t mlmdp_matrix_size(size_t stride) {
    return stride == 1 ? 1 : stride * (stride + 8) / 2;
}

static inline size_t mlmdp_gram_scratch(size_t stride) {
    return (stride + 15) / 16 * 16 * (MLMDP_PAIRS + 2);
}

/* Round to 38 significant bits, so that a product with a short is exact. */
static inline double mlmdp_shorten(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    bits = (bits + 0x4000) & ~(uint64_t)0x7FFF;
    memcpy(&x, &bits, sizeof bits);
    return x;
}

/* Where entry (i, j) is stored, for j / 8 <= i / 8. */
static inline size_t mlmdp_entry(size_t i, size_t j) {
    return (i / 8 * (i / 8 + 1) / 2 + j / 8) * 64 + i % 8 * 8 + j % 8;
}

#endif
