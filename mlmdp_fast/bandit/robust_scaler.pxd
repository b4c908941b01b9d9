cimport cython
from libc.stdint cimport int64_t


cdef enum:
    RESERVOIR_SIZE = 64
    CLIP = 8  # standardised numbers are clipped to [-CLIP, CLIP]


cdef struct ScaleEstimate:
    double centre, scale
    Py_ssize_t differing  # how many sampled values differ from the centre
    Py_ssize_t distinct  # how many distinct values the reservoir has


@cython.final
cdef class RobustScaler:
    cdef double reservoir[RESERVOIR_SIZE]
    cdef double centre, scale
    cdef int64_t count  # the values observed
    cdef int64_t sampled  # those of them that were candidates for the reservoir
    cdef bint has_varied, distinct_only
    cdef double lowest, highest  # the reservoir's extremes at the last `watch_range`
    cdef int64_t watched  # the values since then; -1 before the first such call
    cdef int64_t beyond[2]  # those of them below `lowest`, and above `highest`

    cdef void observe(self, double value, int64_t n_updates, double half_life) noexcept
    cdef void watch_range(self) noexcept
    cdef ScaleEstimate fit(self) noexcept
    cdef void adopt(self, ScaleEstimate estimate, bint relearning) noexcept
    cdef bint needs_rescaling(self, ScaleEstimate estimate) noexcept


cdef inline double clipped(double value) noexcept:
    return max(min(value, <double>CLIP), <double>-CLIP)


cdef inline double standardise(RobustScaler scaler, double value) noexcept:
    return clipped((value - scaler.centre) / scaler.scale)
