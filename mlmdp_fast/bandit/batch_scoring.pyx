"""Scores one offer in many contexts, with the results that `Scorer` gives for each.

For a fixed offer, each estimate is linear in x and each variance is a quadratic form in x. With
enough rows it pays to tabulate those once, and to apply them to a chunk of rows at a time.
"""

cimport cython
from libc.math cimport fabs
from libc.string cimport memcpy

from mlmdp_fast.bandit.hybrid_ridge cimport HybridRidge
from mlmdp_fast.bandit.interactions cimport Interactions
from mlmdp_fast.common.kernels cimport entry, matrix_size, symmetric_entry

import numpy as np

from mlmdp_fast.common.arrays import zeros

cdef enum:
    CHUNK_ROWS = 32
    ROWS_PER_COLUMN = 4  # tabulating costs as much as one row for each column of x
    MAX_TABLE_SIZE = 1 << 22  # numbers
    # The forms are used while they have at most this many times the entries of the covariance.
    MAX_FORM_RATIO = 16


@cython.final
cdef class BatchScorer:
    """Call `score` for each of the rows in order. The results are then in the scorer's buffers.

    An action's estimate is its row of `slopes` times x. Entry (k, l) of the scorer's covariance is
    x' F x for one of the `forms` F. The kernel gives only that number's size, so each F has a
    multiple of the identity added, in `shifts`, which makes it positive.
    """

    def __cinit__(self, Scorer scorer not None, ValueBatch contexts not None,
                  const Py_ssize_t[::1] rows not None, Offer offer not None, bint as_probabilities):
        cdef HybridRidge hybrid = scorer.trainer.hybrid
        cdef Py_ssize_t k, n = len(offer.identifiers)
        self.scorer, self.contexts, self.rows, self.offer = scorer, contexts, rows, offer
        self.as_probabilities, self.p, self.forms = as_probabilities, hybrid.p, None
        self.fields = scorer.trainer.context_columns.fields_of(contexts)
        for k in range(scorer.trainer.action_columns.stride):
            if scorer.trainer.products.of_action[k] >= 0:
                self.n_columns = k + 1
        # A dot product of vectors makes the actions' features depend on the context.
        self.is_tabulated = (
            rows.shape[0] >= ROWS_PER_COLUMN * self.p
            and n * (self.p + 2 * scorer.trainer.action_columns.stride) <= MAX_TABLE_SIZE
            and not (contexts.has_vectors and any(offer.features)))
        if self.is_tabulated:
            self.tabulate_slopes()
            if as_probabilities and (self.n_columns * self.p)**2 <= min(
                    MAX_FORM_RATIO * 2 * hybrid.d**2, 4 * MAX_TABLE_SIZE):
                self.tabulate_covariance()

    cdef int tabulate_slopes(self) except -1:
        cdef Scorer scorer = self.scorer
        cdef Py_ssize_t j, slot, n = len(self.offer.identifiers)
        ids = scorer.trainer.action_table.ids
        self.action_ids = np.array([ids.get(one, -1) for one in self.offer.identifiers], np.intp)
        self.x, self.slopes = zeros(CHUNK_ROWS, self.p), zeros(n, self.p)
        self.z, self.mean_z = zeros(2, n, scorer.trainer.action_columns.stride)
        self.own_norms, self.inverse_penalties = zeros(n, CHUNK_ROWS), zeros(self.p)
        scorer.x[:] = 0
        scorer.x[0] = 1
        for j in range(self.p):
            self.inverse_penalties[j] = 1 / scorer.trainer.hybrid.own.diagonal[j]
            scorer.x[j] = 1
            scorer.estimate_offer(self.offer, None)
            scorer.x[j] = j == 0
            for slot in range(n):
                self.slopes[slot, j] = scorer.estimates[slot] - self.slopes[slot, 0]
        for slot in range(n):
            scorer.encode_action(self.offer.features[slot], self.action_ids[slot], &self.z[slot, 0])
            memcpy(&self.mean_z[slot, 0], &scorer.mean_z[0], scorer.q * sizeof(double))
        return 0

    cdef int tabulate_covariance(self) except -1:
        cdef HybridRidge hybrid = self.scorer.trainer.hybrid
        cdef Interactions products = self.scorer.trainer.products
        cdef const double *inverse = hybrid.shared.matrix(0)
        cdef Py_ssize_t a, b, i, j, form, n_forms = self.n_columns * (self.n_columns + 1) // 2
        cdef double half
        self.forms, self.shifts = zeros(n_forms, matrix_size(self.p)), zeros(n_forms)
        self.shared_norms, self.lengths = zeros(n_forms, CHUNK_ROWS), zeros(CHUNK_ROWS)
        for a in range(hybrid.d):
            for b in range(hybrid.d):
                i, j = products.left[a], products.left[b]
                if max(i, j) < self.p and products.right[a] >= products.right[b]:
                    form = products.right[a] * (products.right[a] + 1) // 2 + products.right[b]
                    half = inverse[symmetric_entry(a, b)] / 2
                    if i // 8 >= j // 8:
                        self.forms[form, entry(i, j)] += half
                    if j // 8 >= i // 8:
                        self.forms[form, entry(j, i)] += half
                    if products.right[a] > products.right[b]:
                        self.shifts[form] += 2 * fabs(half)
        for form in range(n_forms):
            for j in range(self.p):
                self.forms[form, entry(j, j)] += self.shifts[form]
        self.scorer.covariance[:] = 0
        return 0

    cdef int load_chunk(self, Py_ssize_t start) except -1:
        """Encode the next rows, and apply the quadratic forms to them."""
        cdef HybridRidge hybrid = self.scorer.trainer.hybrid
        cdef Py_ssize_t i, block, n = min(<Py_ssize_t>CHUNK_ROWS, self.rows.shape[0] - start)
        for i in range(n):
            self.scorer.trainer.context_columns.encode_row(
                self.contexts, self.fields, self.rows[start + i], &self.x[i, 0])
        for i in range(self.action_ids.shape[0] if self.as_probabilities else 0):
            if self.action_ids[i] >= 0 and (
                    block := hybrid.action_table.block_of[self.action_ids[i]]) >= 0:
                hybrid.k.norms(
                    hybrid.own.matrix(block), &self.x[0, 0], n, self.p, &self.own_norms[i, 0], 1)
        if self.forms is not None:
            for i in range(self.forms.shape[0]):
                hybrid.k.norms(
                    &self.forms[i, 0], &self.x[0, 0], n, self.p, &self.shared_norms[i, 0], 1)
            for i in range(n):
                self.lengths[i] = hybrid.k.dot(&self.x[i, 0], &self.x[i, 0], self.p)
        return 0

    cdef int score(self, Py_ssize_t i) except -1:
        cdef Scorer scorer = self.scorer
        cdef Py_ssize_t j, k, slot, form = 0, at = i % CHUNK_ROWS
        cdef double value
        if not self.is_tabulated:
            scorer.trainer.context_columns.encode_row(
                self.contexts, self.fields, self.rows[i], &scorer.x[0])
            scorer.estimate_offer(self.offer, self.contexts.vectors_of(self.rows[i]))
            if self.as_probabilities:
                scorer.compute_covariance()
                scorer.compute_probabilities()
            return 0
        if not at:
            self.load_chunk(i)
        cdef const double *x = &self.x[at, 0]
        scorer.k.matvec(&self.slopes[0, 0], scorer.n, self.p, x, self.p, &scorer.estimates[0])
        if not self.as_probabilities:
            return 0
        for j in range(self.p):
            scorer.shrunk_x[j] = x[j] * self.inverse_penalties[j]
        scorer.prior_variance = scorer.k.dot(x, &scorer.shrunk_x[0], self.p)
        memcpy(&scorer.rows[0], &self.z[0, 0], scorer.n * scorer.q * sizeof(double))
        for slot in range(scorer.n):
            scorer.set_variance(
                slot, self.action_ids[slot], self.own_norms[slot, at], &self.mean_z[slot, 0])
        if self.forms is None:
            memcpy(&scorer.x[0], x, self.p * sizeof(double))
            scorer.compute_covariance()
        for k in range(0 if self.forms is None else self.n_columns):
            for j in range(k + 1):
                value = self.shared_norms[form, at] - self.shifts[form] * self.lengths[at]
                scorer.covariance[entry(k, j)], form = value, form + 1
                if j // 8 == k // 8:
                    scorer.covariance[entry(j, k)] = value
        scorer.compute_probabilities()
        return 0
