/* The kernels, written once over a vector of eight doubles.
 *
 * The including file defines KERNEL_NAME, KERNEL_TABLE, TARGET, WIDTH, the native type
 * `lanes` with its LANES_* operations, what the bodies included at the end ask for, and then
 * sum1 and sum4 as declared below.
 */
#include <math.h>
#include <string.h>

#include "kernels.h"

#ifdef MLMDP_MSVC
#define INLINE static __forceinline
#else
#define INLINE static inline __attribute__((always_inline)) TARGET
#endif

/* Stored samples outgrow the cache and are read in sequence, so prefetch 4 kB ahead. */
#define PREFETCH(from) MLMDP_PREFETCH((const void *)((uintptr_t)(from) + 4096))

#define PARTS (8 / WIDTH)
#define EACH_PART for (int k = 0; k < PARTS; k++)

typedef struct {
    lanes part[PARTS];
} v8;

/* ((x0 + x4) + (x2 + x6)) + ((x1 + x5) + (x3 + x7)), of one vector and of four. */
INLINE double sum1(v8 x);
INLINE void sum4(v8 a, v8 b, v8 c, v8 d, double *out);

INLINE v8 get(const double *from) {
    v8 r;
    EACH_PART r.part[k] = LANES_LOAD(from + k * WIDTH);
    return r;
}

INLINE void put(double *to, v8 x) { EACH_PART LANES_STORE(to + k * WIDTH, x.part[k]); }

INLINE v8 all(double x) {
    v8 r;
    EACH_PART r.part[k] = LANES_ALL(x);
    return r;
}

#define ELEMENTWISE(name, operation)                          \
    INLINE v8 name(v8 a, v8 b) {                              \
        v8 r;                                                 \
        EACH_PART r.part[k] = operation(a.part[k], b.part[k]); \
        return r;                                             \
    }
ELEMENTWISE(add, LANES_ADD)
ELEMENTWISE(sub, LANES_SUB)
ELEMENTWISE(mul, LANES_MUL)

INLINE v8 products(const double *x, const double *y, size_t stride) {
    v8 sum = mul(get(x), get(y));
    for (size_t j = 8; j < stride; j += 8) sum = add(sum, mul(get(x + j), get(y + j)));
    return sum;
}

/* Four dot products at once, so that their additions overlap. */
INLINE void four_dots(const double *const x[4], const double *const y[4], size_t stride,
                      const int prefetches, double *out) {
    v8 a = mul(get(x[0]), get(y[0])), b = mul(get(x[1]), get(y[1]));
    v8 c = mul(get(x[2]), get(y[2])), d = mul(get(x[3]), get(y[3]));
    for (size_t j = 8; j < stride; j += 8) {
        if (prefetches) PREFETCH(x[0] + j), PREFETCH(x[2] + j);
        a = add(a, mul(get(x[0] + j), get(y[0] + j)));
        b = add(b, mul(get(x[1] + j), get(y[1] + j)));
        c = add(c, mul(get(x[2] + j), get(y[2] + j)));
        d = add(d, mul(get(x[3] + j), get(y[3] + j)));
    }
    sum4(a, b, c, d, out);
}

#define dot4(x, y, stride, out) four_dots(x, y, stride, 1, out)

/* Whether x[1..7] are all zero, as when a row's added constant begins a new tile. */
INLINE int only_first_nonzero(const double *x) {
    return x[7] == 0.0 && ((x[1] == 0.0) & (x[2] == 0.0) & (x[3] == 0.0) & (x[4] == 0.0) &
                           (x[5] == 0.0) & (x[6] == 0.0));
}

/* The rows of a tile weighted by x[0..7], added as a tree to shorten dependency chains. */
INLINE v8 weigh_tile(const double *tile, const double *x) {
    v8 r;
    EACH_PART {
#define TERM(i) LANES_MUL(LANES_LOAD(tile + 8 * (i) + k * WIDTH), LANES_ALL(x[i]))
#define PAIR(i) LANES_ADD(TERM(i), TERM((i) + 1))
        r.part[k] = LANES_ADD(LANES_ADD(PAIR(0), PAIR(2)), LANES_ADD(PAIR(4), PAIR(6)));
    }
    return r;
}

static TARGET double dot(const double *x, const double *y, size_t stride) {
    return stride == 1 ? x[0] * y[0] : sum1(products(x, y, stride));
}

static TARGET void load(const double *source, size_t n, size_t p, size_t stride,
                        double *rows, double *squares) {
    for (size_t i = 0; i < n; i++, source += p, rows += stride) {
        if (stride == 1) {
            rows[0] = source[0];
            squares[i] = rows[0] * rows[0];
            continue;
        }
        v8 sum = all(0.0);
        size_t j = 0;
        for (; j + 8 <= p; j += 8) {
            v8 x = get(source + j);
            put(rows + j, x);
            sum = add(sum, mul(x, x));
        }
        double square = sum1(sum);
        if (j < p) put(rows + j, all(0.0));
        for (; j < p; j++) {
            rows[j] = source[j];
            square += rows[j] * rows[j];
        }
        squares[i] = square;
    }
}

static TARGET void axpy(double a, const double *x, size_t stride, double *y) {
    if (stride == 1) {
        y[0] += a * x[0];
        return;
    }
    for (size_t j = 0; j < stride; j += 8)
        put(y + j, add(get(y + j), mul(all(a), get(x + j))));
}

#define ROW(i) (rows + (size_t)row_of[i] * stride)
#define OTHER(i) (others + (size_t)other_of[i] * stride)
#define FOUR(of, i) {of(i), of((i) + 1), of((i) + 2), of((i) + 3)}

INLINE void paired_dots(const double *rows, const int32_t *row_of, const double *others,
                        const int32_t *other_of, size_t n, size_t stride, double *out) {
    size_t i = 0;
    for (; i + 4 <= n; i += 4) {
        const double *const x[4] = FOUR(ROW, i), *const y[4] = FOUR(OTHER, i);
        dot4(x, y, stride, out + i);
    }
    for (; i < n; i++) out[i] = sum1(products(ROW(i), OTHER(i), stride));
}

static TARGET void dots(const double *rows, const int32_t *row_of, const double *others,
                        const int32_t *other_of, size_t n, size_t stride, double *out) {
    if (stride == 1)
        for (size_t i = 0; i < n; i++) out[i] = rows[row_of[i]] * others[other_of[i]];
    else if (stride == 8) /* a constant stride lets the compiler unroll */
        paired_dots(rows, row_of, others, other_of, n, 8, out);
    else
        paired_dots(rows, row_of, others, other_of, n, stride, out);
}

static TARGET void matvec(const double *rows, size_t n, size_t pitch, const double *v,
                          size_t length, double *out) {
    const double *const y[4] = {v, v, v, v};
    size_t i = 0;
    for (; i + 4 <= n; i += 4, rows += 4 * pitch) {
        const double *const x[4] = {rows, rows + pitch, rows + 2 * pitch, rows + 3 * pitch};
        four_dots(x, y, length, 0, out + i);
    }
    for (; i < n; i++, rows += pitch) out[i] = sum1(products(rows, v, length));
}

#define NTH(j) (rows + (j) * stride)

/* The dot products of one vector with eight consecutive rows of stride 8. */
INLINE v8 eight_dots(const double *rows, const double *v) {
    const size_t stride = 8;
    const double *const x[4] = FOUR(NTH, 0), *const more[4] = FOUR(NTH, 4);
    const double *const y[4] = {v, v, v, v};
    double dots[8];
    dot4(x, y, stride, dots);
    dot4(more, y, stride, dots + 4);
    return get(dots);
}

INLINE v8 add_bonus(v8 estimates, double alpha, const double *squares) {
    v8 widths = get(squares);
    EACH_PART widths.part[k] = LANES_SQRT(LANES_MAX(widths.part[k], LANES_ALL(0.0)));
    return add(estimates, mul(all(alpha), widths));
}

/* One pass, so that the processor takes the square roots while it reads the next rows. */
static TARGET void upper_bounds(const double *rows, const int32_t *row_of, const double *others,
                                const int32_t *other_of, const double *squares, double alpha,
                                size_t n, size_t stride, double *out) {
    size_t i = 0;
    for (; i + 8 <= n; i += 8) {
        double estimates[8];
        if (stride == 8)
            paired_dots(rows, row_of + i, others, other_of + i, 8, 8, estimates);
        else if (stride == 1)
            for (size_t j = 0; j < 8; j++) estimates[j] = *ROW(i + j) * *OTHER(i + j);
        else
            paired_dots(rows, row_of + i, others, other_of + i, 8, stride, estimates);
        put(out + i, add_bonus(get(estimates), alpha, squares + i));
    }
    dots(rows, row_of + i, others, other_of + i, n - i, stride, out + i);
    for (; i < n; i++) out[i] += alpha * sqrt(squares[i] > 0 ? squares[i] : 0.0);
}

static TARGET void downdate_norms(const double *rows, const double *v, size_t n, size_t stride,
                                  double *norms, size_t step) {
    const double *const y[4] = {v, v, v, v};
    double parts[4];
    size_t i = 0;
    if (stride == 8 && step == 1) {
        double copy[8];
        memcpy(copy, v, sizeof copy);
        for (; i + 8 <= n; i += 8, rows += 64) {
            v8 part = eight_dots(rows, copy);
            put(norms + i, sub(get(norms + i), mul(part, part)));
        }
    }
    for (; stride > 1 && i + 4 <= n; i += 4, rows += 4 * stride) {
        const double *const x[4] = FOUR(NTH, 0);
        dot4(x, y, stride, parts);
        for (size_t j = 0; j < 4; j++) norms[(i + j) * step] -= parts[j] * parts[j];
    }
    for (; i < n; i++, rows += stride) {
        parts[0] = dot(rows, v, stride);
        norms[i * step] -= parts[0] * parts[0];
    }
}

/* The norms are updated 32 rows ahead of the bounds, which hides the latency of memory and of
 * the square roots. */
static TARGET void downdate_bounds(const double *rows, const double *v, const double *weights,
                                   double *squares, double alpha, size_t n, double *out) {
    const size_t whole = n / 8 * 8, ahead = whole < 32 ? whole : 32;
    double v_copy[8], w_copy[8]; /* local copies, which no pointer can alias */
    memcpy(v_copy, v, sizeof v_copy);
    memcpy(w_copy, weights, sizeof w_copy);
    downdate_norms(rows, v, ahead, 8, squares, 1);
    downdate_norms(rows + 8 * whole, v, n - whole, 8, squares + whole, 1);
    for (size_t i = 0, next = ahead; i < whole; i += 8, next += 8) {
        put(out + i, add_bonus(eight_dots(rows + 8 * i, w_copy), alpha, squares + i));
        if (next < whole) {
            for (size_t j = 0; j < 64; j += 16) PREFETCH(rows + 8 * next + j);
            v8 part = eight_dots(rows + 8 * next, v_copy);
            put(squares + next, sub(get(squares + next), mul(part, part)));
        }
    }
    for (size_t i = whole; i < n; i++)
        out[i] = dot(rows + 8 * i, weights, 8) + alpha * sqrt(squares[i] > 0 ? squares[i] : 0.0);
}

INLINE double clipped_maximum(const double *x, int32_t n, double low, double high) {
    for (int32_t j = 0; j < n; j++) low = x[j] > low ? x[j] : low;
    return low < high ? low : high;
}

static TARGET void maxima(const double *x, const int32_t *starts, size_t n, double low,
                          double high, double *out) {
    int32_t each = starts[1] - starts[0], uneven = 0;
    for (size_t i = 1; i < n; i++) uneven |= starts[i + 1] - starts[i] - each;
    if (!uneven && each == 2) /* a constant size removes the inner loop's overhead */
        for (size_t i = 0; i < n; i++) out[i] = clipped_maximum(x + 2 * i, 2, low, high);
    else if (!uneven && each == 3)
        for (size_t i = 0; i < n; i++) out[i] = clipped_maximum(x + 3 * i, 3, low, high);
    else if (!uneven && each == 4)
        for (size_t i = 0; i < n; i++) out[i] = clipped_maximum(x + 4 * i, 4, low, high);
    else
        for (size_t i = 0; i < n; i++)
            out[i] = clipped_maximum(x + (starts[i] - starts[0]), starts[i + 1] - starts[i], low,
                                     high);
}

static TARGET void scatter(const double *rows, const double *values, const int32_t *value_of,
                           const int32_t *sum_of, size_t n, size_t stride, double *sums) {
    if (stride == 1) {
        for (size_t i = 0; i < n; i++)
            sums[sum_of ? sum_of[i] : 0] += values[value_of[i]] * rows[i];
        return;
    }
    if (stride == 8 && !sum_of) { /* a sum in memory would make each row wait for the last */
        v8 sum = get(sums);
        for (size_t i = 0; i < n; i++, rows += 8) {
            PREFETCH(rows);
            sum = add(sum, mul(all(values[value_of[i]]), get(rows)));
        }
        put(sums, sum);
        return;
    }
    for (size_t i = 0; i < n; i++, rows += stride) {
        double *sum = sum_of ? sums + (size_t)sum_of[i] * stride : sums;
        v8 value = all(values[value_of[i]]);
        for (size_t j = 0; j < stride; j += 8) {
            PREFETCH(rows + j);
            put(sum + j, add(get(sum + j), mul(value, get(rows + j))));
        }
    }
}

INLINE v8 gather(const double *x, const int32_t *at) {
    v8 r;
    EACH_PART r.part[k] = LANES_GATHER(x, at + k * WIDTH);
    return r;
}

static TARGET void sparse_sums(const double *entries, const int32_t *columns,
                               const int32_t *lengths, size_t n, const double *x, double *out) {
    for (size_t i = 0; i < n; i++) {
        v8 sum = all(0.0);
        for (int32_t j = 0; j < lengths[i]; j++, entries += 8, columns += 8)
            sum = add(sum, mul(get(entries), gather(x, columns)));
        put(out + 8 * i, sum);
    }
}

static TARGET void sparse_maxima(const double *entries, const int32_t *columns,
                                 const double *offsets, const double *norms, size_t length,
                                 size_t n, const double *x, double alpha, double low, double high,
                                 double *out) {
    for (size_t i = 0, at = 0; i < n; i++) {
        v8 best = all(low);
        for (size_t j = 0; j < length; j++, at += 8) {
            v8 estimates = add(get(offsets + at), mul(get(entries + at), gather(x, columns + at)));
            v8 bounds = add(estimates, mul(all(alpha), get(norms + at)));
            EACH_PART best.part[k] = LANES_MAX(best.part[k], bounds.part[k]);
        }
        EACH_PART best.part[k] = LANES_MIN(best.part[k], LANES_ALL(high));
        put(out + 8 * i, best);
    }
}

static TARGET void add_exactly(const double *factors, size_t n, const double *x, double sign,
                               size_t stride, double *sums) {
    /* Adding one of these and subtracting it again rounds to a multiple of its last bit. */
    const v8 coarse = all(1.5 * 67108864.0), fine = all(0.75);
    for (size_t i = 0; i < n; i++, sums += 2 * stride)
        for (size_t j = 0; j < stride; j += 8) {
            v8 term = mul(all(factors[i]), get(x + j));
            v8 high = sub(add(term, coarse), coarse);
            v8 low = sub(add(sub(term, high), fine), fine);
            put(sums + j, add(get(sums + j), mul(all(sign), high)));
            put(sums + stride + j, add(get(sums + stride + j), mul(all(sign), low)));
        }
}

/* Whether only the first row of the last tiles counts in x' matrix x, with weight 1. */
INLINE int ends_in_constant(const double *x, size_t stride) {
    return stride > 16 && x[stride - 8] == 1.0 && only_first_nonzero(x + stride - 8);
}

/* The terms of x' matrix x, from the tiles below the diagonal and from those on it. */
typedef struct {
    v8 below, diagonal;
} terms;

INLINE terms add_row_of_tiles(terms sum, const double *tile, const double *x, size_t i) {
    for (size_t j = 0; j < i; j += 8, tile += 64)
        sum.below = add(sum.below, mul(weigh_tile(tile, x + i), get(x + j)));
    sum.diagonal = add(sum.diagonal, mul(weigh_tile(tile, x + i), get(x + i)));
    return sum;
}

INLINE terms add_constant(terms sum, const double *tile, const double *x, size_t i) {
    for (size_t j = 0; j < i; j += 8, tile += 64)
        sum.below = add(sum.below, mul(get(tile), get(x + j)));
    sum.diagonal = add(sum.diagonal, mul(get(tile), get(x + i)));
    return sum;
}

INLINE v8 both_triangles(terms sum) { return add(add(sum.below, sum.below), sum.diagonal); }

/* Lanes that add up to x' matrix x. */
INLINE v8 quadratic(const double *tile, const double *x, size_t stride) {
    terms sum = {all(0.0), all(0.0)};
    const size_t whole = ends_in_constant(x, stride) ? stride - 8 : stride;
    for (size_t i = 0; i < whole; i += 8, tile += 8 * i) sum = add_row_of_tiles(sum, tile, x, i);
    return both_triangles(whole < stride ? add_constant(sum, tile, x, whole) : sum);
}

/* The same for up to eight rows and a matrix that outgrows the first-level cache. Each row of
 * tiles serves all of them while it is there. */
static TARGET void large_norms(const double *tile, const double *rows, size_t n, size_t stride,
                               double *out, size_t step) {
    terms sums[8];
    for (size_t r = 0; r < n; r++) sums[r].below = sums[r].diagonal = all(0.0);
    for (size_t i = 0; i < stride; i += 8, tile += 8 * i)
        for (size_t r = 0; r < n; r++)
            if (i + 8 == stride && ends_in_constant(NTH(r), stride))
                sums[r] = add_constant(sums[r], tile, NTH(r), i);
            else
                sums[r] = add_row_of_tiles(sums[r], tile, NTH(r), i);
    for (size_t r = 0; r < n; r++) out[r * step] = fabs(sum1(both_triangles(sums[r])));
}

static TARGET void norms(const double *matrix, const double *rows, size_t n, size_t stride,
                         double *out, size_t step) {
    if (stride > 96 && n > 1) {
        for (size_t i = 0; i < n; i += 8)
            large_norms(matrix, NTH(i), n - i < 8 ? n - i : 8, stride, out + i * step, step);
        return;
    }
    for (size_t i = 0; i < n; i++, rows += stride, out += step) {
        if (stride == 1)
            *out = fabs(rows[0] * matrix[0] * rows[0]);
        else if (stride == 8)
            *out = fabs(sum1(quadratic(matrix, rows, 8)));
        else if (stride == 16)
            *out = fabs(sum1(quadratic(matrix, rows, 16)));
        else if (stride == 24)
            *out = fabs(sum1(quadratic(matrix, rows, 24)));
        else
            *out = fabs(sum1(quadratic(matrix, rows, stride)));
    }
}

static TARGET void multiply(const double *tile, const double *x, size_t stride, double *out) {
    if (stride == 1) {
        out[0] = tile[0] * x[0];
        return;
    }
    put(out, weigh_tile(tile, x));
    tile += 64;
    for (size_t i = 8; i < stride; i += 8, tile += 64) {
        /* A tile below the diagonal serves its own rows and, transposed, its columns. */
        v8 across[8];
        double sums[8];
        for (int r = 0; r < 8; r++) across[r] = all(0.0);
        for (size_t j = 0; j < i; j += 8, tile += 64) {
            v8 xj = get(x + j), down = add(get(out + j), weigh_tile(tile, x + i));
            for (int r = 0; r < 8; r++) across[r] = add(across[r], mul(get(tile + 8 * r), xj));
            put(out + j, down);
        }
        sum4(across[0], across[1], across[2], across[3], sums);
        sum4(across[4], across[5], across[6], across[7], sums + 4);
        put(out + i, add(get(sums), weigh_tile(tile, x + i)));
    }
}

static TARGET void rank_one(const double *v, size_t stride, double *tile) {
    if (stride == 1) {
        tile[0] -= v[0] * v[0];
        return;
    }
    for (size_t i = 0; i < stride; i += 8) {
        double vi[8];
        memcpy(vi, v + i, sizeof vi);
        if (i + 8 == stride && only_first_nonzero(v + i)) {
            for (size_t j = 0; j <= i; j += 8, tile += 64)
                put(tile, sub(get(tile), mul(all(vi[0]), get(v + j))));
            return;
        }
        for (size_t j = 0; j <= i; j += 8, tile += 64) {
            v8 vj = get(v + j);
            for (int r = 0; r < 8; r++)
                put(tile + 8 * r, sub(get(tile + 8 * r), mul(all(vi[r]), vj)));
        }
    }
}

/* Products of indicators are mostly 0, and their rows of the matrix need not be read. */
INLINE void add_outer_product(const double *x, size_t stride, double *matrix) {
    for (size_t i = 0; i < stride; i++) {
        if (x[i] == 0) continue;
        double *row = matrix + mlmdp_entry(i, 0);
        const v8 factor = all(x[i]);
        for (size_t j = 0; j <= i; j += 8, row += 64)
            put(row, add(get(row), mul(factor, get(x + j))));
    }
}

static TARGET void rank_k(const double *rows, size_t n, size_t stride, double *tile) {
    if (stride == 1) {
        for (size_t t = 0; t < n; t++) tile[0] += rows[t] * rows[t];
        return;
    }
    if (n == 1) {
        add_outer_product(rows, stride, tile);
        return;
    }
    for (size_t i = 0; i < stride; i += 8)
        for (size_t j = 0; j <= i; j += 8, tile += 64)
            EACH_PART {
                const double *x = rows;
                lanes sum[8];
                for (int r = 0; r < 8; r++) sum[r] = LANES_ALL(0.0);
                for (size_t t = 0; t < n; t++, x += stride) {
                    lanes xj = LANES_LOAD(x + j + k * WIDTH);
                    for (int r = 0; r < 8; r++)
                        sum[r] = LANES_ADD(sum[r], LANES_MUL(LANES_ALL(x[i + r]), xj));
                }
                for (int r = 0; r < 8; r++) {
                    double *to = tile + 8 * r + k * WIDTH;
                    LANES_STORE(to, LANES_ADD(LANES_LOAD(to), sum[r]));
                }
            }
}

static TARGET void add_rows(const double *rows, const double *factors, size_t n, size_t stride,
                            double *out) {
    size_t j = 0;
    for (; j + 32 <= stride; j += 32) {
        v8 sums[4];
        for (int c = 0; c < 4; c++) sums[c] = get(out + j + 8 * c);
        for (size_t i = 0; i < n; i++)
            for (int c = 0; c < 4; c++)
                sums[c] = add(sums[c], mul(all(factors[i]), get(rows + i * stride + j + 8 * c)));
        for (int c = 0; c < 4; c++) put(out + j + 8 * c, sums[c]);
    }
    for (; j < stride; j += 8) {
        v8 sum = get(out + j);
        for (size_t i = 0; i < n; i++)
            sum = add(sum, mul(all(factors[i]), get(rows + i * stride + j)));
        put(out + j, sum);
    }
}

static TARGET void add_lower_rows(const double *matrix, const double *factors,
                                  const int32_t *targets, size_t stride, double *out) {
    for (size_t i = 0; i < stride; i++) {
        const double *row = matrix + mlmdp_entry(i, 0);
        double *sums = out + (size_t)targets[i] * stride;
        if (factors[i] == 0) continue;
        for (size_t j = 0; j < i / 8; j++, row += 64, sums += 8)
            put(sums, add(get(sums), mul(all(factors[i]), get(row))));
        put(sums, add(get(sums), mul(all(factors[i] / 2), get(row))));
    }
}

static TARGET void round_up(const double *source, size_t n, double grid, double *out) {
    /* Adding 0.0 turns the -0.0 that ceil gives just below zero into 0.0. */
    const double per_grid = 1.0 / grid;
    if (n == 1) {
        double size = fabs(source[0]) > 0.01 ? fabs(source[0]) : 0.01;
        double slack = MLMDP_GRID_SLACK * size < grid / 2 ? MLMDP_GRID_SLACK * size : grid / 2;
        out[0] = ceil((source[0] - slack) * per_grid) * grid + 0.0;
        return;
    }
    const lanes zero = LANES_ALL(0.0);
    for (size_t i = 0; i < n; i += WIDTH) {
        lanes x = LANES_LOAD(source + i);
        lanes size = LANES_MAX(LANES_MAX(x, LANES_SUB(zero, x)), LANES_ALL(0.01));
        lanes slack = LANES_MIN(LANES_MUL(LANES_ALL(MLMDP_GRID_SLACK), size), LANES_ALL(grid / 2));
        lanes points = LANES_CEIL(LANES_MUL(LANES_SUB(x, slack), LANES_ALL(per_grid)));
        LANES_STORE(out + i, LANES_ADD(LANES_MUL(points, LANES_ALL(grid)), zero));
    }
}

#include "features_body.h"
#include "shorts_body.h"
#include "panel_body.h"

extern const mlmdp_kernels KERNEL_TABLE;
const mlmdp_kernels KERNEL_TABLE = {
    KERNEL_NAME, load, dot, axpy, dots, matvec, upper_bounds, downdate_norms, downdate_bounds,
    maxima, scatter, sparse_sums, sparse_maxima, add_exactly, norms, multiply, rank_one, rank_k,
    add_rows, add_lower_rows, round_up, relu_fourier, asinh_each, to_shorts, short_dots, short_sums,
    short_gram, panel_dots, panel_norms};
