/* Single-precision products with a panel, which is a group of a batch's rows. They give the bounds
 * by which act_batch rules out actions. See kernels.h for the layouts.
 *
 * The including file defines the native type `floats`, FLOAT_WIDTH and the FLOATS_* operations.
 */

/* The rows of a panel that are multiplied together. Each number of a band must serve two vectors or
 * more, or else the loads, and not the multiplications, would set the pace. */
#define GROUP (FLOAT_WIDTH > 8 ? 2 * FLOAT_WIDTH : 16)
#define FLOAT_PARTS (GROUP / FLOAT_WIDTH)
#define EACH_GROUP for (int g = 0; g < MLMDP_PANEL; g += GROUP, panel += GROUP, out += GROUP)
#define EACH_SUM                         \
    for (int r = 0; r < MLMDP_BAND; r++) \
        for (int k = 0; k < FLOAT_PARTS; k++)

/* A macro, because it declares the sums, which must stay in registers. */
#define MULTIPLY_BAND(length)                                                            \
    floats sums[MLMDP_BAND][FLOAT_PARTS];                                                \
    EACH_SUM sums[r][k] = FLOATS_ALL(0.0f);                                              \
    for (size_t j = 0; j < (length); j++, band += MLMDP_BAND) {                          \
        floats x[FLOAT_PARTS];                                                           \
        PREFETCH(band);                                                                  \
        for (int k = 0; k < FLOAT_PARTS; k++)                                            \
            x[k] = FLOATS_LOAD(panel + j * MLMDP_PANEL + k * FLOAT_WIDTH);               \
        EACH_SUM sums[r][k] = FLOATS_MULADD(FLOATS_ALL(band[r]), x[k], sums[r][k]);      \
    }

static TARGET void panel_dots(const float *first, const float *panel, size_t n, float *out) {
    EACH_GROUP {
        const float *band = first;
        MULTIPLY_BAND(n)
        EACH_SUM FLOATS_STORE(out + r * MLMDP_PANEL + k * FLOAT_WIDTH, sums[r][k]);
    }
}

/* Each band is totalled apart, so that a term is rounded fewer times. The error bounds in
 * rounded_ridge.pyx count those roundings. */
static TARGET void panel_norms(const float *first, const float *panel, size_t n, float *out) {
    for (int lane = 0; lane < MLMDP_PANEL; lane++) out[lane] = 0.0f;
    EACH_GROUP {
        const float *band = first;
        for (size_t i = 0; i < n; i += MLMDP_BAND) {
            MULTIPLY_BAND(i + MLMDP_BAND)
            for (int k = 0; k < FLOAT_PARTS; k++) {
                const float *own = panel + i * MLMDP_PANEL + k * FLOAT_WIDTH;
                floats total = FLOATS_ALL(0.0f);
                for (int r = 0; r < MLMDP_BAND; r++)
                    total = FLOATS_MULADD(sums[r][k], FLOATS_LOAD(own + r * MLMDP_PANEL), total);
                total = FLOATS_MULADD(FLOATS_ALL(1.0f), FLOATS_LOAD(out + k * FLOAT_WIDTH), total);
                FLOATS_STORE(out + k * FLOAT_WIDTH, total);
            }
        }
    }
}
