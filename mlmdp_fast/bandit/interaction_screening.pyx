"""Finds pairs of context columns whose product predicts the residuals, by a score test.

A column for every product would cost too much time and too many samples. `Trainer` adds each
residual here, and at its reviews lets `open_pairs` give columns to the few products that pass.
"""

cimport cython
from libc.math cimport fabs, log, sqrt

from mlmdp_fast.bandit.feature_index cimport LINEAR
from mlmdp_fast.common.kernels cimport TOLERANCE, active, entry, matrix_size, stride_of
from mlmdp_fast.common.ridge cimport scale

import numpy as np

from mlmdp_fast.common.arrays import (
    checked_array, export_rows, padded, restore_rows, total_bytes, zeros,
)

cdef enum:
    MAX_SCREENED = 64  # the first so many linear columns are paired
    PAIRS_PER_REVIEW = 4

# Of the pairs that do not matter, a review is expected to pass at most this many. The bound is
# loose, and the penalties soon shrink a pair that passed by luck.
cdef double FALSE_ALARMS = 3
cdef double MIN_ODDS = 20  # against one such pair's passing, however few pairs there are


@cython.final
cdef class InteractionScreen:
    """For each block, two packed matrices over the `n` candidate columns.

    With c for those columns less their means, e for the residual and w for the sample's weight,
    `scores` sums w e c c', and `variances` sums w (e^2 + noise) / 2 times the squares of c c'.
    Either half of that alone is far too small for some streams of rare rewards.
    """

    def __cinit__(self, FeatureIndex columns not None, HybridRidge hybrid not None,
                  Interactions products not None):
        self.k, self.columns, self.hybrid, self.products = active(), columns, hybrid, products
        self.candidates = zeros(MAX_SCREENED, dtype=np.int32)
        self.means, self.row, self.squares = zeros(3, MAX_SCREENED)
        self.scores, self.variances = zeros(2, 1, matrix_size(8))

    cdef int sync(self) except -1:
        """Follow the columns and the blocks. The sums start again if a candidate has moved."""
        cdef Py_ssize_t j, n = 0
        cdef bint has_moved = False
        self.has_pairs = False
        for j in range(self.columns.stride):
            if self.columns.kinds[j] == LINEAR and n < MAX_SCREENED:
                has_moved |= n < self.n and self.candidates[n] != j
                self.candidates[n] = <int32_t>j
                self.has_pairs |= (
                    self.columns.owners[j] is not self.columns.owners[self.candidates[0]])
                n += 1
        if has_moved:
            self.decay(0)
        self.n, self.stride = n, max(self.stride, stride_of(max(n, 2)))
        self.row[:] = 0
        self.squares[:] = 0
        shape = self.hybrid.own.blocks, matrix_size(self.stride)
        self.scores, self.variances = padded(self.scores, shape), padded(self.variances, shape)
        return 0

    cdef void find_means(self) noexcept:
        cdef Py_ssize_t i
        cdef double inverse = 1 / self.hybrid.total_weight if self.hybrid.total_weight else 0
        for i in range(self.n):
            self.means[i] = inverse * self.hybrid.gram[
                entry(self.products.of_context[self.candidates[i]], 0)]

    cdef void add(self, Py_ssize_t block, const double *x, double residual, double weight,
                  double noise) noexcept:
        """Add a sample's residual. `find_means` must come first."""
        cdef Py_ssize_t i
        cdef double centred, root = sqrt(weight * fabs(residual))
        cdef double spread = sqrt(weight * (residual * residual + noise) / 2)
        for i in range(self.n):
            centred = x[self.candidates[i]] - self.means[i]
            self.row[i], self.squares[i] = root * centred, spread * centred * centred
        if residual > 0:
            self.k.rank_k(&self.row[0], 1, self.stride, &self.scores[block, 0])
        else:
            self.k.rank_one(&self.row[0], self.stride, &self.scores[block, 0])
        self.k.rank_k(&self.squares[0], 1, self.stride, &self.variances[block, 0])

    cdef void decay(self, double keep) noexcept:
        scale(&self.scores[0, 0], self.scores.shape[0] * self.scores.shape[1], keep)
        scale(&self.variances[0, 0], self.scores.shape[0] * self.scores.shape[1], keep)

    cdef void erase_column(self, Py_ssize_t j) noexcept:
        """Start the sums again if a candidate has gone, or has changed its meaning."""
        cdef Py_ssize_t i
        for i in range(self.n):
            if self.candidates[i] == j:
                self.decay(0)

    cdef void clear_block(self, Py_ssize_t block) noexcept:
        self.scores[block, :] = 0
        self.variances[block, :] = 0

    cdef list significant_pairs(self):
        """Return (ratio of chi-square to its bound, i, j) for the pairs that exceed the bound.

        The bound is Laurent and Massart's (2000), with Bonferroni's correction.
        """
        cdef Py_ssize_t i, j, block, at
        cdef double dof, statistic, bound
        cdef double level = log(max(self.n * (self.n - 1) / (2 * FALSE_ALARMS), MIN_ODDS))
        cdef double least = TOLERANCE * TOLERANCE * self.hybrid.reward_squares
        cdef list found = [], owners = self.columns.owners
        for i in range(self.n):
            for j in range(i):
                if owners[self.candidates[i]] is owners[self.candidates[j]]:
                    continue
                dof, statistic, at = 0, 0, entry(i, j)
                for block in range(self.hybrid.action_table.n_blocks):
                    if self.variances[block, at] > least:
                        dof += 1
                        statistic += self.scores[block, at] * (
                            self.scores[block, at] / self.variances[block, at])
                bound = dof + 2 * sqrt(dof * level) + 2 * level
                if statistic > bound and not self.columns.has_pair(
                        self.candidates[i], self.candidates[j]):
                    found.append((statistic / bound, i, j))
        return found

    cdef int open_pairs(self) except -1:
        """Open columns for the most significant pairs, one for each two keys. Return how many."""
        cdef list owners = self.columns.owners
        cdef list found = self.significant_pairs() if self.has_pairs else []
        cdef int opened = 0
        cdef Py_ssize_t i, j
        self.find_means()
        while found and opened < PAIRS_PER_REVIEW:
            # The two categories of a key tie, and then rounding must not decide.
            least = (1 - TOLERANCE) * max(found)[0]
            _, i, j = [pair for pair in found if pair[0] >= least][0]
            if not self.columns.open_pair(
                    self.candidates[i], self.candidates[j], self.means[i], self.means[j]):
                break
            opened += 1
            keys = {owners[self.candidates[i]], owners[self.candidates[j]]}
            found = [pair for pair in found if keys != {
                owners[self.candidates[<Py_ssize_t>place]] for place in pair[1:]}]
        if opened:
            self.decay(0)
        return opened

    def nbytes(self):
        return total_bytes(self.scores, self.variances)

    def export(self, saved):
        saved["screen.stride"] = np.array([self.stride], np.int64)
        export_rows(saved, "screen.scores", self.scores)
        export_rows(saved, "screen.variances", self.variances)

    def restore(self, saved):
        """Call this after the columns and the regression. Files before 0.7.0 have no sums."""
        if "screen.stride" in saved:
            (stride,) = checked_array(saved, "screen.stride", (1,), MAX_SCREENED + 1)
            self.stride = stride // 8 * 8
        self.sync()
        if "screen.stride" in saved:
            restore_rows(saved, "screen.scores", self.scores)
            restore_rows(saved, "screen.variances", self.variances)
