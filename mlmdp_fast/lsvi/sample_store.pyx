"""Stores the next states of the samples, which backward induction values in every plan.

Of the paper's sets Psi, a plan needs only the sum of x V(s') beyond what `Ridge` holds. So each
distinct next state s' is kept once, with the sum of the features x of the samples that led to it.
On a task with finitely many states, the store then stops growing.
"""

cimport cython
from libc.string cimport memcmp, memcpy, memmove, memset

from mlmdp_fast.common.ridge cimport scale

import numpy as np

from mlmdp_fast.common.arrays import (
    checked_array, export_arrays, grown, restore_arrays, total_bytes, zeros,
)


def edge_bytes(stride):
    """The memory of one edge."""
    return 8 * stride + 24


cdef inline uint64_t mix(uint64_t state, uint64_t word) noexcept nogil:
    state = (state ^ word) * 0x9E3779B97F4A7C15ULL
    return state ^ (state >> 32)


cdef uint64_t hash_state(States states, Py_ssize_t i) noexcept nogil:
    cdef const double *x = &states.rows[states.first_row[i], 0]
    cdef Py_ssize_t j, n = (states.first_row[i + 1] - states.first_row[i]) * states.stride
    cdef uint64_t word, blocks = 1
    cdef uint64_t lanes[4]
    lanes[:] = [1, 2, 3, 4]
    for j in range(n):
        memcpy(&word, x + j, 8)
        lanes[j & 3] = mix(lanes[j & 3], word)
    for j in range(states.first_slot[i], states.first_slot[i + 1]):
        blocks = blocks * 0x01000193 + states.block_of[j]
    return mix(mix(mix(lanes[0], blocks), lanes[1]), mix(mix(1, lanes[2]), lanes[3]))


cdef bint same_state(States kept, Py_ssize_t i, States one) noexcept nogil:
    cdef Py_ssize_t row = kept.first_row[i], slot = kept.first_slot[i]
    return (
        kept.first_row[i + 1] - row == one.n_rows and kept.first_slot[i + 1] - slot == one.n_slots
        and not memcmp(&kept.block_of[slot], &one.block_of[0], one.n_slots * sizeof(int32_t))
        and not memcmp(&kept.rows[row, 0], &one.rows[0, 0],
                       one.n_rows * one.stride * sizeof(double)))


cdef object hash_table(Py_ssize_t items):
    """An open-addressing table that `items` fill at most half. An entry is an index + 1, or 0."""
    return zeros(1 << int(2 * items).bit_length(), dtype=np.int32)


@cython.final
cdef class SampleStore:
    """Holds the distinct next states of one group of steps, and the edges that lead to them.

    An edge is a pair of a cell, level * blocks + block, and a next state. `edge_rows` holds the sum
    of the features of its samples, and `edge_totals` their number and the sum of their rewards.
    `values` holds the values that the last plan gave to the first `n_valued` states.
    `updates[level]` counts the rank-one updates of the cached norms since that plan.
    """

    def __cinit__(self, stride, levels, blocks):
        self.states = States(stride, levels, True)
        self.stride, self.blocks = stride, blocks
        self.values, self.new_values = np.zeros((2, 1))
        self.hashes = np.zeros(0, np.uint64)
        self.state_table, self.edge_table = np.zeros((2, 1), np.int32)
        self.edge_cell, self.edge_next = np.zeros((2, 0), np.int32)
        self.edge_rows, self.edge_totals = np.zeros((0, stride)), np.zeros((0, 2))
        self.updates = np.zeros(levels, np.int64)

    cdef int make_room(self, Py_ssize_t n, Py_ssize_t n_rows, Py_ssize_t n_slots,
                       Py_ssize_t n_edges) except -1 nogil:
        """Make sure that this much more fits, before anything is changed."""
        n += self.states.n
        n_rows += self.states.n_rows
        n_slots += self.states.n_slots
        n_edges += self.n_edges
        if (n > self.hashes.shape[0] or n_edges > self.edge_next.shape[0]
                or not self.states.has_room(n, n_rows, n_slots)):
            self.grow(n, n_rows, n_slots, n_edges)
        return 0

    cdef int grow(self, Py_ssize_t n, Py_ssize_t n_rows, Py_ssize_t n_slots,
                  Py_ssize_t n_edges) except -1 with gil:
        self.states.reserve(n, n_rows, n_slots)
        if n > self.hashes.shape[0]:
            n += n // 2
            self.values, self.new_values, self.hashes, self.state_table = (
                grown(self.values, n + 1), zeros(n + 1), grown(self.hashes, n), hash_table(n))
            self.index_states()
        if n_edges > self.edge_next.shape[0]:
            n = n_edges + n_edges // 2
            self.edge_rows, self.edge_totals, self.edge_cell, self.edge_next, self.edge_table = (
                grown(self.edge_rows, n), grown(self.edge_totals, n), grown(self.edge_cell, n),
                grown(self.edge_next, n), hash_table(n))
            self.index_edges()
        return 0

    cdef void index_states(self) noexcept nogil:
        cdef Py_ssize_t i, at, mask = self.state_table.shape[0] - 1
        for i in range(self.states.n):
            at = self.hashes[i] & mask
            while self.state_table[at]:
                at = (at + 1) & mask
            self.state_table[at] = <int32_t>(i + 1)

    cdef void index_edges(self) noexcept nogil:
        cdef Py_ssize_t i, at
        for i in range(self.n_edges):
            at = self.edge_position(self.edge_cell[i], self.edge_next[i])
            self.edge_table[at] = <int32_t>(i + 1)

    cdef Py_ssize_t intern(self, States state) noexcept nogil:
        """Return a single state's index in `values`, after adding the state if it is new."""
        cdef uint64_t code = hash_state(state, 0)
        cdef Py_ssize_t i, mask = self.state_table.shape[0] - 1, at = code & mask
        cdef Py_ssize_t n = self.states.n, row = self.states.n_rows, slot = self.states.n_slots
        while self.state_table[at]:
            i = self.state_table[at] - 1
            if self.hashes[i] == code and same_state(self.states, i, state):
                return i + 1
            at = (at + 1) & mask
        memcpy(&self.states.rows[row, 0], &state.rows[0, 0],
               state.n_rows * self.stride * sizeof(double))
        for i in range(state.n_slots):
            self.states.row_of[slot + i] = <int32_t>(row + state.row_of[i])
            self.states.block_of[slot + i] = state.block_of[i]
        self.states.n += 1
        self.states.n_rows += state.n_rows
        self.states.n_slots += state.n_slots
        self.states.first_row[n + 1] = <int32_t>self.states.n_rows
        self.states.first_slot[n + 1] = <int32_t>self.states.n_slots
        self.hashes[n] = code
        self.state_table[at] = <int32_t>(n + 1)
        return n + 1

    cdef Py_ssize_t edge_position(self, Py_ssize_t cell, Py_ssize_t following) noexcept nogil:
        """Where this edge is in the hash table, or where it would go."""
        cdef Py_ssize_t i, mask = self.edge_table.shape[0] - 1
        cdef Py_ssize_t at = mix(mix(1, cell), following) & mask
        while self.edge_table[at]:
            i = self.edge_table[at] - 1
            if self.edge_cell[i] == cell and self.edge_next[i] == following:
                break
            at = (at + 1) & mask
        return at

    cdef void link(self, Py_ssize_t cell, Py_ssize_t following, const double *x, double count,
                   double reward) noexcept nogil:
        """Add `count` samples, whose features sum to x, to an edge, which is created if new."""
        cdef Py_ssize_t i, j, at = self.edge_position(cell, following)
        cdef double *total
        if not self.edge_table[at]:
            self.edge_cell[self.n_edges] = <int32_t>cell
            self.edge_next[self.n_edges] = <int32_t>following
            self.n_edges += 1
            self.edge_table[at] = <int32_t>self.n_edges
        i = self.edge_table[at] - 1
        total = &self.edge_rows[i, 0]
        for j in range(self.stride):
            total[j] += x[j]
        self.edge_totals[i, 0] += count
        self.edge_totals[i, 1] += reward

    cdef Py_ssize_t find_edge(self, Py_ssize_t cell, Py_ssize_t following) noexcept nogil:
        """Return an edge's index, or -1 if there is no such edge."""
        return self.edge_table[self.edge_position(cell, following)] - 1

    cdef Py_ssize_t edges_at(self, Py_ssize_t level) noexcept nogil:
        cdef Py_ssize_t i, count = 0
        for i in range(self.n_edges):
            count += self.edge_cell[i] // self.blocks == level
        return count

    cdef void copy_level(self, Py_ssize_t level) noexcept nogil:
        """Give the next level the edges of this one."""
        cdef Py_ssize_t i, n = self.n_edges
        for i in range(n):
            if self.edge_cell[i] // self.blocks == level:
                self.link(self.edge_cell[i] + self.blocks, self.edge_next[i],
                          &self.edge_rows[i, 0], self.edge_totals[i, 0], self.edge_totals[i, 1])

    cdef void decay(self, double factor, double least) noexcept nogil:
        """Multiply every edge's weight by `factor`.

        An edge whose weight falls below `least` loses its next state, and is merged into its cell's
        edge to ENDED.
        """
        cdef Py_ssize_t i, at, n = self.n_edges
        if n == 0:
            return
        scale(&self.edge_rows[0, 0], n * self.stride, factor)
        scale(&self.edge_totals[0, 0], 2 * n, factor)
        for i in range(n):
            if self.edge_totals[i, 0] < least:
                self.edge_next[i] = ENDED
        self.drop_unreached_states()
        memset(&self.edge_table[0], 0, self.edge_table.shape[0] * sizeof(int32_t))
        self.n_edges = 0
        for i in range(n):
            at = self.edge_position(self.edge_cell[i], self.edge_next[i])
            if i == self.n_edges and not self.edge_table[at]:  # it stays where it is
                self.n_edges += 1
                self.edge_table[at] = <int32_t>self.n_edges
                continue
            self.link(self.edge_cell[i], self.edge_next[i], &self.edge_rows[i, 0],
                      self.edge_totals[i, 0], self.edge_totals[i, 1])
            memset(&self.edge_rows[i, 0], 0, self.stride * sizeof(double))
            self.edge_totals[i, 0] = self.edge_totals[i, 1] = 0

    cdef void drop_unreached_states(self) noexcept nogil:
        cdef int32_t *place = &self.state_table[0]  # reused for each state's new index in `values`
        cdef size_t table_bytes = self.state_table.shape[0] * sizeof(int32_t)
        cdef Py_ssize_t i, j, rows, slots, n = 0, n_rows = 0, n_slots = 0, row = 0, slot = 0
        memset(place, 0, table_bytes)
        for i in range(self.n_edges):
            place[self.edge_next[i]] = self.edge_next[i] != ENDED
        for i in range(1, self.states.n + 1):
            rows, slots = self.states.first_row[i] - row, self.states.first_slot[i] - slot
            if place[i]:
                memmove(&self.states.rows[n_rows, 0], &self.states.rows[row, 0],
                        rows * self.stride * sizeof(double))
                for j in range(slots):
                    self.states.row_of[n_slots + j] = self.states.row_of[slot + j] + n_rows - row
                    self.states.block_of[n_slots + j] = self.states.block_of[slot + j]
                self.hashes[n] = self.hashes[i - 1]
                n, n_rows, n_slots = n + 1, n_rows + rows, n_slots + slots
                self.states.first_row[n], self.states.first_slot[n] = n_rows, n_slots
                place[i] = <int32_t>n
            row, slot = row + rows, slot + slots
        for i in range(self.n_edges):
            self.edge_next[i] = place[self.edge_next[i]]
        self.states.n, self.states.n_rows, self.states.n_slots = n, n_rows, n_slots
        self.states.forget_norms()
        self.n_valued = 0
        memset(place, 0, table_bytes)
        self.index_states()

    def nbytes(self):
        return self.states.nbytes() + total_bytes(
            self.values, self.new_values, self.hashes, self.state_table, self.edge_table,
            self.edge_cell, self.edge_next, self.edge_rows, self.edge_totals)

    def most_actions(self):
        return int(np.diff(self.states.first_slot[:self.states.n + 1]).max(initial=0))

    def _contents(self):
        cdef States s = self.states
        # The key "known" holds `n_cached`.
        return {
            "first_row": s.first_row[:s.n + 1], "first_slot": s.first_slot[:s.n + 1],
            "rows": s.rows[:s.n_rows], "row_of": s.row_of[:s.n_slots],
            "block_of": s.block_of[:s.n_slots], "norms": s.norms[:, :s.n_slots],
            "known": s.n_cached, "updates": self.updates,
            "values": self.values[:self.n_valued + 1],
            "edge_cell": self.edge_cell[:self.n_edges], "edge_next": self.edge_next[:self.n_edges],
            "edge_rows": self.edge_rows[:self.n_edges],
            "edge_totals": self.edge_totals[:self.n_edges],
        }

    def export(self, saved, prefix):
        export_arrays(saved, prefix, self._contents())

    def restore(self, saved, prefix, row_per_slot):
        cdef States s = self.states
        cdef Py_ssize_t i
        n_rows = len(checked_array(saved, prefix + "rows", (None, self.stride)))
        n_slots = checked_array(saved, prefix + "norms", (s.levels, None)).shape[1]
        n_edges = len(checked_array(saved, prefix + "edge_rows", (None, self.stride)))
        n_valued = len(checked_array(saved, prefix + "values", (None,))) - 1
        n = len(checked_array(saved, prefix + "first_row", (None,), n_rows + 1)) - 1
        if not 0 <= n_valued <= n:
            raise ValueError(f"{prefix}values does not fit the states")
        self.make_room(n, n_rows, n_slots, n_edges)
        s.n, s.n_rows, s.n_slots = n, n_rows, n_slots
        self.n_edges, self.n_valued = n_edges, n_valued
        limits = {
            "first_row": n_rows + 1, "first_slot": n_slots + 1, "row_of": n_rows,
            "block_of": self.blocks, "known": n_slots + 1, "updates": 2**62,
            "edge_cell": s.levels * self.blocks, "edge_next": n + 1,
        }
        restore_arrays(saved, prefix, self._contents(), limits)
        for view, total in ((s.first_row[:n + 1], n_rows), (s.first_slot[:n + 1], n_slots)):
            if view[0] != 0 or view[n] != total or (np.diff(view) <= 0).any():
                raise ValueError(f"the states of {prefix[:len(prefix) - 1]} overlap")
        rows, slots = np.diff(s.first_row[:n + 1]), np.diff(s.first_slot[:n + 1])
        own_rows = np.arange(n_slots) if row_per_slot else np.repeat(np.arange(n), slots)
        if not ((rows == slots if row_per_slot else (rows == 1) & (slots <= self.blocks)).all()
                and np.array_equal(s.row_of[:n_slots], own_rows)):
            raise ValueError(f"{prefix}rows does not fit the features")
        for i in range(n):
            self.hashes[i] = hash_state(s, i)
        self.index_states()
        self.index_edges()
