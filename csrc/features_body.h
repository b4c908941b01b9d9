/* The kernels that compute the features of fitted Q-iteration. kernels_body.h includes this. */

/* `count` vectors of features, a constant of at most 8, so that their additions overlap. */
INLINE void some_features(const double *z, const int32_t *rows, const double *directions, size_t k,
                          size_t n, const int count, int is_relu, double scale, double *out) {
    const lanes zero = LANES_ALL(0.0), half = LANES_ALL(0.5);
    lanes t[8];
    for (int c = 0; c < count; c++)
        t[c] = LANES_MUL(LANES_ALL(z[0]), LANES_LOAD(directions + c * WIDTH));
    for (size_t i = 1; i < k; i++) {
        const double *slopes = directions + (rows ? (size_t)rows[i] : i) * n;
        for (int c = 0; c < count; c++)
            t[c] = LANES_ADD(t[c], LANES_MUL(LANES_ALL(z[i]), LANES_LOAD(slopes + c * WIDTH)));
    }
    for (int c = 0; c < count; c++) {
        lanes x = t[c];
        if (is_relu) {
            x = LANES_MAX(x, zero);
        } else {
            x = LANES_SUB(x, LANES_CEIL(LANES_SUB(x, half)));
            x = LANES_MUL(LANES_MUL(LANES_ALL(16.0), x),
                          LANES_SUB(half, LANES_MAX(x, LANES_SUB(zero, x))));
        }
        LANES_STORE(out + c * WIDTH, LANES_MUL(LANES_ALL(scale), x));
    }
}

static TARGET void relu_fourier(const double *z, const int32_t *rows, const double *directions,
                                size_t k, size_t n, size_t n_relu, double scale, double *out) {
    size_t j = 0;
    for (int is_relu = 1; is_relu >= 0; is_relu--) {
        const size_t end = is_relu ? n_relu : n;
        for (; j + 8 * WIDTH <= end; j += 8 * WIDTH)
            some_features(z, rows, directions + j, k, n, 8, is_relu, scale, out + j);
        for (; j + 4 * WIDTH <= end; j += 4 * WIDTH)
            some_features(z, rows, directions + j, k, n, 4, is_relu, scale, out + j);
        for (; j < end; j += WIDTH)
            some_features(z, rows, directions + j, k, n, 1, is_relu, scale, out + j);
    }
}

/* log(|x| + sqrt(x^2 + 1)), with the sign of x. The loops have no branch, so that the compiler
 * can vectorise them, and use only operations that IEEE 754 defines to the last bit. */
static TARGET void asinh_each(double *x, size_t n) {
    const uint64_t root_half = 0x3FE6A09E667F3BCDu, two_to_52 = 0x4330000000000000u;
    for (size_t i = 0; i < n; i++) x[i] = x[i] < 1e150 ? x[i] : 1e150;
    for (size_t i = 0; i < n; i++) x[i] = x[i] > -1e150 ? x[i] : -1e150;
    for (size_t i = 0; i < n; i++) {
        double y = fabs(x[i]) + sqrt(x[i] * x[i] + 1), exponent;
        /* Write y as 2^exponent times a number between sqrt(1/2) and sqrt(2). */
        uint64_t bits, power;
        memcpy(&bits, &y, sizeof y);
        power = (bits - root_half) >> 52;
        bits -= power << 52;
        power |= two_to_52;
        memcpy(&y, &bits, sizeof y);
        memcpy(&exponent, &power, sizeof y);
        /* log y = 2 (s + s^3 / 3 + s^5 / 5 + ...), where |s| < 0.172 */
        const double s = (y - 1) / (y + 1), s2 = s * s, s4 = s2 * s2;
        const double even = 2 + s4 * (2. / 5 + s4 * (2. / 9 + s4 * (2. / 13 + s4 * (2. / 17))));
        const double odd =
            2. / 3 + s4 * (2. / 7 + s4 * (2. / 11 + s4 * (2. / 15 + s4 * (2. / 19))));
        x[i] = copysign(
            (exponent - 4503599627370496.0) * 0.6931471805599453 + s * (even + s2 * odd), x[i]);
    }
}
