cimport cython
from libc.stdint cimport int64_t

from mlmdp_fast.common.states cimport States


cdef struct Moment:
    double episode, step


# What is known of the reward, or of one coordinate. Zeros and outliers are not counted in it.
cdef struct Scale:
    double typical, least_typical, largest  # sizes
    double last_outlier
    double only  # the first value, until there is a second
    Moment only_at


# The first outlier of its kind. `others` counts those in other coordinates at the same moment.
cdef struct Notice:
    double value, typical
    Moment at
    Py_ssize_t coordinate, others
    bint was_learned, is_told


@cython.final
cdef class OutlierFilter:
    cdef Py_ssize_t width
    cdef double[::1] memory, corrections
    cdef double *n_screened
    cdef Scale *scales
    cdef Notice notices[2]
    cdef Moment now
    cdef bint knows_all, corrects, has_news

    cdef bint screen(self, States here, double reward, States following, Moment now,
                     bint is_last, int64_t stored) noexcept nogil
    cdef bint take(self, Py_ssize_t j, double value, double next_value) noexcept nogil
    cdef void look_at_reward(self, double reward, Moment now) noexcept nogil
    cdef void note(self, Py_ssize_t j, double value, Moment at, bint was_learned) noexcept nogil
