cimport cython
from libc.math cimport sqrt

from mlmdp_fast.bandit.embedding cimport Embedding
from mlmdp_fast.bandit.robust_scaler cimport RobustScaler, standardise


cdef enum:
    DEGREE = 3  # the number of polynomial columns of a numeric key


@cython.final
cdef class Field:
    cdef str key
    cdef dict categories
    cdef RobustScaler scaler
    cdef Embedding embedding
    cdef list components
    cdef Py_ssize_t indicator, linear
    cdef Py_ssize_t polynomial[DEGREE]
    cdef Py_ssize_t tails[2]
    cdef double tail_starts[2]
    cdef bint initial, has_repeated
    cdef double usage

    cdef int write(self, object value, double *x) except -1
    cdef list columns(self)


cdef inline void write_number(Field field, double value, double *x) noexcept:
    """Write a number's columns.

    The polynomials are Legendre's of degrees 1 to 3. For them the number is squashed into (-1, 1),
    which makes it roughly uniform, like a rank. Each has variance 1 under that distribution.
    """
    cdef double scaled, rank
    if field.indicator:
        x[field.indicator] = not field.initial
    if not field.linear:
        return
    x[field.linear] = scaled = standardise(field.scaler, value)
    if field.polynomial[0]:
        rank = scaled / sqrt(1 + scaled * scaled)
        x[field.polynomial[0]] = sqrt(3.0) * rank
        x[field.polynomial[1]] = sqrt(5.0) / 2 * (3 * rank * rank - 1)
        x[field.polynomial[2]] = sqrt(7.0) / 2 * rank * (5 * rank * rank - 3)
    if field.tails[0] and value < field.tail_starts[0]:
        x[field.tails[0]] = 1
    if field.tails[1] and value > field.tail_starts[1]:
        x[field.tails[1]] = 1
