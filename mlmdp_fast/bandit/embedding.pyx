"""Reduces long lists of numbers to a few: principal components, and dot products.

`FeatureIndex` keeps an `Embedding` for each key that holds long vectors. `Trainer` and `Scorer` add
the dot products of a context's and an action's vectors to that action's features.
"""

cimport cython
from libc.math cimport fabs, isnan, sqrt
from libc.string cimport memcpy, memset

from mlmdp_fast.bandit.parsing cimport (
    MAX_VALUES, entries_of, hash_vector, length_of, restore_vector, shorten, vector_as_text,
)
from mlmdp_fast.common.kernels cimport LARGEST, active, stride_of
from mlmdp_fast.common.ridge cimport scale

import numpy as np

from mlmdp_fast.common.arrays import checked_array, total_bytes, zeros

cdef enum:
    FINAL_SAMPLE = 256  # the components are final once they rest on this many distinct vectors
    BATCH_SAMPLE = 1024  # a batch may fill the sample up to this size
    ITERATIONS = 2
    MAX_COMPARED = 4  # of a context's vectors, and of an action's

cdef double LEADING_VARIANCE = 0.25  # the mean variance of the leading components in the sample
cdef double DEPENDENT = 1e-6  # a direction is dropped if only this share of its length is new
cdef double ROUNDING = 1e-9  # a spread that is this small, beside the centre, is taken for none

SIMILARITY_MARK = " · "


cdef Py_ssize_t find_directions(const Kernels *k, double[:, ::1] rows, double[:, ::1] basis,
                                double[::1] scores) noexcept:
    """Write the rows' leading directions by subspace iteration, and return their number.

    Starting from the first rows, for a fixed number of steps, gives the same bits everywhere.
    """
    cdef Py_ssize_t i, c, found, n = rows.shape[0], stride = rows.shape[1]
    cdef Py_ssize_t rank = min(basis.shape[0], n - 1)
    cdef double before, after
    cdef double *direction
    memcpy(&basis[0, 0], &rows[0, 0], rank * stride * sizeof(double))
    for _ in range(ITERATIONS):
        found = 0
        for c in range(rank):
            k.matvec(&rows[0, 0], n, stride, &basis[c, 0], stride, &scores[0])
            direction = &basis[found, 0]
            memset(direction, 0, stride * sizeof(double))
            for i in range(n):
                k.axpy(scores[i], &rows[i, 0], stride, direction)
            before = k.dot(direction, direction, stride)
            for i in range(2 * found):  # Gram-Schmidt twice, which removes the rounding error
                k.axpy(-k.dot(direction, &basis[i % found, 0], stride), &basis[i % found, 0],
                       stride, direction)
            after = k.dot(direction, direction, stride)
            if after > DEPENDENT * DEPENDENT * before:
                scale(direction, stride, 1 / sqrt(after))
                found += 1
        rank = found
    return rank


@cython.final
cdef class Embedding:
    """The projection of one key's vectors on the first `rank` rows of `basis`.

    A vector is cut or padded to the `length` of the first. A missing entry counts as the centre's.
    """

    def __cinit__(self, Py_ssize_t length, Py_ssize_t max_components):
        if not (0 < length <= MAX_VALUES and 0 < max_components <= MAX_VALUES):
            raise ValueError("an embedding's size is out of range")
        self.k, self.length, self.max_components, self.sample = active(), length, max_components, {}
        self.centre, self.centred = zeros(2, stride_of(length))
        self.basis = zeros(max_components, stride_of(length))
        self.components = zeros(max_components)

    cdef int observe(self, bytes vector) except -1:
        if self.fitted < FINAL_SAMPLE and len(self.sample) < FINAL_SAMPLE:
            self.sample[vector] = None
        return 0

    cdef int observe_batch(self, set vectors) except -1:
        """Take the vectors in order of their hashes, so that the rows' order does not matter."""
        if self.fitted < FINAL_SAMPLE:
            for _, vector in sorted([(hash_vector(vector), vector) for vector in vectors]):
                if len(self.sample) < BATCH_SAMPLE:
                    self.sample[vector] = None
        return 0

    cdef bint needs_fit(self, bint relearning) noexcept:
        """A fit erases what was learned about the components, so it waits for twice the sample."""
        cdef Py_ssize_t n = len(self.sample)
        return n > max(self.fitted, 1) and (relearning or n >= min(2 * self.fitted, FINAL_SAMPLE))

    cdef int fit(self) except -1:
        """Find the principal components of the sample, with each coordinate standardised."""
        cdef Py_ssize_t i, j, leading, n = len(self.sample), stride = self.centre.shape[0]
        cdef double[:, ::1] rows = zeros(n, stride)
        cdef double[::1] counts = zeros(stride), factors = zeros(stride), scores = zeros(n)
        cdef double variance = 0
        cdef bytes vector
        self.centre[:] = 0
        for vector in self.sample:
            for j in range(min(length_of(vector), self.length)):
                if not isnan(entries_of(vector)[j]):
                    counts[j] += 1
                    self.centre[j] += (entries_of(vector)[j] - self.centre[j]) / counts[j]
        for i, vector in enumerate(self.sample):
            self.subtract_centre(vector, &rows[i, 0])
            for j in range(stride):
                factors[j] += rows[i, j] * rows[i, j] / n
        for j in range(stride):
            factors[j] = 1 / sqrt(factors[j]) if sqrt(factors[j]) > max(
                ROUNDING * fabs(self.centre[j]), 1 / LARGEST) else 0
        for i in range(n):
            for j in range(stride):
                rows[i, j] *= factors[j]
        self.rank = find_directions(self.k, rows, self.basis, scores)
        leading = min(self.rank, <Py_ssize_t>LEADING_COMPONENTS)
        for i in range(leading):
            self.k.matvec(&rows[0, 0], n, stride, &self.basis[i, 0], stride, &scores[0])
            for j in range(n):
                variance += scores[j] * scores[j] / (n * leading)
        for i in range(self.rank):
            for j in range(stride):
                self.basis[i, j] *= factors[j] * sqrt(LEADING_VARIANCE / variance)
        self.fitted = n
        if n >= FINAL_SAMPLE:
            self.sample = {}
        return 0

    cdef void subtract_centre(self, bytes vector, double *out) noexcept:
        cdef Py_ssize_t j, n = min(length_of(vector), self.length)
        cdef const double *entries = entries_of(vector)
        cdef const double *centre = &self.centre[0]
        for j in range(n):
            out[j] = entries[j] - centre[j] if entries[j] == entries[j] else 0
        memset(out + n, 0, (self.length - n) * sizeof(double))

    cdef const double *project(self, bytes vector) noexcept:
        """Return the `rank` components, which are valid until the next call."""
        cdef Py_ssize_t stride = self.centre.shape[0]
        self.subtract_centre(vector, &self.centred[0])
        self.k.matvec(&self.basis[0, 0], self.rank, stride, &self.centred[0], stride,
                      &self.components[0])
        return &self.components[0]

    def nbytes(self):
        return sum(map(len, self.sample)) + total_bytes(self.centre, self.centred, self.basis)

    def export(self, saved, name):
        saved[name] = np.vstack([self.centre, np.asarray(self.basis)[:self.rank]])
        sample = [vector_as_text(vector) for vector in self.sample]
        return [self.length, self.max_components, self.fitted, sample]

    def restore(self, saved, name, fitted, sample):
        rows = checked_array(saved, name, (None, self.centre.shape[0]))
        if not (0 < len(rows) <= self.max_components + 1 and len(sample) <= BATCH_SAMPLE):
            raise ValueError("an embedding's size is out of range")
        self.rank, self.fitted = len(rows) - 1, min(fitted, BATCH_SAMPLE)
        np.asarray(self.centre)[:], np.asarray(self.basis)[:self.rank] = rows[0], rows[1:]
        self.sample = dict.fromkeys([restore_vector(text) for text in sample])


cdef list vectors_in(dict values):
    """Return the first (key, vector) pairs in the keys' order, or None if there are none."""
    cdef list found = None
    for key, value in values.items():
        if type(value) is bytes:
            found = [(key, value)] if found is None else found + [(key, value)]
    return found if found is None or len(found) == 1 else sorted(found)[:MAX_COMPARED]


cdef double dot_product(bytes first, bytes second) noexcept:
    cdef const double *x = entries_of(first)
    cdef const double *y = entries_of(second)
    cdef double term, total = 0
    cdef Py_ssize_t j
    for j in range(length_of(first)):
        term = x[j] * y[j]
        total += term if term == term else 0
    return max(min(total, LARGEST), -LARGEST)


cdef dict with_similarities(dict features, list context_vectors):
    """Return the features, and the dot product of each pair of vectors of equal length."""
    vectors = None if features is None or context_vectors is None else vectors_in(features)
    if vectors is None:
        return features
    features = features.copy()
    for context_key, first in context_vectors:
        for key, second in vectors:
            if length_of(first) == length_of(second):
                features[shorten(context_key + SIMILARITY_MARK + key)] = dot_product(first, second)
    return features
