"""Estimates the centre and scale of a numeric key from a reservoir sample of its values.

`FeatureIndex` keeps one scaler for each key, so that users can give numbers in any unit. Tables
apply the same estimate to a whole column, through `centre_and_scale`.
"""

cimport cython
from libc.math cimport fabs, isfinite
from libc.stdint cimport uint64_t

from mlmdp_fast.bandit.parsing cimport mix_bits
from mlmdp_fast.common.learner cimport MOST_HALF_LIVES

# Rescaling erases what was learned about the key, so it happens only when the scale has grown or
# shrunk by these factors, and only if the reservoir has enough values that differ from its median.
cdef enum:
    MAX_GROWTH = 4
    MAX_SHRINKAGE = 16
    MIN_DIFFERING = 8
    MIN_DIFFERING_DISTINCT = 3

CLIPPED_AT = CLIP


cdef void insert_sorted(double *ordered, Py_ssize_t n, double value) noexcept nogil:
    while n and ordered[n - 1] > value:
        ordered[n] = ordered[n - 1]
        n -= 1
    ordered[n] = value


cdef ScaleEstimate estimate_scale(const double *ordered, Py_ssize_t n) noexcept nogil:
    """Return sorted values' median, and the upper quartile of the nonzero distances from it."""
    cdef ScaleEstimate estimate = ScaleEstimate(ordered[(n - 1) // 2] if n else 0, 0, 0, 0)
    cdef Py_ssize_t i, low = 0, high = n - 1
    cdef double below, above
    for i in range(n):
        estimate.distinct += i == 0 or ordered[i] != ordered[i - 1]
        estimate.differing += ordered[i] != estimate.centre
    # The largest distance is always at one end, so walk inwards until the quartile is reached.
    for _ in range(estimate.differing - 3 * max(estimate.differing - 1, 0) // 4):
        below, above = estimate.centre - ordered[low], ordered[high] - estimate.centre
        estimate.scale = max(below, above)
        if below > above:
            low += 1
        else:
            high -= 1
    return estimate


def centre_and_scale(const double[::1] ordered not None):
    """Return the centre and scale of sorted, finite values. The scale is 0 if all are equal."""
    cdef Py_ssize_t n = len(ordered)
    cdef ScaleEstimate estimate = estimate_scale(&ordered[0] if n else NULL, n)
    return estimate.centre, estimate.scale


@cython.final
cdef class RobustScaler:
    """A reservoir of one key's values, and the `centre` and `scale` in use.

    `scale` is 0 until the key has a linear column. For actions' features the reservoir is
    `distinct_only`, because otherwise the most played actions would set the scale for all of them.
    """

    def __cinit__(self, bint distinct_only):
        self.distinct_only, self.watched = distinct_only, -1

    cdef void observe(self, double value, int64_t n_updates, double half_life) noexcept:
        """Offer a value to the reservoir. With a half-life, recent values are favoured.

        The position is a hash of `n_updates`, so sampling draws no random number.
        """
        cdef uint64_t position = self.sampled
        cdef Py_ssize_t i
        self.count += 1
        if self.watched >= 0:
            self.watched += 1
            self.beyond[0] += value < self.lowest
            self.beyond[1] += value > self.highest
        for i in range(min(self.sampled, <int64_t>RESERVOIR_SIZE) if self.distinct_only else 0):
            if self.reservoir[i] == value:
                return
        self.sampled += 1
        if self.sampled > RESERVOIR_SIZE:
            position = mix_bits(n_updates) % <uint64_t>max(
                min(self.sampled, MOST_HALF_LIVES * half_life), RESERVOIR_SIZE)
        if not self.scale and self.sampled > 1 and value != self.reservoir[0]:
            # A scale needs two different values, so this one is kept however rare it is.
            self.has_varied, position = True, position if 0 < position < RESERVOIR_SIZE else 1
        if position < RESERVOIR_SIZE:
            self.reservoir[position] = value

    cdef void watch_range(self) noexcept:
        """Start to count the values that lie beyond the reservoir's present extremes."""
        cdef Py_ssize_t i
        self.lowest = self.highest = self.reservoir[0]
        for i in range(min(self.sampled, <int64_t>RESERVOIR_SIZE)):
            self.lowest = min(self.lowest, self.reservoir[i])
            self.highest = max(self.highest, self.reservoir[i])
        self.watched = self.beyond[0] = self.beyond[1] = 0

    cdef ScaleEstimate fit(self) noexcept:
        """Return the estimate from the reservoir."""
        cdef double values[RESERVOIR_SIZE]
        cdef Py_ssize_t i, n = min(self.sampled, <int64_t>RESERVOIR_SIZE)
        for i in range(n):
            insert_sorted(values, i, self.reservoir[i])
        return estimate_scale(values, n)

    cdef void adopt(self, ScaleEstimate estimate, bint relearning) noexcept:
        """Start to use an estimate.

        Unless the trainer is `relearning` them, past updates have 0 in the key's new column, as if
        their values had been at the centre. The centre should therefore stay near those values. The
        median of a `distinct_only` reservoir need not be near them, so then the first value or the
        old centre is preferred.
        """
        if relearning or not self.distinct_only:
            self.centre = estimate.centre
        elif not self.scale:
            self.centre = self.reservoir[0] if estimate.distinct == 2 else estimate.centre
        elif fabs(estimate.centre - self.centre) > MAX_GROWTH * estimate.scale:
            self.centre = estimate.centre
        self.scale = estimate.scale

    cdef bint needs_rescaling(self, ScaleEstimate estimate) noexcept:
        """Whether the centre or the scale in use is far from the estimate."""
        cdef Py_ssize_t enough = MIN_DIFFERING_DISTINCT if self.distinct_only else MIN_DIFFERING
        return estimate.differing >= enough and (
            max(estimate.scale, fabs(estimate.centre - self.centre)) > MAX_GROWTH * self.scale
            or MAX_SHRINKAGE * estimate.scale < self.scale)

    def export(self):
        return [self.count, self.sampled, self.has_varied, self.centre, self.scale, self.reservoir,
                self.lowest, self.highest, self.watched, self.beyond]

    def restore(self, saved):
        self.count, self.sampled, self.has_varied, self.centre, self.scale, reservoir = saved[:6]
        # Files before release 0.7.0 end with the reservoir.
        self.lowest, self.highest, self.watched, beyond = saved[6:] or (0, 0, -1, [0, 0])
        self.reservoir, self.beyond = reservoir, beyond
        if not (0 <= self.sampled <= self.count < 2**62 and self.scale >= 0
                and max(self.watched, *beyond) <= self.count
                and all([isfinite(value) for value in [
                    self.centre, self.scale, self.lowest, self.highest, *reservoir]])):
            raise ValueError("a number's scale is out of range")
