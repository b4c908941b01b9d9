/* The kernels for rows of 16-bit integers, in which fitted Q-iteration holds its features.
 *
 * Every product here is exact, so a fused multiply-add gives the same bits as a separate one.
 *
 * The including file defines LANES_MULADD, the conversions LANES_FROM_SHORTS, LANES_FROM_INTS and
 * LANES_TO_SHORTS, and the native type `ints`, of INT_WIDTH lanes of 32 bits, with its INTS_*
 * operations. INTS_FROM_SHORTS puts a pair of shorts in each lane, one from each of two rows.
 * INTS_PAIR_PRODUCTS multiplies two such pairs and adds the two products.
 */

static TARGET void to_shorts(const double *x, size_t stride, int16_t *out) {
    const lanes most = LANES_ALL(MLMDP_LARGEST_SHORT), least = LANES_ALL(-MLMDP_LARGEST_SHORT);
    for (size_t j = 0; j < stride; j += WIDTH)
        LANES_TO_SHORTS(out + j, LANES_MIN(LANES_MAX(LANES_LOAD(x + j), least), most));
}

/* As many rows as leave their sums with four vectors of weights in registers. */
#define ROWS_TOGETHER (WIDTH == 8 ? 4 : 2)

/* out[r count + a] = x[r] . weights[a], for four rows. `count` is a constant of at most 4. */
INLINE void four_short_dots(const int16_t *const x[4], const double *weights, const int count,
                            size_t stride, double *out) {
    v8 totals[16];
    for (int first = 0; first < 4; first += ROWS_TOGETHER)
        EACH_PART {
            lanes sums[ROWS_TOGETHER * 4];
            for (int i = 0; i < ROWS_TOGETHER * count; i++) sums[i] = LANES_ALL(0.0);
            for (size_t j = k * WIDTH; j < stride; j += 8) {
                /* The four rows that are half a block further on. */
                if (first == 0 && k == 0)
                    MLMDP_PREFETCH((const void *)((uintptr_t)x[0] + MLMDP_BLOCK * stride + 8 * j));
                for (int r = 0; r < ROWS_TOGETHER; r++) {
                    const lanes row = LANES_FROM_SHORTS(x[first + r] + j);
                    for (int a = 0; a < count; a++)
                        sums[r * count + a] = LANES_MULADD(
                            row, LANES_LOAD(weights + a * stride + j), sums[r * count + a]);
                }
            }
            for (int i = 0; i < ROWS_TOGETHER * count; i++)
                totals[first * count + i].part[k] = sums[i];
        }
    for (int i = 0; i < 4 * count; i += 4)
        sum4(totals[i], totals[i + 1], totals[i + 2], totals[i + 3], out + i);
}

INLINE void some_short_dots(const int16_t *rows, const double *scales, size_t n, size_t stride,
                            const double *weights, const int count, size_t pitch, double *out) {
    for (size_t i = 0; i < n; i += 4) {
#define ROW_OR_LAST(r) (rows + ((r) < n ? (r) : n - 1) * stride)
        const int16_t *const x[4] = FOUR(ROW_OR_LAST, i);
        double dots[16];
        four_short_dots(x, weights, count, stride, dots);
        for (size_t r = 0; r < 4 && i + r < n; r++) {
            const double scale = scales[i + r];
            for (int a = 0; a < count; a++) out[(i + r) * pitch + a] = scale * dots[r * count + a];
        }
    }
}

static TARGET void short_dots(const int16_t *rows, const double *scales, size_t n, size_t stride,
                              const double *weights, size_t n_weights, double *out) {
    size_t a = 0;
#define SOME_DOTS(count) \
    some_short_dots(rows, scales, n, stride, weights + a * stride, count, n_weights, out + a)
    for (; a + 4 <= n_weights; a += 4) SOME_DOTS(4);
    if (n_weights - a == 3) SOME_DOTS(3);
    if (n_weights - a == 2) SOME_DOTS(2);
    if (n_weights - a == 1) SOME_DOTS(1);
}

/* Add `count` rows, a constant of at most 4, to one sum. `which` has their numbers. */
INLINE void add_short_rows(const int16_t *rows, const double *factors, const uint8_t *which,
                           const int count, size_t stride, double *sum) {
    const int16_t *x[4];
    lanes factor[4];
    for (int r = 0; r < count; r++)
        x[r] = rows + which[r] * stride, factor[r] = LANES_ALL(factors[which[r]]);
    for (size_t j = 0; j < stride; j += WIDTH) {
        lanes total = LANES_LOAD(sum + j);
        for (int r = 0; r < count; r++)
            total = LANES_MULADD(LANES_FROM_SHORTS(x[r] + j), factor[r], total);
        LANES_STORE(sum + j, total);
    }
}

/* The rows of the first few sums are added four at a time, which saves reading and writing them. */
static TARGET void short_sums(const int16_t *rows, const double *scales, size_t n, size_t stride,
                              const double *factors, const int32_t *sum_of, double *sums) {
    enum { QUEUES = 8 };
    double scaled[MLMDP_BLOCK];
    uint8_t waiting[QUEUES][MLMDP_BLOCK], lengths[QUEUES] = {0};
    for (size_t i = 0; i < n; i++) scaled[i] = mlmdp_shorten(scales[i] * factors[i]);
    for (uint8_t i = 0; i < n; i++) {
        const int32_t to = sum_of ? sum_of[i] : 0;
        if (to >= QUEUES)
            add_short_rows(rows, scaled, &i, 1, stride, sums + (size_t)to * stride);
        else if (to >= 0)
            waiting[to][lengths[to]++] = i;
    }
    for (size_t to = 0; to < QUEUES; to++) {
        int done = 0;
#define ADD_WAITING(count) \
    add_short_rows(rows, scaled, waiting[to] + done, count, stride, sums + to * stride)
        for (; done + 4 <= lengths[to]; done += 4) ADD_WAITING(4);
        if (lengths[to] - done == 3) ADD_WAITING(3);
        if (lengths[to] - done == 2) ADD_WAITING(2);
        if (lengths[to] - done == 1) ADD_WAITING(1);
    }
}

/* Two rows are interleaved into one of pairs, each 32 bits wide. A batch of such rows is stored 16
 * columns at a time, so that the products read it in sequence. */
#define PAIRS_AT(j) (pairs + (j) / 16 * (16 * MLMDP_PAIRS) + (j) % 16)
/* Products are taken for 8 rows, by GRAM_COLUMNS columns or twice as many. */
#define GRAM_COLUMNS (INT_WIDTH > 8 ? INT_WIDTH : 8)

/* Add the products of n rows of pairs to the tiles that begin at row i and at column j. */
INLINE void add_tiles(const int32_t *pairs, size_t n, size_t i, size_t j, const int columns,
                      double *matrix) {
    const int count = columns > INT_WIDTH ? 2 : 1, height = count == 1 ? 8 : 2 * ROWS_TOGETHER;
    int32_t totals[8][2 * GRAM_COLUMNS];
    for (int c = 0; c < columns; c += count * INT_WIDTH)
        for (int top = 0; top < 8; top += height) {
            const int32_t *down = PAIRS_AT(i) + top;
            const int32_t *across[2] = {PAIRS_AT(j + c), PAIRS_AT(j + c + (count - 1) * INT_WIDTH)};
            ints sums[8][2];
#define EACH_PRODUCT for (int r = 0; r < height; r++) for (int v = 0; v < count; v++)
            EACH_PRODUCT sums[r][v] = INTS_ALL(0);
            for (size_t t = 0; t < 16 * n; t += 16)
                EACH_PRODUCT sums[r][v] = INTS_ADD(
                    sums[r][v],
                    INTS_PAIR_PRODUCTS(INTS_ALL(down[t + r]), INTS_LOAD(across[v] + t)));
            EACH_PRODUCT INTS_STORE(&totals[top + r][c + v * INT_WIDTH], sums[r][v]);
        }
    double *tile = matrix + mlmdp_entry(i, j);
    for (int c = 0; c < columns && j + c <= i; c += 8, tile += 64)
        for (int r = 0; r < 8; r++)
            EACH_PART {
                double *to = tile + 8 * r + k * WIDTH;
                const lanes total = LANES_FROM_INTS(&totals[r][c + k * WIDTH]);
                LANES_STORE(to, LANES_ADD(LANES_LOAD(to), total));
            }
}

/* Store two rows as a row of pairs, and add their squares to their columns' totals. Return whether
 * one has passed 2^31 - 1. Until then no sum of products can, by the Cauchy-Schwarz inequality. */
INLINE int pair_up(const int16_t *x, const int16_t *y, size_t stride, int32_t *pairs,
                   int32_t *totals) {
    ints any = INTS_ALL(0);
    int32_t lanes_of_any[INT_WIDTH], overflows = 0;
    for (size_t j = 0; j < stride; j += INT_WIDTH) {
        const ints both = INTS_FROM_SHORTS(x + j, y + j);
        const ints total = INTS_ADD(INTS_LOAD(totals + j), INTS_PAIR_PRODUCTS(both, both));
        INTS_STORE(PAIRS_AT(j), both);
        INTS_STORE(totals + j, total);
        any = INTS_OR(any, total);
    }
    INTS_STORE(lanes_of_any, any);
    for (int i = 0; i < INT_WIDTH; i++) overflows |= lanes_of_any[i];
    return overflows < 0;
}

static TARGET void short_gram(const int16_t *rows, const int32_t *labels, int32_t label, size_t n,
                              size_t stride, size_t stripe, size_t n_stripes, int32_t *scratch,
                              double *matrix) {
    const size_t width = (stride + 15) / 16 * 16;
    int32_t *squares = scratch, *pairs = scratch + 2 * width;
    int16_t *zeros = (int16_t *)(scratch + width);
    memset(zeros, 0, width * sizeof *zeros);
    for (size_t next = 0; next < n;) {
        size_t held = 0;
        memset(squares, 0, width * sizeof *squares);
        for (; held < MLMDP_PAIRS && next < n; held++) {
            const int16_t *two[2] = {zeros, zeros};
            size_t end = next;
            for (int found = 0; found < 2 && end < n; end++)
                if (!labels || labels[end] == label) two[found++] = rows + end * stride;
            if (pair_up(two[0], two[1], stride, pairs + 16 * held, squares)) break;
            next = end;
            if (two[0] == zeros) break;
        }
        size_t ahead = next;
        for (size_t i = 8 * stripe; held && i < stride; i += 8 * n_stripes) {
            /* The next batch comes from memory while this one is multiplied. */
            for (size_t fetched = 0; fetched < 4 * n_stripes && ahead < n; ahead++)
                if (!labels || labels[ahead] == label) {
                    for (size_t j = 0; j < stride; j += 32)
                        MLMDP_PREFETCH(rows + ahead * stride + j);
                    fetched++;
                }
            size_t j = 0;
            for (; j + GRAM_COLUMNS <= i; j += 2 * GRAM_COLUMNS)
                add_tiles(pairs, held, i, j, 2 * GRAM_COLUMNS, matrix);
            if (j <= i) add_tiles(pairs, held, i, j, GRAM_COLUMNS, matrix);
        }
    }
}
