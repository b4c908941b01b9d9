"""Regresses r + v(s') on one-hot features for many value functions v, with one set of samples.

With pooled steps, a plan solves the same regression H times and only v changes. All that does not
depend on v is therefore worked out once, in `build`. A step of backward induction is then two
sparse products: `fit` and `best_bounds`.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from mlmdp_fast.common.kernels cimport TOLERANCE
from mlmdp_fast.common.ridge cimport SAMPLES, SQUARES
from mlmdp_fast.lsvi.sample_store cimport ENDED

import numpy as np

from mlmdp_fast.common.arrays import total_bytes, zeros


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    return (n + 7) // 8 * 8


@cython.final
cdef class TabularModel:
    """Holds the regression of a `Ridge` that has one group, one level and one-hot features.

    A block is a state and an action. Its weight is `intercept` + `slope` * one of the step's terms,
    so no weight is computed until it is needed. The first `n_values` terms are v: at ENDED, at
    UNTRIED, and from FIRST_TRIED at the `n_states` states in which every action has been tried. If
    all of a block's samples led to one next state, its term is v there. Otherwise it has a term of
    its own, the sum of v over its samples.

    The sum of squared residuals is `constant` + the sum of t * (`linear` + `quadratic` * t) over
    the terms t.

    The arrays named edge_* are a sparse matrix with a row for each of those sums, and those named
    action_* one with a row for each of the `n_states` states. Both are laid out as csrc/kernels.h
    describes. Nothing changes between two calls of `build`, however many samples arrive.

    With `shrinkage`, an entry of action_* is scaled by the action's own share, and the other
    `mean_share` comes from its state's mean. That mean is `mean_intercept` plus the product of the
    terms with the matrix `mean_slope`. All steps before the step `settled` share its terms.
    """

    def __cinit__(self, Ridge ridge not None, horizon):
        self.ridge = ridge
        self.intercept, self.slope, self.norm = zeros(3, ridge.blocks)
        self.term_of_block = zeros(ridge.blocks, dtype=np.int32)
        self.terms = zeros(horizon, 8)
        self.grow(0, 0, 0)

    cdef int make_room(self, SampleStore store, Py_ssize_t n_actions) except -1 nogil:
        """Make room for as much as the store has room for, and states of this many actions."""
        cdef Py_ssize_t states = min(store.hashes.shape[0], self.ridge.blocks)
        if (states > self.state_room or store.edge_next.shape[0] > self.edge_room
                or n_actions > self.action_room):
            self.grow(states, store.edge_next.shape[0], max(n_actions, self.action_room))
        return 0

    cdef int grow(self, Py_ssize_t states, Py_ssize_t edges, Py_ssize_t actions) except -1 with gil:
        """Only the weights outlast a plan, so only `terms` is copied. Failure changes nothing."""
        cdef Py_ssize_t horizon = self.terms.shape[0], rows = padded(states + FIRST_TRIED)
        cdef Py_ssize_t n = rows + padded(min(edges // 2, self.ridge.blocks))
        cdef double[:, ::1] terms = zeros(horizon, n) if n > self.terms.shape[1] else None
        for_terms, for_actions = zeros(5, n), zeros(6, rows * max(actions, 1))
        indices = zeros(3, n, dtype=np.int32)
        self.edge_weight, self.edge_term, self.action_term = (
            zeros(edges + 8 * rows), zeros(edges + 8 * rows, dtype=np.int32),
            zeros(for_actions.shape[1], dtype=np.int32))
        (self.linear, self.quadratic, self.scratch, self.largest_norms,
         self.mean_intercept) = for_terms
        (self.action_intercept, self.action_slope, self.action_norm, self.mean_slope,
         self.mean_share, self.shrunk_intercept) = for_actions
        self.term_of_state, self.lengths, self.places = indices
        if terms is not None:
            memcpy(&terms[0, 0], &self.terms[0, 0], horizon * self.n_terms * sizeof(double))
            self.terms = terms
        self.state_room, self.edge_room, self.action_room = states, edges, actions
        return 0

    cdef bint build(self, SampleStore store, double untried_above,
                    double shrinkage) noexcept nogil:
        """Take in the samples, or return False if that is impossible.

        An action whose norm is above `untried_above` is untried at every step.
        """
        if not self.can_represent(store):
            return False
        self.find_norms()
        self.number_states(store.states, untried_above)
        if not self.number_sums(store):
            return False
        self.list_edges(store)
        self.expand_residuals(store)
        self.list_actions(store.states)
        self.shrinkage, self.settled = shrinkage, 0
        if shrinkage:
            self.shrink_actions(store.states)
        return True

    cdef bint can_represent(self, SampleStore store) noexcept nogil:
        """Whether the store's states are few enough, and every sample has an edge.

        Masks can make more states than blocks, whose values at all steps would take more memory
        than the weights. A file of format 1 has no edges for the ends of episodes.
        """
        cdef Py_ssize_t i
        cdef double samples = self.ridge.totals[0, SAMPLES], linked = 0
        if store.states.n > self.state_room or store.n_edges > self.edge_room:
            return False
        for i in range(store.n_edges):
            linked += store.edge_totals[i, 0]
        return fabs(samples - linked) <= TOLERANCE * samples

    cdef void find_norms(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.ridge.blocks):
            self.norm[i] = sqrt(self.ridge.inverse[i, 0]) if self.ridge.count[i] else INFINITY

    cdef void number_states(self, States states, double untried_above) noexcept nogil:
        """Fill `term_of_state`, which is indexed as `SampleStore.values` is."""
        cdef Py_ssize_t i, slot, start, stop, n = 0, n_actions = 0
        cdef double largest
        for i in range(states.n):
            start, stop, largest = states.first_slot[i], states.first_slot[i + 1], 0
            for slot in range(start, stop):
                largest = max(largest, self.norm[states.block_of[slot]])
            if largest > untried_above:
                self.term_of_state[i + 1] = UNTRIED
            else:
                self.term_of_state[i + 1] = <int32_t>(FIRST_TRIED + n)
                self.largest_norms[n] = largest
                n, n_actions = n + 1, max(n_actions, stop - start)
        self.term_of_state[ENDED] = ENDED
        self.n_states, self.n_actions, self.n_values = n, n_actions, padded(FIRST_TRIED + n)

    cdef bint number_sums(self, SampleStore store) noexcept nogil:
        """Give a term to each block with several edges, and term 0 to the others for now.

        The blocks are sorted by counting, so that a slice's rows are about equally long. Return
        False if a block has more edges than there are next states, which only a bad file can cause.
        """
        cdef int32_t *term_of_block = &self.term_of_block[0]
        cdef int32_t *next_row = &self.places[0]  # for each number of edges
        cdef Py_ssize_t i, length, row, n = 0, longest = store.states.n + 1
        memset(term_of_block, 0, self.ridge.blocks * sizeof(int32_t))
        memset(next_row, 0, (longest + 1) * sizeof(int32_t))
        for i in range(store.n_edges):
            term_of_block[store.edge_cell[i]] += 1
        for i in range(self.ridge.blocks):
            if term_of_block[i] > longest:
                return False
            if term_of_block[i] > 1:
                next_row[term_of_block[i]] += 1
        for length in range(longest, 1, -1):
            next_row[length], n = <int32_t>n, n + next_row[length]
        for i in range(self.ridge.blocks):
            length, term_of_block[i] = term_of_block[i], 0
            if length > 1:
                row = next_row[length]
                next_row[length] += 1
                term_of_block[i] = <int32_t>(self.n_values + row)
                if row % 8 == 0:
                    self.lengths[row // 8] = <int32_t>length
        self.n_terms = self.n_values + padded(n)
        return True

    cdef void list_edges(self, SampleStore store) noexcept nogil:
        """Fill the matrix of edges, and complete `term_of_block` and `slope`."""
        cdef Py_ssize_t i, block, row, at, end = 0
        cdef int32_t following
        for row in range(self.n_terms - self.n_values):
            self.places[row] = <int32_t>(end + row % 8)
            if row % 8 == 7:
                end += 8 * self.lengths[row // 8]
        memset(&self.edge_weight[0], 0, end * sizeof(double))
        memset(&self.edge_term[0], 0, end * sizeof(int32_t))
        for i in range(store.n_edges):
            block, following = store.edge_cell[i], self.term_of_state[store.edge_next[i]]
            row = self.term_of_block[block] - self.n_values
            self.slope[block] = self.ridge.inverse[block, 0]
            if row < 0:
                self.term_of_block[block] = following
                self.slope[block] *= store.edge_rows[i, 0]
            else:
                at = self.places[row]
                self.edge_weight[at], self.edge_term[at] = store.edge_rows[i, 0], following
                self.places[row] += 8

    cdef void expand_residuals(self, SampleStore store) noexcept nogil:
        """Set `intercept`, and express the squared residuals in the terms.

        For a block with the targets y, the Gram matrix g and the weight w, they sum to
        y'y - (g + 2 ridge) w^2.
        """
        cdef Py_ssize_t i, term, n_tried = 0
        cdef double factor, intercept, slope, constant = self.ridge.totals[0, SQUARES]
        memset(&self.linear[0], 0, self.n_terms * sizeof(double))
        memset(&self.quadratic[0], 0, self.n_terms * sizeof(double))
        for i in range(store.n_edges):
            term = self.term_of_state[store.edge_next[i]]
            self.linear[term] += 2 * store.edge_totals[i, 1]
            self.quadratic[term] += store.edge_totals[i, 0]
        for i in range(self.ridge.blocks):
            if self.ridge.count[i]:
                self.intercept[i] = intercept = self.ridge.solution[i, 0]
                term, slope = self.term_of_block[i], self.slope[i]
                factor = self.ridge.gram[i, 0] + 2 * self.ridge.diagonal[0]
                constant -= factor * intercept * intercept
                self.linear[term] -= 2 * factor * intercept * slope
                self.quadratic[term] -= factor * slope * slope
                n_tried += 1
        self.constant, self.n_tried = constant, n_tried

    cdef inline Py_ssize_t place(self, Py_ssize_t row, Py_ssize_t j) noexcept nogil:
        """Where a state's action j is in the matrix of actions."""
        return (row // 8 * self.n_actions + j) * 8 + row % 8

    cdef void list_actions(self, States states) noexcept nogil:
        """Fill the matrix of actions. A state with fewer than `n_actions` repeats its last one."""
        cdef Py_ssize_t i, j, row, at, slot, block
        for i in range(states.n):
            row = self.term_of_state[i + 1] - FIRST_TRIED
            for j in range(self.n_actions if row >= 0 else 0):
                at = self.place(row, j)
                slot = min(states.first_slot[i] + j, states.first_slot[i + 1] - 1)
                block = states.block_of[slot]
                self.action_intercept[at] = self.intercept[block]
                self.action_slope[at] = self.slope[block]
                self.action_term[at] = self.term_of_block[block]
                self.action_norm[at] = self.norm[block]
        for row in range(self.n_states, padded(self.n_states)):
            for j in range(self.n_actions):
                self.action_term[self.place(row, j)] = ENDED

    cdef void shrink_actions(self, States states) noexcept nogil:
        """Fill mean_*, and scale action_*. A repeated action does not count in its state's mean."""
        cdef Py_ssize_t i, j, row, at, length
        cdef double share, total
        for i in range(states.n):
            row = self.term_of_state[i + 1] - FIRST_TRIED
            if row < 0:
                continue
            length, total = states.first_slot[i + 1] - states.first_slot[i], 0
            for j in range(length):
                total += own_share(self.action_norm[self.place(row, j)]**2, self.shrinkage)
            self.mean_intercept[row] = 0
            for j in range(self.n_actions):
                at = self.place(row, j)
                share = own_share(self.action_norm[at]**2, self.shrinkage)
                self.action_intercept[at] *= share
                self.action_slope[at] *= share
                self.mean_share[at] = 1 - share
                self.mean_slope[at] = self.action_slope[at] / total if j < length else 0
                self.mean_intercept[row] += self.action_intercept[at] / total if j < length else 0

    cdef void look_up(self, States states, Py_ssize_t step) noexcept nogil:
        """Put the weights of the window's slots in `scores`, and their norms in `widths`."""
        cdef const double *terms = terms_at(self, step)
        cdef Py_ssize_t slot, block
        for slot in range(states.start, states.stop):
            block = states.block_of[slot]
            states.scores[slot] = block_weight(self, terms, block)
            states.widths[slot] = self.norm[block]

    cdef double fit(self, Py_ssize_t step) noexcept nogil:
        """Complete a step's terms, which must begin with v. Return the sum of squared residuals."""
        cdef Py_ssize_t i
        cdef double *terms = terms_at(self, step)
        cdef double *factors = &self.scratch[0]
        cdef const double *linear = &self.linear[0]
        cdef const double *quadratic = &self.quadratic[0]
        for i in range(FIRST_TRIED + self.n_states, self.n_values):
            terms[i] = 0
        self.ridge.k.sparse_sums(&self.edge_weight[0], &self.edge_term[0], &self.lengths[0],
                                 (self.n_terms - self.n_values) // 8, terms, terms + self.n_values)
        for i in range(self.n_terms):
            factors[i] = linear[i] + quadratic[i] * terms[i]
        return self.constant + self.ridge.k.dot(factors, terms, self.n_terms)

    cdef void settle(self, Py_ssize_t step, double tolerance) noexcept nogil:
        """Let all earlier steps share this step's terms, if its v is that of the next step."""
        cdef Py_ssize_t i
        cdef const double *terms = terms_at(self, step)
        cdef const double *following = terms_at(self, step + 1)
        for i in range(FIRST_TRIED + self.n_states):
            if fabs(terms[i] - following[i]) > tolerance:
                return
        self.settled = step

    cdef const double *intercepts_at(self, Py_ssize_t step) noexcept nogil:
        """The intercepts of the actions, with what they take from their states' means."""
        cdef Py_ssize_t first, at, _j, lane
        cdef int32_t length = <int32_t>self.n_actions
        cdef const double *own = &self.action_intercept[0]
        cdef const double *shares = &self.mean_share[0]
        cdef double *out = &self.shrunk_intercept[0]
        cdef double means[8]
        if not self.shrinkage:
            return own
        for first in range(0, self.n_states, 8):
            at = self.place(first, 0)
            self.ridge.k.sparse_sums(&self.mean_slope[at], &self.action_term[at], &length, 1,
                                     terms_at(self, step), means)
            for lane in range(8):
                means[lane] += self.mean_intercept[first + lane]
            for _j in range(length):
                for lane in range(8):
                    out[at + lane] = own[at + lane] + shares[at + lane] * means[lane]
                at += 8
        return out

    cdef const double *best_bounds(self, Py_ssize_t step, double alpha, double low,
                                   double high) noexcept nogil:
        """The largest estimate + alpha * norm of each of the `n_states` states, clipped."""
        self.ridge.k.sparse_maxima(
            &self.action_slope[0], &self.action_term[0], self.intercepts_at(step),
            &self.action_norm[0], self.n_actions, padded(self.n_states) // 8, terms_at(self, step),
            alpha, low, high, &self.scratch[0])
        return &self.scratch[0]

    def nbytes(self):
        return total_bytes(
            self.terms, self.intercept, self.slope, self.norm, self.linear, self.quadratic,
            self.scratch, self.largest_norms, self.action_intercept, self.action_slope,
            self.action_norm, self.edge_weight, self.term_of_block, self.term_of_state,
            self.action_term, self.edge_term, self.lengths, self.places, self.mean_intercept,
            self.mean_slope, self.mean_share, self.shrunk_intercept)

    def most_bytes(self, states, edges, n_actions):
        """A bound on `nbytes`, for a store with room for this many states and edges."""
        blocks = self.ridge.blocks
        rows = min(states, blocks) + FIRST_TRIED + 7
        terms = rows + min(edges / 2, blocks) + 7
        return (28 * blocks + (8 * self.terms.shape[0] + 52) * terms + 52 * rows * n_actions
                + 12 * (edges + 8 * rows))
