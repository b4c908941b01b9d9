/* Checks every kernel against plain loops, and bit for bit against the scalar kernel. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "kernels.h"

enum { ROWS = 11, MOST = 72, RESULTS = 20000 };

static int failures;
static uint64_t seed;
static double results[2][RESULTS], *result;

static double draw(void) {
    seed = seed * 6364136223846793005u + 1442695040888963407u;
    return (double)(seed >> 11) / 4503599627370496.0 - 1.0;
}

static void expect(const char *what, double got, double wanted) {
    *result++ = got;
    if (fabs(got - wanted) <= 1e-11 * (1 + fabs(wanted))) return;
    if (failures++ < 10) printf("%s: %.17g, not %.17g\n", what, got, wanted);
}

static double plain_dot(const double *x, const double *y, size_t n) {
    double sum = 0;
    for (size_t j = 0; j < n; j++) sum += x[j] * y[j];
    return sum;
}

static size_t exercise(const mlmdp_kernels *k, size_t p, double *record) {
    static double source[ROWS * MOST], rows[ROWS * MOST], matrix[MOST * MOST], full[MOST][MOST];
    double out[2 * MOST], values[ROWS], sums[2 * MOST] = {0};
    const size_t stride = mlmdp_stride(p);
    int32_t forwards[ROWS], backwards[ROWS], parity[ROWS];
#define ROW(i) (rows + (size_t)(i) * stride)
    result = record;
    seed = p;
    for (size_t i = 0; i < ROWS * MOST; i++) source[i] = draw();
    for (size_t i = 0; i < ROWS * MOST; i++) rows[i] = NAN;
    for (int i = 0; i < ROWS; i++) forwards[i] = i, backwards[i] = ROWS - 1 - i, parity[i] = i % 2;

    k->load(source, ROWS, p, stride, rows, values);
    for (size_t i = 0; i < ROWS; i++)
        expect("load", values[i], plain_dot(source + i * p, source + i * p, p));
    expect("dot", k->dot(ROW(0), ROW(1), stride), plain_dot(source, source + p, p));
    k->dots(rows, forwards, rows, backwards, ROWS, stride, out);
    for (int i = 0; i < ROWS; i++) expect("dots", out[i], plain_dot(ROW(i), ROW(backwards[i]), p));
    values[3] = -values[3];
    k->upper_bounds(rows, forwards, rows, backwards, values, 0.5, ROWS, stride, sums);
    for (int i = 0; i < ROWS; i++)
        expect("upper_bounds", sums[i], out[i] + sqrt(fmax(values[i], 0)) / 2);
    for (size_t n = 3; p == MOST && n <= ROWS * MOST / 8; n += 16) {
        double squares[2 * MOST];
        for (size_t i = 0; i < n; i++) squares[i] = 1;
        k->downdate_bounds(rows, rows + 8, rows + 16, squares, 2.0, n, sums);
        for (size_t i = 0; i < n; i++) {
            expect("downdate_bounds", squares[i], 1 - pow(plain_dot(rows + 8 * i, rows + 8, 8), 2));
            expect("downdate_bounds", sums[i],
                   plain_dot(rows + 8 * i, rows + 16, 8) + 2 * sqrt(fmax(squares[i], 0)));
        }
    }
    for (int32_t each = 1; each <= 5; each++) {
        int32_t starts[ROWS + 1];
        for (int i = 0; i <= ROWS; i++) starts[i] = 7 + i * each + (each == 4 && p % 2 && i > 9);
        k->maxima(source, starts, ROWS, -0.1, 0.7, sums);
        for (int i = 0; i < ROWS; i++) {
            double most = -0.1;
            for (int j = starts[i]; j < starts[i + 1]; j++) most = fmax(most, source[j - 7]);
            expect("maxima", sums[i], fmin(most, 0.7));
        }
    }

    memset(sums, 0, sizeof sums);
    k->scatter(rows, values, backwards, NULL, ROWS, stride, sums);
    for (size_t j = 0; j < p; j++) {
        double total = 0;
        for (int i = 0; i < ROWS; i++) total += values[backwards[i]] * ROW(i)[j];
        expect("scatter into one sum", sums[j], total);
    }
    k->scatter(rows, values, backwards, parity, ROWS, stride, sums);
    k->axpy(3.0, ROW(0), stride, sums + stride);
    for (size_t j = 0; j < p; j++) {
        double odd = 3.0 * rows[j];
        for (int i = 1; i < ROWS; i += 2) odd += values[backwards[i]] * ROW(i)[j];
        expect("scatter and axpy", sums[stride + j], odd);
    }

    const int32_t lengths[3] = {3, 0, 2};
    int32_t columns[48];
    for (int i = 0; i < 48; i++) columns[i] = (int32_t)((draw() + 1) / 2 * ROWS);
    k->sparse_sums(source, columns, lengths, 3, values, out);
    for (int i = 0; i < 24; i++) {
        double total = 0;
        for (int j = 0, at = i < 8 ? i : 24 + i % 8; j < lengths[i / 8]; j++, at += 8)
            total += source[at] * values[columns[at]];
        expect("sparse_sums", out[i], total);
    }
    k->sparse_maxima(source, columns, source + 48, source + 96, 3, 2, values, 0.5, 0, 2, out);
    for (int i = 0; i < 16; i++) {
        double most = 0;
        for (int j = 0, at = i / 8 * 24 + i % 8; j < 3; j++, at += 8)
            most = fmax(most,
                        source[48 + at] + source[at] * values[columns[at]] + source[96 + at] / 2);
        expect("sparse_maxima", out[i], fmin(most, 2));
    }

    memset(matrix, 0, sizeof matrix);
    k->rank_k(rows, 1, stride, matrix); /* a single row has its own loop */
    k->rank_k(ROW(1), ROWS - 1, stride, matrix);
    k->rank_one(ROW(2), stride, matrix);
    for (size_t i = 0; i < p; i++)
        for (size_t j = 0; j < p; j++) {
            full[i][j] = 0;
            for (int t = 0; t < ROWS; t++) full[i][j] += t == 2 ? 0 : ROW(t)[i] * ROW(t)[j];
            if (j / 8 <= i / 8) expect("rank updates", matrix[mlmdp_entry(i, j)], full[i][j]);
        }
    k->multiply(matrix, ROW(3), stride, out);
    for (size_t i = 0; i < p; i++) expect("multiply", out[i], plain_dot(full[i], ROW(3), p));

    if (stride > 1) {
        int32_t targets[sizeof full / sizeof full[0] + 8];
        for (size_t i = 0; i < stride; i++) targets[i] = (int32_t)(i % 2);
        memset(sums, 0, sizeof sums);
        k->add_lower_rows(matrix, ROW(3), targets, stride, sums);
        for (size_t j = 0; j < p; j++) {
            double odd = 0;
            for (size_t i = j / 8 * 8 + 1; i < p; i += 2)
                odd += ROW(3)[i] * full[i][j] / (i / 8 == j / 8 ? 2 : 1);
            expect("add_lower_rows", sums[stride + j], odd);
        }
        memcpy(sums, ROW(0), stride * sizeof(double));
        k->add_rows(rows, source, ROWS, stride, sums);
        for (size_t j = 0; j < p; j++) {
            double total = ROW(0)[j];
            for (int t = 0; t < ROWS; t++) total += source[t] * ROW(t)[j];
            expect("add_rows", sums[j], total);
        }
    }

    k->norms(matrix, rows, ROWS, stride, out, 2);
    k->downdate_norms(rows, ROW(4), ROWS, stride, out, 2);
    for (int t = 0; t < ROWS; t++) {
        double norm = -pow(plain_dot(ROW(t), ROW(4), p), 2);
        for (size_t i = 0; i < p; i++) norm += ROW(t)[i] * plain_dot(full[i], ROW(t), p);
        expect("norms and downdate_norms", out[2 * t], norm);
    }

    memset(out, 0, sizeof out);
    k->downdate_norms(rows, ROW(4), ROWS, stride, out, 1);
    for (int t = 0; t < ROWS; t++)
        expect("downdate_norms", out[t], -pow(plain_dot(ROW(t), ROW(4), p), 2));

    if (p > 1) {
        k->matvec(rows, ROWS, stride, ROW(1), 8, out);
        for (int t = 0; t < ROWS; t++) expect("matvec", out[t], plain_dot(ROW(t), ROW(1), 8));
        double exact[4 * MOST] = {0};
        for (int t = 0; t < ROWS; t++) k->add_exactly(ROW(t), 2, ROW(t), 1.0, stride, exact);
        for (size_t j = 0; j < p; j++)
            expect("add_exactly", exact[2 * stride + j] + exact[3 * stride + j],
                   full[1][j] + ROW(2)[1] * ROW(2)[j]);
        for (int t = 0; t < ROWS; t++)
            k->add_exactly(ROW(t * 4 % ROWS), 2, ROW(t * 4 % ROWS), -1.0, stride, exact);
        for (size_t j = 0; j < 4 * stride; j++) expect("add_exactly undone", exact[j] != 0, 0);
    }

    for (size_t n_relu = 0; p % 8 == 0 && n_relu <= p; n_relu += 8) {
        k->relu_fourier(ROW(5), NULL, rows, 3, p, n_relu, 0.5, out);
        for (size_t j = 0; j < p; j++) {
            double t = ROW(5)[0] * ROW(0)[j] + ROW(5)[1] * ROW(1)[j] + ROW(5)[2] * ROW(2)[j];
            double turn = t - floor(t), from_peak = turn < 0.5 ? turn - 0.25 : turn - 0.75;
            double sine = (turn < 0.5 ? 1 : -1) * (1 - 16 * from_peak * from_peak);
            expect("relu_fourier", out[j], 0.5 * (j < n_relu ? fmax(t, 0) : sine));
        }
        const double whole[] = {1, 0, 0.3}, entries[] = {1, 0.3};
        const int32_t columns[] = {0, 2};
        double skipped[MOST];
        k->relu_fourier(whole, NULL, rows, 3, p, n_relu, 0.5, skipped);
        k->relu_fourier(entries, columns, rows, 2, p, n_relu, 0.5, out);
        for (size_t j = 0; j < p; j++) expect("relu_fourier without zeros", out[j], skipped[j]);
    }

    k->round_up(rows, stride, 0.125, out);
    for (size_t j = 0; j < stride; j++) expect("round_up", out[j], ceil(rows[j] * 8) / 8);
    rows[0] = nextafter(0.25, 1);
    k->round_up(rows, stride, 0.125, out);
    expect("round_up on a grid point", out[0], 0.25);
    return (size_t)(result - record);
}

/* Small whole numbers, whose sums are exact in single precision too. */
static void exercise_panels(const mlmdp_kernels *k, size_t n) {
    static float panel[MOST * MLMDP_PANEL], bands[MOST * MOST];
    float out[MLMDP_BAND * MLMDP_PANEL];
    result = results[0];
    for (size_t i = 0; i < MOST * MLMDP_PANEL; i++) panel[i] = (float)(int)(4 * draw());
    for (size_t i = 0; i < MOST * MOST; i++) bands[i] = (float)(int)(4 * draw());
    k->panel_dots(bands, panel, n, out);
    for (size_t i = 0; i < MLMDP_BAND * MLMDP_PANEL; i++) {
        double total = 0;
        for (size_t j = 0; j < n; j++)
            total += bands[j * MLMDP_BAND + i / MLMDP_PANEL] *
                     panel[j * MLMDP_PANEL + i % MLMDP_PANEL];
        expect("panel_dots", out[i], total);
    }
    k->panel_norms(bands, panel, n, out);
    for (size_t lane = 0; lane < MLMDP_PANEL; lane++) {
        const float *entry = bands, *x = panel + lane;
        double total = 0;
        for (size_t i = 0; i < n; i += MLMDP_BAND)
            for (size_t j = 0; j < i + MLMDP_BAND; j++)
                for (size_t r = i; r < i + MLMDP_BAND; r++)
                    total += *entry++ * x[j * MLMDP_PANEL] * x[r * MLMDP_PANEL];
        expect("panel_norms", out[lane], total);
    }
}

/* Rows of shorts up to `largest`, which at its highest overflows every batch of a Gram matrix. */
static size_t exercise_shorts(const mlmdp_kernels *k, size_t stride, double largest,
                              double *record) {
    enum { POINTS = 400, SUMS = 10 };
    static int16_t rows[(POINTS + 1) * MOST];
    static int32_t labels[POINTS], scratch[(MOST + 8) * (MLMDP_PAIRS + 2)];
    static double matrix[MOST * MOST], weights[SUMS * MOST], sums[SUMS * MOST];
    double x[MOST], scales[MLMDP_BLOCK], factors[MLMDP_BLOCK], out[MLMDP_BLOCK * SUMS];
    const size_t n = MLMDP_BLOCK - stride / 8 % 4;
    result = record;
    seed = stride;
    for (size_t i = 0; i < POINTS; i++) {
        for (size_t j = 0; j < stride; j++) x[j] = j == 5 ? (double)i - 200.5 : largest * draw();
        k->to_shorts(x, stride, ROW(i));
        for (size_t j = 0; j < stride; j++)
            if (ROW(i)[j] != fmax(fmin(rint(x[j]), 32767), -32767))
                expect("to_shorts", ROW(i)[j], x[j]);
        labels[i] = draw() < 0.3 ? 1 : (int32_t)((draw() + 1) / 2 * (SUMS + 1)) - 1;
    }
    for (size_t i = 0; i < n; i++) scales[i] = draw() / largest, factors[i] = draw();
    for (size_t j = 0; j < SUMS * stride; j++) weights[j] = mlmdp_shorten(draw()), sums[j] = 1;
    for (size_t count = 1; count <= SUMS; count++) {
        k->short_dots(rows, scales, n, stride, weights, count, out);
        for (size_t i = 0; i < n * count; i++) {
            for (size_t j = 0; j < stride; j++) x[j] = scales[i / count] * ROW(i / count)[j];
            expect("short_dots", out[i], plain_dot(x, weights + i % count * stride, stride));
        }
    }
    k->short_sums(rows, scales, n, stride, factors, labels, sums);
    k->short_sums(rows, scales, n, stride, factors, NULL, sums);
    for (int32_t to = 0; to < SUMS; to++)
        for (size_t j = 0; j < stride; j++) {
            double total = 1;
            for (size_t i = 0; i < n; i++)
                total += ((labels[i] == to) + (to == 0)) * mlmdp_shorten(scales[i] * factors[i]) *
                         ROW(i)[j];
            expect("short_sums", sums[(size_t)to * stride + j], total);
        }
    memset(matrix, 0, sizeof matrix);
    k->short_gram(rows, NULL, 0, POINTS - 1, stride, 0, 1, scratch, matrix);
    for (size_t stripe = 0; stripe < 3; stripe++)
        k->short_gram(rows, labels, 1, POINTS, stride, stripe, 3, scratch, matrix);
    for (size_t i = 0; i < stride; i++)
        for (size_t j = 0; j < (i / 8 + 1) * 8; j++) {
            double total = 0;
            for (size_t t = 0; t < POINTS; t++)
                total += (double)((t < POINTS - 1) + (labels[t] == 1)) * ROW(t)[i] * ROW(t)[j];
            expect("short_gram", matrix[mlmdp_entry(i, j)] - total, 0);
        }
    return (size_t)(result - record);
}

/* The paths that only long rows take, and the inverse hyperbolic sine. */
static size_t exercise_long_rows(const mlmdp_kernels *k, double *record) {
    enum { LONG = 208, VALUES = 601 };
    static double rows[ROWS * LONG], matrix[LONG * LONG], x[VALUES], out[VALUES];
    const size_t stride = LONG;
    result = record;
    seed = 1;
    for (size_t i = 0; i < ROWS * LONG; i++) rows[i] = draw();
    for (size_t i = 0; i < LONG * LONG; i++) matrix[i] = draw();
    for (size_t j = LONG - 8; j < LONG; j++) ROW(2)[j] = j == LONG - 8;
    k->norms(matrix, rows, ROWS, LONG, out, 2);
    for (size_t i = 0; i < ROWS; i++) {
        k->norms(matrix, ROW(i), 1, LONG, x, 1);
        expect("norms of several rows", out[2 * i] != x[0], 0);
    }
    k->relu_fourier(ROW(5), NULL, rows, 2, LONG, LONG / 2, 1.0, out);
    for (size_t j = 0; j < LONG; j++) {
        double t = ROW(5)[0] * ROW(0)[j] + ROW(5)[1] * ROW(1)[j], turn = t - rint(t);
        expect("many features", out[j], j < LONG / 2 ? fmax(t, 0) : 16 * turn * (0.5 - fabs(turn)));
    }
    for (int i = 0; i < VALUES; i++) out[i] = x[i] = draw() * pow(10, i % 2 ? i % 3 : i - 300);
    out[0] = x[0] = -INFINITY;
    k->asinh(out, VALUES);
    for (int i = 0; i < VALUES; i++) {
        double wanted = asinh(fmax(fmin(x[i], 1e150), -1e150));
        expect("asinh", out[i], wanted);
        expect("asinh to the last places", fabs(out[i] - wanted) > 1e-15 * (1 + fabs(wanted)), 0);
    }
    return (size_t)(result - record);
}

static void compare(const mlmdp_kernels *k, size_t n, const char *what, size_t size) {
    if (!memcmp(results[0], results[1], n * sizeof(double))) return;
    printf("%s differs from scalar in %s, at size %zu\n", k->name, what, size);
    failures++;
}

int main(void) {
    const mlmdp_kernels *k;
    for (size_t index = 0; (k = mlmdp_available(index)); index++) {
        for (size_t p = 1; p <= MOST; p++) {
            exercise(mlmdp_available(0), p, results[0]);
            compare(k, exercise(k, p, results[1]), "doubles", p);
            for (double largest = 900; p % 8 == 0 && largest < 1e6; largest *= 6) {
                exercise_shorts(mlmdp_available(0), p, largest, results[0]);
                compare(k, exercise_shorts(k, p, largest, results[1]), "shorts", p);
            }
        }
        exercise_long_rows(mlmdp_available(0), results[0]);
        compare(k, exercise_long_rows(k, results[1]), "long rows", 0);
        for (size_t n = MLMDP_BAND; n <= MOST; n += MLMDP_BAND) exercise_panels(k, n);
        printf("%s checked\n", k->name);
    }
    return failures != 0;
}
