"""Single-precision copies of a bandit's regressions, with bounds on their rounding error.

The bounds are on the estimates and norms that `act` computes, so they allow for its rounding too.
"""

cimport cython
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy

from mlmdp_fast.common.kernels cimport BAND, entry

import numpy as np

from mlmdp_fast.common.arrays import zeros


@cython.final
cdef class RoundedRidge:
    """Holds the weights of levels 0 to `top` as `bands`, and their inverses as `triangles`.

    Rounding errors are proportional to the lengths of the rows and of the weights. For columns in
    different units or far from 0, such bounds would rule out nothing. So if the penalty is scaled
    to the columns, the copies are for the standardised rows (x - centre) * scales. Those end in the
    constant 1, and the rest of a typical one has length 1. `units` holds the reciprocal scales.

    `act` does not centre its rows. In the same scales they are up to `shift` times as long, and the
    errors of double precision grow with that.

    An estimate is `offsets` plus a product with the weights, to within `weight_errors` times the
    row's length. The offset is `untried` for a cell without samples. An inverse is copied when it
    is first needed. After the `cells` triangles there is room for one of another matrix.
    """

    def __cinit__(self, Ridge ridge not None, bint has_constant, top, bint needs_norms, untried):
        cdef Py_ssize_t j, level, block, p = ridge.p, cells = (top + 1) * ridge.blocks
        cdef double squares = 0, root = ridge.penalty_vector[p - 1]
        self.k, self.ridge, self.top, self.untried = ridge.k, ridge, top, untried
        self.blocks, self.cells, self.interleaved = ridge.blocks, cells, np.empty(4 * p, np.float32)
        self.columns = (p - 1) // BAND * BAND + BAND
        self.fewest_roundings = self.columns // BAND + BAND + 8
        (self.centre, self.scales, self.units, self.row, self.row_sums,
         self.at_centre) = zeros(6, ridge.stride)
        self.roundings = self.fewest_roundings + np.arange(p - 1, -9, -1.0)
        for j in range(p):
            self.scales[j] = self.units[j] = 1
        self.standardises = has_constant and root > 0
        for j in range(p - 1 if self.standardises else 0):
            self.centre[j] = ridge.penalty_vector[j] / root
            self.units[j] = max(1e-110, min(sqrt(ridge.diagonal[j]) / root, 1e110))
            self.scales[j] = 1 / self.units[j]
            squares += (self.centre[j] * self.scales[j])**2
        self.centre[p - 1], self.shift = self.standardises, 1 + sqrt(squares + self.standardises)
        self.offsets, self.weight_errors = np.zeros((2, cells))
        self.norm_errors, self.constant_errors = np.zeros((2, cells + 1))
        self.bands = zeros((cells - 1) // BAND + 1, p * BAND, dtype=np.float32)
        self.triangles = zeros(cells + 1 if needs_norms else 0,
                               self.columns * (self.columns + BAND) // 2, dtype=np.float32)
        for level in range(top + 1):
            for block in range(ridge.blocks):
                self.round_weights(level, block)

    cdef void round_weights(self, Py_ssize_t level, Py_ssize_t block) noexcept nogil:
        cdef Py_ssize_t j, p = self.ridge.p, stride = self.ridge.stride
        cdef Py_ssize_t cell = self.ridge.cell(0, level, block)
        cdef Py_ssize_t place = place_of(self, level, block)
        cdef const double *weights = &self.ridge.solution[cell, 0]
        cdef double *row = &self.row[0]
        cdef double length
        for j in range(stride):
            row[j] = weights[j] * self.units[j]
        length = p * 2.0**-28 * self.shift * sqrt(self.k.dot(row, row, stride))
        if self.standardises:
            row[p - 1] = self.k.dot(weights, &self.centre[0], stride)
        length = padded_length(length + sqrt(self.k.dot(row, row, stride)))
        self.weight_errors[place] = (p + 8) * unit_roundoff(p) * length
        self.offsets[place] = 0 if self.ridge.count[cell] else self.untried
        for j in range(p if length < INFINITY else 0):
            self.bands[place // BAND, j * BAND + place % BAND] = <float>row[j]

    cdef void round_matrix(self, Py_ssize_t cell, const double *matrix) noexcept nogil:
        """Copy an inverse M, and bound the error of its norms.

        In the kernel, the term of entry (i, j) is rounded at most |i - j| + `fewest_roundings`
        times. Let B hold that count times |M[i, j]|. The error is at most the unit roundoff times
        |x|' B |x|, and that is at most the sum over i of x[i]^2 times the sum of B's row i.
        """
        cdef Py_ssize_t i, j, first, p = self.ridge.p
        cdef const double *units = &self.units[0]
        cdef const double *tile_row
        cdef const double *roundings
        cdef double *row = &self.row[0]
        cdef double *sums = &self.row_sums[0]
        cdef float *band
        cdef double unit, last, in_double, uncentred = 0, most = 0
        for i in range(p):
            unit, roundings = units[i], &self.roundings[p - 1 - i]
            for first in range(i // 8 + 1):
                tile_row = matrix + entry(i, 8 * first)
                for j in range(8):
                    row[8 * first + j] = tile_row[j] * units[8 * first + j] * unit
            if i == p - 1 and self.standardises:  # centring changes only the constant's row
                self.k.multiply(matrix, &self.centre[0], self.ridge.stride, &self.at_centre[0])
                for j in range(p):
                    uncentred += fabs(row[j])
                    row[j] = self.at_centre[j] * units[j]
                row[i] = self.k.dot(&self.at_centre[0], &self.centre[0], self.ridge.stride)
            for j in range(i + 1, i // 8 * 8 + 8):
                row[j] = 0
            first = i // BAND * BAND
            band = &self.triangles[cell, first * (first + BAND) // 2 + i - first]
            for j in range(i + 1):
                band[j * BAND] = <float>(2 * row[j]) if fabs(row[j]) < LONGEST else 0
            band[i * BAND] /= 2
            for j in range(i + 1):
                row[j] = fabs(row[j])
                sums[j] += row[j] * roundings[j]
            sums[i] = self.k.dot(row, roundings, i // 8 * 8 + 8)
        for i in range(p - self.standardises):
            most = max(most, padded_length(sums[i]))
        last = padded_length(sums[p - 1])
        in_double = padded_length(p * 2.0**-26 * self.shift * self.shift * (
            most + last + self.fewest_roundings * uncentred))
        self.norm_errors[cell] = unit_roundoff(p) * (most + in_double)
        if self.standardises:
            self.constant_errors[cell] = unit_roundoff(p) * (last + in_double)

    cdef void round_row(self, const double *x, float *out) noexcept nogil:
        """Copy a row. One that overflows will have an infinite length."""
        cdef Py_ssize_t j, p = self.ridge.p
        cdef const double *centre = &self.centre[0]
        cdef const double *scales = &self.scales[0]
        if self.standardises:
            for j in range(p - 1):
                out[j] = <float>((x[j] - centre[j]) * scales[j])
            out[p - 1] = 1
        else:
            for j in range(p):
                out[j] = <float>x[j]

    cdef const double *restore_row(self, const float *x) noexcept nogil:
        """Undo `round_row`, but for its rounding. The result lasts until the next call."""
        cdef Py_ssize_t j
        for j in range(self.ridge.p):
            self.row[j] = x[j] * self.units[j] + self.centre[j]
        if self.standardises:
            self.row[self.ridge.p - 1] = 1
        return &self.row[0]

    cdef void fill_panel(self, const float **rows, float *panel) noexcept nogil:
        """Transpose PANEL rows, in two steps that the compiler can vectorise."""
        cdef Py_ssize_t i, j, p = self.ridge.p
        cdef float *out = &self.interleaved[0]
        for i in range(PANEL // 4):
            interleave(rows[4 * i], rows[4 * i + 1], rows[4 * i + 2], rows[4 * i + 3], p, out)
            for j in range(p):
                memcpy(panel + j * PANEL + 4 * i, out + 4 * j, 4 * sizeof(float))

    cdef void bound_norms(self, Py_ssize_t cell, const float *panel, const double *lengths,
                          double *least, double *most) noexcept nogil:
        """Bound the squared norms of a panel's rows in one cell."""
        cdef float norms[PANEL]
        cdef Py_ssize_t lane
        cdef double error
        if not self.norm_errors[cell]:
            self.round_matrix(cell, self.ridge.matrix(cell))
        self.k.panel_norms(&self.triangles[cell, 0], panel, self.columns, norms)
        for lane in range(PANEL):
            error = norm_error(self, cell, lengths[lane])
            # After an overflow these are NaN, for which `max` and `min` give their first argument.
            least[lane] = max(0.0, norms[lane] - error)
            most[lane] = min(INFINITY, fabs(norms[lane]) + error)

    cdef void bound_norm_closely(self, Py_ssize_t cell, const float *x, double length,
                                 double *least, double *most) noexcept nogil:
        """Tighten what `bound_norms` gave for one row, so that only the row's rounding counts."""
        cdef double norm, error = 4 / self.fewest_roundings * norm_error(self, cell, length)
        if error < INFINITY:
            norm = self.ridge.norm(cell, self.restore_row(x))
            least[0], most[0] = max(0.0, norm - error), norm + error


cdef inline void interleave(const float *a, const float *b, const float *c, const float *d,
                            Py_ssize_t n, float *out) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        out[0], out[1], out[2], out[3] = a[j], b[j], c[j], d[j]
        out += 4


cdef inline double unit_roundoff(Py_ssize_t p) noexcept nogil:
    """That of single precision, raised to cover the products of up to 2 p + 20 rounding errors."""
    return 2.0**-24 * (1 + (p + 10) * 2.0**-20)


cdef inline double norm_error(RoundedRidge rounded, Py_ssize_t cell, double length) noexcept nogil:
    return (rounded.norm_errors[cell] * (length * length - rounded.standardises)
            + rounded.constant_errors[cell])
