cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport uint32_t

from mlmdp_fast.common.kernels cimport PANEL, Kernels
from mlmdp_fast.common.ridge cimport Ridge


cdef extern from *:
    """
    #define MLMDP_LONGEST 1e12
    #define MLMDP_SHORTEST 1e-9
    """
    # Products with a longer vector or matrix could overflow single precision, so they get infinite
    # bounds.
    const double LONGEST "MLMDP_LONGEST"
    # Added to every length, to cover underflow.
    const double SHORTEST "MLMDP_SHORTEST"


cdef struct Interval:
    double low, high


@cython.final
cdef class RoundedRidge:
    cdef const Kernels *k
    cdef Ridge ridge
    cdef Py_ssize_t top, blocks, cells, columns
    cdef bint standardises
    cdef double shift, untried, fewest_roundings
    cdef double[::1] centre, scales, units, roundings, row, row_sums, at_centre
    cdef double[::1] offsets, weight_errors, norm_errors, constant_errors
    cdef float[::1] interleaved
    cdef float[:, ::1] bands, triangles

    cdef void round_weights(self, Py_ssize_t level, Py_ssize_t block) noexcept nogil
    cdef void round_matrix(self, Py_ssize_t cell, const double *matrix) noexcept nogil
    cdef void round_row(self, const double *x, float *out) noexcept nogil
    cdef const double *restore_row(self, const float *x) noexcept nogil
    cdef void fill_panel(self, const float **rows, float *panel) noexcept nogil
    cdef void bound_norms(self, Py_ssize_t cell, const float *panel, const double *lengths,
                          double *least, double *most) noexcept nogil
    cdef void bound_norm_closely(self, Py_ssize_t cell, const float *x, double length,
                                 double *least, double *most) noexcept nogil


cdef inline Py_ssize_t place_of(RoundedRidge rounded, Py_ssize_t level,
                                Py_ssize_t block) noexcept nogil:
    """The index of a cell's weights. The top level comes first, as it is often needed alone."""
    return (rounded.top - level) * rounded.blocks + block


cdef inline Interval bound_estimate(RoundedRidge rounded, Py_ssize_t block, uint32_t levels,
                                    const float *products, Py_ssize_t step,
                                    double length) noexcept nogil:
    """Bound a row's estimate over a set of levels. Its products are `step` apart, by `place_of`."""
    cdef Py_ssize_t level, place = block
    cdef const double *offsets = &rounded.offsets[0]
    cdef const double *errors = &rounded.weight_errors[0]
    cdef double estimate, error, low = INFINITY, high = -INFINITY
    cdef double left_out[2]  # in place of a branch that cannot be predicted
    left_out[0], left_out[1] = INFINITY, 0
    for level in range(rounded.top, -1, -1):
        estimate = offsets[place] + products[place * step]
        # An infinite error at a level that is left out gives NaN, which `min` and `max` ignore.
        error = errors[place] * length - left_out[levels >> level & 1]
        low, high = min(low, estimate - error), max(high, estimate + error)
        place += rounded.blocks
    return Interval(low, high)


cdef inline double padded_length(double length) noexcept nogil:
    return length + SHORTEST if length < LONGEST else INFINITY
