"""Multiplies one column of all stored samples, or all of their rewards, by a factor.

The ladder keeps only sums, from which an outlier cannot be subtracted without losing the digits of
the rest. But one that is found late was the only value in its column that is not 0, so rescaling
the column corrects just that value. A `column` of -1 stands for the rewards.
"""

from mlmdp_fast.common.kernels cimport entry
from mlmdp_fast.common.ridge cimport REWARDS, SQUARES, scale
from mlmdp_fast.lsvi.sample_store cimport hash_state


cdef void rescale_sums(Ridge ridge, Py_ssize_t column, double factor) noexcept nogil:
    """`Ridge.refit` must follow."""
    cdef Py_ssize_t cell, i
    for i in range(ridge.totals.shape[0] if column < 0 else 0):
        ridge.totals[i, REWARDS] *= factor
        ridge.totals[i, SQUARES] *= factor * factor
    for cell in range(ridge.count.shape[0]):
        if not ridge.count[cell]:
            continue
        if column < 0:
            scale(&ridge.reward_sum[cell, 0], ridge.stride, factor)
            scale(&ridge.reward_recent[cell, 0], ridge.stride, factor)
            continue
        ridge.reward_sum[cell, column] *= factor
        ridge.reward_recent[cell, column] *= factor
        ridge.feature_sum[cell, column] *= factor
        for i in range(ridge.recent.shape[1]):
            ridge.recent[cell, i, column] *= factor
        for i in range(ridge.p):  # a tile on the diagonal is stored in full
            if i // 8 <= column // 8:
                ridge.gram[cell, entry(column, i)] *= factor
            if i // 8 >= column // 8:
                ridge.gram[cell, entry(i, column)] *= factor


cdef void rescale_store(SampleStore store, Py_ssize_t column, double factor) noexcept nogil:
    cdef Py_ssize_t i
    if column < 0:
        for i in range(store.n_edges):
            store.edge_totals[i, 1] *= factor
        return
    for i in range(store.n_edges):
        store.edge_rows[i, column] *= factor
    for i in range(store.states.n_rows):
        if store.states.rows[i, column]:  # a zero must keep its sign, which is part of the hash
            store.states.rows[i, column] *= factor
    for i in range(store.states.n):
        store.hashes[i] = hash_state(store.states, i)
    store.state_table[:] = 0
    store.index_states()
