"""The observations in the replay buffer, each held as its non-zero entries if that is smaller."""

cimport cython
from libc.string cimport memcpy, memmove

import numpy as np

from mlmdp_fast.common.arrays import MOST_ITEMS, checked_array, grown, total_bytes, zeros


cdef inline Py_ssize_t sparse_size(Py_ssize_t length) noexcept nogil:
    """The doubles that so many values take, together with their columns."""
    return length + (length + 1) // 2


cdef inline Py_ssize_t count_non_zero(const double *x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j, count = 0
    for j in range(n):
        count += x[j] != 0
    return count


def count_saved_points(saved):
    """The number of points that `PointStore.export` saved."""
    if "trail.lengths" in saved:
        return len(checked_array(saved, "trail.lengths", (None,), 2**31))
    return len(checked_array(saved, "trail.points", (None, None)))


@cython.final
cdef class PointStore:
    """Points of `width` numbers, one after the other in a `pool`, and never over `most_points`.

    Point i has `lengths[i]` values from `starts[i]` on. If they are fewer than `width`, their
    columns follow them. Writing point i discards those after it.
    """

    def __cinit__(self, width):
        self.width, self.most_points, self.pool = width, MOST_ITEMS, zeros(0)
        self.starts, self.lengths = np.zeros(1, np.int64), np.zeros(0, np.int32)

    cdef int grow(self, Py_ssize_t limit) except -1:
        """Make room for `limit` points, except in the pool."""
        self.starts, self.lengths = grown(self.starts, limit + 1), grown(self.lengths, limit)
        return 0

    cdef int reserve(self, Py_ssize_t first, Py_ssize_t count) except -1 nogil:
        """Make room in the pool for any `count` points, from number `first` on."""
        cdef int64_t size = self.starts[first] + count * self.width
        cdef int64_t most = max(<int64_t>self.most_points * self.width, size)
        if size > self.pool.shape[0]:
            # So no pool of over half the greatest size is ever copied.
            with gil:
                self.pool = grown(self.pool, 2 * size if 4 * size <= most else most)
        return 0

    cdef Point at(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t n = self.lengths[i]
        cdef const double *values = &self.pool[0] + self.starts[i]
        cdef Point point
        point.values, point.columns, point.n = values, NULL, n
        if n < self.width:
            point.columns = <const int32_t *>(values + n)
        return point

    cdef double mean_size(self, Py_ssize_t n) noexcept nogil:
        """The mean number of doubles that the first n points take."""
        return <double>self.starts[n] / max(n, 1)

    cdef void put(self, Py_ssize_t i, const double *x) noexcept nogil:
        cdef Py_ssize_t j, entry = 0, n = count_non_zero(x, self.width)
        cdef double *values = &self.pool[self.starts[i]]
        cdef int32_t *columns = <int32_t *>(values + n)
        if sparse_size(n) >= self.width:
            memcpy(values, x, self.width * sizeof(double))
            self.lengths[i], self.starts[i + 1] = <int32_t>self.width, self.starts[i] + self.width
            return
        for j in range(self.width):
            if x[j] != 0:
                values[entry], columns[entry] = x[j], <int32_t>j
                entry += 1
        self.lengths[i], self.starts[i + 1] = <int32_t>n, self.starts[i] + sparse_size(n)

    cdef bint equals(self, Py_ssize_t i, const double *x) noexcept nogil:
        cdef Py_ssize_t entry
        cdef Point point = self.at(i)
        for entry in range(point.n):
            if point.values[entry] != x[column_of(point, entry)]:
                return False
        return point.columns == NULL or count_non_zero(x, self.width) == point.n

    cdef void move(self, Py_ssize_t source, Py_ssize_t i) noexcept nogil:
        """Make a point number i, which is no greater. The points after `source` stay readable."""
        cdef int64_t start = self.starts[source], size = self.starts[source + 1] - start
        memmove(&self.pool[0] + self.starts[i], &self.pool[0] + start, size * sizeof(double))
        self.lengths[i], self.starts[i + 1] = self.lengths[source], self.starts[i] + size

    def nbytes(self):
        return total_bytes(self.pool, self.starts, self.lengths)

    def most_growth(self):
        """The most bytes that the pool can still gain, with its old copy while it grows."""
        return 12 * <int64_t>self.most_points * self.width - self.pool.nbytes

    def export(self, saved, Py_ssize_t n):
        """Save the full points as a matrix, and the entries of the others if there are any."""
        cdef Py_ssize_t i, row = 0, entry = 0
        cdef Point point
        lengths = np.array(self.lengths)[:n]
        is_full = lengths == self.width
        cdef double[:, ::1] full = np.empty((is_full.sum(), self.width))
        cdef double[::1] values = np.empty(lengths[~is_full].sum(dtype=np.int64))
        cdef int32_t[::1] columns = np.empty(len(values), np.int32)
        for i in range(n):
            point = self.at(i)
            if point.columns == NULL:
                memcpy(&full[row, 0], point.values, point.n * sizeof(double))
                row += 1
            elif point.n:
                memcpy(&values[entry], point.values, point.n * sizeof(double))
                memcpy(&columns[entry], point.columns, point.n * sizeof(int32_t))
                entry += point.n
        saved["trail.points"] = np.asarray(full)
        if row < n:
            saved.update({"trail.lengths": lengths, "trail.values": np.asarray(values),
                          "trail.columns": np.asarray(columns)})

    def restore(self, saved):
        """Check and load what `export` saved. There must be room, except in the pool."""
        cdef Py_ssize_t i, row = 0, entry = 0, n = count_saved_points(saved)
        cdef double[::1] x = np.zeros(self.width)
        sparse = {"trail.lengths": np.full(n, self.width), "trail.values": np.zeros(0),
                  "trail.columns": np.zeros(0, int)} | saved
        given = checked_array(sparse, "trail.lengths", (n,), self.width + 1).astype(np.int64)
        is_full = given == self.width
        entries = (given[~is_full].sum(),)
        cdef const int64_t[::1] lengths = given
        cdef const double[:, ::1] full = np.ascontiguousarray(
            checked_array(saved, "trail.points", (is_full.sum(), self.width)), float)
        cdef const double[::1] values = np.ascontiguousarray(
            checked_array(sparse, "trail.values", entries), float)
        cdef const int32_t[::1] columns = np.ascontiguousarray(
            checked_array(sparse, "trail.columns", entries, self.width), np.int32)
        for i in range(n):
            self.reserve(i, 1)
            if lengths[i] == self.width:
                self.put(i, &full[row, 0])
                row += 1
            else:
                x[:] = 0
                for _ in range(lengths[i]):
                    x[columns[entry]] = values[entry]
                    entry += 1
                self.put(i, &x[0])
